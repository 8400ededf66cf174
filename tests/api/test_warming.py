"""Filling the cache ahead of time."""

import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast.api import warming
from support import run

SCRIPT = """
import gc, warnings
import numpy as np
from numba.extending import is_jitted
import ebgmm_fast as ebgmm
from ebgmm_fast.api.warming import warm

def loaded():
    return {(id(k), s) for k in gc.get_objects() if is_jitted(k) for s in k.signatures}

warnings.simplefilter("error")
print(any(warm().glob("*.nbc")))
before, rng, n = loaded(), np.random.default_rng(1), 600_000
data = {name: rng.normal(size=n).astype("f4") for name in "ytx"} | {"z": rng.random(n) < 0.5}
data |= {"state": rng.integers(50, size=n), "year": rng.integers(30, size=n, dtype="i2")}
data["home"] = np.arange(n) // 3
roles = dict(outcome="y", treatment="t", instruments="z", cells="state", absorb=["state", "year"])
warnings.simplefilter("ignore")
ebgmm.iv(data, **roles)
ebgmm.iv(data, **roles, controls="x", cluster="home")
data |= {"judge": (judge := rng.integers(900, size=n)), "room": judge // 20 * 30 + data["year"]}
str(ebgmm.iv(data, outcome="y", treatment="t", cells="judge", absorb="room"))
print(len(before) > 30, loaded() - before)
"""


@pytest.mark.slow
def test_fits_of_other_data_then_need_no_other_kernel():
    assert run("-c", SCRIPT).stdout.split() == ["True", "True", "set()"]


def test_with_no_folder_to_fill_it_says_so(monkeypatch):
    monkeypatch.setattr(warming, "writable_folder", lambda: None)
    with pytest.raises(ebgmm.InputError, match="Set NUMBA_CACHE_DIR"):
        warming.warm()
