"""Solve with a matrix that is easy to factorise, such as a block-diagonal one, minus a thin one."""

from abc import ABC, abstractmethod

import numpy as np

from ..support.arrays import Floats, Mask
from .dense import Complement, PivotedCholesky, symmetrised
from .implicit import Implicit, Matrix, as_dense
from .low_rank import SparsePlusLowRank, block_diagonal, submatrix


class MinusLowRank(ABC):
    """S = B - UU′, positive semidefinite, where U has k columns and a subclass factorises B.

    With R′BR = I and A = R′UE, where E holds the eigenvectors of U′B⁻¹U and ρ² its eigenvalues,
    Woodbury's identity reads S⁻¹ = R(I + A diag(1/(1 - ρ²)) A′)R′. At k = 1 it is
    Sherman-Morrison. A solve costs O(mk) more than one with B, and S is singular just where B is or
    some ρ² is 1, which makes the test of rank free of scale.

    `low_rank` is U, (m, k). `scale`, (m,), is the size to which the rounding error of B is
    relative, and `noise`, (m, j), is the part of S's own error that this does not bound. S is taken
    to annihilate v when

        v′Sv ≤ tolerance · Σ scale_j v_j² + ‖v′ noise‖².
    """

    def __init__(self, low_rank: Floats, scale: Floats, tolerance: float, noise: Floats) -> None:
        whitened = self._whiten(low_rank)
        if whitened.shape[1] <= whitened.shape[0]:
            overlaps, rotation = np.linalg.eigh(whitened.T @ whitened)
            self._directions = whitened @ rotation
        else:
            overlaps, rotation = np.linalg.eigh(whitened @ whitened.T)
            self._directions = rotation * np.sqrt(np.maximum(overlaps, 0.0))
        self.thin = self._unwhiten(self._directions)  # RA, so that S⁻¹ = B⁻¹ + RA diag(gains) A′R′
        limit = tolerance * (scale @ self.thin**2) + ((noise.T @ self.thin) ** 2).sum(axis=0)
        is_null = (overlaps > 0.5) & (1 - overlaps <= limit)
        self.gains = 1 / np.where(is_null, -overlaps, 1 - overlaps)  # projects null ones out
        self._joint_nulls = self.thin[:, is_null]  # the null vectors of S that B does not have

    @property
    @abstractmethod
    def nullity(self) -> int:
        """The number of independent null vectors of S."""

    def solve(self, x: Floats) -> Floats:
        """S⁻¹x for an (m, j) matrix x; by a generalised inverse if S is singular."""
        whitened = self._whiten(x)
        whitened += self._directions @ (self.gains[:, None] * (self._directions.T @ whitened))
        return self._unwhiten(whitened)

    @abstractmethod
    def sandwich(self, meat: Matrix) -> Matrix:
        """Compute S⁻¹ · meat · S⁻¹ for a symmetric (m, m) meat. It is dense if the meat is."""

    @abstractmethod
    def matrix(self, is_low_rank: bool) -> Matrix:
        """Form S, (m, m): in O(m) numbers if `is_low_rank`, and else as an array."""

    @abstractmethod
    def inverse(self, is_low_rank: bool) -> Matrix:
        """Form the inverse, or generalised inverse, that `solve` multiplies by, likewise."""

    @abstractmethod
    def selected_inverse(self, is_low_rank: bool, kept: Mask) -> Floats | SparsePlusLowRank:
        """A matrix that equals `inverse` on the pattern of B, and is zero where not `kept`."""

    @abstractmethod
    def collinear(self) -> Mask:
        """Mark the coordinates that take part in a linear dependence, as an (m,) mask."""

    @abstractmethod
    def range_basis(self, kept: Mask) -> Implicit:
        """Orthonormal rows that span the range of a singular S on the `kept` coordinates.

        They mix only what they must, since coordinates may differ widely in scale. The result is
        (rank, kept coordinates).
        """

    @abstractmethod
    def rank_of(self, columns: Mask, tolerance: float) -> int:
        """The rank of the part of S in some rows and columns."""

    def in_basis(self, matrix: Matrix, kept: Mask, basis: Matrix | None) -> Matrix:
        """Take a matrix that this object made to the `kept` coordinates, then to their basis."""
        matrix = matrix if kept.all() else submatrix(matrix, np.flatnonzero(kept))
        return symmetrised(matrix if basis is None else basis @ matrix @ basis.mT)

    @abstractmethod
    def _whiten(self, x: Floats) -> Floats:
        """R′x."""

    @abstractmethod
    def _unwhiten(self, x: Floats) -> Floats:
        """Rx."""


class BlocksMinusLowRank(MinusLowRank):
    """S = B - UU′ for a B whose `blocks`, (C, d, d), lie along its diagonal, which is positive."""

    def __init__(self, blocks: Floats, factor: Floats, tolerance: float, noise: Floats) -> None:
        self._blocks, self._factor = blocks, factor
        self._lengths = np.sqrt(np.diagonal(blocks, axis1=1, axis2=2))[:, :, None]
        if blocks.shape[1] == 1:
            values, vectors = np.ones((len(blocks), 1)), np.ones_like(blocks)
        else:
            values, vectors = np.linalg.eigh(blocks / self._lengths / self._lengths.mT)
        vectors /= self._lengths
        self._is_flat = values <= tolerance
        self._root = vectors / np.sqrt(np.where(self._is_flat, np.inf, values))[:, None, :]
        self._block_nulls = vectors * self._is_flat[:, None, :]
        super().__init__(factor, self._lengths.ravel() ** 2, tolerance, noise)

    @property
    def nullity(self) -> int:
        """The null vectors of single blocks, and those of the whole."""
        return int(self._is_flat.sum()) + self._joint_nulls.shape[1]

    def sandwich(self, meat: Matrix) -> Matrix:
        """Compute S⁻¹ · meat · S⁻¹ for a symmetric (m, m) meat, in the form that the meat has."""
        if not isinstance(meat, SparsePlusLowRank):
            return self.solve(self.solve(as_dense(meat)).T)
        inverse = self.inverse(is_low_rank=True)
        return inverse @ meat @ inverse

    def matrix(self, is_low_rank: bool) -> Matrix:
        """Form S, (m, m): sparse plus low rank if `is_low_rank`, and else as an array."""
        return _blocks_plus_thin(self._blocks, -self._factor, self._factor, is_low_rank)

    def inverse(self, is_low_rank: bool) -> Matrix:
        """Form the inverse, in the form that `is_low_rank` asks for."""
        return self.selected_inverse(is_low_rank, np.ones(self._lengths.size, bool))

    def selected_inverse(self, is_low_rank: bool, kept: Mask) -> Floats | SparsePlusLowRank:
        """Form the whole inverse, with zeros in the rows and columns that are not `kept`."""
        root, thin = self._root * kept.reshape(*self._lengths.shape), self.thin * kept[:, None]
        return _blocks_plus_thin(root @ root.mT, thin * self.gains, thin, is_low_rank)

    def rank_of(self, columns: Mask, tolerance: float) -> int:
        """The rank of a part of S, by a dense factorisation."""
        part = as_dense(self.matrix(is_low_rank=False))[np.ix_(columns, columns)]
        return len(PivotedCholesky(part, part.diagonal(), tolerance).kept)

    def _whiten(self, x: Floats) -> Floats:
        return _block_product(self._root.mT, x)

    def _unwhiten(self, x: Floats) -> Floats:
        return _block_product(self._root, x)

    def collinear(self) -> Mask:
        """Mark the coordinates that take part in a linear dependence, as an (m,) mask."""
        in_blocks = involved_in(self._block_nulls, self._lengths).ravel()
        return in_blocks | involved_in(self._joint_nulls, self._lengths.reshape(-1, 1))

    def range_basis(self, kept: Mask) -> SparsePlusLowRank:
        """Orthonormal rows that span the range of S, on the `kept` coordinates."""
        rows = self._block_ranges(kept)
        involved = involved_in(self._joint_nulls, self._lengths.reshape(-1, 1))
        mixed = abs(rows.sparse) @ involved.astype(np.float64) > 0
        # The complement eliminates its leading coordinates, which must be mixed ones.
        rows = rows.part(np.argsort(~mixed, kind="stable"), np.arange(len(kept)))
        if involved.any():
            rows = Complement(rows @ (self._joint_nulls * involved[:, None])).coordinates(rows)
        return rows.part(np.arange(rows.shape[0]), np.flatnonzero(kept))

    def _block_ranges(self, kept: Mask) -> SparsePlusLowRank:
        """Orthonormal rows that span the range of B on the `kept` coordinates.

        Blocks with the same pattern of dependence are handled as one stack.
        """
        count, size, _ = self._blocks.shape
        rows, kept = np.tile(np.eye(size), (count, 1, 1)), kept.reshape(count, size).copy()
        described = np.hstack(
            [involved_in(self._block_nulls, self._lengths), self._block_nulls.any(axis=1)]
        )
        packed = np.packbits(described, axis=1)  # `unique` is slow on wide rows
        _, first, which = np.unique(packed, axis=0, return_index=True, return_inverse=True)
        for k, pattern in enumerate(described[first]):
            at, flat = np.flatnonzero(pattern[:size]), np.flatnonzero(pattern[size:])
            if len(flat):
                blocks = np.flatnonzero(which == k)
                complement = Complement(self._block_nulls[np.ix_(blocks, at, flat)])
                rows[np.ix_(blocks, at[len(flat) :], at)] = complement.coordinates(np.eye(len(at)))
                kept[np.ix_(blocks, at[: len(flat)])] = False
        return SparsePlusLowRank.of(block_diagonal(rows)[np.flatnonzero(kept)])


def _blocks_plus_thin(
    blocks: Floats, left: Floats, right: Floats, is_low_rank: bool
) -> Floats | SparsePlusLowRank:
    if is_low_rank:
        return SparsePlusLowRank(block_diagonal(blocks), left, right)
    (count, size, _), matrix = blocks.shape, left @ right.T
    each = np.arange(count)
    matrix.reshape(count, size, count, size)[each, :, each, :] += blocks
    return matrix


def involved_in(null_vectors: Floats, lengths: Floats) -> Mask:
    """Mark the coordinates on which some null vector loads, once scaled by their `lengths`."""
    loadings = np.abs(null_vectors) * lengths
    return np.any(loadings > 1e-9 * loadings.max(axis=-2, keepdims=True), axis=-1)


def _block_product(blocks: Floats, x: Floats) -> Floats:
    """Multiply x, (m, j), by the block-diagonal matrix with these blocks."""
    stacked = x.reshape(*blocks.shape[:2], x.shape[1])
    return (blocks * stacked if blocks.shape[1] == 1 else blocks @ stacked).reshape(x.shape)
