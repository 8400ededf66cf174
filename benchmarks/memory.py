"""Print how far a whole fit raises a fresh process's peak resident memory, in MB. Linux only."""

import re
import sys
from pathlib import Path

import ebgmm_fast as ebgmm

from .asv_suite.workloads import CELL_DESIGN, cell_rows


def megabytes(field: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(re.findall(rf"{field}:\s+(\d+) kB", status)[0]) * 1024 / 1e6


if __name__ == "__main__":
    ebgmm.iv(cell_rows(20_000), **CELL_DESIGN)  # loads the compiled kernels
    data = cell_rows(int(sys.argv[1]))
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = megabytes("VmRSS")
    ebgmm.iv(data, **CELL_DESIGN)
    print(megabytes("VmHWM") - before)
