"""Seeded inputs that the benchmarks share."""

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


def cell_rows(n: int, states: int = 51) -> dict[str, np.ndarray]:
    """Shuffled rows in 2 × `states` cells, built in place so that no temporary outgrows them."""
    rng = np.random.default_rng(0)
    state = rng.integers(states, size=n, dtype=np.int32)
    z = rng.integers(4, size=n, dtype=np.int8) > 0
    t, y = rng.standard_normal(n), rng.standard_normal(n)
    for start in range(0, n, 1 << 16):
        rows = slice(start, start + (1 << 16))
        t[rows] += z[rows] * (1 + state[rows] / states)
        y[rows] += 0.1 * t[rows]
    return {"state": state, "z": z, "t": t, "y": y}


def dense_moments(m: int, n: int = 10**7) -> ebgmm.Moments:
    """Identity-weighted moments with one parameter and a dense, heteroscedastic V."""
    rng = np.random.default_rng(0)
    jacobian = -rng.lognormal(0, 0.5, (m, 1))
    loadings = rng.standard_normal((m, m)) / np.sqrt(m)
    cov = np.diag(rng.lognormal(0, 1, m)) + loadings @ loadings.T
    values = (2 + 3 * rng.standard_normal(m)) / np.sqrt(n)
    values -= jacobian @ np.linalg.lstsq(jacobian, values)[0]
    return ebgmm.Moments([1.0], values, jacobian, np.eye(m), cov, n)
