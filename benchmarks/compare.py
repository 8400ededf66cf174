"""Print the package's speed as ratios to its peers: `python -m benchmarks.compare`.

Every peer's answer is compared with ours before its time counts.
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ebgmm_fast as ebgmm
from ebgmm_fast.threads import thread_count

from . import peers
from .asv_suite.workloads import CELL_DESIGN, cell_rows, dense_moments

Row = tuple[str, str, str, str, str]

CENSUS = {
    "ak80/sob": ([], ["sob"]),
    "ak80/sob+cov+age": (["black", "married", "smsa", "age", "age2"], ["sob", "division"]),
}


def timed(call: peers.Call, repeats: int) -> tuple[float, Any]:
    """The median time after one warm-up call, and that call's result."""
    time.sleep(0.3)  # lets the last contender's idle threads stop spinning
    result, times = call(), []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1e3 * seconds:.1f} ms"


def ratio_row(work: str, ours: float, theirs: dict[str, float], target: float) -> Row:
    ratio = min(theirs.values()) / ours
    others = ", ".join(f"{name} {duration(seconds)}" for name, seconds in theirs.items())
    verdict = "met" if ratio >= target else "missed"
    shown = f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.1f}×"
    return work, duration(ours), others, shown, f"{target:,}× {verdict}"


def time_peers(calls: dict[str, peers.Call], expected: Any, repeats: int) -> dict[str, float]:
    times = {}
    for name, call in calls.items():
        times[name], result = timed(call, repeats)
        np.testing.assert_allclose(np.array(result, float), expected, rtol=1e-6, err_msg=name)
    return times


def whole_fit(frame: pd.DataFrame, name: str, repeats: int) -> Row:
    controls, absorb = CENSUS[name]
    roles = {"outcome": "lwage", "treatment": "education", "instruments": "late", "cells": "sob"}
    ours, fit = timed(
        lambda: ebgmm.iv(frame, controls=controls, absorb=absorb, **roles), 10 * repeats
    )
    expected = [fit.gmm.params[0], fit.gmm.std_errors[0]]
    theirs = time_peers(peers.two_stage(frame, controls, absorb), expected, repeats)
    return ratio_row(f"whole fit, `{name}`", ours, theirs, 200)


def cell_pass(n: int, repeats: int) -> Row:
    data = cell_rows(n)
    ours, stats = timed(lambda: ebgmm.cell_stats(data, **CELL_DESIGN), 5 * repeats)
    counts, means = stats.counts[:, None], stats.means
    squares = stats.comoments + counts[:, None] * means[:, :, None] * means[:, None, :]
    sums = np.hstack([counts, counts * means, squares[:, [0, 0, 1], [0, 1, 1]]])
    expected = sums[np.lexsort([stats.groups["z"], stats.groups["state"]])]
    theirs = time_peers(peers.cell_sums(data, thread_count(None)), expected, 5 * repeats)
    return ratio_row(f"cell pass, {n:,} rows, 102 cells", ours, theirs, 5)


def shrinkage_path(m: int, repeats: int) -> Iterator[Row]:
    moments, s, every = dense_moments(m), np.linspace(0, 100, 1000), 100
    fit = ebgmm.repair(moments)
    ours, path = timed(lambda: fit.path(s), 10 * repeats)
    expected = np.hstack([path.params, path.std_errors])[::every]
    call = peers.pseudoinverse_path(moments, s[::every])
    name = "`pinv` for each s"
    theirs = {name: every * time_peers({name: call}, expected, repeats)[name]}
    yield ratio_row(f"`fit.path`, 1,000 values, m = {m}", ours, theirs, 1000)
    from_scratch, _ = timed(lambda: ebgmm.repair(moments).path(s), 3 * repeats)
    yield (*ratio_row("the same, counting `repair` too", from_scratch, theirs, 1000)[:4], "none")


def extra_memory(n: int) -> Row:
    work = f"extra memory, whole fit, {n:,} rows"
    if sys.platform != "linux":
        return work, "not measured: needs Linux", "", "", ""
    command = [sys.executable, "-m", "benchmarks.memory", str(n)]
    peak = float(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    return work, f"{peak:.0f} MB", "", "", f"100 MB {'met' if peak < 100 else 'missed'}"


def rows(small: bool) -> Iterator[Row]:
    n, m, repeats = (200_000, 60, 1) if small else (50_000_000, 500, 3)
    if folder := os.environ.get("EBGMM_DATA"):
        frame = pd.read_parquet(Path(folder) / "ak80.parquet").iloc[:: 5 if small else 1]
        frame = frame.assign(late=frame["qob"] != "Q1", age2=frame["age"].astype(float) ** 2)
        yield from (whole_fit(frame, name, repeats) for name in CENSUS)
    else:
        yield "whole fit", "not measured: EBGMM_DATA is not set", "", "", ""
    yield cell_pass(n, repeats)
    yield from shrinkage_path(m, repeats)
    yield extra_memory(n)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="only check that everything runs")
    small = parser.parse_args().small
    warnings.simplefilter("ignore", ebgmm.InferenceWarning)
    packages = ("numba", "numpy", "scipy", "pyfixest", "linearmodels", "duckdb", "polars")
    print(f"{thread_count(None)} threads;", ", ".join(f"{p} {version(p)}" for p in packages))
    print("\n| work | ebgmm_fast | peers | ratio to the fastest | target |\n" + "|---" * 5 + "|")
    for row in rows(small):
        print("|", " | ".join(row[:4] if small else row), "|", flush=True)


if __name__ == "__main__":
    main()
