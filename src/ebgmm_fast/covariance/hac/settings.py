"""`HAC`, the user's choice of a covariance that allows for serial correlation."""

from dataclasses import dataclass
from math import inf
from typing import Any

from ...support.errors import InputError, require_choice, require_count
from .lag_weights import KERNELS

METHODS = {"newey-west": "Newey-West", "driscoll-kraay": "Driscoll-Kraay"}


@dataclass(frozen=True, kw_only=True)
class HAC:
    """Standard errors that allow for heteroscedasticity and autocorrelation, to pass as `hac`.

    The meat of V is Γ₀ + Σ k(l)(Γ_l + Γ_l′), where Γ_l sums the products of scores that lie l
    periods apart. There is no small-sample factor. Each argument becomes an attribute.

    Parameters
    ----------
    lags : int
        The bandwidth L, which is linearmodels' `bandwidth` and fixest's `lag`. The quadratic
        spectral kernel takes a fraction too.
    time : str, or (n,) array for `gmm`, optional
        The rows' times, as numbers, dates or periods. Rows may come in any order, and a lag counts
        the periods that have no rows. Only `gmm` can do without it, and then takes its rows to be
        consecutive periods.
    unit : str, or (n,) array for `gmm`, optional
        The labels of a panel's units, such as firms. Newey-West then takes lags within each.
    method : {"newey-west", "driscoll-kraay"}
        Driscoll-Kraay sums each period's rows first, so that different units may covary too. It
        needs no `unit`, but many periods.
    kernel : {"bartlett", "parzen", "quadratic-spectral"}
        The weights k(l). Bartlett's are 1 - l/(L + 1). Parzen's also end at lag L. The quadratic
        spectral ones are a function of l/L and reach every lag, at a cost in time.

    Raises
    ------
    InputError
        If `lags` is negative, an option is unknown, or a panel has no `time`.
    InputTypeError
        If `lags` is not a whole number.

    References
    ----------
    Newey and West (1987); Andrews (1991); Driscoll and Kraay (1998).
    """

    lags: float
    time: Any = None
    unit: Any = None
    method: str = "newey-west"
    kernel: str = "bartlett"

    def __post_init__(self) -> None:
        require_choice("method", self.method, list(METHODS))
        require_choice("kernel", self.kernel, list(KERNELS))
        may_be_fraction = self.kernel == "quadratic-spectral" and isinstance(self.lags, float)
        if may_be_fraction and 0 <= self.lags < inf:
            vars(self).update(lags=float(self.lags))
        else:
            vars(self).update(lags=require_count("lags", self.lags, least=0))
        if self.time is None and (self.unit is not None or self.method == "driscoll-kraay"):
            raise InputError("HAC needs the time of each row of a panel. Give it as time.")
