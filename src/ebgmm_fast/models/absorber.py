"""Take the absorbed effects out of a model's cross-products.

The largest effect, F, goes exactly: its own cross-product is diagonal, so a column's coefficients
on it are its means P by level. The other effects, E, are then solved for, with coefficients Γ. A
column a is left with ã = a - FP_a - (E - FP_E)Γ_a. The rows are never needed.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..data.spec import Key
from ..linalg.blocks import Block, as_sparse, cross, cross_both, less_scaled, round_trip
from ..linalg.dense import gram_root, symmetrised
from ..linalg.low_rank import (
    Matrix,
    SparsePlusLowRank,
    as_dense,
    diagonal_blocks,
    less_both_ways,
    scale_rows,
)
from ..products.cross_products import CrossProducts
from ..threads import run_together
from .design import BlockLayout
from .other_effects import Job, solve_for_others

_WORTH_THREADS = 1 << 17  # entries of F′z


class Absorbed(NamedTuple):
    """Cross-products of the instruments z and the columns x, without the effects."""

    cell_blocks: Floats  # z′z is these blocks, (cells, q, q), less root · root′
    root: Floats
    zx: Floats
    xx: Floats
    rank: int  # of the effects
    z_squares: Floats  # each column's sum of squares as it was summed
    x_squares: Floats
    x_within: Floats  # and within the levels of the largest effect
    # Each column's coefficients on E times the lengths of E's columns: (m + columns, levels).
    # Rounding errors in the cross-products reach a column in proportion to these.
    loadings: Floats


class Absorber:
    """The effects' coefficients, and the cross-products that they leave as `absorbed`.

    Attributes
    ----------
    main_weights : array
        The diagonal of F′F.
    z_means, x_means, set_means : blocks
        P, for the instruments, the columns, and the indicators of each set of other effects.
    on_sets : list of arrays
        Each set's Γ, for the columns [z, x].
    dense_factor : PivotedCholesky or None
        Of the other effects' own cross-products within F, unless some are solved by iteration.
    """

    def __init__(self, products: CrossProducts, design: BlockLayout, threads: int) -> None:
        self.design, m, inverse = design, design.moments, 1 / products.ff
        self.main_weights = products.ff
        self._threads = threads if products.fz.size > _WORTH_THREADS else 1
        self.z_means, self.x_means = (
            scale_rows(inverse, products.fz),
            scale_rows(inverse, products.fx),
        )
        self.set_means = [scale_rows(inverse, each.fe) for each in products.sets]
        squares = np.append(products.zz.diagonal(), products.xx.diagonal())
        self.on_sets, root, rank, self.dense_factor = solve_for_others(
            products, self.set_means, squares, design, self._threads
        )

        within = products.xx - self.x_means.T @ products.fx
        zz, main_root = self._without_main(products)
        loadings = [
            on.T * np.sqrt(each.ee.diagonal())
            for on, each in zip(self.on_sets, products.sets, strict=True)
        ]
        self.absorbed = Absorbed(
            diagonal_blocks(zz, np.arange(m).reshape(-1, design.block_size)),
            np.hstack([main_root, root[:m]]),
            products.zx - cross(self.z_means, products.fx) - root[:m] @ root[m:].T,
            symmetrised(within - root[m:] @ root[m:].T),
            len(products.ff) + rank,
            squares[:m],
            squares[m:],
            within.diagonal(),
            np.hstack([np.zeros((len(squares), 0)), *loadings]),
        )

    def coefficients(self, on_z: Floats | None, on_x: Floats) -> dict[Key, Floats]:
        """What each effect's levels add to combinations of z and x, to leave their residuals."""
        design, m = self.design, self.design.moments
        on_main, found = -self.x_means @ on_x, dict[Key, Floats]()
        if on_z is not None:
            on_main -= self.z_means @ on_z
        for effects, means, on_set in zip(design.sets, self.set_means, self.on_sets, strict=True):
            on_levels = -on_set[:, m:] @ on_x - (0 if on_z is None else on_set[:, :m] @ on_z)
            on_main -= means @ on_levels
            ends = np.cumsum([design.levels[effect] for effect in effects])
            found |= zip(effects, np.split(on_levels, ends[:-1]), strict=True)
        return {design.terms.effects[0]: on_main} | found

    def residuals(self, z: Block, x: Floats, f: Block, sets: Sequence[Block]) -> Floats:
        """[z̃, x̃] for any rows of z, x, F and each set's E. x may lack its last columns."""
        z, x = as_dense(z) - as_dense(f @ self.z_means), x - f @ self.x_means[:, : x.shape[1]]
        both = np.hstack([z, x])
        for e, means, on_set in zip(sets, self.set_means, self.on_sets, strict=True):
            both -= np.asarray((e - f @ means) @ on_set[:, : both.shape[1]])
        return both

    def reweighted(
        self, products: CrossProducts, is_low_rank: bool
    ) -> tuple[Matrix, Floats, Floats]:
        """z̃′Wz̃, z̃′Wx̃ and x̃′Wx̃, from cross-products under W. Those may lack x's last columns.

        For any a and b, (a - FP_a)′W(b - FP_b) = a′Wb - P_a′H_b - H_a′P_b, where
        H_a = F′Wa - F′WF·P_a/2. The same identity then takes out E, with Γ in the place of P.
        """

        def with_half(means: Block, block: Block) -> _Halves:
            if products.ff.ndim == 1:
                return _Halves(means, less_scaled(block, products.ff / 2, means))
            return _Halves(means, block - products.ff @ means / 2)

        m, width = self.design.moments, self.design.moments + len(products.xx)
        z = with_half(self.z_means, products.fz)
        x = with_half(self.x_means[:, : len(products.xx)], products.fx)
        sets = [
            with_half(means, each.fe)
            for means, each in zip(self.set_means, products.sets, strict=True)
        ]
        on_sets = [on_set[:, :width] for on_set in self.on_sets]

        def half_of_set(k: int) -> Floats:
            e, own = sets[k], products.sets[k]
            return np.hstack([own.ez - e.taken(z), own.ex - e.taken(x)])

        def within_set(k: int) -> Floats:
            # Only the symmetric part of Γ′·this is used, so P′H can stand for H′P.
            return round_trip(*sets[k], on_sets[k]) - products.sets[k].ee @ on_sets[k] / 2

        def between_sets() -> Floats:
            return (sets[0].taken(sets[1]) - as_dense(products.between_sets)) @ on_sets[1]

        jobs: list[Job] = [
            partial(job, k) for k in range(len(sets)) for job in (within_set, half_of_set)
        ]
        parts = run_together(jobs + [between_sets] * (len(sets) == 2), self._threads)
        halves = [parts[2 * k] + parts[2 * k + 1] for k in range(len(sets))]
        if len(sets) == 2:
            halves[0] += parts[-1]

        zz, zx, xx = (
            self._z_without_main(products.zz, z, is_low_rank),
            products.zx - z.taken(x),
            products.xx - x.taken(x),
        )
        for on_set, half in zip(on_sets, halves, strict=True):
            zz = less_both_ways(zz, on_set[:, :m], half[:, :m])
            zx -= on_set[:, :m].T @ half[:, m:] + half[:, :m].T @ on_set[:, m:]
            xx -= on_set[:, m:].T @ half[:, m:] + half[:, m:].T @ on_set[:, m:]
        return zz, zx, xx

    def _z_without_main(self, zz: Block, z: "_Halves", is_low_rank: bool) -> Matrix:
        if not is_low_rank:
            mixed = cross(*z)
            return as_dense(zz) - mixed - mixed.T
        if self.design.keeps_cells_apart:
            mixed = as_sparse(z.means).T @ as_sparse(z.half)
            return SparsePlusLowRank.of(as_sparse(zz) - mixed - mixed.T)
        return less_both_ways(SparsePlusLowRank.of(zz), as_dense(z.means), as_dense(z.half))

    def _without_main(self, products: CrossProducts) -> tuple[Block, Floats]:
        """z′z within the levels of the largest effect, as a block-diagonal matrix less UU′."""
        m = self.design.moments
        if self.design.keeps_cells_apart:
            return products.zz - self.z_means.T @ products.fz, np.zeros((m, 0))
        if len(products.ff) <= m:
            return products.zz, as_dense(scale_rows(products.ff**-0.5, products.fz)).T
        explained = symmetrised(cross(self.z_means, products.fz))
        return products.zz, gram_root(explained, products.zz.diagonal())


class _Halves(NamedTuple):
    """P and H of some columns."""

    means: Block
    half: Block

    def taken(self, other: "_Halves") -> Floats:
        """What the largest effect takes from their weighted products with others."""
        return cross_both((self.means, self.half), (other.half, other.means))
