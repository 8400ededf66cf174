"""Judge and examiner designs, which take the sparse route."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import ebgmm_fast as ebgmm
from ebgmm_fast.regression import block_layout

from . import peers
from .asv_suite.census import EXAMINERS, LENIENCY, leniency
from .timing import Row, Size, discarding, faster_row, memory_row, race, within_row


def summary(data: Any, **roles: Any) -> None:
    str(ebgmm.iv(data, **roles))


def examiners(size: Size) -> Iterator[Row]:
    if not (folder := os.environ.get("EBGMM_DATA")):
        yield "`fhl`", "not measured: EBGMM_DATA is not set", "", "", ""
        return
    path, rows = Path(folder) / "fhl.parquet", max(34_435 // size.shrink, 1000)
    frame = pd.read_parquet(path)[:rows]
    plain, fit = partial(summary, frame, **EXAMINERS), ebgmm.iv(frame, **EXAMINERS)

    def dense() -> None:
        with mock.patch.object(block_layout, "FEWEST_SPARSE_LEVELS", np.inf):
            same = ebgmm.iv(frame, **EXAMINERS)
        assert str(same) == str(fit)

    times = race(plain, {"the dense route": dense}, None, min(size.rounds, 1))
    yield faster_row("`fhl`, fit and summary", times, 50)
    yield memory_row("the same, peak memory of the process", 400, "fhl", path, rows)
    for work, ours, limit in (
        ("`fhl`, with `debias=True`", partial(plain, debias=True), 10),
        ("`fhl`, with REML", partial(plain, dispersion="reml"), None),
        ("`fhl`, `ujive`", discarding(partial(ebgmm.ujive, frame, **EXAMINERS)), 3),
    ):
        yield within_row(work, race(ours, {"the fit": plain}, None, size.rounds), limit)


def judges(size: Size) -> Iterator[Row]:
    count = max(20_000 // size.shrink, 400)
    frame = leniency(100 * count, count)
    plain = partial(summary, frame, **LENIENCY["judges"])
    times = race(plain, peers.leave_out_mean(frame), None, 2 * size.rounds)
    yield faster_row(f"{count:,} judges, {len(frame):,} rows, fit and summary", times, 1)
    for work, ours, limit in (
        ("five controls and `offence` effects", partial(summary, frame, **LENIENCY["controls"]), 3),
        ("`debias=True`", partial(plain, debias=True), None),
        ("clusters by judge", partial(plain, cluster="judge"), None),
    ):
        times = race(ours, {"without": plain}, None, size.rounds)
        yield within_row(f"the same with {work}", times, limit)
    large = partial(summary, leniency(1000 * count, 10 * count), **LENIENCY["judges"])
    times = race(large, {"a tenth of it": plain}, None, size.rounds)
    del large
    yield within_row(f"{10 * count:,} judges, {1000 * count:,} rows", times, 15)
    yield memory_row("the same, memory beyond the rows", 3000, "judges", 10 * count)
