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

_LANES = 4


def add_row(
    record: Floats, anchor: Floats, columns: Columns, row: int, weight: float, scratch: Floats
) -> None:
    """With d = the row's values - anchor, add weight · (1, d, lower triangle of dd′) to record."""
    width = len(anchor)
    for j in range(width):
        scratch[j] = columns[j][row] - anchor[j]
    record[0] += weight
    at = np.uint64(1 + width)
    for j in range(width):
        weighted = weight * scratch[j]
        record[1 + j] += weighted
        for k in range(j + 1):
            record[at + np.uint64(k)] += weighted * scratch[k]
        at += np.uint64(j + 1)


@overload(add_row, strict=False, jit_options={"forceinline": True})
def _choose_add_row(
    record: Any, anchor: Any, columns: Any, row: Any, weight: Any, scratch: Any
) -> Any:
    if not isinstance(columns, types.UniTuple):
        return add_row
    return lambda record, anchor, columns, row, weight, scratch: _add_row_in_vectors(
        record, anchor, columns, row, weight
    )


@intrinsic
def _add_row_in_vectors(
    typing_context: Any, record: Any, anchor: Any, columns: Any, row: Any, weight: Any
) -> Any:
    width = len(columns)
    # With u = (d, 1), entry i of the record gains weight · u[left] · u[right].
    pairs = [(width, width), *((j, width) for j in range(width))]
    pairs += [(j, k) for j in range(width) for k in range(j + 1)]
    lane = ir.IntType(32)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def address(array_type: Any, array: Any, offset: Any) -> Any:
            return builder.gep(
                context.make_array(array_type)(context, builder, array).data, [offset]
            )

        def lanes(vector: Any, picks: list[int]) -> Any:
            mask = ir.Constant(ir.VectorType(lane, len(picks)), picks)
            return builder.shuffle_vector(vector, vector, mask)

        u = ir.Constant(ir.VectorType(ir.DoubleType(), width + 1), [1.0] * (width + 1))
        for j, column in enumerate(cgutils.unpack_tuple(builder, arguments[2])):
            value = builder.load(address(columns.dtype, column, arguments[3]))
            distance = builder.fsub(value, builder.load(address(anchor, arguments[1], lane(j))))
            u = builder.insert_element(u, distance, lane(j))
        weights = lanes(builder.insert_element(u, arguments[4], lane(0)), [0] * (width + 1))
        weighted = builder.fmul(weights, u)
        for start in range(0, len(pairs), _LANES):
            left, right = map(list, zip(*pairs[start : start + _LANES], strict=True))
            gain = builder.fmul(lanes(weighted, left), lanes(u, right))
            target = builder.bitcast(
                address(record, arguments[0], lane(start)), gain.type.as_pointer()
            )
            builder.store(builder.fadd(builder.load(target, align=8), gain), target, align=8)

    if not all(array.layout == "C" for array in (record, anchor, columns.dtype)):
        return None
    return types.none(record, anchor, columns, types.intp, types.float64), emit
