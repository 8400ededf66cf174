"""A user's moment function, checked at every call, and its derivatives."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, as_floats, require_finite
from ..errors import ConvergenceError, InputError, InputTypeError, counted

# A difference should move the contributions by this share of their size, whatever the units of θ.
_MOVEMENT, _SLACK, _TRIES = 1e-5, 30.0, 12


class MomentFunction:
    """θ to the contributions (n, m), with names for the parameters and the moments."""

    def __init__(
        self,
        function: Callable[[Floats], ArrayLike],
        jacobian: Callable[[Floats], ArrayLike] | None,
        start: ArrayLike,
        param_names: Sequence[str] | None,
        labels: Sequence[Hashable] | None,
    ) -> None:
        for name, given in (("moment_function", function), ("jacobian", jacobian)):
            if not callable(given) and not (given is None and name == "jacobian"):
                raise InputTypeError(f"{name} must be a function of θ, not {type(given).__name__}.")
        self._function, self._jacobian = function, jacobian
        self.start = np.atleast_1d(require_finite("start", as_floats("start", start)))
        if self.start.ndim != 1 or not self.start.size:
            raise InputError(f"start must be a non-empty vector, not of shape {self.start.shape}.")
        self.param_names, self.labels = param_names, labels
        self._steps = _MOVEMENT * np.where(self.start == 0, 1.0, np.abs(self.start))

        first = self._call(self.start)
        if first.ndim != 2 or len(first) <= first.shape[1]:
            raise InputError(
                "moment_function must return an n × m array, with a row for each observation and "
                f"more rows than moments, but it returned shape {first.shape}."
            )
        if len(bad := np.flatnonzero(~np.isfinite(first).all(axis=1))):
            raise InputError(
                f"At start, moment_function returns NaN or infinity in {counted(len(bad), 'row')}, "
                f"first in row {bad[0]}. Drop rows with missing values, or start elsewhere."
            )
        self.nobs, self.count = first.shape
        self._latest = (self.start, first)

    @property
    def is_analytic(self) -> bool:
        return self._jacobian is not None

    def contributions(self, params: Floats) -> Floats:
        if not np.array_equal(params, self._latest[0]):  # the optimiser asks twice at each point
            self._latest = (params.copy(), self._evaluate(params))
        return self._latest[1]

    def values(self, params: Floats) -> Floats:
        return _column_means(self.contributions(params))

    def cov(self, params: Floats) -> Floats:
        """Uncentred, and with no small-sample factor, as for linear IV."""
        contributions = self.contributions(params)
        return contributions.T @ contributions / self.nobs

    def jacobian(self, params: Floats) -> Floats:
        if self._jacobian is None:
            return self.numerical_jacobian(params)
        given = as_floats("The result of jacobian", self._jacobian(params.copy()))
        shape = (self.count, len(params))
        if given.shape != shape and not (len(params) == 1 and given.shape == shape[:1]):
            raise InputError(
                f"jacobian must return the derivatives of the mean moments, of shape {shape}, but "
                f"it returned shape {given.shape}."
            )
        return require_finite(f"At θ = {params}, the result of jacobian", given).reshape(shape)

    def numerical_jacobian(self, params: Floats, widening: float = 1.0) -> Floats:
        """Central differences, with steps `widening` times as long as they would be."""
        slopes = (self._row_slopes(params, k, widening) for k in range(len(params)))
        return np.column_stack([_column_means(rows) for rows in slopes])

    def row_slopes_along(self, params: Floats, direction: Floats) -> Floats:
        """The derivative of every contribution along a direction of θ: (n, m)."""
        step = 1 / np.abs(direction / self._steps).max()
        ahead, behind = (self._evaluate(params + h * direction) for h in (step, -step))
        return (ahead - behind) / (2 * step)

    def _row_slopes(self, params: Floats, k: int, widening: float) -> Floats:
        sizes, slopes = _column_sizes(self.contributions(params)), None
        step = self._steps[k]
        for _ in range(_TRIES):
            ahead, behind = params.copy(), params.copy()
            ahead[k] += widening * step
            behind[k] -= widening * step
            change = self._evaluate(ahead) - self._evaluate(behind)
            moved = _column_sizes(change)
            if not np.isfinite(moved).all():
                step /= 100
                continue
            if ahead[k] > behind[k]:
                slopes, self._steps[k] = change / (ahead[k] - behind[k]), step
            share = (moved / np.where(sizes > 0, sizes, np.inf)).max() / (2 * widening * _MOVEMENT)
            if widening != 1 or 1 / _SLACK < share < _SLACK:
                break
            step /= np.clip(share, 1e-3, 1e3)
        if slopes is None:
            raise ConvergenceError(
                f"The search reached θ = {params}, at the edge of where moment_function is "
                "finite. Reparametrise the model so that its minimum is interior."
            )
        return slopes

    def _evaluate(self, params: Floats) -> Floats:
        contributions = self._call(params)
        if contributions.shape != (self.nobs, self.count):
            raise InputError(
                f"moment_function returned shape {(self.nobs, self.count)} at start but "
                f"{contributions.shape} at θ = {params}. It must keep the same rows and moments."
            )
        return contributions

    def _call(self, params: Floats) -> Floats:
        return as_floats("The result of moment_function", self._function(params.copy()))


def _column_means(rows: Floats) -> Floats:
    return np.einsum("ij->j", rows) / len(rows)


def _column_sizes(rows: Floats) -> Floats:
    return np.sqrt(np.einsum("ij,ij->j", rows, rows))
