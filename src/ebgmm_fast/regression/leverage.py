"""Each row's leverage, exactly and with no n × m array.

A row's regressors r, beside the largest effect, have the means p in its level of that effect. With
N the level's weight, and A the inverse of the cross-products of r - p, its leverage is its weight
times

    1/N + (r - p)′A(r - p) = (1/N + p′Ap) - 2p′Ar + r′Ar.

r has a few entries, so each part is a look-up by level or by pair of levels.
"""

from collections.abc import Iterator
from itertools import combinations, pairwise

import numpy as np

from ..data.spec import CONSTANT, Key
from ..linalg.blocks import Block, product_at, row_products
from ..linalg.implicit import Matrix
from ..linalg.low_rank import SparsePlusLowRank
from ..products.quadratic import Quadratic, Term
from ..support.arrays import Floats
from .block_layout import BlockLayout
from .partialled import Partialled

FITTED_EXACTLY = 1 - 1e-8  # a leverage above this is 1 but for rounding


def leverage(partialled: Partialled, with_instruments: bool = True) -> Quadratic:
    """A row's leverage per unit of its weight, as a function of the row.

    The regressors are the effects and controls and, if `with_instruments`, the instruments. None of
    the effects may be solved by iteration.
    """
    absorber, layout = partialled.absorber, partialled.absorber.layout
    others = (
        absorber.effect_means[0]
        if layout.effect_sets
        else np.zeros((len(absorber.main_weights), 0))
    )
    means = {"e": others, "x": absorber.x_means[:, : layout.controls]}
    if with_instruments:
        means["z"] = absorber.z_means
    inverse = _inverse(partialled, with_instruments)
    with_main = {b: product_at(means[b], [(means[a], inverse[a, b]) for a in means]) for b in means}
    own = 1 / absorber.main_weights + sum(row_products(with_main[b], means[b]) for b in means)
    blocks = _blocks(layout, own, with_main, inverse)
    return Quadratic(blocks, layout.terms.first_column + layout.controls)


def _inverse(partialled: Partialled, with_instruments: bool) -> dict[tuple[str, str], Matrix]:
    """A, in blocks for the other effects e, the controls x and the instruments z.

    Each is taken out of the next, so A is a sum of one inverse for each, carried back to r.
    """
    absorber, m, k = (
        partialled.absorber,
        len(partialled.varies),
        partialled.absorber.layout.controls,
    )
    on_effects = absorber.on_effects[0] if absorber.on_effects else np.zeros((0, m + k))
    parts = {"e": slice(len(on_effects)), "x": slice(len(on_effects), None)}
    controls = np.vstack([-on_effects[:, m : m + k], np.eye(k)])  # x̃, in terms of e and x
    root = controls @ partialled.control_basis
    dense, inverse = root @ root.T, dict[tuple[str, str], Matrix]()
    if absorber.dense_factor:
        dense[parts["e"], parts["e"]] += absorber.dense_factor.inverse()
    if with_instruments:
        removed = controls @ partialled.z_on_controls  # z - z̃, likewise
        removed[parts["e"]] += on_effects[:, :m]
        zz, varies = partialled.zz, partialled.varies
        # Only moments that share a level of the largest effect meet in a row's leverage.
        inverse["z", "z"] = zz.selected_inverse(absorber.layout.is_low_rank, varies)
        with_z = -zz.solve((removed * varies).T).T
        dense -= with_z @ removed.T
        for name, part in parts.items():
            inverse[name, "z"], inverse["z", name] = with_z[part], with_z[part].T
    return inverse | {(a, b): dense[parts[a], parts[b]] for a in parts for b in parts}


def _blocks(
    layout: BlockLayout,
    own: Floats,
    with_main: dict[str, Block],
    inverse: dict[tuple[str, str], Block],
) -> Iterator[tuple[Term, Term, Block]]:
    """The terms of 1/N + p′Ap (`own`), -2p′Ar (p′A is `with_main`) and r′Ar, for `Quadratic`."""
    terms, first = layout.terms, layout.terms.first_column

    def indicators(effect: Key) -> Term:
        return Term(effect, layout.levels[effect], range(1))

    main, *others = map(indicators, terms.effects)
    ends = np.cumsum([0, *layout.effect_levels[1:]]).tolist()
    # Each term beside the largest effect, the block that it is in, and its place there.
    places = [(term, "e", slice(*at)) for term, at in zip(others, pairwise(ends), strict=True)]
    if "z" in with_main:
        for (cells, entries), at in layout.places.items():
            places.append((Term(cells, layout.levels[cells], entries), "z", at))
    places.append((Term(CONSTANT, 1, range(first, first + layout.controls)), "x", slice(None)))

    yield main, Term(CONSTANT, 1, range(1)), own[:, None]
    for term, name, at in places:
        yield main, term, with_main[name][:, at] * -2
        yield term, term, _part(inverse[name, name], at, at)
    for (a, a_name, a_at), (b, b_name, b_at) in combinations(places, 2):
        yield a, b, _part(inverse[a_name, b_name], a_at, b_at) * 2


def _part(block: Block, rows: slice, columns: slice) -> Block:
    return (
        block.part(rows, columns) if isinstance(block, SparsePlusLowRank) else block[rows, columns]
    )
