"""Partial the effects and controls out of a design, from its cross-products alone.

The main effect goes first, exactly, since its own cross-product is diagonal. The other effects
and the controls, B, follow by a pivoted Cholesky factorisation that skips the redundant ones.
"""

import numpy as np

from ..arrays import Floats, Mask
from ..linalg.dense import PivotedCholesky, symmetrised
from ..linalg.woodbury import Downdated
from .design import Design, Products

# A column is redundant when less than this share of its sum of squares is left. Rounding leaves
# about 1e-15; a year's square, given the year, keeps about 1e-7.
COLLINEAR = 1e-11
# It is redundant too if all that is left is the last digits of the values themselves.
_LAST_DIGITS = 1e-29


class Partialled:
    """Cross-products of the residuals Z̃ and Ỹ = (ỹ, T̃).

    Attributes
    ----------
    zz : Downdated
        Z̃′Z̃. A moment without variation holds a 1 on the diagonal and zeros elsewhere.
    zy, yy : arrays
        Z̃′Ỹ and Ỹ′Ỹ.
    yy_scale : array
        What to judge Ỹ′Ỹ against: the sums of squares of Y after the main effect alone.
    varies : boolean array
        Which instrument columns have variation left.
    rank : int
        The rank of the effects and controls together.
    """

    def __init__(self, design: Design) -> None:
        self._design, spec = design, design.table.spec
        products = design.products(design.table.sums)
        m, width = design.instruments.size, design.instruments.values.shape[1]
        first_y = design.size - 1 - len(spec.treatment)
        first_control = first_y - len(spec.controls)
        self._z, self._b, self._y = z, b, y = slice(m), slice(m, first_y), slice(first_y, None)

        root = np.sqrt(products.level_weights)[:, None]
        on_main = products.by_level / root
        if design.main_is_nested:
            on_main[:, z] = 0.0  # exactly, which keeps the main effect out of the low-rank part
        self._level_means = on_main / root
        scale = np.maximum(
            products.inner.diagonal(), design.gross_squares() * _LAST_DIGITS / COLLINEAR
        )
        gram = products.inner[:, m:] - on_main.T @ on_main[:, m:]

        # Effects before controls, so that of a redundant pair it is the control that is named.
        among_b = gram[b, : first_y - m]
        basis = np.zeros((first_y - m, 0))
        for block in (slice(first_control - m), slice(first_control - m, None)):
            explained = basis.T @ among_b[:, block]
            left = among_b[block, block] - explained.T @ explained
            factor = PivotedCholesky(left, scale[b][block], COLLINEAR)
            residuals = np.eye(first_y - m)[:, block] - basis @ explained
            basis = np.hstack([basis, factor.whiten(residuals.T).T])
        self.redundant_controls = [spec.controls[j] for j in factor.dependent]
        self.rank = design.main.levels + basis.shape[1]

        on_b = gram[:, : first_y - m] @ basis
        self._on_b, self._basis = on_b, basis
        left_in_y = gram[:, first_y - m :] - on_b @ on_b[y].T
        self.yy, self.yy_scale = symmetrised(left_in_y[y]), scale[y]

        low_rank = on_b[z] if design.main_is_nested else np.hstack([on_main[:, z].T, on_b[z]])
        left_in_z = products.inner.diagonal()[z] - (low_rank**2).sum(axis=1)
        self.varies: Mask = left_in_z > COLLINEAR * scale[z]
        self.zy = left_in_y[z] * self.varies[:, None]
        place = np.arange(m).reshape(-1, width)
        varies = self.varies[place]
        blocks = np.where(
            varies[:, :, None] & varies[:, None, :],
            products.inner[place[:, :, None], place[:, None, :]],
            np.eye(width),
        )
        self.zz = Downdated(blocks, low_rank * self.varies[:, None], COLLINEAR)

    def residual_line(self, params: Floats) -> tuple[Floats, Floats]:
        """ê = ỹ - T̃θ as its mean in each group and its slopes within groups."""
        on_y = np.append(1.0, -params)
        coefficients = np.append(-self._basis @ (on_y @ self._on_b[self._y]), on_y)
        main_effects = -self._level_means[:, self._b.start :] @ coefficients
        return self._design.residual_line(coefficients, main_effects)

    def reweighted_zz(self, products: Products) -> Floats:
        """Σ w z̃z̃′, from cross-products with weights w."""
        z, b = self._z, self._b
        on_b = self._basis @ self._on_b[z].T

        def less_b(matrix: Floats) -> Floats:
            return matrix[:, z] - matrix[:, b] @ on_b

        on_main = less_b(self._level_means)
        half = less_b(products.by_level) - products.level_weights[:, None] * on_main / 2
        mixed = on_main.T @ half
        return less_b(less_b(products.inner).T) - mixed - mixed.T
