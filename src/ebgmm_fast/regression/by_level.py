"""The residuals' cross-products under other weights Ω, for few columns and well-filled levels.

In the notation of `absorber`, take the other effects out first: u = [z, x] - EΓ. With
A = (F′F)⁻¹F′u the residuals are u - FA, and their cross-products are

    u′Ωu - A′H - H′A,    H = F′Ωu - F′ΩF·A/2.

A and H are dense, so they are formed for a few levels of F at a time. That only reads Γ at random,
where `Absorber.reweighted` would otherwise write at random to arrays as large, several times over.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..kernels.lanes import aligned_copy, aligned_zeros
from ..kernels.sparse import add_product
from ..linalg.blocks import compressed
from ..linalg.implicit import as_dense
from ..products.cross_products import CrossProducts
from ..support.arrays import Floats
from ..support.threads import ordered_map

_COLUMNS_PER_ENTRY = 4  # of a level's row, beyond which A′H costs more than sparse products do
_AT_ONCE = 1 << 17  # entries of A


def has_full_levels(products: CrossProducts) -> bool:
    """Whether `reweighted_by_level` applies to these sums under Ω, and is the faster way."""
    levels, width = products.fz.shape[0], sum(products.zx.shape)
    entries = products.fz.size + products.fx.size + sum(s.fe.size for s in products.effect_sets)
    is_full = levels * width <= _COLUMNS_PER_ENTRY * entries
    return is_full and products.ff.ndim == 1 and bool(products.effect_sets)


def reweighted_by_level(
    fitted: CrossProducts, products: CrossProducts, on_effects: Sequence[Floats], threads: int
) -> Floats:
    """The (m + j, m + j) cross-products of [z̃, x̃] under Ω, for the first j columns of x.

    `fitted` has the sums under the fit's weights, and `products` those under Ω. `on_effects` has Γ
    of those columns for each set of effects.
    """
    width, negated = on_effects[0].shape[1], list(map(aligned_copy, on_effects))
    for each in negated:
        each *= -1
    sums, other_sums = (_sums_of_u(each, negated, width) for each in (fitted, products))

    def through_main(levels: slice) -> Floats:
        means, adjusted = sums(levels), other_sums(levels)
        means *= 1 / fitted.ff[levels, None]
        adjusted -= means * (products.ff[levels, None] / 2)
        return (means.T @ adjusted)[:width, :width]

    step = max(_AT_ONCE // width, width)
    tasks = (slice(start, start + step) for start in range(0, len(fitted.ff), step))
    half = sum(ordered_map(through_main, tasks, threads), np.zeros((width, width)))
    for own, on_set in zip(products.effect_sets, on_effects, strict=True):
        half += on_set.T @ (np.hstack([own.ez, own.ex]) - own.ee @ on_set / 2)
    if products.between_sets is not None:
        half -= (products.between_sets.T @ on_effects[0]).T @ on_effects[1]
    raw = np.block([[as_dense(products.zz), products.zx], [products.zx.T, products.xx]])
    return raw - (half + half.T)


def _sums_of_u(
    products: CrossProducts, negated: Sequence[Floats], width: int
) -> Callable[[slice], Floats]:
    """A function that gives some rows of F′u, padded, from the sums and each set's -Γ."""
    m, blocks = products.fz.shape[1], [each.fe for each in products.effect_sets]
    rows = [block if isinstance(block, np.ndarray) else compressed(block) for block in blocks]

    def sums(levels: slice) -> Floats:
        out = aligned_zeros(len(products.ff[levels]), width)
        out[:, :m] = as_dense(products.fz[levels])
        out[:, m:width] = products.fx[levels, : width - m]
        for block, on_set in zip(rows, negated, strict=True):
            if isinstance(block, np.ndarray):
                out += block[levels] @ on_set
            else:
                add_product(out, block, levels.start, on_set)
        return out

    return sums
