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
from functools import partial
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
Times = dict[str, float]

CENSUS = {
    "ak80/sob": ([], ["sob"]),
    "ak80/sob+cov+age": (["black", "married", "smsa", "age", "age2"], ["sob", "division"]),
}


def race(ours: peers.Call, theirs: dict[str, peers.Call], expected: Any, rounds: int) -> Times:
    """Median times, ours under "". Contenders take turns, since a machine's speed drifts."""
    for name, call in theirs.items():  # also their warm-up
        np.testing.assert_allclose(np.array(call(), float), expected, rtol=1e-6, err_msg=name)
    calls = {"": ours, **theirs}
    times: dict[str, list[float]] = {name: [] for name in calls}
    for name, call in [*calls.items()] * rounds:
        time.sleep(0.2)  # lets the last contender's idle threads stop spinning
        turn_ends = time.perf_counter() + 0.5
        while (start := time.perf_counter()) < turn_ends:
            call()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1e3 * seconds:.1f} ms"


def ratio_row(work: str, times: Times, target: int | None) -> Row:
    theirs = {name: seconds for name, seconds in times.items() if name}
    ratio = min(theirs.values()) / times[""]
    others = ", ".join(f"{name} {duration(seconds)}" for name, seconds in theirs.items())
    shown = f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.1f}×"
    verdict = f"{target:,}× {'met' if ratio >= target else 'missed'}" if target else "none"
    return work, duration(times[""]), others, shown, verdict


def whole_fit(frame: pd.DataFrame, name: str, rounds: int) -> Row:
    controls, absorb = CENSUS[name]
    roles = {"outcome": "lwage", "treatment": "education", "instruments": "late", "cells": "sob"}
    ours = partial(ebgmm.iv, frame, controls=controls, absorb=absorb, **roles)
    gmm = ours().gmm
    expected = [gmm.params[0], gmm.std_errors[0]]
    times = race(ours, peers.two_stage(frame, controls, absorb), expected, rounds)
    return ratio_row(f"whole fit, `{name}`", times, 200)


def cell_pass(n: int, rounds: int) -> Row:
    data = cell_rows(n)
    ours = partial(ebgmm.cell_stats, data, **CELL_DESIGN)
    stats = ours()
    counts, means = stats.counts[:, None], stats.means
    squares = stats.comoments + counts[:, None] * means[:, :, None] * means[:, None, :]
    sums = np.hstack([counts, counts * means, squares[:, [0, 0, 1], [0, 1, 1]]])
    expected = sums[np.lexsort([stats.groups["z"], stats.groups["state"]])]
    times = race(ours, peers.cell_sums(data, thread_count(None)), expected, 3 * rounds)
    return ratio_row(f"cell pass, {n:,} rows, 102 cells", times, 5)


def shrinkage_path(m: int, rounds: int) -> Iterator[Row]:
    moments, s, every = dense_moments(m), np.linspace(0, 100, 1000), 100
    fit, peer = ebgmm.repair(moments), "`pinv` for each s"
    path = fit.path(s)
    expected = np.hstack([path.params, path.std_errors])[::every]
    for work, ours, target in (
        (f"`fit.path`, 1,000 values, m = {m}", lambda: fit.path(s), 1000),
        ("the same, counting `repair` too", lambda: ebgmm.repair(moments).path(s), None),
    ):
        times = race(ours, {peer: peers.pseudoinverse_path(moments, s[::every])}, expected, rounds)
        yield ratio_row(work, times | {peer: every * times[peer]}, target)


def table_one(draws: int, rounds: int) -> Row:
    design = ebgmm.simulation.Design()
    ours = partial(ebgmm.simulation.monte_carlo, design, draws, progress=False)
    study = ours()
    columns = [*study.params.values(), *study.std_errors.values(), study.statistics["j"]]
    theirs = peers.table_one(design, draws, thread_count(None))
    times = race(ours, theirs, np.transpose(columns), 2 * rounds)
    return ratio_row(f"Table 1, {draws:,} draws", times, 10)


def extra_memory(n: int) -> Row:
    work = f"extra memory, whole fit, {n:,} rows"
    if sys.platform != "linux":
        return work, "not measured: needs Linux", "", "", ""
    command = [sys.executable, "-m", "benchmarks.memory", str(n)]
    peak = float(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    return work, f"{peak:.0f} MB", "", "", f"100 MB {'met' if peak < 100 else 'missed'}"


def rows(small: bool) -> Iterator[Row]:
    n, m, rounds = (200_000, 60, 1) if small else (50_000_000, 500, 3)
    if folder := os.environ.get("EBGMM_DATA"):
        frame = pd.read_parquet(Path(folder) / "ak80.parquet").iloc[:: 10 if small else 1]
        frame = frame.assign(late=frame["qob"] != "Q1", age2=frame["age"].astype(float) ** 2)
        yield from (whole_fit(frame, name, rounds) for name in CENSUS)
    else:
        yield "whole fit", "not measured: EBGMM_DATA is not set", "", "", ""
    yield cell_pass(n, rounds)
    yield from shrinkage_path(m, rounds)
    yield table_one(10 if small else 1000, rounds)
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
