"""Features of the moments, matched to them by label and turned into numeric columns."""

import datetime
from collections.abc import Hashable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..arrays import Floats
from ..errors import InputError, InputTypeError, listing
from .columns import is_missing
from .frames import as_frame, is_instance, require_one_index
from .spec import Names, parse_names

_UNNAMED = "feature"
_NUMBER = (Real, Decimal, np.bool_)


def read_features(
    features: Any,
    labels: Sequence[Hashable],
    cell_names: Sequence[str],
    cell_labels: Sequence[Hashable],
    categorical: Names,
) -> dict[str, Floats]:
    """A column for each numeric feature, and an indicator for each level of a categorical one.

    A moment takes the value given for its own label or, failing that, for its cell's.
    """
    columns, keys = _columns(features), None
    if cell_names and all(name in columns for name in cell_names):
        require_one_index(columns)
        parts = [_as_list(name, columns.pop(name)) for name in cell_names]
        keys = parts[0] if len(parts) == 1 else list(zip(*parts, strict=False))
    declared = parse_names("categorical", categorical)
    if unknown := [name for name in declared if name not in columns]:
        raise InputError(f"categorical names {listing(unknown)}, which is not among the features.")
    if not columns:
        raise InputError("features holds no feature. Give it at least one, beside the labels.")

    candidates = [(_key(own), _key(cell)) for own, cell in zip(labels, cell_labels, strict=True)]
    result: dict[str, Floats] = {}
    for name, column in columns.items():
        lookup, is_keyed = _lookup(name, column, keys)
        if not is_keyed and set(lookup) not in map(set, zip(*candidates, strict=True)):
            where = f"add the column {listing(cell_names)}, " if cell_names else ""
            raise InputError(
                f"Feature {name!r} does not say which moment each value belongs to, and position "
                f"is not used. The moments are {listing(labels, most=3)}: {where}name the index "
                "that holds their labels, or pass a dict from label to value."
            )
        values = [lookup.get(own, lookup.get(cell)) for own, cell in candidates]
        if absent := [label for label, v in zip(labels, values, strict=True) if v is None]:
            raise InputError(
                f"Feature {name!r} has no value for {listing(absent)}. Every moment needs one; "
                f"the feature has entries for {listing(list(lookup), most=3)}."
            )
        for title, array in _encode(name, values, name in declared or _is_coded(column)).items():
            if result.setdefault(title, array) is not array:
                raise InputError(f"Two features are called {title!r}. Rename one.")
    return result


def _columns(features: Any) -> dict[str, Any]:
    if isinstance(features, str):
        raise InputTypeError(
            f"features takes values, not the name {features!r}: a fit does not keep the data. "
            "For the built-in feature, pass cell_noise=True."
        )
    if isinstance(features, Mapping):
        is_nested = any(isinstance(v, Mapping) or _is_sequence(v) for v in features.values())
        items = list(features.items()) if is_nested or not features else [(_UNNAMED, features)]
    elif (frame := as_frame(features)) is not None:
        items = [(name, frame.to_native()[name]) for name in frame.columns]
    elif isinstance(features, np.ndarray) and features.ndim == 2:
        items = [(f"{_UNNAMED}{k}", column) for k, column in enumerate(features.T)]
    else:
        name = getattr(features, "name", None)
        items = [(name if isinstance(name, str) and name else _UNNAMED, features)]
    columns = {str(name): column for name, column in items}
    if len(columns) < len(items):
        raise InputError("Two features have the same name. Rename one.")
    return columns


def _lookup(name: str, column: Any, keys: list[Any] | None) -> tuple[dict[Any, Any], bool]:
    """Values by label, and whether those are surely labels and not row numbers."""
    is_keyed = True
    if isinstance(column, Mapping):
        keys, values = list(column), list(column.values())
    else:
        values = _as_list(name, column)
    if keys is None and is_instance(column, "pandas", "Series"):
        keys = column.index.tolist()
        is_keyed = column.index.name is not None or column.index.dtype.kind not in "iu"
    elif keys is None:
        keys, is_keyed = list(range(len(values))), False
    if len(keys) != len(values):
        raise InputError(f"Feature {name!r} has {len(values):,} values for {len(keys):,} labels.")

    lookup: dict[Any, Any] = {}
    try:
        for key, value in dict.fromkeys(zip(keys, values, strict=True)):
            if is_missing(key) or is_missing(value):
                continue
            if lookup.setdefault(_key(key), value) != value:
                raise InputError(
                    f"Feature {name!r} has more than one value for {key!r}. A feature describes a "
                    "moment, so aggregate it by cell first."
                )
    except TypeError as error:
        raise InputTypeError(f"Feature {name!r} must hold numbers or labels: {error}.") from error
    if not is_keyed:  # a gap must show as a gap, not as a different set of labels
        lookup = dict.fromkeys(keys) | lookup
    return lookup, is_keyed


def _encode(name: str, values: list[Any], is_categorical: bool) -> dict[str, Floats]:
    are_numbers = [isinstance(value, _NUMBER) for value in values]
    if is_categorical or not any(are_numbers):
        levels = list(dict.fromkeys(values))
        levels.sort(key=float if all(are_numbers) else str)
        indicators = {f"{name}={k}": np.array([v == k for v in values], float) for k in levels}
        if len(indicators) == len(levels):
            return indicators
        raise InputError(f"Feature {name!r} has different levels that print alike: use one type.")
    if not all(are_numbers):
        raise InputTypeError(
            f"Feature {name!r} mixes numbers with {values[are_numbers.index(False)]!r}. Make it "
            "numeric, or list it under categorical."
        )
    array = np.array(values, np.float64)
    if not np.isfinite(array).all():
        raise InputError(f"Feature {name!r} holds an infinite value.")
    return {name: array}


def _is_sequence(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str | bytes | tuple)


def _as_series(column: Any) -> Any:
    series = nw.from_native(column, series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else None


def _is_coded(column: Any) -> bool:
    if is_instance(column, "pandas", "Categorical"):
        return True
    return (series := _as_series(column)) is not None and series.dtype in (nw.Categorical, nw.Enum)


def _as_list(name: str, column: Any) -> list[Any]:
    if (series := _as_series(column)) is not None:
        return list(series.to_list())
    if isinstance(column, np.ndarray) and column.dtype.kind not in "Mm" and column.ndim == 1:
        return list(column.tolist())
    if isinstance(column, Mapping | set) or not (_is_sequence(column) or isinstance(column, tuple)):
        raise InputTypeError(
            f"Feature {name!r} must be a dict from label to value, a series or an array, not "
            f"{type(column).__name__}."
        )
    return list(column)


def _key(label: Any) -> Any:
    """Equal dates of different libraries and units need not hash alike."""
    if isinstance(label, tuple):
        return tuple(map(_key, label))
    if isinstance(label, datetime.date | np.datetime64) and not getattr(label, "tzinfo", None):
        return np.datetime64(label).astype("datetime64[us]")
    return label
