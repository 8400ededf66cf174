"""One-way clusters: the middle of the sandwich, and whether it still leaves σ² identified."""

from collections.abc import Hashable

import numpy as np

from ..arrays import Floats
from ..data.grouping import number_groups
from ..data.table import GroupTable
from ..errors import Note, counted, listing
from ..linalg.structured import Matrix, Structured
from .design import Design
from .partial import Partialled
from .terms import Products

BLOCK_ENTRIES = 1 << 21  # of the clusters' scores that are held at once
_ONE_CLUSTER, _FEW_CLUSTERS = 0.9, 10


def count_clusters(table: GroupTable) -> int | None:
    return len(table.factors[table.spec.cluster[0]].levels) if table.spec.cluster else None


def clustered_filling(partial: Partialled, means: Floats, slopes: Floats, columns: slice) -> Matrix:
    """Σss′ over the clusters' scores s = Σ w ê x̃. The first pass has all that they need."""
    design = partial.design
    rows, level_rows = design.cluster_sums(means, slopes)
    count, is_structured = rows.shape[0], design.is_structured and columns == partial.z
    if is_structured and not design.clusters_lie_in_cells:
        scores = partial.residuals(rows, level_rows, columns).T
        return Structured.diagonal_of(np.zeros(len(scores))).plus_thin(scores, scores)

    # Many small clusters stay sparse. A few large ones would link every level to every other.
    links = np.sum(np.diff(level_rows.indptr).astype(np.float64) ** 2)
    if is_structured or (count * design.size > BLOCK_ENTRIES and links <= 16 * len(means)):
        products = Products(rows.T.tocsr() @ rows, level_rows.T @ rows, level_rows.T @ level_rows)
        return partial.reweighted(products, columns)
    step = max(1, BLOCK_ENTRIES // design.size)
    blocks = (slice(start, start + step) for start in range(0, count, step))
    each = (partial.residuals(rows[block], level_rows[block], columns) for block in blocks)
    return np.asarray(sum(scores.T @ scores for scores in each))


def cluster_doubts(
    partial: Partialled, labels: list[Hashable], rank: int, weighting: str
) -> tuple[str | None, list[Note]]:
    """Why V absorbs the errors b, if it does; and lesser doubts."""
    design = partial.design
    if design.clusters is None:
        return None, []
    name, count, notes = design.table.spec.cluster[0], design.clusters.levels, list[Note]()
    concentration = _concentration(design) * partial.varies
    if 2 * np.sum(concentration > _ONE_CLUSTER) > partial.varies.sum():
        reason = (
            f"the cells nest inside the clusters of {name!r}, so V absorbs the moments' errors "
            "and σ² is not identified. Cluster at a level that splits the cells"
        )
        return reason, notes
    if few := [labels[j] for j in np.flatnonzero(concentration > 1 / _FEW_CLUSTERS)]:
        text = (
            f"In effect under {_FEW_CLUSTERS} clusters lie behind {counted(len(few), 'moment')}: "
            f"{listing(few)}. Their variances are noisy and hold part of their errors, which "
            "biases σ² down."
        )
        notes.append(Note(text, is_doubt=True))
    if count <= rank:
        text = (
            f"There are {count:,} clusters for {rank:,} moments, too few to estimate all of V. "
            "EB leans on what is missing, and its standard error may be much too small."
        )
        notes.append(Note(text, is_doubt=True))
    elif weighting == "efficient" and count < _FEW_CLUSTERS * rank:
        text = (
            f"Efficient weights from {count:,} clusters for {rank:,} moments are noisy, which "
            "makes every standard error too small. Use weighting='2sls'."
        )
        notes.append(Note(text, is_doubt=True))
    return None, notes


def _concentration(design: Design) -> Floats:
    """Σ(a cluster's share of each instrument's sum of squares)²: the share of b² that V takes."""
    assert design.clusters is not None
    table, cells = design.table, design.instruments
    pairs, first = number_groups([cells.codes, design.clusters.codes], len(cells.codes))
    result = np.zeros((cells.levels, cells.values.shape[1]))
    names = table.spec.instruments
    # A dummy for one cluster, once centred, seems to spread over all of them.
    for values in (cells.values, table.means(names, centre=False) if names else cells.values):
        for j, z in enumerate(values.T):
            within = table.within_squares(names[j]) if names else 0.0
            squares = np.bincount(pairs, table.sums.weights * z**2 + within)
            totals = np.bincount(cells.codes[first], squares)
            shares = squares / np.where(totals > 0, totals, 1.0)[cells.codes[first]]
            result[:, j] = np.maximum(result[:, j], np.bincount(cells.codes[first], shares**2))
    return result.ravel()
