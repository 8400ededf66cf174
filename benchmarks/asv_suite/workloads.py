"""Seeded inputs that the benchmarks share."""

from pathlib import Path
from typing import Any

import numpy as np

import ebgmm_fast as ebgmm

CELL_DESIGN: dict[str, Any] = {
    "outcome": "y",
    "treatment": "t",
    "instruments": "z",
    "cells": "state",
    "absorb": "state",
}
FIRST_FIT = f"""
import numpy as np
import ebgmm_fast as ebgmm
rng = np.random.default_rng(0)
state, z = rng.integers(20, size=20_000), rng.random(20_000) < 0.5
t = z * (1 + state / 9) + rng.normal(size=20_000)
data = dict(y=t + rng.normal(size=20_000), t=t, z=z, state=state)
str(ebgmm.iv(data, **{CELL_DESIGN}))
"""


def cell_rows(n: int, states: int = 51, controls: int = 0, seed: int = 0) -> dict[str, np.ndarray]:
    """Shuffled rows in 2 × `states` cells, built in place so that no temporary outgrows them."""
    rng = np.random.default_rng(seed)
    state = rng.integers(states, size=n, dtype=np.int32)
    z = rng.integers(4, size=n, dtype=np.int8) > 0
    t, y = rng.standard_normal(n), rng.standard_normal(n)
    for start in range(0, n, 1 << 16):
        rows = slice(start, start + (1 << 16))
        t[rows] += z[rows] * (1 + state[rows] / states)
        y[rows] += 0.1 * t[rows]
    extra = {f"x{k}": rng.standard_normal(n) for k in range(controls)}
    return {"state": state, "z": z, "t": t, "y": y, **extra}


def write_parquet(path: Path, n: int) -> None:
    """Such rows with PyArrow's default settings, beside a column that no fit needs."""
    import pyarrow as pa
    from pyarrow import parquet

    step = 1 << 20
    with parquet.ParquetWriter(path, pa.table(cell_rows(1) | {"id": [0]}).schema) as writer:
        for start in range(0, n, step):
            ids = np.arange(start, min(start + step, n))
            writer.write_table(pa.table(cell_rows(len(ids), seed=start) | {"id": ids}))


def dense_moments(m: int, n: int = 10**7) -> ebgmm.Moments:
    """Identity-weighted moments with one parameter and a dense, heteroscedastic V."""
    rng = np.random.default_rng(0)
    jacobian = -rng.lognormal(0, 0.5, (m, 1))
    loadings = rng.standard_normal((m, m)) / np.sqrt(m)
    cov = np.diag(rng.lognormal(0, 1, m)) + loadings @ loadings.T
    values = (2 + 3 * rng.standard_normal(m)) / np.sqrt(n)
    values -= jacobian @ np.linalg.lstsq(jacobian, values)[0]
    return ebgmm.Moments([1.0], values, jacobian, np.eye(m), cov, n)
