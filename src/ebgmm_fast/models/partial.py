"""Partial the effects and controls out of a design, from its cross-products alone.

The large effects, F, go first: one alone exactly, since its own cross-product is diagonal. The
other effects and the controls, B, follow by a pivoted Cholesky factorisation that skips the
redundant ones.
"""

import numpy as np

from ..arrays import Array, Floats, Mask
from ..linalg.dense import PivotedCholesky, symmetrised
from ..linalg.structured import Matrix, Sparse, Structured, as_dense, block_positions, scale_rows
from ..linalg.woodbury import Downdated
from .design import Design
from .effects import level_coefficients, rank_of
from .terms import Products

# A column is redundant when less than this share of its sum of squares is left. A year's square,
# given the year, keeps about 1e-7.
COLLINEAR = 1e-11
# It is redundant too if all that is left is the last digits of the values themselves.
_LAST_DIGITS = 1e-29
# A bound on the relative error of a cross-product. Nearly collinear controls amplify it.
_PRODUCT_ERROR = 1e-13
_ROUNDING = 1e-15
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
        # The columns of A = [Z, B, Y].
        self.z, self._b, self.y = z, b, y = slice(m), slice(m, first_y), slice(first_y, None)

        squares = products.inner.diagonal()
        self._on_levels = level_coefficients(products, design.large[0].levels)
        if design.main_is_nested:  # exactly zero, which keeps the effect out of the low-rank part
            is_rest = (np.arange(design.size) >= m).astype(np.float64)
            self._on_levels = scale_rows(is_rest, self._on_levels.T).T
        scale = np.maximum(squares, design.gross_squares * (_LAST_DIGITS / COLLINEAR))
        net = self._net_of_levels(products, slice(m, None))
        with_b, with_y = net[:, : first_y - m], net[:, first_y - m :]
        self._orthonormalise(with_b[b], scale[b])
        self.rank = rank_of(design.large) + self._basis.shape[1]

        self._on_b = on_b = with_b @ self._basis
        # What is left of a column is uncertain in proportion to its coefficients on B.
        noise = on_b @ self._basis.T * np.sqrt(_PRODUCT_ERROR * squares[b])
        scale += (noise**2).sum(axis=1) / COLLINEAR
        with_y = with_y - on_b @ on_b[y].T
        self.yy, self.yy_scale = symmetrised(with_y[y]), scale[y]

        low_rank = np.hstack([self._explained_by_levels(products, squares[z]), on_b[z]])
        self.varies: Mask = squares[z] - (low_rank**2).sum(axis=1) > COLLINEAR * scale[z]
        keep = self.varies[:, None]
        self.zy = with_y[z] * keep
        blocks = self._cell_blocks(products.inner)
        self.zz = Downdated(blocks, low_rank * keep, COLLINEAR, noise[z] * keep)

    def residual_line(self, params: Floats) -> tuple[Floats, Floats]:
        """ê = ỹ - T̃θ as its mean in each group and its slopes within groups."""
        on_y = np.append(1.0, -params)
        return self._line(-self._basis @ (on_y @ self._on_b[self.y]), on_y)

    def reweighted(self, products: Products, columns: slice) -> Matrix:
        """Σ w x̃x̃′ for some columns, from cross-products with weights w."""
        on_levels, on_b = self._on_levels[:, columns], self._on_b[columns]
        with_b = self._net_of_levels(products, self._b) @ self._basis
        # The result is `inner` less each coefficient times its half, and less the transpose.
        half_b = with_b[columns] - on_b @ (self._basis.T @ with_b[self._b]) / 2
        half_levels = products.by_level[:, columns] - products.times_levels(on_levels) / 2
        inner = products.inner[columns, columns]
        if not (self.design.is_structured and columns == self.z):
            mixed = as_dense(on_levels.T @ half_levels) + on_b @ half_b.T
            return as_dense(inner) - mixed - mixed.T
        if not self.design.main_is_nested:
            on_b = np.hstack([as_dense(on_levels).T, on_b])
            half_b = np.hstack([as_dense(half_levels).T, half_b])
        return Structured(inner, -np.hstack([on_b, half_b]), np.hstack([half_b, on_b]))

    def residuals(self, rows: Sparse, level_rows: Sparse, columns: slice) -> Floats:
        """Some columns of x̃, for any rows of A and the same rows of F."""

        def net(which: slice) -> Floats:
            return as_dense(rows[:, which]) - as_dense(level_rows @ self._on_levels[:, which])

        return net(columns) - net(self._b) @ self._basis @ self._on_b[columns].T

    def _net_of_levels(self, products: Products, columns: slice) -> Floats:
        """Every column's weighted products with some, once F is taken out of them all."""
        return as_dense(products.inner[:, columns]) - self._taken_by_levels(products, columns)

    def _taken_by_levels(self, products: Products, columns: slice) -> Floats:
        """In this form, an error in the coefficients on F enters only through its square."""
        on_levels = self._on_levels[:, columns]
        left = products.by_level[:, columns] - products.times_levels(on_levels)
        return as_dense(products.by_level.T @ on_levels) + as_dense(self._on_levels.T @ left)

    def _explained_by_levels(self, products: Products, squares: Floats) -> Floats:
        """U with UU′ = Z′F(F′F)⁻¹F′Z, and no more columns than F or Z has."""
        design, by_level = self.design, products.by_level[:, self.z]
        if design.main_is_nested:
            return np.zeros((len(squares), 0))
        if len(design.large) == 1 and design.large[0].levels <= len(squares):
            return as_dense(scale_rows(products.levels**-0.5, by_level)).T
        gram = symmetrised(self._taken_by_levels(products, self.z)[self.z])
        return PivotedCholesky(gram, squares, _ROUNDING).whiten(gram).T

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
        on_levels = -(self._on_levels[:, self._b.start :] @ coefficients)
        return self.design.residual_line(coefficients, on_levels)

    def _cell_blocks(self, inner: Floats | Sparse) -> Floats:
        width = self.design.instruments.values.shape[1]
        rows, columns = block_positions(np.arange(len(self.varies)).reshape(-1, width))
        blocks = inner[rows.ravel(), columns.ravel()].reshape(rows.shape)
        return np.where(self.varies[rows] & self.varies[columns], blocks, np.eye(width))
