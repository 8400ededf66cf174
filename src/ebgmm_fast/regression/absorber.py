"""Absorb the fixed effects, working on cross-products and never on rows.

F holds the indicators of the main effect, which is the one with the most levels, and E those of the
other effects. By the Frisch-Waugh-Lovell theorem, the residual of a column a on both is

    ã = a - FP_a - ĒΓ_a,    with Ē = E - FP_E.

P_a = (F′F)⁻¹F′a holds the means of a by level, which are cheap as F′F is diagonal. Γ_a solves
Ē′ĒΓ_a = Ē′a; see `other_effects`. All these products carry the regression's weights. Here z stands
for the m instrument columns, and x for the d controls, outcome and treatments.

A fit uses P and Γ twice. `Absorber.absorbed` has the residuals' cross-products, from which come the
estimate and the bread of its sandwich. `Absorber.reweighted` gives the cross-products of the same
residuals under other weights, such as ê², from which comes the meat.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..data.spec import Key
from ..linalg.blocks import Block, as_sparse, cross, cross_both, minus_scaled_rows, round_trip
from ..linalg.dense import gram_root, symmetrised
from ..linalg.implicit import Matrix, as_dense
from ..linalg.low_rank import (
    SparsePlusLowRank,
    minus_symmetric_product,
    scale_rows,
)
from ..products.cross_products import CrossProducts
from ..support.arrays import Floats
from ..support.threads import run_together
from .block_layout import BlockLayout
from .by_level import has_full_levels, reweighted_by_level
from .other_effects import Job, solve_for_others

_WORTH_THREADS = 1 << 17  # the entries of F′z from which threads pay


class Absorbed(NamedTuple):
    """Cross-products of the instruments z and the columns x, with the effects absorbed.

    z̃′z̃ is `zz` minus UU′. Rounding errors in the
    cross-products reach a residual in proportion to its `loadings`.
    """

    zz: Block  # (m, m): block diagonal, unless the layout is sparse
    root: Floats  # (m, j): U
    zx: Floats  # (m, d): z̃′x̃
    xx: Floats  # (d, d): x̃′x̃
    rank: int  # of all the effects' indicators
    z_squares: Floats  # (m,): each column's sum of squares before anything is absorbed
    x_squares: Floats  # (d,): likewise
    x_within: Floats  # (d,): the sums of squares of x within the levels of the main effect
    loadings: Floats  # (m + d, levels of E): Γ′ times the lengths of E's columns


class Absorber:
    """The regression of every column on the absorbed effects.

    `products` are the cross-products of z, x, F and E under the regression's weights.

    Attributes
    ----------
    absorbed : Absorbed
        The cross-products of the residuals.
    main_weights : (levels of F,) array
        The diagonal of F′F.
    z_means, x_means : (levels of F, m) and (levels of F, d) blocks
        P_z and P_x.
    on_effects : list of (levels of the set, m + d) arrays
        Γ of the columns [z, x], for each of `layout.effect_sets`.
    dense_factor : PivotedCholesky or None
        The factor of Ē′Ē. None if there are no other effects, or some are solved by iteration.
    """

    def __init__(self, products: CrossProducts, layout: BlockLayout, threads: int) -> None:
        self.layout, m, inverse = layout, layout.moments, 1 / products.ff
        self._products, self.main_weights = products, products.ff
        self._threads = threads if products.fz.size > _WORTH_THREADS else 1
        self.z_means = scale_rows(inverse, products.fz)
        self.x_means = scale_rows(inverse, products.fx)
        squares = np.append(products.zz.diagonal(), products.xx.diagonal())
        self.on_effects, root, rank, self.dense_factor = solve_for_others(
            products, (self.z_means, self.x_means), squares, layout, self._threads
        )

        within = products.xx - self.x_means.T @ products.fx
        zz, main_root = self._without_main(products)
        loadings = [
            on.T * np.sqrt(each.ee.diagonal())
            for on, each in zip(self.on_effects, products.effect_sets, strict=True)
        ]
        self.absorbed = Absorbed(
            zz=zz,
            root=np.hstack([main_root, root[:m]]),
            zx=products.zx - cross(self.z_means, products.fx) - root[:m] @ root[m:].T,
            xx=symmetrised(within - root[m:] @ root[m:].T),
            rank=len(products.ff) + rank,
            z_squares=squares[:m],
            x_squares=squares[m:],
            x_within=within.diagonal(),
            loadings=np.hstack([np.zeros((len(squares), 0)), *loadings]),
        )

    @cached_property
    def effect_means(self) -> list[Block]:
        """P_E, (levels of F, levels of the set), for each set. It is large, and seldom needed."""
        return [scale_rows(1 / self.main_weights, each.fe) for each in self._products.effect_sets]

    def coefficients(self, on_z: Floats | None, on_x: Floats) -> dict[Key, Floats]:
        """The coefficients on the effects that turn a combination of columns into its residual.

        For a = z·on_z + x·on_x, a row's ã is its a plus the returned value at its level of each
        effect. So these are the regression coefficients of a, negated.

        `on_z` is (m,) or (m, j), with None for zeros, and `on_x` is (d,) or (d, j). The result has
        a (levels,) or (levels, j) array for each effect, with the main one first.
        """
        layout, m = self.layout, self.layout.moments
        on_main, found = -self.x_means @ on_x, dict[Key, Floats]()
        if on_z is not None:
            on_main -= self.z_means @ on_z
        for effects, own, on_set in zip(
            layout.effect_sets, self._products.effect_sets, self.on_effects, strict=True
        ):
            on_levels = -on_set[:, m:] @ on_x - (0 if on_z is None else on_set[:, :m] @ on_z)
            on_main -= ((own.fe @ on_levels).T / self.main_weights).T
            ends = np.cumsum([layout.levels[effect] for effect in effects])
            found |= zip(effects, np.split(on_levels, ends[:-1]), strict=True)
        return {layout.terms.effects[0]: on_main} | found

    def residuals(self, z: Block, x: Floats, f: Block, effect_sets: Sequence[Block]) -> Floats:
        """Apply ã = a - FP_a - ĒΓ_a to given rows, or to sums of rows such as a cluster's.

        The arguments are the rows' z, their first j ≤ d columns of x, their F, and their E for each
        set of other effects. The result is [z̃, x̃], of shape (rows, m + j).
        """
        z, x = as_dense(z) - as_dense(f @ self.z_means), x - f @ self.x_means[:, : x.shape[1]]
        both = np.hstack([z, x])
        for e, means, on_set in zip(effect_sets, self.effect_means, self.on_effects, strict=True):
            both -= np.asarray((e - f @ means) @ on_set[:, : both.shape[1]])
        return both

    def reweighted(
        self, products: CrossProducts, is_low_rank: bool
    ) -> tuple[Matrix, Floats, Floats]:
        """The cross-products of the residuals z̃ and x̃ under other row weights Ω.

        P and Γ stay those of the fit, so with Ω = diag(ê²) this is a meat. Write ā = a - FP_a.
        Expanding the product, and sharing the term P_a′F′ΩFP_b equally between its two sides,

            ā′Ωb̄ = a′Ωb - P_a′H_b - H_a′P_b,    H_a = F′Ωa - F′ΩF·P_a/2.

        The same expansion of ã = ā - ĒΓ_a then removes the other effects:

            ã′Ωb̃ = ā′Ωb̄ - Γ_a′J_b - J_a′Γ_b,    J_a = Ē′Ωā - Ē′ΩĒ·Γ_a/2.

        `products` are the raw columns' cross-products under Ω, for the first j ≤ d columns of x.
        They may also be those of clusters' sums, in which case F′ΩF is not diagonal. The results
        are z̃′Ωz̃ (m, m), z̃′Ωx̃ (m, j) and x̃′Ωx̃ (j, j). The first is a `SparsePlusLowRank` if
        `is_low_rank`.
        """
        m, width = self.layout.moments, self.layout.moments + len(products.xx)
        on_effects = [on_set[:, :width] for on_set in self.on_effects]
        if not is_low_rank and has_full_levels(products):
            whole = reweighted_by_level(self._products, products, on_effects, self._threads)
            return whole[:m, :m], whole[:m, m:], whole[m:, m:]

        def main_terms(means: Block, block: Block) -> _MainTerms:
            if products.ff.ndim == 1:
                return _MainTerms(means, minus_scaled_rows(block, products.ff / 2, means))
            return _MainTerms(means, block - products.ff @ means / 2)

        z = main_terms(self.z_means, products.fz)
        x = main_terms(self.x_means[:, : len(products.xx)], products.fx)
        effect_sets = [
            main_terms(means, each.fe)
            for means, each in zip(self.effect_means, products.effect_sets, strict=True)
        ]

        # These three give the parts of J, the counterpart of H for a set of other effects.
        def with_columns(k: int) -> Floats:
            e, own = effect_sets[k], products.effect_sets[k]
            return np.hstack([own.ez - e.correction(z), own.ex - e.correction(x)])

        def within_set(k: int) -> Floats:
            # Only the symmetric part of Γ′·this is used, so P′H can stand for H′P.
            e, own, on_set = effect_sets[k], products.effect_sets[k], on_effects[k]
            return round_trip(e.means, e.adjusted, on_set) - own.ee @ on_set / 2

        def between_sets() -> Floats:
            (iterated, dense), (_, on_dense) = effect_sets, on_effects
            return (iterated.correction(dense) - as_dense(products.between_sets)) @ on_dense

        jobs: list[Job] = [
            partial(job, k) for k in range(len(effect_sets)) for job in (within_set, with_columns)
        ]
        if len(effect_sets) == 2:
            jobs.append(between_sets)
        parts = iter(run_together(jobs, self._threads))
        j_by_set = [next(parts) + next(parts) for _ in effect_sets]
        if len(effect_sets) == 2:
            j_by_set[0] += next(parts)  # the term that joins the two sets counts once

        zz = self._z_without_main(products.zz, z, is_low_rank)
        zx = products.zx - z.correction(x)
        xx = products.xx - x.correction(x)
        for on_set, j in zip(on_effects, j_by_set, strict=True):
            gamma_z, gamma_x, j_z, j_x = on_set[:, :m], on_set[:, m:], j[:, :m], j[:, m:]
            zz = minus_symmetric_product(zz, gamma_z, j_z)
            zx -= gamma_z.T @ j_x + j_z.T @ gamma_x
            xx -= gamma_x.T @ j_x + j_x.T @ gamma_x
        return zz, zx, xx

    def _z_without_main(self, zz: Block, z: "_MainTerms", is_low_rank: bool) -> Matrix:
        """z′Ωz - P_z′H_z - H_z′P_z, as an (m, m) array or in low-rank form."""
        if not is_low_rank:
            mixed = cross(z.means, z.adjusted)
            return as_dense(zz) - mixed - mixed.T
        if self.layout.keeps_cells_apart or self.layout.is_sparse:
            mixed = as_sparse(as_sparse(z.means).T) @ as_sparse(z.adjusted)
            return SparsePlusLowRank.of(as_sparse(zz) - mixed - mixed.T)
        return minus_symmetric_product(
            SparsePlusLowRank.of(zz), as_dense(z.means), as_dense(z.adjusted)
        )

    def _without_main(self, products: CrossProducts) -> tuple[Block, Floats]:
        """z′z within the levels of the main effect, as B - UU′: the (m, m) B and the (m, j) U.

        U is empty on the sparse route, and if each level lies in one cell, since the means then
        change only the cells' blocks. Otherwise B = z′z, UU′ = z′F(F′F)⁻¹F′z, and U has at most m
        columns.
        """
        m = self.layout.moments
        if self.layout.is_sparse:
            explained = as_sparse(as_sparse(self.z_means).T) @ as_sparse(products.fz)
            return as_sparse(products.zz) - explained, np.zeros((m, 0))
        if self.layout.keeps_cells_apart:
            return products.zz - self.z_means.T @ products.fz, np.zeros((m, 0))
        if len(products.ff) <= m:
            return products.zz, as_dense(scale_rows(products.ff**-0.5, products.fz)).T
        explained = symmetrised(cross(self.z_means, products.fz))
        return products.zz, gram_root(explained, products.zz.diagonal())


class _MainTerms(NamedTuple):
    """The two factors with which `Absorber.reweighted` removes the main effect from columns a."""

    means: Block  # (levels of F, columns): P_a
    adjusted: Block  # (levels of F, columns): H_a = F′Ωa - F′ΩF·P_a/2

    def correction(self, other: "_MainTerms") -> Floats:
        """P_a′H_b + H_a′P_b, which is a′Ωb - ā′Ωb̄, for the columns b of `other`."""
        return cross_both((self.means, self.adjusted), (other.adjusted, other.means))
