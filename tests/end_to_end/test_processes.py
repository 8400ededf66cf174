"""The package inside other people's processes."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import ebgmm_fast as ebgmm
from support import BASE, ROOT, sample


def fit_sample(_=None):
    return ebgmm.iv(sample(), **BASE, threads=2).to_dict()


@pytest.mark.usefixtures("short_chunks")
def test_fits_from_a_callers_thread_pool():
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(fit_sample, range(4))) == [fit_sample()] * 4


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.usefixtures("short_chunks")
def test_a_fit_in_a_forked_child():
    expected = fit_sample()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(fit_sample).get(timeout=120) == expected


def test_an_install_that_cannot_be_written_to_and_no_home_folder(tmp_path):
    package = tmp_path / "ebgmm_fast"
    shutil.copytree(Path(ebgmm.__file__).parent, package, ignore=shutil.ignore_patterns("__py*"))
    # A file where each cache folder would go stops even the superuser.
    for blocked in (package / "kernels" / "__pycache__", tmp_path / "nowhere"):
        blocked.touch()
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "XDG_"))}
    environment |= {"HOME": str(tmp_path / "nowhere" / "home"), "PYTHONDONTWRITEBYTECODE": "1"}
    environment["PYTHONPATH"] = os.pathsep.join(map(str, [tmp_path, ROOT / "tests"]))
    environment["NUMBA_OPT"] = "0"  # it must compile afresh, but need not optimise
    script = "from support import *; print(ebgmm.__file__, ebgmm.iv(sample(), **BASE).eb.params[0])"
    before = set(tmp_path.rglob("*"))
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    where, estimate = output.split()
    assert Path(where).parent == package
    assert float(estimate) == pytest.approx(fit_sample()["eb"]["params"][0], rel=1e-12)
    assert set(tmp_path.rglob("*")) == before


ENDLESS = """
import signal, sys, warnings
import numpy as np
import ebgmm_fast as ebgmm
from ebgmm_fast.data import batch

signal.signal(signal.SIGINT, signal.default_int_handler)
rows = dict.fromkeys(["y", "t", "cell"], np.broadcast_to(1.0, 10**11))  # many minutes of work
read = batch.Batch.read

def announced(self, rows, *arguments):
    if rows.start > 10**7:
        print("under way", flush=True)
        batch.Batch.read = read
    return read(self, rows, *arguments)

batch.Batch.read = announced
ebgmm.iv(rows, outcome="y", treatment="t", cells="cell", threads=int(sys.argv[1]))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("threads", ["1", "3"])
def test_ctrl_c_stops_a_long_pass(threads):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", ENDLESS, threads], **pipes) as process:
        try:
            assert "under way" in process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=30)[1]
        finally:
            process.kill()
