"""The small, immutable parts of a fit."""

from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Floats, Mask, Numbers, read_only
from ..errors import InputError
from ..linalg.stacks import diagonal


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """One estimator's result: `params` (p,) and their covariance `cov` (p, p), with n divided out.

    P-values and intervals come from the normal distribution or, if `df` (p,) is set, from t
    distributions. If it could not be computed, every number is NaN and `withheld` gives the reason.
    """

    params: Floats
    cov: Floats
    withheld: str | None = None
    df: Floats | None = None

    def __post_init__(self) -> None:
        vars(self).update(params=read_only(self.params), cov=read_only(self.cov))
        vars(self).update(df=None if self.df is None else read_only(self.df))

    @property
    def std_errors(self) -> Floats:
        return np.sqrt(diagonal(self.cov))

    @property
    def tstats(self) -> Floats:
        return self.params / self.std_errors

    @property
    def pvalues(self) -> Floats:
        """Two-sided, for the hypothesis that a parameter is zero."""
        return two_sided(self.tstats, self.df)

    def conf_int(self, level: float = 0.95) -> Floats:
        """A (p, 2) array of lower and upper ends."""
        half_width = critical_value(level, self.df) * self.std_errors
        return np.stack([self.params - half_width, self.params + half_width], axis=-1)

    def to_dict(self) -> dict[str, Any]:
        """As values that JSON can hold. A withheld number is None."""
        result = plain_values(self, "params", "std_errors", "tstats", "pvalues", "cov")
        result |= {"conf_int": plain(self.conf_int()), "withheld": self.withheld}
        return result if self.df is None else result | plain_values(self, "df")

    def __repr__(self) -> str:
        if self.withheld:
            return f"Estimate(withheld={self.withheld!r})"
        df = "" if self.df is None else f", df={self.df}"
        return f"Estimate(params={self.params}, std_errors={self.std_errors}{df})"


def estimate_where(is_real: Mask | np.bool_, params: Floats, cov: Floats, reason: str) -> Estimate:
    """An estimate that is withheld for `reason` unless it `is_real`, problem by problem."""
    is_real = np.asarray(is_real)
    params = np.where(is_real[..., None], params, np.nan)
    cov = np.where(is_real[..., None, None], cov, np.nan)
    return Estimate(params, cov, None if is_real.all() else reason)


@dataclass(frozen=True)
class ChiSquareTest:
    """If the test is undefined, `statistic` and `pvalue` are NaN and `withheld` says why."""

    statistic: float
    df: int
    pvalue: float = field(init=False)
    withheld: str | None = None

    def __post_init__(self) -> None:
        vars(self).update(pvalue=float(special.chdtrc(self.df, self.statistic)))

    def to_dict(self) -> dict[str, Any]:
        """As values that JSON can hold. A withheld number is None."""
        return plain_values(self, "statistic", "df", "pvalue") | {"withheld": self.withheld}


@dataclass(frozen=True, eq=False)
class Path:
    """EB at each value of `s`: `params` and `std_errors` are (len(s), p)."""

    s: Floats
    params: Floats
    std_errors: Floats


def two_sided(tstats: Floats, df: Floats | None = None) -> Floats:
    tails = -np.abs(tstats)
    return 2 * (special.ndtr(tails) if df is None else special.stdtr(df, tails))


def critical_value(level: float, df: Floats | None = None) -> Numbers:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    tail = (1 - level) / 2
    return -float(special.ndtri(tail)) if df is None else -special.stdtrit(df, tail)


def plain_values(owner: object, *names: str) -> dict[str, Any]:
    return {name: plain(getattr(owner, name)) for name in names}


def plain(value: Any) -> Any:
    """Numbers and lists of them, with None for what is not finite."""
    objects = np.array(value, dtype=object)
    objects[~np.isfinite(value)] = None
    return objects.tolist()
