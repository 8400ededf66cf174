"""The numeric half of a sparse factorisation A = LDL′: its values, solves, and selected inversion.

A pattern is the compressed columns of L, each starting at the diagonal. Every node of it may stand
for w unknowns. A is then a w × w grid of matrices with that pattern, and its values have the shape
(w, w, entries): `values[a, b, k]` joins unknown a of entry k's column to unknown b of its row.

Neighbouring columns that have the same rows form a supernode. Its work is done in a small dense
matrix over those rows, the front. There is no pivoting, so the order must be a stable one for A,
as any is for a definite matrix.
"""

from typing import TypeAlias

import numpy as np

from ..support.arrays import Array, Codes, Floats, Ints
from .compiling import inlined, kernel
from .lanes import LANES, load, plus_product, plus_scaled, scaled, store, sum_of_lanes, zero_lanes

# Where each column starts, each entry's row, and the first column of each supernode. The first and
# the last of these end with a total.
Pattern: TypeAlias = tuple[Ints, Codes, Ints]

_STEP = np.uint64(LANES)


@kernel
def factorise(pattern: Pattern, values: Floats, probes: Floats, front: Floats) -> Floats:
    """Overwrite the lower triangle of a symmetric A with L, less its unit diagonal, and return D.

    Pivot j is v′Av for v = L′⁻¹e_j. Where it is zero, v is a null vector of a semidefinite A, and
    the unknown is left out: its column of L is zero.

    Parameters
    ----------
    pattern : Pattern
        That of L.
    values : (w, w, entries) array
        Changed in place.
    probes : (n·w, LANES) array, or one with no rows
        Columns X, which are overwritten. A pivot counts as zero if it is at most ‖X′v‖², so that
        random X can stand for the rounding error in A. With no rows, only an exact zero does.
    front : (f, f) array
        Room to work in, where f is w times the longest column, padded.

    Returns
    -------
    (n·w,) array
        The pivots, with 0 for those that count as zero.
    """
    (starts, rows, supernodes), w = pattern, len(values)
    pivots, inverses = np.empty((len(starts) - 1) * w), np.empty(len(front))
    multipliers, places = np.empty(len(front)), np.empty(len(front), np.uint64)
    for k in range(len(supernodes) - 1):
        first, own = supernodes[k], (supernodes[k + 1] - supernodes[k]) * w
        start, count = starts[first], starts[first + 1] - starts[first]
        stride = _padded(count * w)
        for node in range(count):
            length = _find(starts, rows, start + node, start + count, places)
            for a in range(w):
                i = node * w + a
                at = np.uint64(i) * stride
                for lane in range(np.uint64(i - i % LANES), stride, _STEP):
                    store(front, at + lane, zero_lanes())
                for j in range(min(i, own)):
                    multipliers[j] = -front.flat[np.uint64(j) * stride + np.uint64(i)] * inverses[j]
                _add_rows(front, stride, i, multipliers, 0, min(i, own), i)
                at += np.uint64(node * w)
                for b in range(w):
                    for t in range(length):
                        here = at + t * np.uint64(w) + np.uint64(b)
                        total = values[a, b, places[t]] + front.flat[here]
                        values[a, b, places[t]] = front.flat[here] = total
                if i >= own:
                    continue
                pivot, unknown = front.flat[at + np.uint64(a)], first * w + i
                probe = load(probes, unknown * LANES) if len(probes) else zero_lanes()
                is_zero = abs(pivot) <= sum_of_lanes(plus_product(zero_lanes(), probe, probe))
                pivots[unknown], inverses[i] = (0.0, 0.0) if is_zero else (pivot, 1 / pivot)
                for b in range(w):
                    for t in range(length):
                        values[a, b, places[t]] *= inverses[i]
                    if b <= a:
                        values[a, b, places[0]] = 0.0
                    for t in range(length if len(probes) else np.uint64(0)):
                        to = (rows[places[t]] * w + b) * LANES
                        moved = plus_scaled(load(probes, to), -values[a, b, places[t]], probe)
                        store(probes, to, moved)
    return pivots


@kernel
def invert_selected(pattern: Pattern, values: Floats, inverses: Floats, front: Floats) -> None:
    """Overwrite L with the entries of Z = A⁻¹ that lie on its pattern.

    This is the recurrence of Takahashi, Fagan and Chen (1973). With ℓ the entries of column j of L
    below the diagonal, and r their rows, Z[r, j] = -Z[r, r]ℓ and Z[j, j] = 1/D[j] - ℓ′Z[r, j].
    Z[r, r] is on the pattern, and known if the columns are taken from the last to the first.

    Parameters
    ----------
    pattern : Pattern
        That of L.
    values : (w, w, entries) array
        What `factorise` left. Changed in place.
    inverses : (n·w,) array
        1/D, with 0 for an unknown that is left out.
    front : array
        As for `factorise`.
    """
    (starts, rows, supernodes), w = pattern, len(values)
    multipliers, places = np.empty(len(front)), np.empty(len(front), np.uint64)
    for k in range(len(supernodes) - 2, -1, -1):
        first, own = supernodes[k], (supernodes[k + 1] - supernodes[k]) * w
        start, count = starts[first], starts[first + 1] - starts[first]
        stride = _padded(count * w)
        for node in range(count - 1, -1, -1):
            length = _find(starts, rows, start + node, start + count, places)
            for a in range(w - 1, -1, -1):
                i, low = node * w + a, np.uint64(node * w)
                at = np.uint64(i) * stride
                for lane in range(np.uint64(0), stride, _STEP):
                    store(front, at + lane, zero_lanes())
                if i < own:
                    for b in range(w):
                        for t in range(length):
                            j = low + t * np.uint64(w) + np.uint64(b)
                            multipliers[j] = -values[a, b, places[t]]
                    _add_rows(front, stride, i, multipliers, i + 1, count * w, i)
                    diagonal = inverses[first * w + i]
                    for later in range(np.uint64(i + 1), np.uint64(count * w)):
                        diagonal += multipliers[later] * front.flat[at + np.uint64(later)]
                    front.flat[at + np.uint64(i)] = diagonal
                for b in range(w):
                    for t in range(np.uint64(b < a), length):
                        j = low + t * np.uint64(w) + np.uint64(b)
                        if i < own:
                            values[a, b, places[t]] = front.flat[at + j]
                        entry = values[a, b, places[t]]
                        front.flat[at + j] = front.flat[j * stride + np.uint64(i)] = entry
                    if b > a:
                        values[b, a, places[0]] = values[a, b, places[0]]


@kernel
def solve(
    pattern: Pattern,
    values: Floats,
    factors: Floats,
    order: Codes,
    steps: tuple[bool, bool],
    x: Floats,
    panel: Floats,
    out: Floats,
) -> None:
    """Compute L′⁻¹·diag(factors)·L⁻¹X, for `LANES` columns of X in each sweep over L.

    Parameters
    ----------
    pattern : Pattern
        That of L.
    values : (w, w, entries) array
        What `factorise` left.
    factors : (n·w,) array
        For a solve, the inverses of the pivots.
    order : (n,) int32 array
        The row of X that goes with each node.
    steps : pair of bool
        Whether to apply L⁻¹, and whether L′⁻¹.
    x : (n, k) array
        The right-hand sides of each node's last unknown. Those of its others are zero.
    panel : (n·w, LANES) array
        Room to work in.
    out : (n, k) array
        Receives the solutions, again for each node's last unknown.
    """
    (starts, rows, _), w = pattern, len(values)
    if len(x) != len(order):
        raise IndexError("a code is out of bounds")
    for first in range(0, x.shape[1], LANES):
        count = min(LANES, x.shape[1] - first)
        for node in range(len(order)):
            for a in range(w):
                store(panel, (node * w + a) * LANES, zero_lanes())
            for j in range(count):
                panel[node * w + w - 1, j] = x[order[node], first + j]
        for node in range(len(order)):
            for a in range(w):
                solved = load(panel, (node * w + a) * LANES)
                for b in range(w * steps[0]):
                    for k in range(np.uint64(starts[node] + (b <= a)), np.uint64(starts[node + 1])):
                        at = (rows[k] * w + b) * LANES
                        store(panel, at, plus_scaled(load(panel, at), -values[a, b, k], solved))
        for node in range(len(order) - 1, -1, -1):
            for a in range(w - 1, -1, -1):
                total = scaled(factors[node * w + a], load(panel, (node * w + a) * LANES))
                for b in range(w * steps[1]):
                    # The nearest rows come last, since they were solved the latest.
                    for k in range(starts[node + 1] - 1, starts[node] - (b > a), -1):
                        below = load(panel, (rows[np.uint64(k)] * w + b) * LANES)
                        total = plus_scaled(total, -values[a, b, np.uint64(k)], below)
                store(panel, (node * w + a) * LANES, total)
            for j in range(count):
                out[order[node], first + j] = panel[node * w + w - 1, j]


@inlined
def _padded(size: int) -> np.uint64:
    return np.uint64(size + -size % LANES)


@inlined
def _find(starts: Ints, rows: Codes, low: int, high: int, places: Array) -> np.uint64:
    """Find rows[low:high] in the column of the first of them, which has them all, and count."""
    place = np.uint64(starts[rows[low]])
    for t in range(np.uint64(high - low)):
        while rows[place] != rows[np.uint64(low) + t]:
            place += np.uint64(1)
        places[t] = place
        place += np.uint64(1)
    return np.uint64(high - low)


@inlined
def _add_rows(
    front: Floats, stride: np.uint64, to: int, factors: Floats, low: int, high: int, column: int
) -> None:
    """Add a combination of the front's rows `low` to `high` to its row `to`, from `column` on."""
    for lane in range(np.uint64(column - column % LANES), stride, _STEP):
        total = load(front, np.uint64(to) * stride + lane)
        for j in range(np.uint64(low), np.uint64(high)):
            total = plus_scaled(total, factors[j], load(front, j * stride + lane))
        store(front, np.uint64(to) * stride + lane, total)
