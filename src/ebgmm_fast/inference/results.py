"""The small, immutable parts of a fit."""

from dataclasses import dataclass, field
from numbers import Real

import numpy as np
from scipy import special

from ..arrays import Floats, read_only
from ..errors import InputError


@dataclass(frozen=True, eq=False)
class Estimate:
    """One estimator's result: `params` (p,) and their covariance `cov` (p, p), with n divided out.

    If it could not be computed, every number is NaN and `withheld` gives the reason.
    """

    params: Floats
    cov: Floats
    withheld: str | None = None

    def __post_init__(self) -> None:
        vars(self).update(params=read_only(self.params), cov=read_only(self.cov))

    @property
    def std_errors(self) -> Floats:
        return np.sqrt(self.cov.diagonal())

    @property
    def tstats(self) -> Floats:
        return self.params / self.std_errors

    @property
    def pvalues(self) -> Floats:
        """Two-sided, from the normal distribution."""
        return 2 * special.ndtr(-np.abs(self.tstats))

    def conf_int(self, level: float = 0.95) -> Floats:
        """Normal intervals as a (p, 2) array of lower and upper ends."""
        half_width = critical_value(level) * self.std_errors
        return np.column_stack([self.params - half_width, self.params + half_width])


@dataclass(frozen=True)
class ChiSquareTest:
    """If the test is undefined, `statistic` and `pvalue` are NaN and `withheld` says why."""

    statistic: float
    df: int
    pvalue: float = field(init=False)
    withheld: str | None = None

    def __post_init__(self) -> None:
        vars(self).update(pvalue=float(special.chdtrc(self.df, self.statistic)))


@dataclass(frozen=True, eq=False)
class Path:
    """EB at each value of `s`: `params` and `std_errors` are (len(s), p)."""

    s: Floats
    params: Floats
    std_errors: Floats


def critical_value(level: float) -> float:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(special.ndtri(0.5 + level / 2))
