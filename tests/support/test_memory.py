"""Work that cannot fit in memory is refused."""

import ctypes
import pickle
import struct
import sys
import threading
import weakref
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast.support import memory
from support import BASE, JUDGES, peak_under, rows_of, sample, wide_rows


def test_what_cannot_fit_in_memory_is_refused_with_the_limit(monkeypatch):
    data = wide_rows(100_000, cell=10_000, town=3000)
    fit = ebgmm.iv(data, **JUDGES)
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e9)
    for call in (
        lambda: ebgmm.iv(data, **JUDGES, absorb="town"),
        lambda: fit.moments.cov,
        lambda: fit.shrinkage.matrix(1.0),
        fit.permutation_check,
    ):
        with peak_under(100), pytest.raises(ebgmm.InputError, match=r"needs about .* GB.* 1.0 GB"):
            call()


def test_statistics_too_fine_for_memory_point_to_iv(monkeypatch):
    monkeypatch.setattr("ebgmm_fast.support.memory.memory_limit", lambda: 2e7)
    data, roles = sample(n=60_000), BASE | {"absorb": ["family", "firm", "year"]}
    with pytest.raises(ebgmm.InputError, match=r"combinations of .* too fine .* Use iv"):
        ebgmm.cell_stats(data, **roles)
    assert ebgmm.iv(data, **roles).nobs == 60_000
    assert ebgmm.cell_stats(rows_of(data, slice(5000)), **roles).nobs == 5000


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize(("name", "field"), [("RLIMIT_AS", "VmSize:"), ("RLIMIT_DATA", "VmData:")])
def test_a_ulimit_counts_from_when_it_is_set_less_what_is_mapped(name, field):
    import resource

    kind, before = getattr(resource, name), memory.memory_limit()
    soft, hard = resource.getrlimit(kind)
    mapped = 1024 * int(Path("/proc/self/status").read_text().partition(field)[2].split()[0])
    resource.setrlimit(kind, (mapped + 500_000_000, hard))
    try:
        assert memory.memory_limit() == pytest.approx(5e8, rel=0.05)
        with pytest.raises(ebgmm.InputError, match=r"It needs about 800 MB, .* \d+ MB. Do less."):
            memory.require_memory(1e8, "It", "Do less.")
    finally:
        resource.setrlimit(kind, (soft, hard))
    assert memory.memory_limit() > 0.9 * before


@pytest.mark.parametrize(("page_file", "expected"), [(20e9, 16e9), (3e9, 3e9)])
def test_the_limit_on_windows(page_file, expected, monkeypatch):
    def fill(status):
        """dwLength, dwMemoryLoad, then the total and free physical, page-file and virtual bytes."""
        assert struct.unpack_from("<I", status) == (ctypes.sizeof(status),) == (64,)
        sizes = map(int, (16e9, 1e9, page_file, 2e9, 2**47, 2**46, 0))
        struct.pack_into("<II7Q", status, 0, 64, 90, *sizes)
        return 1

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    with monkeypatch.context() as patch:
        patch.setattr(ctypes, "windll", windll, raising=False)
        patch.setattr(sys, "platform", "win32")
        limit = memory.memory_limit()
    assert limit == expected


def test_memory_that_runs_out_is_a_refusal_which_holds_no_arrays():
    held = []

    @memory.refuses_out_of_memory
    def work():
        held.append(weakref.ref(large := np.zeros(9)))
        return large, np.zeros(2**57)

    with pytest.raises(ebgmm.InputError, match=r"Memory ran out \(Unable to allocate") as caught:
        work()
    assert held[0]() is None
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), MemoryError)


def test_so_is_a_thread_with_no_room_for_its_stack():
    before = threading.stack_size(2**57)
    try:
        with pytest.raises(ebgmm.InputError, match="Pass threads=1"):
            memory.refuses_out_of_memory(threading.Thread().start)()
    finally:
        threading.stack_size(before)
