"""The size of BC and EB when rows are serially correlated, with HAC standard errors."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import signal

from ..api import iv
from ..covariance.hac.settings import HAC
from ..inference.fit import Fit
from ..inference.results import two_sided
from ..support.arrays import Array, Floats
from ..support.errors import InferenceWarning
from ..support.progress import progress_bar
from ..support.threads import serial_blas
from .comparison import Entry, StudyTable

_PERSISTENCE, _FIRST_STAGE, _BURN_IN = 0.6, 30.0, 30


@dataclass(frozen=True)
class SerialDesign:
    """One series with m instruments, or a panel with one instrument in each of m cells of units.

    Instruments and errors are AR(1), and the effect is 1. First stages average `_FIRST_STAGE` of
    their standard errors, so that no bias from weak instruments is mixed in.
    """

    periods: int
    lags: int | None  # None fits with no HAC
    m: int = 20
    units: int = 0  # in each cell; 0 for one series
    has_common_shocks: bool = False  # to each period's instruments and errors: Driscoll-Kraay
    error_spread: float = 0.0  # the mean and standard deviation of b, in standard errors

    def fit(self, seed: int, draw: int) -> Fit:
        """Draw the rows, and fit them as a user would."""
        data = self._rows(np.random.default_rng([seed, draw]))
        roles: dict[str, Any] = {"instruments": [name for name in data if name[0] == "z"]}
        roles |= {"cells": "cell", "absorb": "unit"} if self.units else {}
        if self.lags is not None:
            method = "driscoll-kraay" if self.has_common_shocks else "newey-west"
            unit = "unit" if self.units else None
            roles["hac"] = HAC(time="time", unit=unit, lags=self.lags, method=method)
        return iv(data, outcome="y", treatment="t", **roles, threads=1)

    def rejections(self, draws: int, seed: int) -> dict[str, float]:
        """How often each 5% test rejects the true effect, and how often EB draws a warning."""
        found = []
        with warnings.catch_warnings(), serial_blas():
            warnings.simplefilter("ignore", InferenceWarning)
            for fit in (self.fit(seed, draw) for draw in range(draws)):
                ratios = [(e.params - 1) / e.std_errors for e in (fit.gmm, fit.bc, fit.eb)]
                pvalues = two_sided(np.ravel(ratios))  # NaN if withheld, and then left out
                is_warned = any("report BC" in note for note in fit.notes)
                found.append([*np.heaviside(0.05 - pvalues, 0), is_warned])
        return dict(zip(("gmm", "bc", "eb", "warned"), np.nanmean(found, axis=0), strict=True))

    def _rows(self, rng: np.random.Generator) -> dict[str, Array]:
        units, width = self.m * self.units or 1, 1 if self.units else self.m

        def series(count: int) -> Floats:
            shocks = rng.normal(size=(count, units, _BURN_IN + self.periods))
            if self.has_common_shocks:
                shocks = (shocks + rng.normal(size=(count, 1, shocks.shape[2])) / 2) / 1.25**0.5
            values = signal.lfilter([(1 - _PERSISTENCE**2) ** 0.5], [1, -_PERSISTENCE], shocks)
            return values[..., _BURN_IN:].reshape(count, -1)

        z, (error, noise) = series(width), series(2)
        unit, time = np.divmod(np.arange(len(error)), self.periods)
        cell = unit % self.m
        inflation = (1 + _PERSISTENCE**2) / (1 - _PERSISTENCE**2)
        std_error = (inflation / (self.periods * (self.units or 1))) ** 0.5

        def times_z(slopes: Floats) -> Floats:
            return std_error * (slopes[cell] * z[0] if self.units else slopes @ z)

        t = times_z(_FIRST_STAGE * np.linspace(0, 2, self.m)) + (error + noise) / 2
        y = t + times_z(self.error_spread * rng.normal(1, 1, self.m)) + error
        instruments = {f"z{k}": each for k, each in enumerate(z)}
        return {"y": y, "t": t, "time": time, "unit": unit, "cell": cell} | instruments


_DESIGNS = {
    "One series, T = 1,000, no HAC": SerialDesign(1000, None),
    "One series, T = 1,000, L = 8": SerialDesign(1000, 8),
    "One series, T = 200, L = 6": SerialDesign(200, 6),
    "One series, T = 100, L = 6": SerialDesign(100, 6),
    "One series, T = 300, L = 6, m = 8": SerialDesign(300, 6, m=8),
    "10 units a cell, T = 20, L = 6": SerialDesign(20, 6, units=10),
    "A unit a cell, T = 100, L = 6": SerialDesign(100, 6, units=1),
    "A unit a cell, T = 100, L = 24": SerialDesign(100, 24, units=1),
    "A unit a cell, T = 100, L = 99": SerialDesign(100, 99, units=1),
    "Driscoll-Kraay, T = 600, L = 6": SerialDesign(600, 6, units=1, has_common_shocks=True),
    "Driscoll-Kraay, T = 40, L = 4": SerialDesign(40, 4, units=2, has_common_shocks=True),
}


def serial_table(draws: int, seed: int) -> StudyTable:
    """The rejection rates in each design, with valid instruments and with direct effects."""
    rows = {}
    with progress_bar(len(_DESIGNS), "HAC", "design", None) as advance:
        for name, design in _DESIGNS.items():
            valid, invalid = (
                replace(design, error_spread=s).rejections(draws, seed) for s in (0, 2)
            )
            rates = valid["gmm"], valid["bc"], valid["eb"], invalid["bc"], invalid["eb"]
            rows[name] = [*map(Entry, rates), Entry(invalid["warned"], decimals=2)]
            advance(1)
    columns = ["GMM, valid", "BC, valid", "EB, valid", "BC", "EB", "Warned of EB"]
    footer = (
        f"{draws:,} draws of T periods, fitted with L lags; m = 20 unless stated. Instruments and "
        f"errors are AR(1) with coefficient {_PERSISTENCE}. Unless the instruments are valid, "
        "their direct effects have a mean and a standard deviation of 2 standard errors."
    )
    return StudyTable("Size of the 5% tests with HAC", columns, rows, footer)
