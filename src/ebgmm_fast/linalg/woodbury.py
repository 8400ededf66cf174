"""Solve with a block-diagonal matrix minus a low-rank one."""

import numpy as np
from scipy import linalg

from ..arrays import Floats, Mask
from .dense import Complement


class Downdated:
    """S = B - UU′, positive semidefinite, with B block diagonal and U of k columns.

    With R′BR = I and A = R′UV, where V holds the eigenvectors of U′B⁻¹U and ρ² its eigenvalues,
    Woodbury's identity reads S⁻¹ = R(I + A diag(1/(1 - ρ²)) A′)R′. At k = 1 it is
    Sherman-Morrison. A solve costs O(mk), and S is singular just where some ρ² is 1, which makes
    the test of rank free of scale.

    Parameters
    ----------
    blocks : (C, K, K) array
        The blocks of B, with positive diagonals; m = CK.
    factor : (m, k) array
        U.
    tolerance : float
        S is taken to annihilate v when v′Sv ≤ tolerance · Σ B_jj v_j² + ‖v′ noise‖².
    noise : (m, j) array
        The part of S's own error that the diagonal of B does not bound.
    """

    def __init__(self, blocks: Floats, factor: Floats, tolerance: float, noise: Floats) -> None:
        self._blocks, self._factor = blocks, factor
        self._lengths = np.sqrt(np.diagonal(blocks, axis1=1, axis2=2))[:, :, None]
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
        is_lost = (overlaps > 0.5) & (1 - overlaps <= limit)
        self._gains = 1 / np.where(is_lost, -overlaps, 1 - overlaps)  # projects the lost ones out

        block, column = np.nonzero(is_flat)
        flat = np.zeros((*values.shape, len(block)))
        flat[block, :, np.arange(len(block))] = vectors[block, :, column]
        lost = candidates[:, is_lost]
        self.null_space: Floats = np.hstack([flat.reshape(len(factor), len(block)), lost])

    def solve(self, x: Floats) -> Floats:
        """S⁻¹x for an (m, j) matrix x; by a generalised inverse if S is singular."""
        whitened = _block_product(self._root.mT, x)
        whitened += self._directions @ (self._gains[:, None] * (self._directions.T @ whitened))
        return _block_product(self._root, whitened)

    def dense(self) -> Floats:
        count, size, _ = self._blocks.shape
        matrix = -(self._factor @ self._factor.T)
        each = np.arange(count)
        matrix.reshape(count, size, count, size)[each, :, each, :] += self._blocks
        return matrix

    def entangled(self) -> Mask:
        """Which coordinates take part in a linear dependence."""
        loadings = np.abs(self.null_space) * self._lengths.reshape(-1, 1)
        return np.any(loadings > 1e-9 * loadings.max(axis=0), axis=1)

    def range_basis(self) -> Floats:
        """Orthonormal rows that span the range of a singular S, mixing only what they must."""
        involved = self.entangled()
        count, nullity = int(involved.sum()), self.null_space.shape[1]
        contrasts = Complement(self.null_space[involved]).combine(np.eye(count - nullity))
        basis: Floats = linalg.block_diag(np.eye(len(involved) - count), contrasts.T)
        return basis[:, np.argsort(np.argsort(involved, kind="stable"))]


def _block_product(blocks: Floats, x: Floats) -> Floats:
    stacked = x.reshape(*blocks.shape[:2], x.shape[1])
    return (blocks * stacked if blocks.shape[1] == 1 else blocks @ stacked).reshape(x.shape)
