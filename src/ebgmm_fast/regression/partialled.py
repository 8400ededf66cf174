"""Partial the controls out of cross-products from which the effects are already absorbed.

With X the controls after absorption, and B a basis with B′X′XB = I, the Frisch-Waugh-Lovell theorem
gives the cross-product of two columns' residuals on X as

    ã′b̃ = a′b - (a′XB)(b′XB)′.

That yields Z̃′Z̃, Z̃′Ỹ and Ỹ′Ỹ for Ỹ = (ỹ, T̃), which are all that a point estimate needs. For its
standard error, `Partialled.zz` is the inverse of the bread, `residual` gives ê as a function of the
row, and `reweighted` turns sums under the weights ê² into the meat: see
`covariance.assumption`.

Subtracting cross-products loses digits. So the rounding error of each is tracked, to tell a
collinear column from one that must be summed again. Those rules are this package's own.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..data.spec import Key
from ..linalg.blocks import Block, as_sparse
from ..linalg.dense import COLLINEAR, PivotedCholesky, symmetrised
from ..linalg.implicit import Matrix, as_dense, sparse_module
from ..linalg.low_rank import SparsePlusLowRank, diagonal_blocks, minus_symmetric_product
from ..linalg.sparse_gram import SparseMinusLowRank
from ..linalg.woodbury import BlocksMinusLowRank, MinusLowRank
from ..products.cross_products import CrossProducts
from ..products.terms import LinearFunction
from ..support.arrays import Floats, Mask
from .absorber import Absorber

# A bound on the relative error of a cross-product. Nearly collinear columns amplify it.
_PRODUCT_ERROR = 1e-13
# A column's sums have lost too many digits if its residual keeps less than this share of them.
_LEAST_SHARE = 1e-4


class Partialled:
    """Cross-products of the residuals Z̃ and Ỹ = (ỹ, T̃) on the effects and controls.

    `z_floor` (m,) and `x_floor` (d,) are lower bounds on the sums of squares against which
    collinearity is judged, for the instruments and for x = (controls, y, T).

    Attributes
    ----------
    zy, yy : (m, 1 + p) and (1 + p, 1 + p) arrays
        Z̃′Ỹ and Ỹ′Ỹ.
    control_basis : (k, independent controls) array
        B, whose columns give orthonormal combinations of the controls.
    z_on_controls : (k, m) array
        The coefficients of Z on the controls, with the effects absorbed.
    x_scale : (d,) array
        A column of x is collinear if its residual's sum of squares is under `COLLINEAR` times this.
    yy_scale : (1 + p,) array
        `x_scale` for y and T, raised where rounding error is larger.
    varies : (m,) boolean array
        Which instrument columns have variation left.
    rank : int
        The rank of the effects and controls together.
    is_redundant : (k,) boolean array
        Which controls were dropped as collinear.
    is_imprecise : (d,) boolean array
        Which columns of x have lost too many digits, and should be summed again as residuals.
    """

    def __init__(self, absorber: Absorber, z_floor: Floats, x_floor: Floats) -> None:
        self.absorber, absorbed = absorber, absorber.absorbed
        m, k, xx = len(z_floor), absorber.layout.controls, absorbed.xx
        # The size of all that was added and subtracted to get each x̃′x̃, which sets its error.
        gross = absorbed.x_squares + (absorbed.loadings[m:] ** 2).sum(axis=1)
        self.x_scale = np.maximum(x_floor, absorbed.x_within - _PRODUCT_ERROR * gross)

        # Find the independent controls, and regress every column on them.
        scale = np.maximum(self.x_scale, gross * (_PRODUCT_ERROR / COLLINEAR))
        ties = 1 + 1e-9 * np.arange(k)  # list order, not rounding, decides which control goes
        factor = PivotedCholesky(xx[:k, :k], scale[:k] * ties, COLLINEAR)
        basis = factor.whiten(np.eye(k)).T  # orthonormal combinations of the controls
        self.control_basis = basis
        z_on_basis, x_on_basis = absorbed.zx[:, :k] @ basis, xx[:, :k] @ basis
        self.z_on_controls, x_on_controls = basis @ z_on_basis.T, basis @ x_on_basis.T
        self.rank, self.is_redundant = absorbed.rank + len(factor.kept), ~basis.any(axis=1)

        # Each column's residual as a combination of x. A kept control's is on the earlier pivots.
        self._residuals = np.eye(len(xx))
        self._residuals[:k] -= x_on_controls
        self._residuals[:k, factor.kept] = basis * factor.pivots

        # Compare what is left of each column with the rounding error in it.
        net = xx - x_on_basis @ x_on_basis.T
        left = net.diagonal().copy()
        left[factor.kept] = factor.pivots**2
        error = gross @ self._residuals**2
        is_nothing = np.maximum(left, _PRODUCT_ERROR * error) <= COLLINEAR * self.x_scale
        self.is_imprecise: Mask = (left < _LEAST_SHARE * error) & ~is_nothing
        self.yy = symmetrised(net[k:, k:])
        self.yy_scale = np.maximum(self.x_scale, error * (_PRODUCT_ERROR / COLLINEAR))[k:]

        # Z̃′Z̃ is `absorbed.zz` minus root·root′. An instrument that is left with no more
        # than rounding error is zeroed.
        noise = np.hstack([absorbed.loadings[:m], self.z_on_controls.T * np.sqrt(gross[:k])])
        noise *= np.sqrt(_PRODUCT_ERROR)
        root = np.hstack([absorbed.root, z_on_basis])
        z_left = absorbed.zz.diagonal() - np.vecdot(root, root)
        least = COLLINEAR * np.maximum(absorbed.z_squares, z_floor) + np.vecdot(noise, noise)
        self.varies: Mask = z_left > least
        keep = self.varies[:, None]
        self.zy = (absorbed.zx[:, k:] - z_on_basis @ x_on_basis[k:].T) * keep
        self._z_root, self._z_noise = root * keep, noise * keep

    @cached_property
    def zz(self) -> MinusLowRank:
        """The (m, m) Z̃′Z̃, ready for solves, in which a moment without variation has no part."""
        absorbed, layout = self.absorber.absorbed, self.absorber.layout
        if layout.is_sparse:
            arguments = self._z_root, self.varies, absorbed.z_squares, COLLINEAR, self._z_noise
            return SparseMinusLowRank(absorbed.zz, *arguments, layout.analysis)
        members = np.arange(layout.moments).reshape(-1, layout.block_size)
        blocks = _where_both_vary(diagonal_blocks(absorbed.zz, members), self.varies)
        return BlocksMinusLowRank(blocks, self._z_root, COLLINEAR, self._z_noise)

    @cached_property
    def coefficients(self) -> Floats:
        """[δ, π] = (Z̃′Z̃)⁻¹Z̃′Ỹ, the reduced form and the first stages: (m, 1 + p)."""
        return self.zz.solve(self.zy)

    @property
    def instrument_rank(self) -> int:
        """The rank of Z̃."""
        return int(self.varies.sum()) - self.zz.nullity

    def residual(self, params: Floats) -> LinearFunction:
        """The structural residual ê = ỹ - T̃θ at θ = `params` (p,), as a function of a row."""
        return self.residual_of(np.append(1.0, -params))

    def residual_of(self, on_y: Floats) -> LinearFunction:
        """The residual Ỹc of (y, T)c on the effects and controls, for c = `on_y` (1 + p,)."""
        return self._line(self._residuals[:, -len(self.yy) :] @ on_y)

    def reduced_form_residual(self, on_y: Floats) -> LinearFunction:
        """The residual of a combination of y and T on the instruments, effects and controls.

        It is (Ỹ - Z̃[δ, π])c, where c = `on_y` (1 + p,) holds the coefficients on (y, T).
        """
        on_z, on_x = -self.coefficients @ on_y, self._residuals[:, -len(self.yy) :] @ on_y
        on_x[: len(self.z_on_controls)] -= self.z_on_controls @ on_z
        return self._line(on_x, on_z)

    def residual_of_column(self, column: int) -> LinearFunction:
        """The residual of one column of x, which can replace it without changing the model.

        It is taken on the effects and controls. For a kept control, only the controls that were
        pivoted before it count, so that together they span what they did.
        """
        return self._line(self._residuals[:, column])

    def reweighted(self, products: CrossProducts, is_low_rank: bool) -> Matrix:
        """Z̃′ΩZ̃ for other row weights Ω, which is the meat when Ω = diag(ê²).

        With z and X the instruments and controls after absorption, and A = `z_on_controls`, Z̃ = z
        - XA. So Z̃′ΩZ̃ = z′Ωz - A′H - H′A, where H = X′Ωz - X′ΩX·A/2.

        `products` are the raw cross-products under Ω, whose only columns x are the controls. The
        (m, m) result is a `SparsePlusLowRank` if `is_low_rank`.
        """
        zz, zx, xx = self.absorber.reweighted(products, is_low_rank)
        return minus_symmetric_product(zz, self.z_on_controls, zx.T - xx @ self.z_on_controls / 2)

    def instrument_residuals(
        self, z: Block, controls: Floats, f: Block, effect_sets: Sequence[Block]
    ) -> Floats:
        """Z̃ for given rows. It is linear, so a cluster's sums of wê times them give its score.

        The arguments are those of `Absorber.residuals`, with the k controls as x. The result is
        (rows, m).
        """
        both, m = self.absorber.residuals(z, controls, f, effect_sets), len(self.varies)
        return both[:, :m] - both[:, m:] @ self.z_on_controls

    def instrument_coefficients(self) -> tuple[Floats, dict[Key, Floats]]:
        """The coefficients in Z̃ = Z + controls·on_controls + Σ indicators·on_effects.

        on_controls is (k, m). on_effects has a (levels, m) array for each effect, with the main one
        first.
        """
        m = len(self.varies)
        on_x = np.vstack([-self.z_on_controls, np.zeros((len(self.yy), m))])
        return -self.z_on_controls, self.absorber.coefficients(np.eye(m), on_x)

    def instrument_map(self) -> SparsePlusLowRank:
        """The matrix that takes a row's [z, f, controls, e] to its z̃, if no effect is iterated."""
        absorber, (k, m) = self.absorber, self.z_on_controls.shape
        on_main, *on_others = absorber.coefficients(None, np.eye(k + len(self.yy), k)).values()
        left, right = (
            np.vstack([np.zeros((m, k)), on_main, np.eye(k), *on_others]),
            self.z_on_controls,
        )
        for means, on_set in zip(absorber.effect_means, absorber.on_effects, strict=True):
            size = len(on_set)
            own = np.vstack(
                [np.zeros((m, size)), -as_dense(means), np.zeros((k, size)), np.eye(size)]
            )
            left, right = np.hstack([left, own]), np.vstack([right, on_set[:, :m]])
        sparse = sparse_module()
        parts = [sparse.eye_array(m), -as_sparse(absorber.z_means)]
        whole = sparse.vstack([*parts, sparse.csr_array((len(left) - m - len(on_main), m))], "csr")
        return SparsePlusLowRank(whole, -left, right.T)

    def _line(self, on_x: Floats, on_z: Floats | None = None) -> LinearFunction:
        """The residual of x·on_x + z·on_z on the effects, as a function of a row."""
        layout = self.absorber.layout
        slopes = np.append(np.zeros(layout.terms.first_column), on_x)
        by_cell: dict[tuple[Key, int], Floats] = {}
        if on_z is not None:
            for (cells, entries), at in layout.places.items():
                by_cell |= {(cells, j): on_z[at][k :: len(entries)] for k, j in enumerate(entries)}
        return LinearFunction(slopes, self.absorber.coefficients(on_z, on_x), by_cell)


def _where_both_vary(blocks: Floats, varies: Mask) -> Floats:
    """The blocks, with the identity's row and column for each moment that does not vary."""
    by_cell = varies.reshape(blocks.shape[:2])
    return np.where(by_cell[:, :, None] & by_cell[:, None, :], blocks, np.eye(blocks.shape[1]))
