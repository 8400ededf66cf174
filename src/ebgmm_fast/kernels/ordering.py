"""The symbolic half of a sparse factorisation: the order of elimination, and the factor's pattern.

A symmetric matrix is read as a graph, with a node for each column and an edge for each entry.
Eliminating a node links all its neighbours to each other, and those new edges are the fill.
"""

import numpy as np

from ..support.arrays import Codes, Ints
from .compiling import inlined, kernel


@kernel
def minimum_degree(starts: Ints, neighbours: Codes, most_work: float) -> Codes:
    """Order a graph's nodes by approximate minimum degree, which keeps the fill small.

    The method is that of Amestoy, Davis and Duff (1996). An eliminated node stays as a clique, the
    list of its neighbours, so the fill is never written out. Nodes with the same neighbours merge,
    and count by their weight. Hubs, which would be visited at nearly every step, go last.

    Parameters
    ----------
    starts, neighbours : int64 and int32 arrays
        The compressed rows of a symmetric pattern, with no entry twice. The diagonal is ignored.
    most_work : float
        Give up once the squares of the factor's column lengths add up to more than this.

    Returns
    -------
    (n,) int32 array
        The nodes in their order of elimination. It is empty if the search gave up.
    """
    n = len(starts) - 1
    for node in neighbours:
        if np.uint32(node) >= n:
            raise IndexError("a code is out of bounds")
    # A node's links are its cliques, then the nodes beside it that share none of those.
    links, order = neighbours.copy(), np.empty(n, np.int32)
    state = np.zeros((15, n + 1), np.int64)
    link_count, clique_count, weight, degree = state[0], state[1], state[2], state[3]
    # A clique has its pivot's number, and its members lie in `pool`. A size of 0 marks it as gone.
    clique_start, clique_stop, clique_size, outside = state[4], state[5], state[6], state[7]
    seen, merged_next, merged_last, checksum = state[8], state[9], state[10], state[11]
    same_checksum, first_with_checksum, compared = state[12], state[13], state[14]
    by_degree = np.empty((3, n + 1), np.int64)
    pool, top, left = np.empty(len(neighbours) + n, np.int32), 0, n
    by_degree[:] = -1
    for node in range(n):
        link_count[node] = degree[node] = starts[node + 1] - starts[node]
        merged_next[node], merged_last[node], first_with_checksum[node] = -1, node, -1
        if degree[node] > max(100.0, 10 * np.sqrt(n)):
            left -= 1
            order[left] = node
        else:
            weight[node] = 1
            _file(by_degree, node, degree[node])
    hubs, done, least, step, comparison = n - left, 0, 0, 0, 0
    work = hubs**3 / 3
    while done < left and work <= most_work:
        while by_degree[0, least] < 0:
            least += 1
        pivot, step = by_degree[0, least], step + 1
        _unfile(by_degree, pivot, least)
        count, weight[pivot] = weight[pivot], 0
        if top + n > len(pool):
            pool = np.concatenate((pool, pool))

        # The pivot's clique is all its neighbours, and takes the place of the cliques it was in.
        first, size = top, 0
        for k in range(link_count[pivot]):
            link = links[starts[pivot] + k]
            source, low, high = links, starts[pivot] + k, starts[pivot] + k + 1
            if k < clique_count[pivot]:
                source, low = pool, clique_start[link]
                high, clique_size[link] = clique_stop[link] if clique_size[link] else low, 0
            for at in range(low, high):
                node = source[at]
                if weight[node] and seen[node] != step:
                    seen[node], pool[top] = step, node
                    top, size = top + 1, size + weight[node]
                    _unfile(by_degree, node, degree[node])

        # Count how much of each clique beside the new one lies outside it.
        for at in range(first, top):
            node = pool[at]
            for k in range(starts[node], starts[node] + clique_count[node]):
                if seen[links[k]] != step:
                    seen[links[k]], outside[links[k]] = step, clique_size[links[k]]
                outside[links[k]] -= weight[node]

        # Drop the links that the new clique implies. Those left bound a node's degree beyond it.
        for at in range(first, top):
            node, beyond, total, cliques = pool[at], 0, 0, 0
            start = end = starts[node]
            for k in range(link_count[node]):
                link = links[start + k]
                if k < clique_count[node]:
                    reach = max(outside[link], 0)
                    clique_size[link] *= reach > 0
                    cliques += reach > 0
                else:
                    reach = weight[link] * (seen[link] != step)
                if reach:
                    links[end] = link
                    end, beyond, total = end + 1, beyond + reach, total + link
            if not beyond:  # it adds no fill, so it goes with the pivot
                count, size, weight[node] = count + weight[node], size - weight[node], 0
                _merge(merged_next, merged_last, pivot, node)
                continue
            if end == starts[node + 1]:
                raise ValueError("the pattern is not symmetric")
            links[end] = links[start + cliques]
            links[start + cliques] = pivot
            link_count[node], clique_count[node] = end - start + 1, cliques + 1
            degree[node], checksum[node] = min(degree[node], beyond), total % n
            same_checksum[node] = first_with_checksum[checksum[node]]
            first_with_checksum[checksum[node]] = node

        # Merge the nodes that now have the same links.
        for at in range(first, top):
            node = first_with_checksum[checksum[pool[at]]]
            first_with_checksum[checksum[pool[at]]] = -1
            while node >= 0 and same_checksum[node] >= 0:
                other, comparison = same_checksum[node], comparison + 1
                for k in range(starts[node], starts[node] + link_count[node]):
                    compared[links[k]] = comparison
                while other >= 0 and weight[node]:
                    is_same = weight[other] > 0 and link_count[other] == link_count[node]
                    for k in range(starts[other], starts[other] + link_count[other] * is_same):
                        is_same &= compared[links[k]] == comparison
                    if is_same:
                        weight[node], weight[other] = weight[node] + weight[other], 0
                        _merge(merged_next, merged_last, node, other)
                    other = same_checksum[other]
                node = same_checksum[node]

        node = pivot
        while node >= 0:
            order[done], node, done = node, merged_next[node], done + 1
        stop, top = top, first
        for at in range(first, stop):
            node = pool[at]
            if weight[node]:
                degree[node] = min(degree[node] + size, left - done) - weight[node]
                _file(by_degree, node, degree[node])
                pool[top], top, least = node, top + 1, min(least, degree[node])
        clique_start[pivot], clique_stop[pivot], clique_size[pivot] = first, top, size
        work += (float(size + count) ** 3 - float(size) ** 3) / 3
    return order if work <= most_work else order[:0]


@inlined
def _file(by_degree: Ints, node: int, degree: int) -> None:
    """Put a node in its degree's list. The rows hold the heads, the next and the previous."""
    head = by_degree[0, degree]
    by_degree[0, degree], by_degree[1, node], by_degree[2, node] = node, head, -1
    if head >= 0:
        by_degree[2, head] = node


@inlined
def _unfile(by_degree: Ints, node: int, degree: int) -> None:
    after, before = by_degree[1, node], by_degree[2, node]
    if after >= 0:
        by_degree[2, after] = before
    if before >= 0:
        by_degree[1, before] = after
    else:
        by_degree[0, degree] = after


@inlined
def _merge(merged_next: Ints, merged_last: Ints, node: int, other: int) -> None:
    """Append to a node's list of merged nodes that of another."""
    merged_next[merged_last[node]] = other
    merged_last[node] = merged_last[other]


@kernel
def elimination_tree(starts: Ints, neighbours: Codes, order: Codes) -> tuple[Codes, Ints]:
    """Count the entries of each column of the factor, and regroup the order by subtrees.

    A column's parent in the elimination tree is the row of its first entry below the diagonal. Any
    order that keeps children before parents gives the same fill. One that keeps each subtree
    together also keeps the factorisation's work in cache.

    Parameters
    ----------
    starts, neighbours : arrays
        The symmetric pattern, as for `minimum_degree`.
    order : (n,) int32 array
        The nodes in an order of elimination.

    Returns
    -------
    places : (n,) int32 array
        Each node's place in the regrouped order.
    counts : (n,) int64 array
        The entries of each column of the factor in that order, with the diagonal.
    """
    n = len(order)
    state = np.zeros((5, n + 1), np.int64)
    parent, reached, count, size, free = state[0], state[1], state[2], state[3], state[4]
    parent[:], reached[:] = n, -1  # node n stands above all roots
    for row in order:  # a row's entries lie on the tree's paths from its earlier neighbours to it
        reached[row] = row
        for k in range(starts[row], starts[row + 1]):
            node = np.int64(neighbours[k])
            while reached[node] >= 0 and reached[node] != row:
                reached[node], count[node] = row, count[node] + 1
                if parent[node] == n:
                    parent[node] = row
                node = parent[node]
    for node in order:
        size[node] += 1
        size[parent[node]] += size[node]
    places, counts, free[n] = np.empty(n, np.int32), np.empty(n, np.int64), n
    for k in range(n - 1, -1, -1):
        node = order[k]
        places[node] = free[node] = free[parent[node]] - 1
        free[parent[node]] -= size[node]
        counts[places[node]] = count[node] + 1
    return places, counts


@kernel
def factor_rows(starts: Ints, neighbours: Codes, places: Codes, column_starts: Ints) -> Codes:
    """List the rows of each column of the factor, in ascending order from the diagonal.

    Parameters
    ----------
    starts, neighbours : arrays
        The symmetric pattern, as for `minimum_degree`.
    places, column_starts : (n,) int32 and (n + 1,) int64 arrays
        The places, and the running sum of the counts, that `elimination_tree` gave.

    Returns
    -------
    (entries of the factor,) int32 array
    """
    rows, ends, order = np.empty(column_starts[-1], np.int32), column_starts.copy(), places.copy()
    for node in range(len(places)):
        order[places[node]] = node
    for row in range(len(places)):
        rows[ends[row]], ends[row] = row, ends[row] + 1
        for k in range(starts[order[row]], starts[order[row] + 1]):
            column = places[neighbours[k]]
            while column < row and rows[ends[column] - 1] != row:
                rows[ends[column]], ends[column] = row, ends[column] + 1
                column = rows[column_starts[column] + 1]  # its parent
    return rows


@kernel
def find_entries(starts: Ints, rows: Codes, first: Codes, second: Codes) -> Ints:
    """Find where some entries of a symmetric matrix lie in its factor's lower triangle.

    Parameters
    ----------
    starts, rows : arrays
        The factor's compressed columns.
    first, second : (entries,) int32 arrays
        Each entry's row and column, in the order of elimination.

    Returns
    -------
    (entries,) int64 array
        Its place in `rows`, or -1 if the factor has no such entry.
    """
    found = np.empty(len(first), np.int64)
    for k in range(len(first)):
        row, column = max(first[k], second[k]), min(first[k], second[k])
        if column < 0 or row >= len(starts) - 1:
            raise IndexError("a code is out of bounds")
        low, length = starts[column], starts[column + 1] - starts[column]
        while length > 1:
            half = length // 2
            low, length = low + half * (rows[low + half] <= row), length - half
        found[k] = low if rows[low] == row else -1
    return found
