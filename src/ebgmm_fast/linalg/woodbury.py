"""Solve with a block-diagonal matrix minus a low-rank one."""

import numpy as np

from ..support.arrays import Floats, Mask
from .dense import Complement
from .implicit import Matrix, as_dense
from .low_rank import SparsePlusLowRank, block_diagonal


class BlocksMinusLowRank:
    """S = B - UU′, positive semidefinite, with B block diagonal and U of k columns.

    With R′BR = I and A = R′UE, where E holds the eigenvectors of U′B⁻¹U and ρ² its eigenvalues,
    Woodbury's identity reads S⁻¹ = R(I + A diag(1/(1 - ρ²)) A′)R′. At k = 1 it is
    Sherman-Morrison. A solve costs O(mk), and S is singular just where some ρ² is 1, which makes
    the test of rank free of scale.

    `blocks` (C, d, d) are those of B, with positive diagonals, and `factor` is U (m, k), where
    m = Cd. `noise` (m, j) is the part of S's own error that the diagonal of B does not bound. S is
    taken to annihilate v when

        v′Sv ≤ tolerance · Σ B_jj v_j² + ‖v′ noise‖².

    The attribute `nullity` is m minus the rank of S.
    """

    def __init__(self, blocks: Floats, factor: Floats, tolerance: float, noise: Floats) -> None:
        self._blocks, self._factor = blocks, factor
        self._lengths = np.sqrt(np.diagonal(blocks, axis1=1, axis2=2))[:, :, None]
        if blocks.shape[1] == 1:
            values, vectors = np.ones((len(blocks), 1)), np.ones_like(blocks)
        else:
            values, vectors = np.linalg.eigh(blocks / self._lengths / self._lengths.mT)
        vectors /= self._lengths
        is_flat = values <= tolerance
        self._root = vectors / np.sqrt(np.where(is_flat, np.inf, values))[:, None, :]

        whitened = _block_product(self._root.mT, factor)
        if whitened.shape[1] <= whitened.shape[0]:
            overlaps, rotation = np.linalg.eigh(whitened.T @ whitened)
            self._directions = whitened @ rotation
        else:
            overlaps, rotation = np.linalg.eigh(whitened @ whitened.T)
            self._directions = rotation * np.sqrt(np.maximum(overlaps, 0.0))
        candidates = _block_product(self._root, self._directions)
        limit = tolerance * ((candidates * self._lengths.reshape(-1, 1)) ** 2).sum(axis=0)
        limit += ((noise.T @ candidates) ** 2).sum(axis=0)
        is_null = (overlaps > 0.5) & (1 - overlaps <= limit)
        self._gains = 1 / np.where(is_null, -overlaps, 1 - overlaps)  # projects null ones out

        self._block_nulls = vectors * is_flat[:, None, :]  # the null vectors of single blocks
        self._joint_nulls = candidates[:, is_null]  # and those of the whole
        self.nullity = int(is_flat.sum() + is_null.sum())

    def solve(self, x: Floats) -> Floats:
        """S⁻¹x for an (m, j) matrix x; by a generalised inverse if S is singular."""
        whitened = _block_product(self._root.mT, x)
        whitened += self._directions @ (self._gains[:, None] * (self._directions.T @ whitened))
        return _block_product(self._root, whitened)

    def sandwich(self, meat: Matrix) -> Matrix:
        """Compute S⁻¹ · meat · S⁻¹ for a symmetric (m, m) meat, in the form that the meat has."""
        if not isinstance(meat, SparsePlusLowRank):
            return self.solve(self.solve(as_dense(meat)).T)
        inverse = self.inverse(is_low_rank=True)
        return inverse @ meat @ inverse

    def matrix(self, is_low_rank: bool) -> Matrix:
        """Form S, (m, m): sparse plus low rank if `is_low_rank`, and else as an array."""
        return _blocks_plus_thin(self._blocks, -self._factor, self._factor, is_low_rank)

    def inverse(self, is_low_rank: bool, kept: Mask | None = None) -> Matrix:
        """Form the inverse, or generalised inverse, that `solve` multiplies by.

        It is (m, m), in the form that `is_low_rank` asks for. If the mask `kept` (m,) is given, the
        rows and columns of all other coordinates are set to zero.
        """
        root = self._root if kept is None else self._root * kept.reshape(*self._lengths.shape)
        thin = _block_product(root, self._directions)
        return _blocks_plus_thin(root @ root.mT, thin * self._gains, thin, is_low_rank)

    def collinear(self) -> Mask:
        """Mark the coordinates that take part in a linear dependence, as an (m,) mask."""
        in_blocks = _involved(self._block_nulls, self._lengths).ravel()
        return in_blocks | _involved(self._joint_nulls, self._lengths.reshape(-1, 1))

    def range_basis(self, kept: Mask) -> SparsePlusLowRank:
        """Orthonormal rows that span the range of a singular S on the `kept` coordinates.

        They mix only what they must, since coordinates may differ widely in scale. The result is
        (rank, kept coordinates).
        """
        rows = self._block_ranges(kept)
        involved = _involved(self._joint_nulls, self._lengths.reshape(-1, 1))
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
            [_involved(self._block_nulls, self._lengths), self._block_nulls.any(axis=1)]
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


def _blocks_plus_thin(blocks: Floats, left: Floats, right: Floats, is_low_rank: bool) -> Matrix:
    if is_low_rank:
        return SparsePlusLowRank(block_diagonal(blocks), left, right)
    (count, size, _), matrix = blocks.shape, left @ right.T
    each = np.arange(count)
    matrix.reshape(count, size, count, size)[each, :, each, :] += blocks
    return matrix


def _involved(null_vectors: Floats, lengths: Floats) -> Mask:
    """Mark the coordinates on which some null vector loads, once scaled by their `lengths`."""
    loadings = np.abs(null_vectors) * lengths
    return np.any(loadings > 1e-9 * loadings.max(axis=-2, keepdims=True), axis=-1)


def _block_product(blocks: Floats, x: Floats) -> Floats:
    """Multiply x, (m, j), by the block-diagonal matrix with these blocks."""
    stacked = x.reshape(*blocks.shape[:2], x.shape[1])
    return (blocks * stacked if blocks.shape[1] == 1 else blocks @ stacked).reshape(x.shape)
