"""Minimise the length of the whitened moments. The caller judges where the search ends."""

import numpy as np

from ...support.arrays import Floats
from ...support.errors import ConvergenceError
from .moment_function import MomentFunction

_ROUND, _FULL_STEPS = 40, 10  # evaluations by SciPy, then steps of our own, in turn
_VANISHED = 1e-100  # of the contributions' size at the start; their squares would soon underflow


def search(
    function: MomentFunction, whitener: Floats, start: Floats, max_evaluations: int
) -> tuple[Floats, bool]:
    """Minimise ‖R·ĝ(θ)‖², by SciPy's trust region and full Gauss-Newton steps in turn.

    Moments on unequal scales make a narrow, curved valley. A trust region crawls along it, where a
    few full Gauss-Newton steps climb out and land at its end.

    R is `whitener` (j, m), with R′R the weight matrix. The result is the best θ found, and whether
    `max_evaluations` ran out before the search stopped.
    """
    objective = _Objective(function, whitener, start)
    params, left = start, max_evaluations
    while left > 0:
        params, has_stopped = objective.trust_region(params, min(_ROUND, left))
        left -= _ROUND
        # It also stops when rounding hides the last of the descent, which full steps do not need.
        params = objective.full_steps(params, 1 if has_stopped else min(_FULL_STEPS, left))
        left -= _FULL_STEPS
        if has_stopped:
            return params, False
    return params, True


class _Objective:
    def __init__(self, function: MomentFunction, whitener: Floats, start: Floats) -> None:
        self._function, self._whitener = function, whitener
        self._floor = _VANISHED * np.abs(function.contributions(start)).max()

    def trust_region(self, start: Floats, evaluations: int) -> tuple[Floats, bool]:
        """The θ that SciPy reaches, and whether it stopped before its `evaluations` ran out."""
        from scipy.optimize import least_squares  # slow to import, and most fits never need it

        # In these units the first trust region reaches about as far as a full step.
        unit = np.linalg.norm(self._residuals(start)) or 1.0
        found = least_squares(
            lambda move: self._residuals(start + move) / unit,
            np.zeros_like(start),
            lambda move: self._slopes(start + move) / unit,
            x_scale="jac",
            ftol=1e-15,
            xtol=1e-15,
            gtol=None,
            max_nfev=evaluations,
        )
        return start + found.x, found.status > 0

    def full_steps(self, params: Floats, count: int) -> Floats:
        """The lowest point of some Gauss-Newton steps, which need not all descend."""
        residuals = self._residuals(params)
        best, lowest = params, residuals @ residuals
        for _ in range(count):
            try:
                slopes = self._slopes(params)
            except ConvergenceError:  # these steps may stray to where the model makes no sense
                break
            lengths = np.abs(slopes).max(axis=0)
            lengths[lengths == 0] = 1.0
            params = params - np.linalg.lstsq(slopes / lengths, residuals, rcond=1e-14)[0] / lengths
            residuals = self._residuals(params)
            if not np.isfinite(height := residuals @ residuals):
                break
            if height < lowest:
                best, lowest = params, height
        return best

    def _residuals(self, params: Floats) -> Floats:
        return self._whitener @ self._function.values(params)

    def _slopes(self, params: Floats) -> Floats:
        stopped = f"GMM did not converge: at θ = {params}"
        if np.abs(self._function.contributions(params)).max() <= self._floor:
            raise ConvergenceError(
                f"{stopped} every contribution has vanished. The model fits perfectly, perhaps "
                "only as θ runs to infinity."
            )
        if not (jacobian := self._function.jacobian(params)).any():
            raise ConvergenceError(
                f"{stopped} the moments do not change with any parameter. Start elsewhere."
            )
        return self._whitener @ jacobian
