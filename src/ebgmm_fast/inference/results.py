"""The small, immutable parts of a fit."""

from dataclasses import dataclass, field
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from ..linalg.stacks import diagonal
from ..support.arrays import Floats, Mask, Numbers, read_only
from ..support.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """One estimator's result for the p parameters.

    Attributes
    ----------
    params : (p,) array
        The point estimates, in the order of the model's `param_names`.
    cov : (p, p) array
        Their covariance, already divided by n.
    withheld : str or None
        Why it could not be computed, if so. The estimates and their covariance are then NaN.
    df : (p,) array or None
        The degrees of freedom, if p-values and intervals come from t distributions. None means the
        normal distribution.
    std_errors, tstats, pvalues : (p,) arrays
        Standard errors, and two-sided tests that each parameter is zero.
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
        """The standard errors (p,): the square roots of the diagonal of `cov`."""
        return np.sqrt(diagonal(self.cov))

    @property
    def tstats(self) -> Floats:
        """The estimates divided by their standard errors (p,)."""
        return self.params / self.std_errors

    @property
    def pvalues(self) -> Floats:
        """Two-sided p-values (p,), each for the hypothesis that a parameter is zero."""
        return two_sided(self.tstats, self.df)

    def conf_int(self, level: float = 0.95) -> Floats:
        """Compute a confidence interval for each parameter.

        Parameters
        ----------
        level : float
            The coverage, strictly between 0 and 1.

        Returns
        -------
        (p, 2) array
            The lower and upper ends, from the normal distribution, or from t if `df` is set.

        Raises
        ------
        InputError
            If `level` is out of range.
        """
        half_width = critical_value(level, self.df) * self.std_errors
        return self.params[..., None] + half_width[..., None] * [-1.0, 1.0]

    def to_dict(self) -> dict[str, Any]:
        """Give the estimate as values that JSON can hold.

        Returns
        -------
        dict
            `params`, `std_errors`, `tstats`, `pvalues`, `cov`, the 95% `conf_int` and `withheld`,
            and `df` if it is set. A withheld number is None.
        """
        result = plain_values(self, "params", "std_errors", "tstats", "pvalues", "cov")
        result |= {"conf_int": plain(self.conf_int()), "withheld": self.withheld}
        return result if self.df is None else result | plain_values(self, "df")

    def __repr__(self) -> str:
        if self.withheld:
            return f"Estimate(withheld={self.withheld!r})"
        df = "" if self.df is None else f", df={self.df}"
        return f"Estimate(params={self.params}, std_errors={self.std_errors}{df})"


def estimate_where(
    is_defined: Mask | np.bool_, params: Floats, cov: Floats, reason: str
) -> Estimate:
    """Make an estimate that holds NaN for each problem in which it is not defined.

    `is_defined` has the shape of the stack, `params` is (..., p) and `cov` is (..., p, p). `reason`
    becomes `withheld` if the estimate is undefined in any problem.
    """
    is_defined = np.asarray(is_defined)
    params = np.where(is_defined[..., None], params, np.nan)
    cov = np.where(is_defined[..., None, None], cov, np.nan)
    return Estimate(params, cov, None if is_defined.all() else reason)


@dataclass(frozen=True)
class ChiSquareTest:
    """The result of a χ² test.

    Attributes
    ----------
    statistic : float
    df : int
        The degrees of freedom.
    pvalue : float
        The chance that a χ²(df) variable exceeds the statistic.
    withheld : str or None
        Why the test is undefined, if so. `statistic` and `pvalue` are then NaN.
    """

    statistic: float
    df: int
    pvalue: float = field(init=False)
    withheld: str | None = None

    def __post_init__(self) -> None:
        vars(self).update(pvalue=float(special.chdtrc(self.df, self.statistic)))

    def to_dict(self) -> dict[str, Any]:
        """Give the test as values that JSON can hold.

        Returns
        -------
        dict
            `statistic`, `df`, `pvalue` and `withheld`. A withheld number is None.
        """
        return plain_values(self, "statistic", "df", "pvalue") | {"withheld": self.withheld}


@dataclass(frozen=True, eq=False)
class Path:
    """The EB estimate at several assumed values of σ², from `Fit.path`.

    Attributes
    ----------
    s : (k,) array
        The assumed variances of the moments' errors.
    params, std_errors : (k, p) arrays
        A row for each s. It is NaN where the moment covariance is too near singular.
    """

    s: Floats
    params: Floats
    std_errors: Floats


def two_sided(tstats: Floats, df: Floats | None = None) -> Floats:
    """Two-sided p-values of t statistics, from the normal distribution if `df` is None."""
    tails = -np.abs(tstats)
    return 2 * (special.ndtr(tails) if df is None else special.stdtr(df, tails))


def critical_value(level: float, df: Floats | None = None) -> Numbers:
    """The two-sided critical value of the normal distribution, or of t distributions.

    It has the shape of `df`, if that is given. It raises `InputError` unless the coverage `level`
    lies strictly between 0 and 1.
    """
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    tail = (1 - level) / 2
    return -float(special.ndtri(tail)) if df is None else -special.stdtrit(df, tail)


def plain_values(owner: object, *names: str) -> dict[str, Any]:
    """The named numeric attributes of an object, as a dict that JSON can hold."""
    return {name: plain(getattr(owner, name)) for name in names}


def plain(value: Any) -> Any:
    """Convert a number or array to Python numbers and lists, with None where not finite."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, list | tuple):
        return [*map(plain, value)]
    return value if isfinite(value) else None
