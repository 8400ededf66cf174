"""A progress bar, where tqdm is installed and someone is watching."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from .extras import require_library


@contextmanager
def progress_bar(
    total: int | None, title: str, unit: str, show: bool | None
) -> Iterator[Callable[[int], object]]:
    """Show a progress bar during a `with` block, which gets a function to advance it by a count.

    `total` is None if the amount of work is unknown. If `show` is None, the bar is shown when
    standard error is a terminal and tqdm is installed.
    """
    if show is None:
        show = sys.stderr is not None and sys.stderr.isatty() and find_spec("tqdm") is not None
    if not show:
        yield lambda count: None
        return
    require_library("tqdm", "A progress bar", "simulation")
    from tqdm import tqdm

    with tqdm(
        total=total, desc=title, unit=unit, unit_scale=unit in ("B", "row"), leave=False
    ) as bar:
        yield bar.update
