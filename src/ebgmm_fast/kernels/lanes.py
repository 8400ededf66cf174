"""Eight float64 values as one value, which a kernel keeps in vector registers.

Numba vectorises only long loops, and never a sum. The rows of our tables are short and their
length is not known when compiling, so kernels pad them to whole lanes and use these operations.
Each function's body says what it does; the code that is compiled in its place follows it.
None checks its bounds: `at` counts entries of a contiguous array, and the caller vouches for it.
"""

import ctypes
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from llvmlite import ir
from numba import carray, types
from numba.extending import lower_builtin, models, register_model, type_callable

from ..support.arrays import Array, Floats

LANES = 8  # float64 values in a cache line

Lanes: TypeAlias = Floats
Position: TypeAlias = int | np.integer[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ADDRESS = ir.IntType(8).as_pointer()
FUSED = ("contract",)  # a product and its addition may be one instruction, with one rounding


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES = _LanesType("ebgmm_lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))


def padded(width: int) -> int:
    """Round a width up to a multiple of `LANES`."""
    return width + -width % LANES


def aligned_zeros(rows: int, width: int) -> Floats:
    """Allocate a (rows, padded width) matrix of zeros whose rows start on cache lines."""
    size = rows * padded(width)
    buffer = np.zeros(size + LANES)
    skip = -(buffer.ctypes.data // 8) % LANES
    return buffer[skip : skip + size].reshape(rows, padded(width))


def aligned_copy(matrix: Floats) -> Floats:
    """Copy a matrix into rows that start on cache lines and are padded with zeros."""
    copy = aligned_zeros(*matrix.shape)
    copy[:, : matrix.shape[1]] = matrix
    return copy


def _compiled_as(result: Any, emit: Callable[..., Any]) -> Callable[[_Function], _Function]:
    """Make a decorator that has Numba replace calls of a function by the LLVM code of `emit`.

    `result` is the Numba type returned, or a function from the arguments' types to it. `emit`
    takes the IR builder and the call's arguments, with each array as the address of its data.
    """

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        emitted = emit(builder, *values)
        if isinstance(signature.return_type, types.CPointer):
            return builder.bitcast(emitted, context.get_value_type(signature.return_type))
        return context.get_dummy_value() if result == types.none else emitted

    def typer(*kinds: Any) -> Any:
        if any(isinstance(kind, types.Array) and kind.layout != "C" for kind in kinds):
            return None
        return result if isinstance(result, types.Type) else result(*kinds)

    def register(function: _Function) -> _Function:
        typers = [
            lambda: typer(),
            lambda a: typer(a),
            lambda a, b: typer(a, b),
            lambda a, b, c: typer(a, b, c),
        ]
        count = function.__code__.co_argcount
        type_callable(function)(lambda context: typers[count])
        lower_builtin(function, *[types.Any] * count)(lower)
        return function

    return register


def _pointer(builder: Any, address: Any, at: Any, kind: Any = VECTOR) -> Any:
    return builder.bitcast(builder.gep(address, [at]), kind.as_pointer())


def repeated(builder: Any, number: Any) -> Any:
    """Emit LLVM code for a vector that has `number` in every lane."""
    first = builder.insert_element(ir.Constant(VECTOR, None), number, ir.IntType(32)(0))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    return builder.shuffle_vector(first, first, everywhere)


def _emit_scaled(builder: Any, factor: Any, lanes: Any) -> Any:
    return builder.fmul(repeated(builder, factor), lanes, flags=FUSED)


@_compiled_as(_LANES, lambda builder: ir.Constant(VECTOR, None))
def zero_lanes() -> Lanes:
    """A vector of `LANES` zeros."""
    return np.zeros(LANES)


@_compiled_as(
    _LANES, lambda builder, array, at: builder.load(_pointer(builder, array, at), align=8)
)
def load(array: Floats, at: Position) -> Lanes:
    """Read `LANES` consecutive entries of an array, from flat position `at`."""
    return array.reshape(-1)[at:][:LANES].copy()


@_compiled_as(
    types.none,
    lambda builder, array, at, lanes: builder.store(lanes, _pointer(builder, array, at), align=8),
)
def store(array: Floats, at: Position, lanes: Lanes) -> None:
    """Write `LANES` consecutive entries of an array, from flat position `at`."""
    array.reshape(-1)[at:][:LANES] = lanes


@_compiled_as(_LANES, _emit_scaled)
def scaled(factor: float, lanes: Lanes) -> Lanes:
    """Multiply every lane by one number."""
    return factor * lanes


@_compiled_as(
    _LANES,
    lambda builder, total, *product: builder.fadd(
        total, _emit_scaled(builder, *product), flags=FUSED
    ),
)
def plus_scaled(total: Lanes, factor: float, lanes: Lanes) -> Lanes:
    """Return total + factor · lanes, by a fused multiply-add where the processor has one."""
    return total + factor * lanes


@_compiled_as(
    _LANES,
    lambda builder, total, *pair: builder.fadd(
        total, builder.fmul(*pair, flags=FUSED), flags=FUSED
    ),
)
def plus_product(total: Lanes, first: Lanes, second: Lanes) -> Lanes:
    """Return total + first · second lane by lane, fused where the processor allows."""
    return total + first * second


def _emit_sum(builder: Any, lanes: Any) -> Any:
    parts = [builder.extract_element(lanes, ir.IntType(32)(k)) for k in range(LANES)]
    while half := len(parts) // 2:
        parts = [builder.fadd(parts[k], parts[k + half]) for k in range(half)]
    return parts[0]


@_compiled_as(types.float64, _emit_sum)
def sum_of_lanes(lanes: Lanes) -> float:
    """Add up the lanes of one vector."""
    return float(lanes.sum())


def _emit_prefetch(builder: Any, address: Any, at: Any) -> None:
    number = ir.IntType(32)
    kind, name = ir.FunctionType(ir.VoidType(), [_ADDRESS, *[number] * 3]), "llvm.prefetch.p0"
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    # To be read, into the second-level cache, and data rather than code.
    builder.call(function, [_pointer(builder, address, at, ir.IntType(8)), *map(number, (0, 2, 1))])


@_compiled_as(types.none, _emit_prefetch)
def prefetch(array: Array, at: Position) -> None:
    """Start to fetch an entry from memory. It changes nothing, even if `at` is out of bounds."""


@_compiled_as(
    lambda array, at: types.CPointer(array.dtype),
    lambda builder, array, at: builder.gep(array, [at]),
)
def onward(array: Array, at: Position) -> Array:
    """An array's entries from flat position `at` on, as a pointer, which has no length.

    It is indexed and passed to `load` as an array is, and takes far less compiling than a slice.
    """
    return array.reshape(-1)[at:]


@_compiled_as(
    lambda address, dtype: types.CPointer(dtype.dtype),
    lambda builder, address, dtype: builder.inttoptr(address, _ADDRESS),
)
def as_pointer(address: int, dtype: type) -> Array:
    """Turn an integer address into a pointer to values of a dtype, like that of `onward`."""
    return carray(ctypes.c_void_p(int(address)), 1 << 31, dtype)


@_compiled_as(
    types.int64, lambda builder, a, b: builder.select(builder.icmp_signed("<", a, b), a, b)
)
def lesser(a: int, b: int) -> int:
    """`min` of two int64, which Numba would compile as a function of its own."""
    return min(a, b)


@_compiled_as(
    types.uint64,
    lambda builder, octets, at: builder.load(
        _pointer(builder, octets, at, ir.IntType(64)), align=1
    ),
)
def load_word(octets: Array, at: Position) -> np.uint64:
    """Eight bytes from any position, as one integer."""
    return np.uint64(octets[at:][:8].view(np.uint64)[0])
