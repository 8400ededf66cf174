"""Ω = D′R(s)D, the precision of the GLS residuals in the original moments.

The letters are those of `repair_maps`. If the errors have variance s, then e = ΩD′r has covariance
Ω, and e_j/Ω_jj is what is left of moment j once all the others have been used to predict it.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.dense import cholesky
from ..linalg.implicit import Matrix, gram_diagonal
from ..linalg.operators import Inverse
from ..linalg.stacks import times
from ..support.arrays import Floats, Mask

# A moment with less than this share of itself left outside the fitted columns is fitted exactly.
_UNSEEN = 1e-8
_WHOLE_COLUMNS = 64


@dataclass(frozen=True, eq=False)
class Precision:
    """Ω, (m₀, m₀), for one problem or a stack. It is never formed."""

    inverse: Inverse  # R(s), which is not singular
    basis: Matrix | None  # D
    diagonal: Floats  # (m₀,): Ω_jj
    in_basis: Floats  # (m₀,): (D′D)_jj, the share of each moment that the basis keeps
    unfitted: Floats  # (m₀,): (D′KK′D)_jj, the share that the fitted columns leave too
    is_seen: Mask  # (m₀,): whether a moment has a residual
    removed: Floats  # (m₀, k): U, if further columns are fitted and Ω is D′R(s)D - UU′

    @classmethod
    def of(cls, inverse: Inverse, basis: Matrix | None, span: Floats) -> "Precision":
        """The precision from an `inverse` on the complement of the orthonormal `span` (m, k)."""
        diagonal = inverse.diagonal(basis)
        in_basis = np.ones(span.shape[-2]) if basis is None else gram_diagonal(basis)
        span = span if basis is None else basis.mT @ span
        unfitted = in_basis - np.vecdot(span, span)
        return cls(inverse, basis, diagonal, in_basis, unfitted, unfitted > _UNSEEN, span[..., :0])

    def times(self, columns: Floats) -> Floats:
        """Compute Ω times columns (m₀, k)."""
        if self.basis is None:
            product = self.inverse.times(columns)
        else:
            product = self.basis.mT @ self.inverse.times(self.basis @ columns)
        return product - self.removed @ (self.removed.mT @ columns)

    def also_fitting(self, columns: Floats, products: Floats) -> "Precision":
        """The precision once some `columns` (m₀, k) are fitted too, given Ω times them.

        Columns that add nothing are passed over. `unfitted` stays as it was.
        """
        sizes = times(columns.mT**2, self.diagonal)
        removed = cholesky(columns.mT @ products, _UNSEEN, sizes).whiten(products.mT).mT
        diagonal = self.diagonal - np.vecdot(removed, removed)
        return replace(
            self,
            diagonal=diagonal,
            is_seen=self.is_seen & (diagonal > _UNSEEN * self.diagonal),
            removed=np.concatenate([self.removed, removed], axis=-1),
        )

    @property
    def reciprocals(self) -> Floats:
        """1/Ω_jj, (m₀,), or 0 for a moment that has no residual."""
        return 1 / np.where(self.is_seen, self.diagonal, np.inf)

    def paired(self, weights: Floats) -> Floats:
        """Compute Σ_jk c_j c_k Ω_jk² for the `weights` c ≥ 0, (m₀,).

        It is exact up to 64 moments. With more, it leaves out the pairs j ≠ k of which neither is
        among the 64 largest c_jΩ_jj. That takes only products with Ω, in any form.
        """
        sizes = weights * self.diagonal
        largest = np.argsort(-sizes, axis=-1)[..., None, :_WHOLE_COLUMNS]
        units = np.arange(sizes.shape[-1])[:, None] == largest
        is_large = units.any(axis=-1)
        columns = self.times(units * np.sqrt(weights)[..., None])
        with_large = np.vecdot(columns, columns) * weights
        return np.where(is_large, with_large, 2 * with_large + sizes**2).sum(axis=-1)
