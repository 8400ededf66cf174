"""Race contenders, and lay the result out as a row of a table."""

import gc
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Call = Callable[[], Any]
Row = tuple[str, str, str, str, str]
Times = dict[str, float]


class Size(NamedTuple):
    """Full size divided by `shrink`."""

    shrink: int
    rounds: int

    @property
    def rows(self) -> int:
        return 50_000_000 // self.shrink


def race(ours: Call, theirs: dict[str, Call], expected: Any, rounds: int) -> Times:
    """Median times, ours under "". Contenders take turns, since a machine's speed drifts.

    A peer that returns something must return what is `expected`. With no rounds, each is
    timed once.
    """
    ours()
    for name, call in theirs.items():  # also their warm-up
        if (answer := call()) is not None:
            np.testing.assert_allclose(np.array(answer, float), expected, rtol=1e-6, err_msg=name)
    calls = {"": ours, **theirs}
    times: dict[str, list[float]] = {name: [] for name in calls}
    for name, call in [*calls.items()] * max(rounds, 1):
        if rounds:
            gc.collect()  # pyfixest's results hold gigabytes in cycles
        time.sleep(0.2 if rounds else 0)  # lets the last contender's idle threads stop spinning
        turn_ends = time.perf_counter() + 0.5
        while (start := time.perf_counter()) < turn_ends:
            call()
            times[name].append(time.perf_counter() - start)
            if not rounds:
                break
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def discarding(call: Call) -> Call:
    """For a contender that answers another question, and so has no answer to check."""

    def run() -> None:
        call()

    return run


def faster_row(
    work: str, times: Times, target: float | None, peers: list[str] | None = None
) -> Row:
    """How many times faster we are than the fastest peer."""
    theirs, ratio = _against(times, peers)
    shown = f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.1f}×"
    goal = verdict(f"{target:,}×", ratio >= target) if target else "none"
    return work, duration(times[""]), theirs, f"{shown} faster", goal


def within_row(work: str, times: Times, limit: float | None, peers: list[str] | None = None) -> Row:
    """Our time as a multiple of a lesser task's."""
    theirs, ratio = _against(times, peers)
    goal = verdict(f"{limit:g}×", 1 / ratio <= limit) if limit else "none"
    return work, duration(times[""]), theirs, f"{1 / ratio:.2f}× as long", goal


def memory_row(work: str, limit: int | None, *arguments: object) -> Row:
    if sys.platform != "linux":
        return work, "not measured: needs Linux", "", "", ""
    command = [sys.executable, "-m", "benchmarks.memory", *map(str, arguments)]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    peak, seconds = map(float, output.split())
    found = f"{peak:,.0f} MB" + (f" in {duration(seconds)}" if seconds > 1 else "")
    return work, found, "", "", verdict(f"{limit:,} MB", peak < limit) if limit else "none"


def verdict(target: str, is_met: bool) -> str:
    return f"{target} {'met' if is_met else 'missed'}"


def duration(seconds: float) -> str:
    if seconds < 1e-3:
        return f"{1e6 * seconds:.0f} µs"
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1e3 * seconds:.1f} ms"


def _against(times: Times, peers: list[str] | None) -> tuple[str, float]:
    names = peers or [name for name in times if name]
    listed = ", ".join(f"{name} {duration(times[name])}" for name in names)
    return listed, min(times[name] for name in names) / times[""]
