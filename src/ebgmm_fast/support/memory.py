"""Refuse work that cannot fit in memory, before it allocates anything."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from .errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory_limit() -> float:
    """The bytes of memory in this machine or container, or infinity if that is unknown."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(floats: float, subject: str, remedy: str) -> None:
    """Raise `InputError` if so many 8-byte numbers would need more than `memory_limit`.

    The message begins with `subject`, which says what needs them, and ends with the sentence
    `remedy`.
    """
    if 8 * floats > memory_limit():
        raise InputError(
            f"{subject} needs about {8 * floats / 1e9:,.1f} GB, and the limit is this machine's "
            f"{memory_limit() / 1e9:,.1f} GB. {remedy}"
        )


COARSER = "Use coarser cells or effects, and check that none of them is a row identifier."
