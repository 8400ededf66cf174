"""A costly function of a shift s, from its values at a few shifts.

Whatever is made of 1/(λ + s), for λ above some `least`, is analytic in x = log(1 + s/least) within
π of the real axis. So on a panel of length 3 in x, the error of a polynomial through Chebyshev's
points falls at least 4.4 times with each point that is added.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..support.arrays import Floats, Numbers

_PANEL = 3.0


class Interpolated:
    """A function from one shift to several arrays, made into one of many shifts.

    It is evaluated at so many `points` on each panel that is used, and never elsewhere.
    """

    def __init__(
        self, function: Callable[[float], Sequence[Numbers]], least: float, points: int
    ) -> None:
        self._function, self._least, self._degrees = function, least, np.arange(points)
        self._panels: dict[int, list[Floats]] = {}

    def __call__(self, s: Floats) -> list[Floats]:
        """Each of the function's arrays, with a leading axis for the shifts."""
        found = []
        for x in np.log1p(s / self._least) / _PANEL:
            terms = np.cos(self._degrees * np.arccos(2 * (x % 1) - 1))
            found.append([each @ terms for each in self._coefficients(int(x))])
        return [np.array(each) for each in zip(*found, strict=True)]

    def _coefficients(self, panel: int) -> list[Floats]:
        if panel not in self._panels:
            angles = np.linspace(0, np.pi, len(self._degrees))
            shifts = self._least * np.expm1(_PANEL * (panel + (1 + np.cos(angles)) / 2))
            values = zip(*map(self._function, shifts.tolist()), strict=True)
            from_values = np.linalg.inv(np.cos(np.outer(self._degrees, angles)))
            self._panels[panel] = [np.stack(each, axis=-1) @ from_values for each in values]
        return self._panels[panel]
