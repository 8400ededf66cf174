"""Partial the effects and controls out of a design, from its cross-products alone.

The main effect goes first, exactly, since its own cross-product is diagonal. The other effects
and the controls, B, follow by a pivoted Cholesky factorisation that skips the redundant ones.
"""

import numpy as np

from ..arrays import Array, Floats, Mask
from ..linalg.dense import PivotedCholesky, symmetrised
from ..linalg.woodbury import Downdated
from .design import Design, Products

# A column is redundant when less than this share of its sum of squares is left. A year's square,
# given the year, keeps about 1e-7.
COLLINEAR = 1e-11
# It is redundant too if all that is left is the last digits of the values themselves.
_LAST_DIGITS = 1e-29
# A bound on the relative error of a cross-product. Nearly collinear controls amplify it.
_PRODUCT_ERROR = 1e-13
_WORTH_REFINING = 1e5  # the amplification at which discrete controls are made orthogonal


def partial_out(design: Design) -> "Partialled":
    """Cross-products square the controls' condition number, so a poor one gets a second round."""
    partial = Partialled(design)
    if partial.amplification > _WORTH_REFINING:
        partial = Partialled(design.with_controls(partial.orthogonal_controls()))
    return partial


class Partialled:
    """Cross-products of the residuals Z̃ and Ỹ = (ỹ, T̃).

    Attributes
    ----------
    zz : Downdated
        Z̃′Z̃. A moment without variation holds a 1 on the diagonal and zeros elsewhere.
    zy, yy : arrays
        Z̃′Ỹ and Ỹ′Ỹ.
    yy_scale : array
        What `COLLINEAR` is a share of, for each column of Y.
    varies : boolean array
        Which instrument columns have variation left.
    rank : int
        The rank of the effects and controls together.
    """

    def __init__(self, design: Design) -> None:
        self.design, spec = design, design.table.spec
        products = design.products(design.table.sums)
        m, first_y = design.instruments.size, design.size - 1 - len(spec.treatment)
        self._z, self._b, self._y = z, b, y = slice(m), slice(m, first_y), slice(first_y, None)

        root = np.sqrt(products.level_weights)[:, None]
        on_main = products.by_level / root
        if design.main_is_nested:
            on_main[:, z] = 0.0  # exactly, which keeps the main effect out of the low-rank part
        self._level_means = on_main / root
        squares = products.inner.diagonal()
        scale = np.maximum(squares, design.gross_squares * (_LAST_DIGITS / COLLINEAR))
        with_b = products.inner[:, b] - on_main.T @ on_main[:, b]
        self._orthonormalise(with_b[b], scale[b])
        self.rank = design.main.levels + self._basis.shape[1]

        self._on_b = on_b = with_b @ self._basis
        # What is left of a column is uncertain in proportion to its coefficients on B.
        noise = on_b @ self._basis.T * np.sqrt(_PRODUCT_ERROR * squares[b])
        scale += (noise**2).sum(axis=1) / COLLINEAR
        with_y = products.inner[:, y] - on_main.T @ on_main[:, y] - on_b @ on_b[y].T
        self.yy, self.yy_scale = symmetrised(with_y[y]), scale[y]

        low_rank = on_b[z] if design.main_is_nested else np.hstack([on_main[:, z].T, on_b[z]])
        self.varies: Mask = squares[z] - (low_rank**2).sum(axis=1) > COLLINEAR * scale[z]
        keep = self.varies[:, None]
        self.zy = with_y[z] * keep
        blocks = self._cell_blocks(products.inner)
        self.zz = Downdated(blocks, low_rank * keep, COLLINEAR, noise[z] * keep)

    def residual_line(self, params: Floats) -> tuple[Floats, Floats]:
        """ê = ỹ - T̃θ as its mean in each group and its slopes within groups."""
        on_y = np.append(1.0, -params)
        return self._line(-self._basis @ (on_y @ self._on_b[self._y]), on_y)

    def reweighted_zz(self, products: Products) -> Floats:
        """Σ w z̃z̃′, from cross-products with weights w."""
        return self._reweighted(products, self._z)

    def reweighted_yy(self, products: Products) -> Floats:
        return self._reweighted(products, self._y)

    def _reweighted(self, products: Products, columns: slice) -> Floats:
        on_b = self._basis @ self._on_b[columns].T

        def less_b(matrix: Floats) -> Floats:
            return matrix[:, columns] - matrix[:, self._b] @ on_b

        on_main = less_b(self._level_means)
        half = less_b(products.by_level) - products.level_weights[:, None] * on_main / 2
        mixed = on_main.T @ half
        return less_b(less_b(products.inner).T) - mixed - mixed.T

    def orthogonal_controls(self) -> dict[str, Floats]:
        """Orthonormal stand-ins for the discrete controls, by group; zero for a redundant one."""
        table, no_y = self.design.table, np.zeros(len(self.yy))
        discrete = [name for name in table.spec.controls if name in table.fixed]
        zeros = dict.fromkeys(discrete, np.zeros(len(table.sums.records)))
        return zeros | {name: self._line(on_b, no_y)[0] for name, on_b in self._stand_ins.items()}

    def _orthonormalise(self, gram: Floats, scale: Floats) -> None:
        """Find a basis of B: effects first, so that of a redundant pair the control is named."""
        table, size = self.design.table, len(gram)
        controls = dict(enumerate(table.spec.controls, size - len(table.spec.controls)))
        scale = scale * (1 + 1e-9 * np.arange(size))  # list order, not rounding, breaks ties

        def extend(basis: Floats, block: list[int]) -> tuple[Floats, Array]:
            explained = basis.T @ gram[:, block]
            left = gram[block][:, block] - explained.T @ explained
            factor = PivotedCholesky(left, scale[block], COLLINEAR)
            added = factor.whiten((np.eye(size)[:, block] - basis @ explained).T).T
            return np.hstack([basis, added]), np.array(block, np.intp)[factor.kept]

        basis, _ = extend(np.zeros((size, 0)), list(range(size - len(controls))))
        basis, discrete = extend(basis, [j for j in controls if controls[j] in table.fixed])
        stand_ins = basis[:, basis.shape[1] - len(discrete) :]
        self._stand_ins = {controls[j]: v for j, v in zip(discrete, stand_ins.T, strict=True)}
        self.amplification = float((scale @ stand_ins**2).max(initial=0.0))
        self._basis, rest = extend(basis, [j for j in controls if controls[j] not in table.fixed])
        kept = {*discrete, *rest}
        self.redundant_controls = [name for j, name in controls.items() if j not in kept]

    def _line(self, on_b: Floats, on_y: Floats) -> tuple[Floats, Floats]:
        coefficients = np.append(on_b, on_y)
        main_effects = -self._level_means[:, self._b.start :] @ coefficients
        return self.design.residual_line(coefficients, main_effects)

    def _cell_blocks(self, inner: Floats) -> Floats:
        width = self.design.instruments.values.shape[1]
        place = np.arange(len(self.varies)).reshape(-1, width)
        rows, columns = place[:, :, None], place[:, None, :]
        both_vary = self.varies[rows] & self.varies[columns]
        return np.where(both_vary, inner[rows, columns], np.eye(width))
