"""Long-run covariances, transcribed literally with an n × n matrix of weights, and seeded rows."""

import numpy as np

import reference
from support import sample


def panel(seed=0, units=30, periods=40, cells=9):
    """The rows of `sample` as a balanced panel in no order, whose errors and w0 persist."""
    data = sample(seed, units * periods, cells)
    rng = np.random.default_rng(seed)
    unit, time = np.divmod(rng.permutation(units * periods), periods)
    for name in ("y", "w0"):
        walks = rng.normal(size=(units, periods)).cumsum(axis=1) / periods**0.5
        data[name] = data[name] + 3 * walks[unit, time]
    return data | {"unit": unit, "time": time, "tick": unit * periods + time}


def weight(lag, lags, kernel):
    if lag == 0:
        return 1.0
    if kernel == "quadratic-spectral":
        x = lag / lags
        y = 6 * np.pi * x / 5
        return 25 / (12 * np.pi**2 * x**2) * (np.sin(y) / y - np.cos(y))
    x = lag / (lags + 1)
    if kernel == "parzen":
        return 1 - 6 * x**2 + 6 * x**3 if x <= 0.5 else 2 * max(1 - x, 0) ** 3
    return max(1 - x, 0)


def pair_weights(data, hac):
    """The weight of each pair of rows, whose times are whole numbers of periods."""
    time = np.asarray(data[hac.time])
    by_lag = np.array([weight(lag, hac.lags, hac.kernel) for lag in range(np.ptp(time) + 1)])
    weights = by_lag[np.abs(time[:, None] - time)]
    if hac.unit is None or hac.method == "driscoll-kraay":
        return weights
    unit = np.asarray(data[hac.unit])
    return weights * (unit[:, None] == unit)


def iv_moments(data, hac, **roles):
    y, T, Z, _ = reference.partialled(data, **roles)
    moments, n = reference.partialled_moments(y, T, Z), len(y)
    inverse = moments["basis"] @ np.linalg.pinv(Z.T @ Z / n, rtol=1e-10)
    scores = (y - T @ moments["params"])[:, None] * Z @ inverse.T
    return moments | {"cov": scores.T @ pair_weights(data, hac) @ scores / n}
