"""The innermost step of a pass: add one row to its group's sums. All vector code lives here.

The step is limited by stores. For a tuple of columns, whose length the compiler knows, it is
emitted as a few portable LLVM vector additions, which Numba does not derive from the loops.
"""

from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from ..arrays import Floats

Columns: TypeAlias = tuple[Floats, ...] | Floats

LANES = 8  # float64 values in a cache line


def add_row(
    sums: Floats,
    at: np.uint64,
    anchor: Floats,
    columns: Columns,
    row: int,
    weight: float,
    scratch: Floats,
) -> None:
    """With d = the row - anchor, add weight · (1, d, lower triangle of dd′) to sums[at:]."""
    width = len(anchor)
    sums[at] += weight
    for j in range(width):
        scratch[j] = columns[j][row] - anchor[j]
        sums[at + np.uint64(1 + j)] += weight * scratch[j]
    at += np.uint64(1 + width)
    for j in range(width):
        weighted = weight * scratch[j]
        for k in range(j + 1):
            sums[at + np.uint64(k)] += weighted * scratch[k]
        at += np.uint64(j + 1)


@overload(add_row, strict=False, jit_options={"forceinline": True})  # type: ignore[untyped-decorator]
def _choose_add_row(
    sums: Any, at: Any, anchor: Any, columns: Any, row: Any, weight: Any, scratch: Any
) -> Any:
    if not isinstance(columns, types.UniTuple):
        return add_row
    return lambda sums, at, anchor, columns, row, weight, scratch: _add_row_in_vectors(
        sums, at, anchor, columns, row, weight
    )


@intrinsic  # type: ignore[untyped-decorator]
def _add_row_in_vectors(
    typing_context: Any, sums: Any, at: Any, anchor: Any, columns: Any, row: Any, weight: Any
) -> Any:
    width = len(columns)
    # With u = (d, 1, 0), entry i of the padded record gains weight · u[left] · u[right].
    one, zero = width, width + 1
    pairs = [(one, one), *((j, one) for j in range(width))]
    pairs += [(j, k) for j in range(width) for k in range(j + 1)]
    pairs += [(zero, zero)] * (-len(pairs) % LANES)
    lane, row_type = ir.IntType(32), ir.VectorType(ir.DoubleType(), width)
    constants = ir.Constant(row_type, [1.0] + [0.0] * (width - 1))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def address(array_type: Any, array: Any, offset: Any, target: Any) -> Any:
            data = context.make_array(array_type)(context, builder, array).data
            return builder.bitcast(builder.gep(data, [offset]), target.as_pointer())

        def pick(vector: Any, picks: Any) -> Any:
            mask = ir.Constant(ir.VectorType(lane, LANES), list(picks))
            return builder.shuffle_vector(vector, constants, mask)

        sums_array, offset, anchor_array, column_arrays, index, row_weight = arguments
        values = constants
        for j, column in enumerate(cgutils.unpack_tuple(builder, column_arrays)):
            value = builder.load(address(columns.dtype, column, index, ir.DoubleType()))
            values = builder.insert_element(values, value, lane(j))
        start = builder.load(address(anchor, anchor_array, lane(0), row_type), align=8)
        distance = builder.fsub(values, start)
        weights = pick(builder.insert_element(constants, row_weight, lane(0)), [0] * LANES)
        for first in range(0, len(pairs), LANES):
            left, right = zip(*pairs[first : first + LANES], strict=True)
            gain = builder.fmul(builder.fmul(weights, pick(distance, left)), pick(distance, right))
            target = address(sums, sums_array, builder.add(offset, offset.type(first)), gain.type)
            builder.store(builder.fadd(builder.load(target, align=8), gain), target, align=8)

    if width < 2 or not all(array.layout == "C" for array in (sums, anchor, columns.dtype)):
        return None
    return types.none(sums, types.uint64, anchor, columns, types.intp, types.float64), emit
