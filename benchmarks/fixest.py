"""R's fixest as a peer. One R process holds the table, so that only the fit is timed."""

import os
import shutil
import subprocess
import tempfile
import weakref
from functools import cache
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow import csv

from ebgmm_fast.support.threads import thread_count

from .timing import Call

_VERSION = "library(data.table); cat(format(packageVersion('fixest')))"


@cache
def status() -> tuple[bool, str]:
    """Whether fixest is raced, and its version or the reason that it is not."""
    if os.environ.get("EBGMM_BENCH_FIXEST") == "no":
        return False, "fixest is skipped: EBGMM_BENCH_FIXEST is no"
    if not shutil.which("Rscript"):
        return False, "fixest is skipped: Rscript is not on the PATH"
    found = subprocess.run(["Rscript", "-e", _VERSION], capture_output=True, text=True)
    if found.returncode:
        return False, "fixest is skipped: R lacks the package fixest or data.table"
    return True, f"fixest {found.stdout}"


def feols(
    formula: str, frame: pd.DataFrame, cluster: str | None = None, weights: str | None = None
) -> dict[str, Call]:
    """The lean fit, if R has fixest. R ends when the call is dropped."""
    if not status()[0]:
        return {}
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder) / "rows.csv", Path(__file__).with_suffix(".R")
        csv.write_csv(pa.Table.from_pandas(frame, preserve_index=False), path)
        command = ["Rscript", script, path, str(thread_count(None))]
        r = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        _answer(r)
    vcov, weighted = f"~{cluster}" if cluster else "'hetero'", f"~{weights}" if weights else "NULL"

    def fit() -> list[float]:
        print(formula, vcov, weighted, sep="\t", file=r.stdin, flush=True)
        return [float(each) for each in _answer(r).split()]

    weakref.finalize(fit, r.communicate)
    return {"fixest": fit}


def _answer(r: subprocess.Popen[str]) -> str:
    if not (r.stdout and (line := r.stdout.readline())):
        raise RuntimeError("R stopped, for the reason that it printed above.")
    return line
