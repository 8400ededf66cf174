"""Whether the clusters leave σ² identified, and warnings about too few of them."""

from collections.abc import Container, Hashable, Mapping

import numpy as np

from ...linalg.implicit import sparse_module
from ...products.pair_tables import Entries
from ...support.arrays import Mask
from ...support.errors import Note, counted, listing
from .passes import Clusters

_ONE_CLUSTER, FEW_CLUSTERS = 0.9, 10
_LINKED = 0.1  # the share of a moment's sum of squares that ties it to a cluster


def cluster_doubts(
    ways: Mapping[str, Clusters],
    hold_cells: Container[str],
    labels: list[Hashable],
    varies: Mask,
    rank: int,
    weighting: str,
) -> tuple[str | None, list[Note]]:
    """Judge whether the clusters can tell the moments' errors b from sampling noise.

    They cannot if most moments lie almost wholly in one cluster each. The thresholds are this
    package's own.

    `ways` has each way of clustering by its column's name, and `hold_cells` names those in which
    the cells nest. `varies` (m,) marks the moments that are kept, and `rank` counts the independent
    ones. The result is the reason that V holds the errors b (None if it does not), and any warnings
    of few clusters.
    """
    shares = {name: clusters.concentration * varies for name, clusters in ways.items()}
    for name, concentration in shares.items():
        if 2 * np.sum(concentration > _ONE_CLUSTER) > varies.sum():
            cause, remedy = (
                ("the cells nest inside the clusters", "a level that splits the cells")
                if name in hold_cells
                else ("most moments each rest on a single cluster", "a finer level")
            )
            unidentified = "so V absorbs the moments' errors and σ² is not identified"
            advice = f"Cluster at {remedy}, if each moment then has {FEW_CLUSTERS} clusters or more"
            return f"{cause} of {name!r}, {unidentified}. {advice}", []

    count, notes = min(clusters.count for clusters in ways.values()), list[Note]()
    # Rounding must not decide for exactly ten.
    is_few = np.max(list(shares.values()), axis=0) * FEW_CLUSTERS > 1 + 1e-9
    if few := [labels[j] for j in np.flatnonzero(is_few)]:
        text = (
            f"In effect under {FEW_CLUSTERS} clusters lie behind {counted(len(few), 'moment')}: "
            f"{listing(few)}. Their variances are noisy and hold part of their errors, which "
            "biases σ² down and EB toward GMM."
        )
        notes.append(Note(text, is_doubt=True))
    if count <= rank:
        text = (
            f"There are {count:,} clusters for {rank:,} moments, too few to estimate all of V. "
            "EB leans on what is missing, and its standard error may be much too small."
        )
        notes.append(Note(text, is_doubt=True))
    elif weighting == "efficient" and count < FEW_CLUSTERS * rank:
        text = (
            f"Efficient weights from {count:,} clusters for {rank:,} moments are noisy, which "
            "makes every standard error too small. Use weighting='2sls'."
        )
        notes.append(Note(text, is_doubt=True))
    elif len(ways) == 2 and count < FEW_CLUSTERS * rank:
        text = (
            f"One way has only {count:,} clusters for {rank:,} moments, under {FEW_CLUSTERS} for "
            "each. EB's standard error may then be much too small: report BC."
        )
        notes.append(Note(text, is_doubt=True))
    return None, notes


def number_moment_clusters(squares: Entries, per_cell: int, varies: Mask) -> tuple[int, ...]:
    """Number the cluster of each moment from 0, where the cells nest inside the clusters.

    A moment that does not nest merges all the clusters that hold over a tenth of its sum of
    squares.

    `squares` (clusters, C) has each cluster's Σ wz² by cell, from `squares_by_cluster`, and a cell
    has `per_cell` moments. Only the moments that `varies` (m,) marks get a number.
    """
    from scipy.sparse.csgraph import connected_components

    (count, cells), m = squares.shape, len(varies)
    moments, clusters = [], []
    for k, layer in enumerate(squares.layers):
        totals = np.bincount(squares.columns, layer, cells)
        moment = squares.columns * per_cell + k % per_cell
        is_linked = (layer > _LINKED * totals[squares.columns]) & varies[moment]
        moments.append(moment[is_linked])
        clusters.append(m + squares.rows[is_linked])
    ends = np.concatenate(moments), np.concatenate(clusters)
    edges = np.ones(sum(map(len, moments)))
    graph = sparse_module().coo_array((edges, ends), shape=(m + count,) * 2)
    _, components = connected_components(graph, directed=False)  # the moments' come first
    _, numbers = np.unique(components[:m][varies], return_inverse=True)
    return tuple(numbers.tolist())
