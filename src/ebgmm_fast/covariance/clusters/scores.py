"""From whole clusters' sums to their part of the meat, Σ ss′.

A cluster's score is s = Σ wêz̃. As z̃ is linear in a row's instruments, controls and indicators, s
is the same linear function of the cluster's sums of wê times each of those.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ...kernels.lanes import aligned_copy, aligned_zeros, padded
from ...kernels.products import BLOCK, add_gram
from ...kernels.sparse import add_product
from ...linalg.blocks import as_sparse, compressed, cross, joined
from ...linalg.dense import from_lower_triangle
from ...linalg.implicit import Matrix, Sparse, sparse_module
from ...linalg.low_rank import SparsePlusLowRank
from ...linalg.sparse_factor import least_work
from ...linalg.sparse_gram import most_work
from ...linalg.unformed import Unformed
from ...products.cross_products import CrossProducts, SetProducts
from ...regression.refinement import Regression
from ...regression.residuals import meat_pairs
from ...support.arrays import Floats, Ints
from ...support.threads import ordered_map
from .tabulator import ClusterSums

MOST_LOOKED_UP = 200  # moments
BLOCK_ENTRIES = 1 << 21  # of the scores that are held at once
_FEW = 64  # clusters, whose scores are cheaper to keep than any sparse meat
_CLUSTERS_PER_TASK, _AT_ONCE = 1 << 15, 8 * BLOCK


@dataclass(frozen=True)
class LookedUpScores:
    """Scores for a model with few moments, from a table of the coefficients that give z̃.

    A score is a weighted sum of a few of the table's rows. That needs nothing else of the fit, so a
    pass can finish with a cluster as soon as it is whole. The table holds the coefficients of Z̃ on
    z (the identity), on the controls and on each effect.
    """

    moments: int  # m
    coefficients: list[Floats]  # each has m columns, padded for the kernels

    @classmethod
    def if_affordable(cls, regression: Regression) -> "LookedUpScores | None":
        """The table of a regression; None if V is in low-rank form or the table is too large."""
        layout, m = regression.layout, regression.layout.moments
        # The coefficients may take as much memory as keeping every cluster's sums would.
        room = min(max(1 << 24, 24 * regression.first_pass.summary.nobs), 1 << 28)
        is_few = m <= max(MOST_LOOKED_UP, len(layout.terms.instruments))  # no more than a row has
        if layout.is_low_rank or not is_few or m * sum(layout.effect_levels) > room:
            return None
        on_controls, on_effects = regression.partial.instrument_coefficients()
        return cls(m, list(map(aligned_copy, [np.eye(m), on_controls, *on_effects.values()])))

    def meats(self, sums: Sequence[ClusterSums], threads: int = 1) -> Sequence[Matrix]:
        """Σ ss′ over some whole clusters.

        `sums` has an entry for each residual. The result has an (m, m) array for each residual, and
        then for each of their `meat_pairs`.
        """
        blocks = [
            [None if isinstance(each.z, np.ndarray) else compressed(each.z)]
            + [compressed(block) for block in (each.controls, *each.effects)]
            for each in sums
        ]
        count, m, pairs = len(sums[0].controls), self.moments, meat_pairs(len(sums))

        def grams_from(first: int) -> Floats:
            grams = [aligned_zeros(padded(m), m) for _ in range(len(sums) + len(pairs))]
            rooms, ones = [aligned_zeros(_AT_ONCE, m) for _ in grams], np.ones(_AT_ONCE)
            last = min(first + _CLUSTERS_PER_TASK, count)
            for start in range(first, last, _AT_ONCE):
                scores = [room[: last - start] for room in rooms]
                for own, each, own_blocks in zip(scores, sums, blocks, strict=False):
                    own[:] = 0.0
                    for block, coefficients in zip(own_blocks, self.coefficients, strict=True):
                        if block is None:  # copying is faster than a product with the identity
                            own[:, :m] = each.z[start : start + len(own)]
                        else:
                            add_product(own, block, start, coefficients)
                for both, (a, b) in zip(scores[len(sums) :], pairs, strict=True):
                    np.add(scores[a], scores[b], out=both)
                for gram, own in zip(grams, scores, strict=True):
                    add_gram(gram, own.reshape(-1), ones[: len(own)], m)
            return np.array(grams)[:, :m, :m]

        parts = ordered_map(grams_from, range(0, count, _CLUSTERS_PER_TASK), threads)
        return list(map(from_lower_triangle, sum(parts, np.zeros(()))))


def meats_of_many_moments(
    regression: Regression, shares: int, sums: Sequence[ClusterSums]
) -> Sequence[Matrix]:
    """Σ ss′ over some whole clusters, without the table of `LookedUpScores`.

    These clusters are one of `shares` parts of about equal size. `sums` and the result are laid out
    as in `LookedUpScores.meats`.
    """
    pairs = (sums[a].plus(sums[b]) for a, b in meat_pairs(len(sums)))
    layout, count = regression.layout, len(sums[0].controls) * shares
    are_few = count <= _FEW and layout.stays_thin(count)
    is_sparse = layout.is_sparse and not are_few and _link_few_cells(regression, sums[0])
    return [_meat(regression, each, shares, is_sparse) for each in chain(sums, pairs)]


def _link_few_cells(regression: Regression, sums: ClusterSums) -> bool:
    """Whether Σ ss′ is sparse enough to form, judging by a few of its rows."""
    blocks = sums.z, sums.effects[0], regression.partial.absorber.z_means
    # Copies, since `abs` sorts in place the columns that a block shares with its table.
    (z, f, means), m = (abs(as_sparse(each).copy()) for each in blocks), regression.layout.moments

    def rows_of(moments: Ints) -> Sparse:
        scores = (z[:, moments] + f @ means[:, moments]).T
        return scores @ z + (scores @ f) @ means

    return least_work(rows_of, m) <= most_work(m)


def _meat(regression: Regression, sums: ClusterSums, shares: int, is_sparse: bool) -> Matrix:
    """One residual's (m, m) Σ ss′, in low-rank form if clusters are few or link few cells."""
    layout, partialled, count = regression.layout, regression.partial, len(sums.controls)
    z, x, f = as_sparse(sums.z), sums.controls, as_sparse(sums.effects[0])
    by_effect = dict(zip(layout.terms.effects, sums.effects, strict=True))
    effect_sets = [
        as_sparse(joined([[by_effect[effect] for effect in each]])) for each in layout.effect_sets
    ]
    is_low_rank = is_sparse or (layout.is_low_rank and sums.lie_in_cells and not layout.is_sparse)
    if layout.is_low_rank and not is_low_rank and layout.stays_thin(count * shares):
        scores = partialled.instrument_residuals(z, x, f, effect_sets).T
        return SparsePlusLowRank.diagonal_of(np.zeros(len(scores))).plus_thin(scores, scores)
    if layout.is_sparse and not is_low_rank and not layout.fits_dense:
        rows = sparse_module().hstack([z, f, as_sparse(x), *effect_sets], "csr")
        return Unformed(rows, partialled.instrument_map())
    layout.require_memory(is_low_rank)

    # Many small clusters stay sparse. A few large ones would link every level to every other.
    width = layout.moments + sum(layout.effect_levels[1:])
    lengths = sum((np.diff(each.indptr) for each in (f, *effect_sets)), np.zeros(count))
    if is_low_rank or (count * width > BLOCK_ENTRIES and lengths @ lengths <= 32 * lengths.sum()):
        return partialled.reweighted(_products_of(z, x, f, effect_sets), is_low_rank)
    step = max(1, BLOCK_ENTRIES // width)
    meat = np.zeros((layout.moments, layout.moments))
    for at in (slice(start, start + step) for start in range(0, count, step)):
        scores = partialled.instrument_residuals(
            z[at], x[at], f[at], [each[at] for each in effect_sets]
        )
        meat += scores.T @ scores
    return meat


def _products_of(z: Sparse, x: Floats, f: Sparse, effect_sets: list[Sparse]) -> CrossProducts:
    """The cross-products of the clusters' sums, as if each were a row."""

    def product(left: Sparse, right: Sparse) -> Sparse:
        return as_sparse(left.T @ right)

    of_sets = [SetProducts(product(f, e), cross(e, z), e.T @ x, product(e, e)) for e in effect_sets]
    between = product(*effect_sets) if len(effect_sets) == 2 else None
    return CrossProducts(
        product(z, z), z.T @ x, x.T @ x, product(f, f), product(f, z), f.T @ x, of_sets, between
    )
