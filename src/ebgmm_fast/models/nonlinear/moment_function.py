"""A user's moment function, checked at every call, and its derivatives."""

from __future__ import annotations  # so that help() shows types by their short names

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...support.alignment import Labelled
from ...support.arrays import Floats, as_floats, require_finite
from ...support.errors import ConvergenceError, InputError, InputTypeError, counted
from ...support.tabular import is_instance

# A difference should move the contributions by this share of their size, whatever the units of θ.
_MOVEMENT, _SLACK, _TRIES = 1e-5, 30.0, 16
_WIDENING, _DISAGREEMENT = 8.0, 1e-3
_RESULT = "The result of moment_function"


class _Cached(NamedTuple):
    """An array, and the θ at which it was computed."""

    params: Floats
    result: Floats


class MomentFunction:
    """A user's function from θ to the rows' moment contributions, with its derivatives.

    `function` takes a (p,) θ to an (n, m) array, which must be finite at `start`. The attributes
    `nobs` and `count` are n and m, and `first_moment` is the first column there, with any pandas
    index. `jacobian` takes θ to the (m, p) derivatives of the mean moments, and None means central
    differences. By default `param_names` are those of a pandas `start`, and `labels` those of a
    pandas result.
    """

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
        self._steps = _binary(_MOVEMENT * np.where(self.start == 0, 1.0, np.abs(self.start)))

        returned: Any = function(self.start.copy())
        first = as_floats(_RESULT, returned)
        self.param_names = _names(start, "Series", "index") if param_names is None else param_names
        headings = Labelled.of(_RESULT, returned, is_symmetric=True).columns
        are_names = headings != list(range(len(headings)))
        self.labels = headings if labels is None and are_names else labels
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
        is_indexed = is_instance(returned, "pandas", "DataFrame")
        self.first_moment = returned.iloc[:, 0] if is_indexed else first[:, 0]
        self._latest = _Cached(self.start, first)
        self._latest_jacobian: _Cached | None = None

    @property
    def is_analytic(self) -> bool:
        """Whether the user gave a Jacobian."""
        return self._jacobian is not None

    def contributions(self, params: Floats) -> Floats:
        """The (n, m) contributions at θ. The latest are kept, as the optimiser asks twice."""
        if not np.array_equal(params, self._latest.params):
            self._latest = _Cached(params.copy(), self._evaluate(params))
        return self._latest.result

    def values(self, params: Floats) -> Floats:
        """ĝ(θ), the (m,) mean of the contributions."""
        return _column_means(self.contributions(params))

    def jacobian(self, params: Floats) -> Floats:
        """The (m, p) G at θ. The latest is kept, as it is needed often where a search ends."""
        if self._latest_jacobian is None or not np.array_equal(
            params, self._latest_jacobian.params
        ):
            self._latest_jacobian = _Cached(params.copy(), self._differentiate(params))
        return self._latest_jacobian.result

    def _differentiate(self, params: Floats) -> Floats:
        if self._jacobian is None:
            return self.numerical_jacobian(params)
        given = as_floats("The result of jacobian", self._jacobian(params.copy()))
        shape = (self.count, len(params))
        if given.shape != shape and not (len(params) == 1 and given.shape == shape[:1]):
            raise InputError(
                f"jacobian must return the derivatives of the mean moments, of shape {shape}, but "
                f"it returned shape {given.shape}."
            )
        if not np.isfinite(given).all():
            raise ConvergenceError(
                f"The search reached θ = {params}, where jacobian is not finite."
            )
        return given.reshape(shape)

    def numerical_jacobian(self, params: Floats, widening: float = 1.0) -> Floats:
        """The (m, p) G by central differences, with steps fitted to each parameter's scale.

        `widening` is a factor on the steps. It raises `ConvergenceError` if the moments are not
        finite or not smooth near θ.
        """
        columns = []
        for k, unit in enumerate(np.eye(len(params))):
            ahead = self._calibrate(params, k)
            step = widening * self._steps[k] * unit
            ahead = ahead if widening == 1 else self._evaluate(params + step)
            width = ((params + step) - (params - step))[k]  # as rounding leaves it
            columns.append(_column_means(ahead - self._evaluate(params - step)) / width)
        if not np.isfinite(columns).all():
            raise ConvergenceError(
                f"The search reached θ = {params}, at the edge of where moment_function is "
                "finite. Start well inside, or reparametrise so that the minimum is interior."
            )
        return np.column_stack(columns)

    def row_slopes_along(self, params: Floats, direction: Floats) -> Floats:
        """The contributions' (n, m) derivatives along a direction of θ, by central differences."""
        step = 1 / np.abs(direction / self._steps).sum()
        ahead, behind = (self._evaluate(params + h * direction) for h in (step, -step))
        return (ahead - behind) / (2 * step)

    def derivative_fault(self, params: Floats) -> str | None:
        """Check the Jacobian against differences, or against wider ones if it is numerical.

        It returns a message for the user if they disagree, and else None.
        """
        used = self.jacobian(params)
        other = self.numerical_jacobian(params, 1.0 if self.is_analytic else _WIDENING)
        units = _column_sizes(self.contributions(params))[:, None]
        used, other = (a / np.where(units > 0, units, np.inf) for a in (used, other))
        sizes = np.maximum(np.abs(used), np.abs(other)).max(axis=0)
        shares = np.abs(used - other) / np.where(sizes > 0, sizes, np.inf)
        if shares.max() <= _DISAGREEMENT:
            return None
        j, k = map(int, np.unravel_index(shares.argmax(), shares.shape))
        if not self.is_analytic:
            return self._not_smooth(params, k)
        return (
            f"jacobian disagrees with the differences of moment_function, most in entry ({j}, "
            f"{k}). Unless the moments are not smooth, or not computed in float64, it is wrong, "
            "and so is all that uses it."
        )

    def _not_smooth(self, params: Floats, k: int) -> str:
        name = k if self.param_names is None else repr(np.atleast_1d(self.param_names).tolist()[k])
        return (
            f"At θ = {params} the moments are not smooth in parameter {name}, to working "
            "precision. If they have steps or random draws, smooth or fix those, or fit them "
            "elsewhere and use repair. Otherwise rounding is the cause: cast the data to float64, "
            "start where the moments are not flat, and check that the data is not fitted exactly."
        )

    def _calibrate(self, params: Floats, k: int) -> Floats:
        """Set the step of parameter k, and return the contributions one step ahead."""
        here, unit = self.contributions(params), np.eye(len(params))[k]
        sizes = _MOVEMENT * _column_sizes(here)
        step, too_short, too_long, first = self._steps[k], 0.0, np.inf, None
        for _ in range(_TRIES):
            ahead = self._evaluate(params + step * unit)
            first = ahead if first is None else first
            share = (_column_sizes(ahead - here) / np.where(sizes > 0, sizes, np.inf)).max()
            if 1 / _SLACK < share < _SLACK:
                self._steps[k] = step
                return ahead
            if share <= 1:
                too_short = step
            else:
                too_long, jumps = step, np.isfinite(share)
            if too_long <= 2 * too_short:
                if jumps:
                    raise ConvergenceError(self._not_smooth(params, k))
                break
            if too_short and too_long < np.inf:
                step = _binary(np.sqrt(too_short * too_long))
            else:
                step = _binary(step / np.clip(np.nan_to_num(share, nan=1e3), 1e-3, 1e3))
        assert first is not None
        return first  # the moments ignore this parameter here, or end just beyond it

    def _evaluate(self, params: Floats) -> Floats:
        contributions = as_floats(_RESULT, self._function(params.copy()))
        if contributions.shape != (self.nobs, self.count):
            raise InputError(
                f"moment_function returned shape {(self.nobs, self.count)} at start but "
                f"{contributions.shape} at θ = {params}. It must keep the same rows and moments."
            )
        return contributions


def _names(given: Any, kind: str, axis: str) -> list[Any] | None:
    """The names that a pandas object brings, unless they are its default numbering."""
    names = getattr(given, axis) if is_instance(given, "pandas", kind) else None
    return None if names is None or list(names) == list(range(len(names))) else list(names)


def _binary(step: Floats) -> Floats:
    """The nearest power of two, which a model that computes in float32 adds without rounding."""
    return np.exp2(np.round(np.log2(step)))


def _column_means(rows: Floats) -> Floats:
    return np.einsum("ij->j", rows) / len(rows)


def _column_sizes(rows: Floats) -> Floats:
    return np.sqrt(np.einsum("ij,ij->j", rows, rows))
