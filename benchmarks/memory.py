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


def judge_rows(judges: int) -> object:
    return census.leniency(100 * judges, judges)


def main(kind: str, *arguments: str) -> None:
    warnings.simplefilter("ignore", ebgmm.InferenceWarning)
    data, roles, before = arguments[0], CELL_DESIGN, 0.0
    if kind in ("census", "file") and arguments[1:]:
        roles = census.SPECIFICATIONS[arguments[1]]
    if kind == "judges":
        roles = census.LENIENCY["judges"]
    if rows := {"rows": cell_rows, "census": census.table, "judges": judge_rows}.get(kind):
        warm_up = 500 if kind == "judges" else 250_000
        ebgmm.iv(rows(min(warm_up, int(arguments[0]))), **roles)  # loads the compiled kernels
        data = rows(int(arguments[0]))
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = megabytes("VmRSS")
    elif kind == "fhl":
        from pyarrow import parquet

        data, roles = parquet.read_table(arguments[0])[: int(arguments[1])], census.EXAMINERS
    start = time.perf_counter()
    str(ebgmm.iv(data, **roles))
    print(megabytes("VmHWM") - before, time.perf_counter() - start)


if __name__ == "__main__":
    main(*sys.argv[1:])
