"""Arrays whose rows or columns have labels, in whichever library, and their alignment by those."""

from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .errors import InputError, listing
from .tabular import as_frame, is_instance, native, values_of

_STORED_INDEX = "__index_level_0__"  # where Arrow keeps a pandas index
_DEFAULT_HEADINGS = ("", "column_", "f")  # each followed by the column's number


class Labelled(NamedTuple):
    """An argument's values, and its labels. An axis without labels has an empty list."""

    name: str
    values: Any  # anything that `as_floats` takes
    rows: list[Hashable]
    columns: list[Hashable]

    @classmethod
    def of(cls, name: str, given: Any, is_symmetric: bool = False) -> "Labelled":
        """Read the labels of a pandas, xarray, Polars or Arrow argument. Anything else has none.

        A table's one column of text labels its rows. Without any labels of their own, the rows of a
        symmetric matrix have those of its columns, and the other way round.
        """
        values, rows, columns = _split(native(given))
        if is_symmetric and any(
            columns == [f"{start}{k}" for k in range(len(columns))] for start in _DEFAULT_HEADINGS
        ):
            columns = []
        if is_symmetric and (rows or columns) and np.shape(values)[1:] == (len(values),):
            if not rows or (_are_names(columns) and not _are_names(rows)):
                rows = columns
            elif not _are_names(columns):
                columns = rows
        return cls(name, values, rows, columns)

    def aligned(
        self, rows: Sequence[Hashable], columns: Sequence[Hashable], may_have_more: bool = False
    ) -> Any:
        """The values, with their rows and columns in the order of these labels.

        An axis stays as it is if it shares no name with them. If it shares only some, that raises
        InputError, unless it has them all and `may_have_more`.
        """
        values = self.values
        for axis, (own, wanted) in enumerate([(self.rows, rows), (self.columns, columns)]):
            where = f"the {'columns' if axis else 'rows'} of {self.name}"
            if (places := _places(where, own, list(wanted), may_have_more)) is not None:
                values = np.take(np.asarray(values), places, axis)
        return values


def common_order(
    given: Sequence[Hashable], axes: dict[str, list[Hashable]], argument: str
) -> Sequence[Hashable]:
    """The order to which several labelled axes are aligned: the one `given`, if it names them.

    Otherwise they must agree, since an unlabelled array beside them could be in either order, and
    the error asks for `argument`.
    """
    named = {name: axis for name, axis in axes.items() if _are_names(axis)}
    if not named or {*map(str, given)} & {str(each) for axis in named.values() for each in axis}:
        return given
    (first, order), *others = named.items()
    for name, axis in others:
        if _places(name, axis, order, False) is not None:
            raise InputError(
                f"The labels of {first} and of {name} are in different orders. Give {argument}, "
                "in the order of any arrays that have no labels."
            )
    return order


def require_agreement(axes: dict[str, list[Hashable]]) -> None:
    """Raise InputError unless axes of one length, given by name, have the same labels in order."""
    for (first, ours), (second, theirs) in pairwise(axes.items()):
        for at, (one, other) in enumerate(zip(ours, theirs, strict=True)):
            if one != other:
                raise InputError(
                    f"The labels differ: entry {at} is {one!r} in {first} and {other!r} in "
                    f"{second}. Align them, or pass plain arrays."
                )


def require_one_numbering(axes: dict[str, list[Hashable]], count: int) -> None:
    """Refuse row numbers in two orders: one may be a shuffle of the other, or just unlabelled."""
    numbers = {*range(count)}
    require_agreement({k: v for k, v in axes.items() if len(v) == count and {*v} == numbers})


def _split(given: Any) -> tuple[Any, list[Hashable], list[Hashable]]:
    if is_instance(given, "xarray", "DataArray") and given.ndim in (1, 2):
        given = given.to_pandas()
    if is_instance(given, "pandas", "Series"):
        return given, list(given.index), []
    is_table = hasattr(given, "columns") and (frame := as_frame(given)) is not None
    if not is_table:
        return given, [], []
    is_pandas = is_instance(given, "pandas", "DataFrame")
    rows, columns = list(given.index) if is_pandas else [], list(frame.columns)
    is_text = {n: type(t).__name__ in ("String", "Categorical") for n, t in frame.schema.items()}
    if len(held := [name for name in columns if is_text[name] or name == _STORED_INDEX]) == 1:
        rows = values_of(frame.get_column(held[0]))
        columns.remove(held[0])
        given = frame.drop(held).to_numpy()
    return given, rows, columns


def _are_names(labels: Sequence[Hashable]) -> bool:
    """Whether there are labels, other than the 0, 1, 2, … of an axis that was given none."""
    return list(labels) != list(range(len(labels)))


def _places(
    where: str, own: list[Hashable], wanted: list[Hashable], may_have_more: bool
) -> list[int] | None:
    """The place of each wanted label on an axis, or None if the axis is to stay as it is."""
    if not _are_names(own) or own == wanted:
        return None
    # Only pandas can name a column by anything but text.
    are_alike = set(own) & set(wanted)
    found, keys = (own, wanted) if are_alike else (list(map(str, own)), list(map(str, wanted)))
    places = {label: at for at, label in enumerate(found)}
    if found == keys or places.keys().isdisjoint(keys):
        return None
    if lacking := [label for label, key in zip(wanted, keys, strict=True) if key not in places]:
        raise InputError(f"The labels differ: {where} lack {listing(lacking)}.")
    if len(places) < len(found) or len(set(keys)) < len(keys):
        raise InputError(f"The labels repeat, so {where} cannot be aligned. Give each its own.")
    if len(found) > len(keys) and not may_have_more:
        extra = sorted(places.keys() - set(keys), key=places.__getitem__)
        raise InputError(f"The labels differ: {where} also have {listing(extra)}.")
    return [places[key] for key in keys]
