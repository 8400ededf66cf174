"""Features of the moments, matched to them by label and turned into numeric columns."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ...support.arrays import Floats
from ...support.errors import InputError, InputTypeError, Note, listing
from ...support.labels import NUMBER_TYPES, is_missing, label_key
from ...support.tabular import (
    Names,
    as_frame,
    is_instance,
    parse_names,
    require_one_index,
    values_of,
)

_UNNAMED = "feature"


def read_features(
    features: Any,
    labels: Sequence[Hashable],
    cell_names: Sequence[str],
    cell_labels: Sequence[Hashable],
    categorical: Names,
) -> tuple[dict[str, Floats], list[Note]]:
    """Match the user's features to the moments by label, and make them numeric.

    `features` and `categorical` are as in `Fit.feature_test`. `labels` and `cell_labels` name each
    of the m₀ original moments and its cell, and `cell_names` are the cell columns, if any. The
    result has an (m₀,) column for each numeric feature, and an indicator for each level of a
    categorical one.
    """
    columns, matcher = _columns(features), _Matcher(labels, cell_names, cell_labels)
    if cell_names and all(name in columns for name in cell_names):
        require_one_index(columns)
        matcher.take_labels_from({name: columns.pop(name) for name in cell_names})
    declared = parse_names("categorical", categorical)
    if unknown := [name for name in declared if name not in columns]:
        raise InputError(f"categorical names {listing(unknown)}, which is not among the features.")
    if not columns:
        raise InputError("features holds no feature. Give it at least one, beside the labels.")

    result: dict[str, Floats] = {}
    for name, column in columns.items():
        encoded = _encode(name, matcher.values(name, column), name in declared or _is_coded(column))
        if len(encoded) > len(set(cell_labels)) / 2 and name not in declared:
            matcher.doubts.append(
                f"Feature {name!r} is not numeric, and enters as {len(encoded)} categories. If it "
                "holds names, leave it out; if numbers as text, convert it."
            )
        if taken := result.keys() & encoded.keys():
            raise InputError(f"Two features are called {taken.pop()!r}. Rename one.")
        result |= encoded
    return result, [Note(text, is_doubt=True) for text in dict.fromkeys(matcher.doubts)]


class _Matcher:
    """A look-up of each moment's value, under its own label or else under its cell's."""

    def __init__(
        self, labels: Sequence[Hashable], cell_names: Sequence[str], cells: Sequence[Hashable]
    ) -> None:
        self._labels, self._cell_names, self._cells = labels, list(cell_names), cells
        self._row_labels: list[Any] | None = None
        self._rows_are_indexed = False
        self.doubts: list[str] = []

    def take_labels_from(self, columns: dict[str, Any]) -> None:
        """Label the rows of a table of features by its cell columns."""
        parts = [_as_list(name, column) for name, column in columns.items()]
        self._row_labels = parts[0] if len(parts) == 1 else list(zip(*parts, strict=False))
        self._rows_are_indexed = any(is_instance(c, "pandas", "Series") for c in columns.values())

    def values(self, name: str, column: Any) -> list[Any]:
        """The value of the feature `column` for each moment, in the moments' order."""
        given = list(column.values()) if isinstance(column, Mapping) else _as_list(name, column)
        lookup = _lookup(name, self._keys(name, column, len(given)), given)
        pairs = zip(self._labels, self._cells, strict=True)
        values = [lookup.get(label_key(own), lookup.get(label_key(cell))) for own, cell in pairs]
        if absent := [label for label, v in zip(self._labels, values, strict=True) if v is None]:
            raise InputError(
                f"Feature {name!r} has no value for {listing(absent)}. Every moment needs one; "
                f"the feature has entries for {listing(list(lookup), most=3)}."
            )
        return values

    def _keys(self, name: str, column: Any, count: int) -> list[Any]:
        """The label of each of a feature's `count` values."""
        if isinstance(column, Mapping):
            return list(column)
        index = column.index if is_instance(column, "pandas", "Series") else None
        has_own = index is not None and not _is_numbering(index) and not self._rows_are_indexed
        if self._row_labels is not None and not has_own:
            return self._row_labels
        if index is not None:
            return self._index_keys(name, index)
        if self._cell_names or list(self._labels) != list(range(len(self._labels))):
            raise self._unlabelled(name)
        if count != len(self._labels):
            raise InputError(
                f"Feature {name!r} has {count} values for {len(self._labels)} moments."
            )
        return list(self._labels)

    def _index_keys(self, name: str, index: Any) -> list[Any]:
        """Read a pandas index as labels, or refuse it if it seems to hold row numbers.

        An index that is not named for the cells may be row numbers that happen to look like them.
        """
        levels, cells = list(index.names), self._cell_names
        if cells and set(cells) <= set(levels):
            order = cells + [level for level in levels if level not in cells]
            return list(index.reorder_levels(order) if len(levels) > 1 else index)
        is_numbering, is_named = _is_numbering(index), any(n is not None for n in levels)
        if is_numbering and set(index) != set(self._cells):
            raise self._unlabelled(name)
        if (
            index.dtype.kind in "iu"
            and len(index) > 2 * len(self._labels)
            and (cells or not is_named)
        ):
            raise self._unlabelled(name)
        if is_numbering and list(self._cells) != list(index) and not cells:
            raise self._unlabelled(name)
        if cells and (is_numbering or is_named):
            described = "0, 1, 2, …" if is_numbering else listing(levels)
            self.doubts.append(
                f"The features have no {listing(cells)}, so their index ({described}) is taken to "
                "hold the cells' labels. If it does, give it that name."
            )
        return list(index)

    def _unlabelled(self, name: str) -> InputError:
        where = (
            f"add a column or index {listing(self._cell_names)}, or " if self._cell_names else ""
        )
        return InputError(
            f"Feature {name!r} does not say which moment each value belongs to, and position is "
            f"not used. The moments are {listing(self._labels, most=3)}: {where}pass a dict from "
            "label to value."
        )


def _is_numbering(index: Any) -> bool:
    """Whether this is the index that pandas gives to rows that have none."""
    is_range = is_instance(index, "pandas", "RangeIndex")
    return is_range and index.name is None and (index.start, index.step) == (0, 1)


def _columns(features: Any) -> dict[str, Any]:
    """Split `features`, in whatever form it was given, into columns by name."""
    if isinstance(features, str):
        raise InputTypeError(
            f"features takes values, not the name {features!r}: a fit does not keep the data. "
            "For the built-in feature, pass cell_noise=True."
        )
    if isinstance(features, Mapping):
        is_nested = any(isinstance(v, Mapping) or _is_sequence(v) for v in features.values())
        items = list(features.items()) if is_nested or not features else [(_UNNAMED, features)]
    elif (frame := as_frame(features)) is not None:
        # Arrow keeps a pandas frame's row numbers as a column of this name.
        names = [name for name in frame.columns if name != "__index_level_0__"]
        items = [(name, frame.to_native()[name]) for name in names]
    elif isinstance(features, np.ndarray) and features.ndim == 2:
        items = [(f"{_UNNAMED}{k}", column) for k, column in enumerate(features.T)]
    else:
        name = getattr(features, "name", None)
        items = [(name if isinstance(name, str) and name else _UNNAMED, features)]
    columns = {str(name): column for name, column in items}
    if len(columns) < len(items):
        raise InputError("Two features have the same name. Rename one.")
    return columns


def _lookup(name: str, keys: list[Any], values: list[Any]) -> dict[Any, Any]:
    """Map each label to its one value, skipping missing labels and values."""
    if len(keys) != len(values):
        raise InputError(f"Feature {name!r} has {len(values):,} values for {len(keys):,} labels.")
    lookup: dict[Any, Any] = {}
    try:
        for key, value in dict.fromkeys(zip(keys, values, strict=True)):
            if isinstance(value, tuple):
                raise TypeError(f"it holds {value!r}")
            if is_missing(key) or is_missing(value):
                continue
            if lookup.setdefault(label_key(key), value) != value:
                raise InputError(
                    f"Feature {name!r} has more than one value for {key!r}. Aggregate it by cell, "
                    "or, if it varies by instrument, give it under fit.moments.labels."
                )
    except TypeError as error:
        raise InputTypeError(f"Feature {name!r} must hold numbers or labels: {error}.") from error
    return lookup


def _encode(name: str, values: list[Any], is_categorical: bool) -> dict[str, Floats]:
    """Turn a feature's values into one numeric column, or an indicator for each level."""
    are_numbers = [isinstance(value, NUMBER_TYPES) for value in values]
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
    is_scalar = isinstance(value, str | bytes | Mapping | set) or getattr(value, "ndim", 1) == 0
    return hasattr(value, "__len__") and not is_scalar


def _as_series(column: Any) -> Any:
    import narwhals.stable.v2 as nw  # slow to import

    series = nw.from_native(column, series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else None


def _is_coded(column: Any) -> bool:
    """Whether a column has a categorical dtype."""
    if is_instance(column, "pandas", "Categorical") or is_instance(
        column, "pyarrow", "DictionaryArray"
    ):
        return True
    series = _as_series(column)
    return series is not None and type(series.dtype).__name__ in ("Categorical", "Enum")


def _as_list(name: str, column: Any) -> list[Any]:
    if (series := _as_series(column)) is not None:
        return list(series.to_list())
    if isinstance(column, Mapping):
        raise InputTypeError(f"The cell column {name!r} is a dict. Pass the table itself.")
    if not _is_sequence(column):
        raise InputTypeError(
            f"Feature {name!r} must be a dict from label to value, a series or an array, not "
            f"{column!r}."
        )
    return values_of(column)
