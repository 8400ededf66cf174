"""Partial the controls out of cross-products that the effects have already left."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..arrays import Floats, Mask
from ..data.spec import Key
from ..linalg.blocks import Block
from ..linalg.dense import COLLINEAR, PivotedCholesky, symmetrised
from ..linalg.low_rank import Matrix, less_both_ways
from ..linalg.woodbury import BlocksMinusLowRank
from ..products.cross_products import CrossProducts
from ..products.terms import Line
from .absorber import Absorber

# A bound on the relative error of a cross-product. Nearly collinear columns amplify it.
_PRODUCT_ERROR = 1e-13
# A column's sums have lost too many digits if its residual keeps less than this share of them.
_LEAST_SHARE = 1e-4


class Partialled:
    """Cross-products of the residuals Z̃ and Ỹ = (ỹ, T̃) on the effects and controls.

    Parameters
    ----------
    z_floor, x_floor : arrays
        The least scale of each instrument column, and of each control and column of Y.

    Attributes
    ----------
    zy, yy : arrays
        Z̃′Ỹ and Ỹ′Ỹ.
    control_basis, z_on_controls : arrays
        Orthonormal combinations of the controls, as columns; and Z's coefficients on the controls.
    x_scale : array
        What `COLLINEAR` is a share of, for each control and column of Y.
    yy_scale : array
        The same for Y, with rounding error allowed for.
    varies : boolean array
        Which instrument columns have variation left.
    rank : int
        The rank of the effects and controls together.
    is_redundant : boolean array
        Which controls were skipped.
    is_imprecise : boolean array
        Which controls and columns of Y are too small a part of what was summed to be trusted.
    """

    def __init__(self, absorber: Absorber, z_floor: Floats, x_floor: Floats) -> None:
        self.absorber, absorbed = absorber, absorber.absorbed
        m, k, xx = len(z_floor), absorber.design.controls, absorbed.xx
        gross = absorbed.x_squares + (absorbed.loadings[m:] ** 2).sum(axis=1)
        self.x_scale = np.maximum(x_floor, absorbed.x_within - _PRODUCT_ERROR * gross)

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
        net = xx - x_on_basis @ x_on_basis.T
        left = net.diagonal().copy()
        left[factor.kept] = factor.pivots**2
        error = gross @ self._residuals**2
        is_nothing = np.maximum(left, _PRODUCT_ERROR * error) <= COLLINEAR * self.x_scale
        self.is_imprecise: Mask = (left < _LEAST_SHARE * error) & ~is_nothing
        self.yy = symmetrised(net[k:, k:])
        self.yy_scale = np.maximum(self.x_scale, error * (_PRODUCT_ERROR / COLLINEAR))[k:]

        noise = np.hstack([absorbed.loadings[:m], self.z_on_controls.T * np.sqrt(gross[:k])])
        noise *= np.sqrt(_PRODUCT_ERROR)
        root = np.hstack([absorbed.root, z_on_basis])
        z_left = np.diagonal(absorbed.cell_blocks, axis1=1, axis2=2).ravel() - np.vecdot(root, root)
        least = COLLINEAR * np.maximum(absorbed.z_squares, z_floor) + np.vecdot(noise, noise)
        self.varies: Mask = z_left > least
        keep = self.varies[:, None]
        self.zy = (absorbed.zx[:, k:] - z_on_basis @ x_on_basis[k:].T) * keep
        self._z_root, self._z_noise = root * keep, noise * keep

    @cached_property
    def zz(self) -> BlocksMinusLowRank:
        """Z̃′Z̃. A moment without variation holds a 1 on the diagonal and zeros elsewhere."""
        blocks = _where_both_vary(self.absorber.absorbed.cell_blocks, self.varies)
        return BlocksMinusLowRank(blocks, self._z_root, COLLINEAR, self._z_noise)

    @cached_property
    def coefficients(self) -> Floats:
        """Of Ỹ on Z̃: δ, then π."""
        return self.zz.solve(self.zy)

    @property
    def instrument_rank(self) -> int:
        return int(self.varies.sum()) - self.zz.nullity

    def residual(self, params: Floats) -> Line:
        """ê = ỹ - T̃θ."""
        return self.residual_of(np.append(1.0, -params))

    def residual_of(self, on_y: Floats) -> Line:
        """A combination of the columns of Ỹ."""
        return self._line(self._residuals[:, -len(self.yy) :] @ on_y)

    def reduced_form_residual(self, on_y: Floats) -> Line:
        """The same, less what the instruments explain of it."""
        on_z, on_x = -self.coefficients @ on_y, self._residuals[:, -len(self.yy) :] @ on_y
        on_x[: len(self.z_on_controls)] -= self.z_on_controls @ on_z
        return self._line(on_x, on_z)

    def residual_of_column(self, column: int) -> Line:
        """A stand-in for a control or a column of Y that leaves the model as it is."""
        return self._line(self._residuals[:, column])

    def reweighted(self, products: CrossProducts, is_low_rank: bool) -> Matrix:
        """Z̃′WZ̃, from cross-products under W whose only columns x are the controls."""
        zz, zx, xx = self.absorber.reweighted(products, is_low_rank)
        return less_both_ways(zz, self.z_on_controls, zx.T - xx @ self.z_on_controls / 2)

    def instrument_residuals(
        self, z: Block, controls: Floats, f: Block, sets: Sequence[Block]
    ) -> Floats:
        """Z̃ for any rows of the instruments, the controls and the effects' indicators."""
        both, m = self.absorber.residuals(z, controls, f, sets), len(self.varies)
        return both[:, :m] - both[:, m:] @ self.z_on_controls

    def instrument_coefficients(self) -> tuple[Floats, dict[Key, Floats]]:
        """What the controls, and each effect's levels, add to Z to leave Z̃."""
        m = len(self.varies)
        on_x = np.vstack([-self.z_on_controls, np.zeros((len(self.yy), m))])
        return -self.z_on_controls, self.absorber.coefficients(np.eye(m), on_x)

    def _line(self, on_x: Floats, on_z: Floats | None = None) -> Line:
        design = self.absorber.design
        slopes = np.append(np.zeros(design.terms.first_column), on_x)
        by_cell: dict[tuple[Key, int], Floats] = {}
        if on_z is not None:
            for (cells, entries), at in design.places.items():
                by_cell |= {(cells, j): on_z[at][k :: len(entries)] for k, j in enumerate(entries)}
        return Line(slopes, self.absorber.coefficients(on_z, on_x), by_cell)


def _where_both_vary(blocks: Floats, varies: Mask) -> Floats:
    by_cell = varies.reshape(blocks.shape[:2])
    return np.where(by_cell[:, :, None] & by_cell[:, None, :], blocks, np.eye(blocks.shape[1]))
