"""Refuse work that cannot fit in memory: before it allocates anything, or else when it fails."""

import ctypes
import math
import os
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

from .cgroups import cgroup_memory
from .errors import InputError, OutOfMemoryError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

COARSER = "Use coarser cells or effects, and check that none of them is a row identifier."
_ALWAYS_TRIED = 1 << 22  # bytes, which cost less to fill than the limits do to read


def memory_limit() -> float:
    """The bytes of memory that this process may use now, or infinity if that is unknown."""
    if sys.platform == "win32":
        return _windows_limit()
    import resource

    limits = [cgroup_memory()]
    with suppress(OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    # `ulimit -v` and `-d` also count what libraries and threads have mapped and never touched.
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with suppress(OSError):
                pages = int(Path("/proc/self/statm").read_bytes().split()[field])
                cap -= pages * resource.getpagesize()
            limits.append(max(cap, 0))
    return min(limits)


def _windows_limit() -> float:
    """The least of the machine's memory, what the process may commit, and its free addresses."""
    status = (ctypes.c_uint64 * 8)(64)  # a MEMORYSTATUSEX, which starts with its own size
    if not vars(ctypes)["windll"].kernel32.GlobalMemoryStatusEx(status):
        return math.inf
    _, physical, _, committable, _, _, addressable, _ = status
    return min(physical, committable, addressable)


def require_memory(floats: float, subject: str, remedy: str) -> None:
    """Raise `InputError` if so many 8-byte numbers would need more than `memory_limit`.

    The message begins with `subject`, which says what needs them, and ends with the sentence
    `remedy`.
    """
    if 8 * floats > _ALWAYS_TRIED and 8 * floats > (limit := memory_limit()):
        raise OutOfMemoryError(
            f"{subject} needs about {_size(8 * floats)}, and this process may use {_size(limit)}. "
            f"{remedy}"
        )


def refuses_out_of_memory(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a public function raise `InputError` if memory runs out, and free what it held."""

    @wraps(function)
    def guarded(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        try:
            return function(*arguments, **keywords)
        except MemoryError as error:
            traceback.clear_frames(error.__traceback__)  # a notebook keeps its last error
            if isinstance(error, InputError):
                raise
            cause = f" ({str(error).rstrip('.')})" if str(error) else ""
            raise OutOfMemoryError(
                f"Memory ran out{cause}. Give the process more, or use fewer threads, moments "
                "or absorbed levels."
            ) from error
        except RuntimeError as error:
            if "can't start new thread" not in str(error):
                raise
            raise InputError(
                "A thread could not be started, for a limit on memory or on the number of "
                "processes. Pass threads=1."
            ) from error

    return guarded


def _size(octets: float) -> str:
    return f"{octets / 1e9:,.1f} GB" if octets >= 1e9 else f"{octets / 1e6:.0f} MB"
