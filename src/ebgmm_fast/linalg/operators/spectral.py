"""R(s) from one eigendecomposition, which then serves every shift at O(m) a column."""

from functools import partial

import numpy as np
from scipy import linalg

from ...support.arrays import Floats
from ...support.memory import require_memory
from ..dense import Complement
from ..implicit import Matrix, as_dense
from .interface import Forms, Inverses, Profile

_SPECTRUM_COPIES = 6


def restricted_spectrum(matrix: Matrix, directions: Floats) -> tuple[Floats, Floats]:
    """Diagonalise a symmetric A, or a stack, on the complement of k independent directions.

    It gives λ, (m - k,), in ascending order, and K, (m, m - k), with K′AK = diag(λ). A is made
    dense, and the cost is O(m³).
    """
    size = matrix.shape[-1]
    subject = f"The eigendecomposition of {size:,} moments"
    require_memory(_SPECTRUM_COPIES * size**2, subject, "Use fewer cells, or the default options.")
    if not directions.size:
        return linalg.eigh(as_dense(matrix), driver="evd", check_finite=False)
    complement = Complement(directions)
    restricted = complement.restrict(as_dense(matrix))
    if restricted.ndim > 2:  # NumPy runs a whole stack without the GIL
        values, vectors = np.linalg.eigh(restricted)
    else:
        values, vectors = linalg.eigh(
            restricted.T, driver="evd", overwrite_a=True, check_finite=False
        )
    return values, complement.combine(vectors)


class Spectral(Inverses):
    """R(s) = K diag(1/(λ + s)) K′, for one matrix or a stack."""

    def __init__(self, matrix: Matrix, directions: Floats, floor: Floats) -> None:
        self._values, self._vectors = restricted_spectrum(matrix, directions)
        self._floor = floor

    def solve(self, s: Floats, columns: Floats) -> Floats:
        """Compute R(s)X, as `Inverses.solve` does."""
        return self._vectors @ (self._vectors.mT @ columns * self._reciprocals(s).mT)

    def bilinear(self, s: Floats, left: Floats, right: Floats) -> Floats:
        """Compute x′R(s)y, as `Inverses.bilinear` does."""
        return self._reciprocals(s) @ ((self._vectors.T @ left) * (self._vectors.T @ right))

    def profiles(self, columns: Floats) -> list[Profile]:
        """The profile of some columns, for each problem."""
        scores = self._vectors.mT @ columns
        if self._values.ndim == 1:
            return [spectral_profile(self._values, scores, self._floor)]
        return list(map(spectral_profile, self._values, scores, self._floor))

    def _reciprocals(self, s: Floats) -> Floats:
        """1/(λ + s), a row for each s; NaN where that would be made of rounding error."""
        is_regular = self._values[..., :1] + s > self._floor
        return 1 / (np.where(is_regular, s, np.nan)[..., None] + self._values[..., None, :])


def spectral_profile(values: Floats, scores: Floats, floor: Floats) -> Profile:
    """The profile from the eigenvalues λ, (k,), and the `scores` K′Y, (k, columns)."""
    counts = values > floor
    values, scores = values[counts], scores[counts]
    return Profile(
        partial(diagonal_forms, values, scores),
        lambda s: float(np.sum((values + s) ** -2.0)),
        scores.T @ scores,
        values.min(initial=np.inf),
        values.sum(),
        len(values),
        len(counts) - len(values),
    )


def diagonal_forms(values: Floats, columns: Floats, s: Floats) -> Forms:
    """The forms of the `columns` (m, k) under diag(1/(values + s)), for each shift."""
    weights = 1 / np.add.outer(s, values)
    weighted = weights[:, None, :] * columns.T
    logs = -np.log(weights * values).sum(axis=1)
    return Forms(logs, weights.sum(axis=1), weighted @ columns, weighted @ weighted.mT)
