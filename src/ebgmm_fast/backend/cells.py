"""Each cell's weight, means and co-moments."""

from __future__ import annotations  # so that help() shows types by their short names

from collections.abc import Sequence
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..data.batch import chunk_slices, typical
from ..data.numbering import number_groups
from ..groups.compression import (
    ENOUGH_CHUNKS,
    SHORTEST_CHUNK,
    SPARE_SUMS,
    kernel_columns,
    kernel_floats,
)
from ..groups.table import record_length
from ..kernels.cell_moments import (
    MOST_CELLS,
    CellMoments,
    first_weighted_rows,
    serial_cell_moments,
    unpack_records,
)
from ..kernels.compiling import in_compiled_code
from ..kernels.sums import merge_records, summarise_groups
from ..support.arrays import Array, Codes, Floats, read_only
from ..support.errors import InputError, require_count
from ..support.memory import memory_limit, refuses_out_of_memory, require_memory
from ..support.threads import ordered_map, thread_count
from .arguments import as_columns, as_vector, column_name, require_finite_rows, require_not_negative

_ORIGIN_ROWS = 512
_MEMORY = memory_limit()  # compiled code can read only a constant


@refuses_out_of_memory
def cell_moments(
    codes: ArrayLike,
    columns: ArrayLike | Sequence[ArrayLike],
    weights: ArrayLike | None = None,
    n_cells: int | None = None,
    threads: int | None = None,
) -> CellMoments:
    """Each cell's total weight, and the means and co-moments of some columns, in one pass.

    Values are summed as distances from their cell's first row, and chunks are merged by the
    update of Chan, Golub and LeVeque (1979), so a large mean costs no digits.

    Parameters
    ----------
    codes : (n,) integer array
        Each row's cell, from 0 to `n_cells` - 1.
    columns : (n, d) array, (n,) array, or list of d (n,) arrays
        Finite numbers of any real dtype. Separate contiguous columns are fastest.
    weights : (n,) array, optional
        Finite and not negative. By default 1.
    n_cells : int, optional
        By default the largest code plus 1.
    threads : int, optional
        By default every core.

    Returns
    -------
    CellMoments
        `weights` (C,), `means` (C, d) and `comoments` (C, d, d).

    Notes
    -----
    An `@njit` function can call this too. `columns` must then be an (n, d) array, one thread is
    used, and bad values raise a plain `ValueError`.

    Examples
    --------
    >>> cell_moments([0, 0, 1], [1.0, 3.0, 7.0]).means.tolist()
    [[2.0], [7.0]]
    """
    cells = as_vector("codes", codes, None, whole=True)
    values = as_columns(columns, len(cells))
    row_weights = None if weights is None else as_vector("weights", weights, len(cells))
    if row_weights is not None:
        require_not_negative("weights", row_weights)
    count, width = _cell_count(cells, n_cells), len(values)
    require_memory(
        count * (record_length(width) + (1 + width) ** 2),
        f"The moments of {count:,} cells",
        "Number the cells from 0 without gaps.",
    )
    seen = slice(_ORIGIN_ROWS) if row_weights is None else _first_with_weight(row_weights)
    origin = read_only(np.array([typical(each[seen]) for each in values]))

    def summarise(rows: slice) -> tuple[Codes, Floats]:
        groups = number_groups([cells[rows]], rows.stop - rows.start, SPARE_SUMS // width**2)
        present = np.flatnonzero(groups.first_rows >= 0)
        chunk = kernel_columns([each[rows] for each in values])
        anchors, chunk_weights = groups.first_rows, None
        if row_weights is not None:
            chunk_weights = kernel_floats(row_weights[rows])
            if not chunk_weights[anchors[present]].all():
                anchors = first_weighted_rows(groups.codes, anchors, chunk_weights)
        records = summarise_groups(groups.codes, anchors, present, chunk, chunk_weights, origin)
        return cells[rows][groups.first_rows[present]].astype(np.int32), records

    totals, is_finite = np.zeros((count, record_length(width))), True
    chunks = chunk_slices(len(cells), 1 + width, SHORTEST_CHUNK, ENOUGH_CHUNKS)
    with closing(ordered_map(summarise, chunks, thread_count(threads))) as summaries:
        for chunk_cells, records in summaries:
            is_finite &= bool(np.isfinite(records).all())  # merging skips what has no weight
            merge_records(totals, chunk_cells, records, width)
    if not (is_finite and np.isfinite(totals).all()):  # only now is a scan of the rows worth it
        for k, each in enumerate(values):
            require_finite_rows(column_name("columns", k), each)
        if row_weights is not None:
            require_finite_rows("weights", row_weights)
        raise InputError("The products of the columns and weights overflow float64. Rescale them.")
    return unpack_records(totals, origin)


def _first_with_weight(weights: Array) -> Array:
    first = np.flatnonzero(weights[:_ORIGIN_ROWS])
    return first if len(first) else np.flatnonzero(weights)[:_ORIGIN_ROWS]


def _cell_count(cells: Array, n_cells: int | None) -> int:
    require_not_negative("codes", cells)
    needed = int(cells.max()) + 1 if len(cells) else 0
    count = needed if n_cells is None else require_count("n_cells", n_cells, least=0)
    if needed > count:
        raise InputError(f"codes holds {needed - 1:,}, but must be less than n_cells, {count:,}.")
    if count > MOST_CELLS:
        raise InputError(
            f"There would be {count:,} cells, and the limit is {MOST_CELLS:,}. Number the cells "
            "from 0 without gaps."
        )
    return count


def _compiled(
    codes: Any, columns: Any, weights: Any = None, n_cells: Any = None, threads: Any = None
) -> CellMoments:
    return serial_cell_moments(codes, columns, weights, n_cells, _MEMORY)


in_compiled_code(cell_moments, _compiled)
