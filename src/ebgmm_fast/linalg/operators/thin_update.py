"""R(s) of a sandwich, from the inverse D of its shifted sparse part, by Woodbury's identity.

Write its thin part as U diag(±1) U′, and let X hold the directions and any null vectors that the
thin part makes. To exclude those is to give them an infinite variance. So with F = [U, X],

    R = D - DF(J + F′DF)⁻¹F′D,    J = diag(±1, 0).

Everything here is in the coordinates of S.
"""

from typing import Protocol

import numpy as np

from ...support.arrays import Floats, Numbers
from ..sparse_gram import Sandwich


class SparseBase(Protocol):
    """D = (V₀ + sI)⁻¹ on the range of S₀."""

    def times(self, x: Floats) -> Floats:
        """Compute Dx."""

    def diagonal(self) -> Floats:
        """The diagonal of D."""

    def log_determinant(self) -> float:
        """That of V₀ + sI, up to a constant that is free of s."""


class ThinUpdate:
    """R = D + left · right′ for a `base` D, where `right` is DF."""

    def __init__(self, base: SparseBase, matrix: Sandwich, directions: Floats) -> None:
        self.base, self._kept, (_, vectors, gains) = base, matrix.gram.kept, matrix.parts
        excluded = np.hstack([matrix.up(directions), matrix.gram.joint_nulls])
        columns = np.hstack([vectors * np.sqrt(np.abs(gains)), excluded])
        self._signs = np.append(np.where(gains < 0, -1.0, 1.0), np.zeros(excluded.shape[1]))
        self.right = base.times(columns)
        core = columns.T @ self.right
        # The two kinds of column are in different units, which the eigenvalues must not see.
        self._units = np.sqrt(np.abs(core.diagonal()) + np.abs(self._signs))
        core = ((core + core.T) / 2 + np.diag(self._signs)) / np.outer(self._units, self._units)
        self._values, rotation = np.linalg.eigh(core)
        self.right = self.right @ (rotation / self._units[:, None])
        self.left = self.right / -self._values

    def times(self, x: Floats) -> Floats:
        """Compute Rx."""
        return self.base.times(x) + self.left @ (self.right.T @ x)

    def diagonal(self) -> Floats:
        """The diagonal of R, on the kept coordinates."""
        return (self.base.diagonal() + np.vecdot(self.left, self.right))[self._kept]

    def more_negatives(self) -> int:
        """How many more negative eigenvalues R has than D, since inertia adds over blocks."""
        return int(np.sum(self._values > 0)) - int(np.sum(self._signs >= 0))

    def forms(self, columns: Floats) -> list[Numbers]:
        """The four `Forms` of some columns, at this shift."""
        logs = np.log(np.abs(self._values)).sum() + 2 * np.log(self._units).sum()
        solved = self.times(columns)
        products = columns.T @ solved
        return [
            self.base.log_determinant() + logs,
            self.diagonal().sum(),
            (products + products.T) / 2,
            solved.T @ solved,
        ]
