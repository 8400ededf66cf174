"""Print the peak resident memory of one fit in a fresh process, in MB, and its time. Linux only."""

import re
import sys
import time
import warnings
from pathlib import Path

import ebgmm_fast as ebgmm

from .asv_suite import census
from .asv_suite.workloads import CELL_DESIGN, cell_rows


def megabytes(field: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(re.findall(rf"{field}:\s+(\d+) kB", status)[0]) * 1024 / 1e6


def main(kind: str, *arguments: str) -> None:
    warnings.simplefilter("ignore", ebgmm.InferenceWarning)
    data, roles, estimator, before = arguments[0], CELL_DESIGN, ebgmm.iv, 0.0
    if kind in ("census", "file") and arguments[1:]:
        roles = census.SPECIFICATIONS[arguments[1]]
    if kind in ("rows", "census"):
        rows = cell_rows if kind == "rows" else census.table
        ebgmm.iv(rows(min(250_000, int(arguments[0]))), **roles)  # loads the compiled kernels
        data = rows(int(arguments[0]))
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = megabytes("VmRSS")
    elif kind == "fhl":
        from pyarrow import parquet

        data = parquet.read_table(arguments[0])[: int(arguments[1])]
        roles = {"outcome": "ln_total_patents_appl", "treatment": "dallowed"}
        roles |= {"cells": "examiner", "absorb": "ind_year"}
        estimator = getattr(ebgmm, arguments[2])
    start = time.perf_counter()
    str(estimator(data, **roles))
    print(megabytes("VmHWM") - before, time.perf_counter() - start)


if __name__ == "__main__":
    main(*sys.argv[1:])
