"""The values of one parameter that the score test does not reject."""

from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise

import numpy as np

from ...support.arrays import Floats
from .equations import EstimatingEquations

_POINTS = 16  # of each of the two grids


def score_set(equations: EstimatingEquations, critical: float) -> list[tuple[float, float]]:
    """Invert the debiased estimator's score test, for one treatment.

    θ = origin + centre + spread·tan(angle) is searched by its angle, so that ±∞ are the ends of a
    finite range. The statistic changes fastest near the θ at which the moments are smallest, and
    near the θ at which their noise is, so the grid has points around each.

    The result lists the intervals (low, high) on which |ψ|/√B is at most `critical`, a two-sided
    normal critical value. The outer ends may be infinite.
    """
    products, noise = equations.pooled_forms
    centre, spread = _centre_and_spread(products + noise / equations.inverses.rank)
    even = np.linspace(-np.pi / 2, np.pi / 2, _POINTS + 1)
    noise_centre, noise_spread = _centre_and_spread(noise + 1e-6 * products)
    by_noise = noise_centre + noise_spread * np.tan(even[1:] - np.pi / (2 * _POINTS))
    grid = np.union1d(even, np.arctan((by_noise - centre) / spread)).tolist()

    @cache
    def signed_root(angle: float, is_one_of_many: bool = True) -> float:
        combination = np.array([np.cos(angle), -centre * np.cos(angle) - spread * np.sin(angle)])
        score = equations.score(combination, is_one_of_many)
        return score.values.item() / max(score.cov.item(), 1e-300) ** 0.5

    def excess(sign: float, angle: float) -> float:
        return sign * signed_root(angle) - critical

    def made_exact(sign: float, angle: float) -> float:
        """Move a crossing by what the search's interpolation has missed there."""
        missed = sign * (signed_root(angle, False) - signed_root(angle))
        if not missed:
            return angle
        step = 1e-6
        for _ in range(3):  # the secant method
            here = excess(sign, angle)
            if not (rise := excess(sign, angle + step) - here) or abs(here + missed) < 1e-10:
                break
            step = -float(np.clip((here + missed) * step / rise, -0.01, 0.01))
            angle += step
        return angle

    crossings = ((sign, a) for sign in (-1, 1) for a in _crossings(partial(excess, sign), grid))
    angles = sorted(made_exact(sign, angle) for sign, angle in crossings)
    ends = (equations.joint.origin[0] + centre + spread * np.tan(angles)).tolist()
    if abs(signed_root(grid[0])) <= critical:
        ends.insert(0, -np.inf)
    ends += [np.inf] * (len(ends) % 2)
    return list(zip(ends[::2], ends[1::2], strict=True))


def _centre_and_spread(form: Floats) -> tuple[float, float]:
    """The x at which a quadratic form in (1, -x) is least, and how far from there it doubles."""
    centre = form[0, 1] / form[1, 1]
    return centre, max(form[0, 0] / form[1, 1] - centre**2, 1e-12 * form[0, 0] / form[1, 1]) ** 0.5


def _crossings(function: Callable[[float], float], grid: list[float]) -> list[float]:
    """Find the roots of a function over a grid.

    Where it comes near zero without changing sign on the grid, its extreme is sought too, in case
    it crosses zero and returns between two points.
    """
    from scipy.optimize import brentq, minimize_scalar  # slow to import

    points, values = list(grid), np.array([*map(function, grid)])
    for k in range(1, len(grid) - 1):
        sign = np.sign(values[k])
        before, here, after = sign * values[k - 1 : k + 2]
        if here <= min(before, after) and here < max(before, after) - here:
            bounds, options = (grid[k - 1], grid[k + 1]), {"xatol": 1e-3}
            nearest = minimize_scalar(
                lambda x, sign=sign: sign * function(x), bounds=bounds, options=options
            )
            points.append(float(nearest.x))
    return [
        brentq(function, low, high, xtol=1e-11)
        for low, high in pairwise(sorted(points))
        if (function(low) > 0) != (function(high) > 0)
    ]
