"""Print the package's speed as ratios to its peers: `python -m benchmarks.compare`."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv
from pyfixest import LsmrDemeaner

import ebgmm_fast as ebgmm
from ebgmm_fast.support.threads import thread_count

from . import fixest, peers
from .asv_suite import census
from .asv_suite.workloads import CELL_DESIGN, FIRST_FIT, cell_rows, dense_moments, write_parquet
from .backend_cases import CASES
from .judges import examiners, judges
from .timing import (
    Row,
    Size,
    discarding,
    duration,
    faster_row,
    memory_row,
    race,
    verdict,
    within_row,
)

AK80 = {
    "ak80/sob": ([], ["sob"]),
    "ak80/sob+cov+age": (["black", "married", "smsa", "age", "age2"], ["sob", "division"]),
}
TABLE_VII = "lwage ~ C(yob) + [education ~ C(qob):C(yob) + C(qob):C(sob)] | sob"
AGAINST_ONE_INSTRUMENT = {
    "county": 12,
    "county, occupation, controls": 12,
    "households": 10,
    "worker and firm": 1.5,
}
LOW_RANK = {
    "cell effects": CELL_DESIGN,
    "a constant only": CELL_DESIGN | {"absorb": None},
    "judges": CELL_DESIGN | {"absorb": None, "instruments": None},
}


def ak80(size: Size) -> Iterator[Row]:
    if not (folder := os.environ.get("EBGMM_DATA")):
        yield "whole fit", "not measured: EBGMM_DATA is not set", "", "", ""
        return
    frame = pd.read_parquet(Path(folder) / "ak80.parquet").iloc[:: min(size.shrink, 20)]
    frame = frame.assign(late=frame["qob"] != "Q1", age2=frame["age"].astype(float) ** 2)
    roles = {"outcome": "lwage", "treatment": "education", "instruments": "late", "cells": "sob"}
    for name, (controls, absorb) in AK80.items():
        ours = partial(ebgmm.iv, frame, controls=controls, absorb=absorb, **roles)
        gmm, theirs = ours().gmm, peers.two_stage(frame, controls, absorb)
        times = race(ours, theirs, [gmm.params[0], gmm.std_errors[0]], size.rounds)
        yield faster_row(f"whole fit, `{name}`", times, 400)


def formulas(size: Size) -> Iterator[Row]:
    if not (folder := os.environ.get("EBGMM_DATA")):
        yield "formulas", "not measured: EBGMM_DATA is not set", "", "", ""
        return
    frame = pd.read_parquet(Path(folder) / "ak80.parquet").iloc[:: min(size.shrink, 20)]
    ours = partial(ebgmm.iv, frame, formula=TABLE_VII)
    gmm, theirs = ours().gmm, peers.table_seven(frame)
    times = race(ours, theirs, [gmm.params[0], gmm.std_errors[0]], size.rounds)
    yield faster_row("whole fit, `ak80`, Table VII by formula", times, 100)

    def against_keywords(work: str, data: Any, controls: list[str], roles: dict[str, Any]) -> Row:
        a, b, c = controls
        stage = f"{roles['treatment']} ~ {roles['instruments']}:C({roles['cells']})"
        formula = f"{roles['outcome']} ~ I({a}**2) + {a} + {b}*{c} + [{stage}]"
        formula += f" | {' + '.join(roles['absorb'])}"

        def by_keywords() -> None:
            made = {"square": data[a].astype(float) ** 2, "both": data[b] * data[c]}
            ebgmm.iv(data.assign(**made), **roles, controls=[*made, *controls])

        ours, theirs = partial(ebgmm.iv, data, formula=formula), {"keywords": by_keywords}
        return within_row(f"a formula, {work}", race(ours, theirs, None, 2 * size.rounds), 1.2)

    roles = {"outcome": "lwage", "treatment": "education", "instruments": "late", "cells": "sob"}
    frame = frame.assign(late=frame["qob"] != "Q1")
    yield against_keywords(
        "`ak80`", frame, ["age", "black", "married"], roles | {"absorb": ["sob"]}
    )
    frame, roles = census.table(size.rows // 25), census.SPECIFICATIONS["county"]
    yield against_keywords(f"county, {len(frame):,} rows", frame, census.CONTROLS[:3], roles)


def two_way_clusters(size: Size) -> Iterator[Row]:
    frame = census.table(size.rows // 25)
    for name, ways in (
        ("base", ["county", "year"]),
        ("county", ["county", "year"]),
        ("households", ["household", "year"]),
        ("county", ["county", "occupation"]),
    ):
        fit = partial(ebgmm.iv, frame, **census.SPECIFICATIONS[name])
        theirs = {f"by {ways[0]}": discarding(partial(fit, cluster=ways[0]))}
        times = race(partial(fit, cluster=ways), theirs, None, 2 * size.rounds)
        work = f"{name}, {len(frame):,} rows, clustered by {' and '.join(ways)}"
        yield within_row(work, times, 3)


def specifications(size: Size) -> Iterator[Row]:
    plain, awkward = (census.table(size.rows // 25, is_awkward=each) for each in (False, True))
    for name, target in AGAINST_ONE_INSTRUMENT.items():
        roles = census.SPECIFICATIONS[name]
        tables = {f"{name}, {len(plain):,} rows": plain, "the same, awkward": awkward}
        for work, frame in tables.items():
            peers.check_answers(frame, roles)
            ours, theirs = partial(ebgmm.iv, frame, **roles), peers.one_instrument(frame, roles)
            yield faster_row(work, race(ours, theirs, None, size.rounds), target)


def few_movers(size: Size) -> Iterator[Row]:
    frame = census.with_few_movers(census.table(size.rows // 25))
    roles = census.SPECIFICATIONS["worker and firm"]
    options = {"demeaner": LsmrDemeaner()}  # pyfixest's default does not converge here
    peers.check_answers(frame, roles, **options)
    ours, theirs = partial(ebgmm.iv, frame, **roles), peers.one_instrument(frame, roles, **options)
    work = f"worker and firm, {len(frame):,} rows, 10% of workers move"
    yield faster_row(work, race(ours, theirs, None, size.rounds), None)


def same_work(size: Size) -> Iterator[Row]:
    frame, roles = census.table(size.rows // 25), census.SPECIFICATIONS["county"]
    ours, theirs = partial(ebgmm.iv, frame, **roles), peers.every_instrument(frame, roles)
    gmm = ours().gmm
    times = race(ours, theirs, [*gmm.params, *gmm.std_errors], min(size.rounds, 1))
    yield faster_row(f"county, {len(frame):,} rows, the peer too with 51 instruments", times, None)


def against_base(size: Size) -> Iterator[Row]:
    frame = census.table(size.rows // 5)
    for name, lesser, limit in (
        ("text labels", "base", 3),
        ("missing values", "base", 1.5),
        ("20 controls", "10 controls", 2.5),
    ):
        ours, theirs = (
            partial(ebgmm.iv, frame, **census.SPECIFICATIONS[n]) for n in (name, lesser)
        )
        times = race(ours, {lesser: discarding(theirs)}, None, 2 * size.rounds)
        yield within_row(f"{name}, {len(frame):,} rows", times, limit)

    seconds = []
    for count in (7, 13):  # in neither case has this process fitted so many
        start = time.perf_counter()
        ebgmm.iv(frame[:5000], **CELL_DESIGN, controls=census.CONTROLS[:count])
        seconds.append(time.perf_counter() - start)
    yield (
        "the first fit with a new number of controls, 5,000 rows",
        duration(max(seconds)),
        "",
        "",
        verdict("1 s", max(seconds) < 1),
    )


def specifications_at_scale(size: Size) -> Iterator[Row]:
    name, n = "county, occupation, controls", size.rows // 5
    large, small = (
        partial(ebgmm.iv, census.table(k), **census.SPECIFICATIONS[name]) for k in (n, n // 10)
    )
    times = race(large, {"a tenth of it": discarding(small)}, None, size.rounds)
    del large, small
    yield within_row(f"{name}, {n:,} rows", times, 12)
    yield memory_row("the same, memory beyond the rows", 400, "census", n, name)
    for other, limit in (("households", None), ("worker and firm", 1000)):
        yield memory_row(f"{other}, {n:,} rows, memory beyond them", limit, "census", n, other)
    with tempfile.TemporaryDirectory() as folder:
        path, limits = Path(folder) / "census.parquet", {name: 1000, "households": None}
        needed = [c for each in limits for c in census.columns_of(census.SPECIFICATIONS[each])]
        census.write_parquet(path, 10 * n, list(dict.fromkeys(needed)))
        for each, limit in limits.items():
            work = f"{each}, {10 * n:,} rows of Parquet, peak memory of the process"
            yield memory_row(work, limit, "file", path, each)


def debiasing(size: Size) -> Iterator[Row]:
    def against_plain(work: str, data: Any, roles: dict[str, Any], limit: float | None) -> Row:
        plain = partial(ebgmm.iv, data, **roles)
        times = race(partial(plain, debias=True), {"without": discarding(plain)}, None, size.rounds)
        return within_row(f"`debias=True`, {work}", times, limit)

    frame = census.table(size.rows // 5)
    for name in ("base", "20 controls", "county", "county, occupation, controls", "households"):
        yield against_plain(f"{name}, {len(frame):,} rows", frame, census.SPECIFICATIONS[name], 2.5)
    frame, name = census.table(size.rows // 25), "worker and firm"
    yield against_plain(f"{name}, {len(frame):,} rows", frame, census.SPECIFICATIONS[name], None)
    m = max(20_000 // size.shrink, 100)
    judges = LOW_RANK["judges"] | {"controls": ["x0", "x1", "x2"]}
    yield against_plain(f"{m:,} judges", cell_rows(100 * m, m, controls=3), judges, 5)


def cell_pass(size: Size) -> Iterator[Row]:
    data, threads = cell_rows(size.rows), thread_count(None)
    for order in ("shuffled", "sorted"):
        if order == "sorted":
            rows = np.argsort((2 * data["state"] + data["z"]).astype(np.int8), kind="stable")
            data = {name: column[rows] for name, column in data.items()}
        ours = partial(ebgmm.cell_stats, data, **CELL_DESIGN)
        stats, engines = ours(), peers.cell_sums(data, threads)
        counts, means = stats.counts[:, None], stats.means
        squares = stats.comoments + counts[:, None] * means[:, :, None] * means[:, None, :]
        sums = np.hstack([counts, counts * means, squares[:, [0, 0, 1], [0, 1, 1]]])
        expected = sums[np.lexsort([stats.groups["z"], stats.groups["state"]])]
        theirs = {"plain read": peers.plain_read(data, threads), **engines}
        times = race(ours, theirs, expected, 2 * size.rounds)
        work = f"cell pass, {size.rows:,} rows, {order}"
        yield within_row(work, times, 2.5, ["plain read"])
        yield faster_row("the same", times, 7, ["DuckDB"])
        yield faster_row("the same", times, None, list(engines)[1:])


def from_parquet(size: Size) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path, n = Path(folder) / "rows.parquet", 4 * size.rows
        write_parquet(path, n)
        theirs = peers.parquet_decoding(path, thread_count(None))
        times = race(partial(ebgmm.iv, path, **CELL_DESIGN), theirs, None, size.rounds)
        yield within_row(f"whole fit from Parquet, {n:,} rows", times, 1.5)
        yield memory_row("the same, peak memory of the process", 500, "file", path)


def from_text(size: Size) -> Iterator[Row]:
    frame = pd.DataFrame(cell_rows(size.rows // 10)).round(5).assign(name="Ann Lee")
    with tempfile.TemporaryDirectory() as folder:
        for quoting, work in (("none", "plain"), ("needed", "with a quoted field in each row")):
            path, options = Path(folder) / "rows.csv", csv.WriteOptions(quoting_style=quoting)
            csv.write_csv(pa.table(frame), path, options)
            theirs = {"PyArrow parsing": partial(peers.parse_csv, path, ["y", "t", "z", "state"])}
            times = race(partial(ebgmm.iv, path, **CELL_DESIGN), theirs, None, size.rounds)
            yield within_row(f"whole fit from CSV, {len(frame):,} rows, {work}", times, None)


def backend(size: Size) -> Iterator[Row]:
    for make in CASES.values():
        case = make(size.rows // 50)
        times = race(case.backend, {case.peer: case.equivalent}, case.backend(), size.rounds)
        row = faster_row if times[""] < times[case.peer] else within_row
        yield row(case.work, times, None)


def growth(size: Size) -> Iterator[Row]:
    def tenfold(work: str, small: Any, large: Any, roles: dict[str, Any]) -> Row:
        def summary(data: Any) -> None:
            str(ebgmm.iv(data, **roles))

        theirs = {"a tenth of it": partial(summary, small)}
        return within_row(work, race(partial(summary, large), theirs, None, size.rounds), 12)

    n, m = size.rows, max(20_000 // size.shrink, 100)
    yield tenfold(f"fit and summary, {n:,} rows", cell_rows(n // 10), cell_rows(n), CELL_DESIGN)
    small, large = (cell_rows(100 * count, count, controls=3) for count in (m // 10, m))
    for name, roles in LOW_RANK.items():
        work = f"fit and summary, m = {m:,}, {name}"
        yield tenfold(work, small, large, roles | {"controls": ["x0", "x1", "x2"]})


def start_up(size: Size) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        # An installed package has its bytecode, which a checkout may lack.
        settings = {"PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}

        def run(code: str) -> None:
            subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | settings)

        theirs = {"importing numba and scipy.linalg": partial(run, "import numba, scipy.linalg")}
        times = race(partial(run, FIRST_FIT), theirs, None, 3 * size.rounds)
    yield within_row("a fresh process, warm cache: import and first fit", times, 2)


def shrinkage_path(size: Size) -> Iterator[Row]:
    m = max(500 // size.shrink, 60)
    moments, s, every = dense_moments(m), np.linspace(0, 100, 1000), 100
    fit, peer = ebgmm.repair(moments), "`pinv` for each s"
    path = fit.path(s)
    expected = np.hstack([path.params, path.std_errors])[::every]
    for work, ours, target in (
        (f"`fit.path`, 1,000 values, m = {m}", lambda: fit.path(s), 1000),
        (
            "the same, with `repair` and the decomposition",
            lambda: ebgmm.repair(moments).path(s),
            None,
        ),
    ):
        theirs = {peer: peers.pseudoinverse_path(moments, s[::every])}
        times = race(ours, theirs, expected, size.rounds)
        yield faster_row(work, times | {peer: every * times[peer]}, target)


def table_one(size: Size) -> Iterator[Row]:
    design, draws = ebgmm.simulation.Design(), max(1000 // size.shrink, 10)
    ours = partial(ebgmm.simulation.monte_carlo, design, draws, progress=False)
    study = ours()
    columns = [*study.params.values(), *study.std_errors.values(), study.statistics["j"]]
    theirs = peers.table_one(design, draws, thread_count(None))
    times = race(ours, theirs, np.transpose(columns), size.rounds)
    yield faster_row(f"Table 1, {draws:,} draws", times, 10)


def memory(size: Size) -> Iterator[Row]:
    yield memory_row(f"whole fit, {size.rows:,} rows, memory beyond them", 100, "rows", size.rows)


PARTS = {
    part.__name__: part
    for part in (
        ak80,
        formulas,
        specifications,
        few_movers,
        same_work,
        against_base,
        specifications_at_scale,
        debiasing,
        two_way_clusters,
        examiners,
        judges,
        cell_pass,
        from_parquet,
        from_text,
        growth,
        start_up,
        shrinkage_path,
        table_one,
        memory,
        backend,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--small", action="store_true", help="only check that everything runs")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ebgmm.InferenceWarning)
    warnings.filterwarnings("ignore", ".* singleton fixed effect")
    packages = [
        "numba",
        "numpy",
        "scipy",
        "pyarrow",
        "pyfixest",
        "linearmodels",
        "duckdb",
        "polars",
    ]
    print(f"{thread_count(None)} threads;", ", ".join(f"{p} {version(p)}" for p in packages))
    print(fixest.status()[1])
    print("\n| work | ebgmm_fast | against | ratio | target |\n" + "|---" * 5 + "|")
    for name in options.only:
        for row in PARTS[name](Size(250, 0) if options.small else Size(1, 3)):
            print("|", " | ".join(row[:4] if options.small else row), "|", flush=True)


if __name__ == "__main__":
    main()
