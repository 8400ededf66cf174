"""A column that Arrow holds, read from its buffers where that is faster than through PyArrow."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Mask
from .columns import Coded, Column, Piece, coded_by, coded_column, not_numeric, unusable_labels
from .numbering import number_texts


def arrow_column(name: str, array: Any, numeric: bool) -> Column:
    import pyarrow as pa

    if isinstance(array, pa.Array):
        array = pa.chunked_array([array])
    kind, types = array.type, pa.types
    is_number = types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind)
    if is_number or (numeric and (types.is_decimal(kind) or types.is_null(kind))):
        target = kind if is_number else pa.float64()
        letter = (
            "f" if types.is_floating(target) else "u" if types.is_unsigned_integer(kind) else "i"
        )
        dtype = np.dtype(bool if types.is_boolean(kind) else f"{letter}{target.byte_width}")

        def read(rows: slice) -> Piece:
            part = _one_chunk(array[rows])
            return _arrow_values(part if is_number else part.cast(target), dtype)

        return Column(name, len(array), dtype, read)
    if numeric:
        raise not_numeric(name, kind)
    if types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType):
        raise unusable_labels(name, f"its type is {kind}")

    def code(rows: slice) -> Coded:
        part = array[rows]
        if types.is_string(kind) or types.is_large_string(kind):
            return _code_strings(_one_chunk(part))
        if types.is_dictionary(kind) and part.num_chunks > 1:
            # Each chunk may have a dictionary of its own, and views cannot be decoded as such.
            plain = pa.large_string() if types.is_string_view(kind.value_type) else kind.value_type
            part = part.cast(pa.dictionary(kind.index_type, plain)).cast(plain)
        part = _one_chunk(part).dictionary_encode()
        indices = part.indices
        if indices.null_count:
            indices = indices.cast(pa.int64()).fill_null(-1)
        return coded_by([indices.to_numpy()], lambda at: part.take(at).to_pylist())

    def categories() -> list[Any]:
        is_ordered = types.is_dictionary(kind) and kind.ordered
        each = (chunk.dictionary.to_pylist() for chunk in array.chunks if is_ordered)
        return max(each, key=len, default=[])

    return replace(coded_column(name, len(array), code), categories=categories)


def _one_chunk(array: Any) -> Any:
    return array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()


def _arrow_values(array: Any, dtype: np.dtype[Any]) -> Piece:
    """From the buffers, since `to_numpy` imports pandas and is slow on booleans and nulls."""
    if not len(array):
        return np.zeros(0, dtype), None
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
    start, stop = array.offset, array.offset + len(array)
    octets = np.frombuffer(buffer, np.uint8)[start // 8 : (stop + 7) // 8]
    return np.unpackbits(octets, bitorder="little")[start % 8 :][: len(array)].view(bool)
