"""A column that Arrow holds, read from its buffers where that is faster than through PyArrow."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..support.arrays import Array, Mask
from .arrow_types import as_labels, decoded, has_labels_of_its_own, plain_type, simplified
from .columns import (
    Coded,
    Column,
    Piece,
    coded_by,
    coded_column,
    exact_whole_numbers,
    not_numeric,
    unusable_labels,
)
from .numbering import number_texts


def arrow_column(name: str, array: Any, numeric: bool) -> Column:
    """Open an Arrow array, chunked or not and in any encoding, as numbers or else as labels.

    Raises InputTypeError if its type cannot be read in that way.
    """
    import pyarrow as pa

    if isinstance(array, pa.Array):
        array = pa.chunked_array([array])
    given, kind, types = array.type, plain_type(array.type), pa.types
    is_number = types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind)
    is_special = has_labels_of_its_own(given)
    if numeric and (is_special or not (is_number or types.is_decimal(kind) or types.is_null(kind))):
        raise not_numeric(name, given)
    if numeric or (is_number and not (is_special or types.is_dictionary(given))):
        return _number_column(name, array, kind if is_number else pa.float64())
    if types.is_nested(kind) and not is_special:
        raise unusable_labels(name, f"its type is {given}")

    def code(rows: slice) -> Coded:
        part = _one_chunk(array[rows])
        if not is_special and (types.is_string(part.type) or types.is_large_string(part.type)):
            return _code_strings(part)
        return coded_by(_digits(part), lambda at: as_labels(part.take(at), given))

    def categories() -> list[Any]:
        is_ordered = types.is_dictionary(given) and given.ordered
        each = (chunk.dictionary for chunk in array.chunks if is_ordered)
        return max((as_labels(simplified(one), given) for one in each), key=len, default=[])

    return replace(coded_column(name, len(array), code), categories=categories)


def _number_column(name: str, array: Any, kind: Any) -> Column:
    import pyarrow as pa

    types = pa.types
    letter = "f" if types.is_floating(kind) else "u" if types.is_unsigned_integer(kind) else "i"
    dtype = np.dtype(bool if types.is_boolean(kind) else f"{letter}{kind.byte_width}")

    def read(rows: slice) -> Piece:
        if not len(part := array[rows]):
            return np.zeros(0, dtype), None
        part = decoded(_one_chunk(part))
        if part.type == kind:
            return _values(part, dtype)
        values, missing = _values(part.cast(kind), dtype)
        return exact_whole_numbers(
            values if missing is None else np.where(missing, 0, values)
        ), missing

    return Column(name, len(array), dtype, read)


def _one_chunk(array: Any) -> Any:
    """Join a chunked array into one `simplified` array.

    Several chunks lose their dictionaries, since each may have a different one.
    """
    import pyarrow as pa

    chunks = [simplified(chunk) for chunk in array.chunks]
    return chunks[0] if len(chunks) == 1 else pa.concat_arrays(list(map(decoded, chunks)))


def _digits(array: Any) -> list[Array]:
    """Integer columns that together tell an array's values apart."""
    import pyarrow as pa

    if pa.types.is_struct(array.type):
        return [digits for field in array.flatten() for digits in _digits(field)]
    indices = array.dictionary_encode().indices
    return [(indices.cast(pa.int64()).fill_null(-1) if indices.null_count else indices).to_numpy()]


def _values(array: Any, dtype: np.dtype[Any]) -> Piece:
    """Read numbers from the buffers: `to_numpy` imports pandas, and is slow on bits and nulls."""
    data, start, stop = array.buffers()[1], array.offset, array.offset + len(array)
    values = _bits(array, data) if dtype.kind == "b" else np.frombuffer(data, dtype, stop)[start:]
    return values, _nulls(array)


def _code_strings(array: Any) -> Coded:
    import pyarrow as pa

    _, offsets, data = array.buffers()
    dtype = np.int64 if pa.types.is_large_string(array.type) else np.int32
    ends = np.frombuffer(offsets, dtype, array.offset + len(array) + 1)[array.offset :]
    codes, first_rows = number_texts(ends, np.frombuffer(data or b"", np.uint8))
    if (nulls := _nulls(array)) is None:
        return codes, array.take(first_rows).to_pylist()
    return coded_by([codes, nulls], lambda at: array.take(at).to_pylist())  # a null has bytes too


def _nulls(array: Any) -> Mask | None:
    return ~_bits(array, array.buffers()[0]) if array.null_count else None


def _bits(array: Any, buffer: Any) -> Mask:
    """Unpack the array's own part of a bitmap, of validity or of booleans, into a mask."""
    start, stop = array.offset, array.offset + len(array)
    octets = np.frombuffer(buffer, np.uint8)[start // 8 : (stop + 7) // 8]
    return np.unpackbits(octets, bitorder="little")[start % 8 :][: len(array)].view(bool)
