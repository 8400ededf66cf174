"""The innermost step of grouping: add rows to their group's sums.

The step is limited by stores. For a tuple of columns, whose length the compiler knows, it is
emitted as a few portable LLVM vector operations, which Numba does not derive from the loops.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from ..support.arrays import Floats
from .lanes import FUSED, LANES, VECTOR, repeated
from .long_sums import RUN

Columns: TypeAlias = tuple[Floats, ...] | Floats

_NUMBER, _LANE = ir.DoubleType(), ir.IntType(32)


def add_row(
    sums: Floats, at: np.uint64, anchor: Floats, columns: Columns, row: Any, weights: Any, d: Floats
) -> None:
    """Add weight · (1, d, lower triangle of dd′) to a group's sums, where d = row - anchor.

    Parameters
    ----------
    sums : 1-d array
        All groups' sums end to end, each padded to whole lanes.
    at : uint64
        Where this group's sums start.
    anchor : (width,) array
        The group's first row.
    columns : tuple of (n,) arrays, or (width, n) array
        The values of all the rows.
    row : int
        Which row to add.
    weights : (n,) array or None
        The rows' weights w.
    d : (width,) array
        Scratch space.
    """
    width, weight = len(anchor), 1.0 if weights is None else weights[row]
    sums[at] += weight
    for j in range(width):
        d[j] = columns[j][row] - anchor[j]
        sums[at + np.uint64(1 + j)] += weight * d[j]
    at += np.uint64(1 + width)
    for j in range(width):
        weighted = weight * d[j]
        for k in range(j + 1):
            sums[at + np.uint64(k)] += weighted * d[k]
        at += np.uint64(j + 1)


def add_run(
    sums: Floats, at: np.uint64, anchor: Floats, columns: Columns, row: Any, weights: Any, d: Floats
) -> None:
    """Apply `add_row`, with the same arguments, to `RUN` rows of one group from `row` on."""
    for step in range(np.uint64(RUN)):
        add_row(sums, at, anchor, columns, row + step, weights, d)


class _Emitter:
    """Writes LLVM code for one call of `add_row` or `add_run`, whose arrays it has as addresses."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def address(kind: Any, array: Any, offset: Any) -> Any:
            return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])

        (sums, at, anchor, columns, row, weights), kinds = arguments, signature.args
        self.builder, self.width = builder, len(kinds[3])
        self.sums, self.anchor = address(kinds[0], sums, at), address(kinds[2], anchor, _LANE(0))
        each = [builder.extract_value(columns, j) for j in range(self.width)]
        self.columns = [address(kinds[3].dtype, column, row) for column in each]
        self.weights = None if kinds[5] == types.none else address(kinds[5], weights, row)
        # With u = (d, 1), each entry of a record gains weight · u[left] · u[right].
        one = self.width
        self.pairs = [(one, one), *((j, one) for j in range(one))]
        self.pairs += [(j, k) for j in range(one) for k in range(j + 1)]

    def load(self, address: Any, kind: Any, offset: Any = None) -> Any:
        """Emit a read of one value of LLVM type `kind`, `offset` floats past an address."""
        return self.builder.load(self._pointer(address, kind, offset or _LANE(0)), align=8)

    def add_to(self, address: Any, offset: int, gain: Any) -> None:
        """Emit address[offset:] += gain, for a number or a vector."""
        target = self._pointer(address, gain.type, _LANE(offset))
        total = self.builder.fadd(self.load(target, gain.type), gain, flags=FUSED)
        self.builder.store(total, target, align=8)

    def product(self, weight: Any, left: Any, right: Any) -> Any:
        """Emit weight · left · right."""
        return self.builder.fmul(self.builder.fmul(weight, left), right, flags=FUSED)

    def pick(self, first: Any, second: Any, picks: Any) -> Any:
        """Emit a vector of the lanes `picks` of two vectors laid end to end."""
        mask = ir.Constant(ir.VectorType(_LANE, len(picks)), list(picks))
        return self.builder.shuffle_vector(first, second, mask)

    def _pointer(self, address: Any, kind: Any, offset: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(address, [offset]), kind.as_pointer())


def _emit_row(code: _Emitter) -> None:
    """Emit `add_row`, with one entry of the record in each lane."""
    builder, row_type = code.builder, ir.VectorType(_NUMBER, code.width)
    values = constants = ir.Constant(row_type, [1.0] + [0.0] * (code.width - 1))
    for j, column in enumerate(code.columns):
        values = builder.insert_element(values, code.load(column, _NUMBER), _LANE(j))
    distance, zero = builder.fsub(values, code.load(code.anchor, row_type)), code.width + 1
    pairs = code.pairs + [(zero, zero)] * (-len(code.pairs) % LANES)
    weight = repeated(builder, code.load(code.weights, _NUMBER) if code.weights else _NUMBER(1.0))
    for first in range(0, len(pairs), LANES):
        picks = zip(*pairs[first : first + LANES], strict=True)
        left, right = (code.pick(distance, constants, each) for each in picks)
        code.add_to(code.sums, first, code.product(weight, left, right))


def _emit_run(code: _Emitter) -> None:
    """Emit `add_run`, with one row in each lane and each entry summed in a register."""
    builder, ones = code.builder, ir.Constant(VECTOR, [1.0] * LANES)
    anchors = [
        repeated(builder, code.load(code.anchor, _NUMBER, _LANE(j))) for j in range(code.width)
    ]
    # A loop over the rows in steps of LANES. A phi is a variable that the loop carries along.
    before, loop, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(loop)
    builder.position_at_end(loop)
    row, *totals = carried = [builder.phi(kind) for kind in (_LANE, *[VECTOR] * len(code.pairs))]
    values = (code.load(column, VECTOR, row) for column in code.columns)
    u = [*map(builder.fsub, values, anchors), ones]
    weight = code.load(code.weights, VECTOR, row) if code.weights else ones
    totals = [
        builder.fadd(total, code.product(weight, u[j], u[k]), flags=FUSED)
        for total, (j, k) in zip(totals, code.pairs, strict=True)
    ]
    next_row = builder.add(row, _LANE(LANES))
    for variable, next_value in zip(carried, [next_row, *totals], strict=True):
        variable.add_incoming(ir.Constant(variable.type, None), before)
        variable.add_incoming(next_value, loop)
    builder.cbranch(builder.icmp_signed("<", next_row, _LANE(RUN)), loop, after)
    builder.position_at_end(after)

    for entry, vector in enumerate(totals):
        while half := vector.type.count // 2:
            low, high = (code.pick(vector, vector, range(k, k + half)) for k in (0, half))
            vector = builder.fadd(low, high)
        code.add_to(code.sums, entry, builder.extract_element(vector, _LANE(0)))


def _use_vectors(loops: Callable[..., None], emit: Callable[[_Emitter], None]) -> None:
    """Compile calls of `loops` to vector code for a tuple of columns, and as written otherwise."""

    def typed(
        context: Any, sums: Any, at: Any, anchor: Any, columns: Any, row: Any, weights: Any
    ) -> Any:
        arrays = (sums, anchor, columns.dtype, *([] if weights == types.none else [weights]))
        if not all(array.layout == "C" for array in arrays):
            return None
        signature = types.none(sums, types.uint64, anchor, columns, types.intp, weights)
        return signature, lambda *arguments: emit(_Emitter(*arguments))

    in_vectors = intrinsic(typed)

    def choose(
        sums: Any, at: Any, anchor: Any, columns: Any, row: Any, weights: Any, d: Any
    ) -> Any:
        if not isinstance(columns, types.UniTuple) or len(columns) < 2:
            return loops
        return lambda sums, at, anchor, columns, row, weights, d: in_vectors(
            sums, at, anchor, columns, row, weights
        )

    overload(loops, strict=False, jit_options={"forceinline": True})(choose)


_use_vectors(add_row, _emit_row)
_use_vectors(add_run, _emit_run)
