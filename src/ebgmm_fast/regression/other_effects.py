"""Solve for the effects other than the largest, within the levels of the largest.

With Ē their indicators minus the means by those levels, the coefficients of a column a solve Ē′ĒΓ =
Ē′a. Small effects are solved by a pivoted Cholesky factorisation, which finds their rank. Any that
are too large for that are solved by iteration, with the small ones partialled out.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ..linalg.blocks import Block, cross
from ..linalg.dense import COLLINEAR, PivotedCholesky
from ..linalg.implicit import as_dense
from ..linalg.low_rank import scale_rows
from ..products.cross_products import CrossProducts
from ..support.arrays import Floats
from ..support.threads import run_together
from .block_layout import BlockLayout
from .large_effects import LargeEffects, solve_by_iteration

Job: TypeAlias = Callable[[], Floats]


class EffectsSolution(NamedTuple):
    """The regression of the columns [z, x] on the effects other than the largest."""

    coefficients: list[Floats]  # (levels of the set, m + d): Γ, for each set of effects
    root: Floats  # (m + d, j): U, where these effects explain UU′ of the columns' cross-products
    rank: int  # what they add to the largest effect's rank
    factor: PivotedCholesky | None = None  # of Ē′Ē, if no effect is solved by iteration


def solve_for_others(
    products: CrossProducts,
    means: tuple[Block, Floats],
    squares: Floats,
    layout: BlockLayout,
    threads: int,
) -> EffectsSolution:
    """Regress the columns [z, x] on the effects other than the largest.

    `means` has (F′F)⁻¹F′z and (F′F)⁻¹F′x, with F the largest effect's indicators.
    `squares` (m + d,) are the columns' sums of squares.
    """
    if not (effect_sets := products.effect_sets):
        return EffectsSolution([], np.zeros((len(squares), 0)), 0)

    def targets_of(k: int) -> Floats:
        with_z, with_x = (cross(effect_sets[k].fe, block) for block in means)
        return np.hstack([effect_sets[k].ez - with_z, effect_sets[k].ex - with_x])

    def dense_gram() -> Floats:
        scaled = scale_rows(products.ff**-0.5, effect_sets[-1].fe)
        return as_dense(effect_sets[-1].ee) - cross(scaled, scaled)

    def between_sets() -> Floats:
        small_means = scale_rows(1 / products.ff, effect_sets[1].fe)
        return as_dense(products.between_sets) - cross(effect_sets[0].fe, small_means)

    def iterate(targets: Floats, explained: Floats) -> EffectsSolution:
        levels = [layout.levels[effect] for effect in layout.effect_sets[0]]
        equations = LargeEffects(effect_sets[0], products.ff, explained, levels)
        coefficients, root = solve_by_iteration(equations, targets, squares, threads)
        return EffectsSolution([coefficients], root, equations.rank(products.between_sets))

    if layout.is_iterated and len(effect_sets) == 1:
        return iterate(targets_of(0), np.zeros((len(effect_sets[0].ez), 0)))
    jobs: list[Job] = [between_sets, partial(targets_of, 0)] if layout.is_iterated else []
    jobs += [dense_gram, partial(targets_of, -1)]
    *of_large, gram, targets = run_together(jobs, threads)
    factor = PivotedCholesky(gram, effect_sets[-1].ee.diagonal(), COLLINEAR)
    root = factor.whiten(targets).T
    if not layout.is_iterated:
        return EffectsSolution([factor.solve(targets)], root, len(factor.kept), factor)

    between, large_targets = of_large
    explained = np.ascontiguousarray(factor.whiten(between.T).T)
    large_targets -= explained @ root.T
    large = iterate(large_targets, explained)
    on_dense = factor.solve(targets - between.T @ large.coefficients[0])
    return EffectsSolution(
        [*large.coefficients, on_dense],
        np.hstack([root, large.root]),
        large.rank + len(factor.kept),
    )
