"""A table of groups as a file: a NumPy archive of plain arrays and a JSON header. No pickle."""

import datetime
import json
import os
from collections.abc import Callable
from dataclasses import asdict
from decimal import Decimal
from importlib import import_module
from pathlib import Path
from typing import Any
from uuid import UUID

import numpy as np

from ..data.chunks import Dropped
from ..data.spec import WEIGHT_TYPES, InstrumentSet, Spec
from ..support.arrays import Array
from ..support.errors import InputError, InputTypeError, Note, require_choice
from ..support.labels import label_key, object_array
from ..support.tabular import is_instance, parse_names
from .plan import Plan
from .table import GroupLabels, GroupTable, Sums, named_sums, record_length

_FORMAT, _VERSIONS = "ebgmm_fast.CellStats", (1, 2)

# Labels that JSON cannot hold are stored as a list: their kind, then the arguments to rebuild them.
_REBUILD: dict[str, Callable[..., Any]] = {
    "bytes": bytes.fromhex,
    "decimal": Decimal,
    "date": datetime.date.fromisoformat,
    "datetime": datetime.datetime.fromisoformat,
    "time": datetime.time.fromisoformat,
    "numpy": lambda dtype, ticks: np.int64(ticks).view(dtype),
    "tuple": lambda *parts: tuple(map(_decoded, parts)),
    "period": lambda *parts: import_module("pandas").Period(*parts),
    "uuid": UUID,
    "nanoseconds": lambda text: import_module("pandas").Timestamp(text),
    "interval": lambda *parts: import_module("pandas").Interval(*map(_decoded, parts)),
}


def save_table(table: GroupTable, path: Path) -> None:
    """Write a table to a file, which appears whole or not at all. An older one stays until then.

    A symbolic link is followed. A label that cannot be stored exactly raises `InputTypeError`.
    """
    arrays: dict[str, Any] = {"origin": table.origin}
    arrays |= {f"sums{k}": sums.records for k, sums in enumerate(table.all_sums)}
    arrays |= {f"fixed{k}": values for k, values in enumerate(table.discrete.values())}
    labels = {}
    for k, (name, column) in enumerate(table.labels.items()):
        arrays[f"codes{k}"] = column.codes
        if column.levels.dtype == object:
            labels[name] = [_checked_encoding(name, label) for label in column.levels]
        else:
            arrays[f"levels{k}"] = column.levels
    kinds = {label[0] for each in labels.values() for label in each if isinstance(label, list)}
    version, roles = _stored_spec(table.spec, bool(kinds & {"uuid", "nanoseconds"}))
    header = {"format": _FORMAT, "version": version, "spec": roles, "labels": labels}
    header |= {"dropped": asdict(table.dropped), "notes": table.notes}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)

    path = path.resolve()  # a link keeps pointing at the new file
    partial = path.with_name(f".{os.urandom(8).hex()}.partial")
    try:
        with partial.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def load_table(path: Path) -> GroupTable:
    """Read and check a file of `save_table`.

    It raises `InputError` if the file is damaged, is something else, or has a later version of the
    format, and `ImportError` if its labels need pandas and that is not installed.
    """
    with path.open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                if header["format"] != _FORMAT:
                    raise ValueError("it has another format")
                if header["version"] in _VERSIONS:
                    return _table(header, dict(archive))
        except ImportError:
            raise
        except Exception as error:  # damage shows as errors of every kind
            raise InputError(
                f"{str(path)!r} is not a whole file of CellStats.save: it is truncated, corrupt "
                f"or something else ({error})."
            ) from error
    raise InputError(
        f"{str(path)!r} has format version {header['version']}, and this release reads up to "
        f"version {_VERSIONS[-1]}. Upgrade ebgmm_fast."
    )


def _stored_spec(spec: Spec, has_later_labels: bool) -> tuple[int, dict[str, Any]]:
    """Choose the lowest format version that will do, and give the spec's fields in it.

    Earlier releases can then read all that they are able to.
    """
    roles = asdict(spec)
    roles["cluster"] = roles.pop("dependence")
    is_compound = max(map(len, [spec.sets, spec.dependence, *spec.effects])) > 1
    if has_later_labels or is_compound or spec.base_levels:
        return 2, roles
    (only,), effects, _ = map(roles.pop, ("sets", "effects", "base_levels"))
    return 1, roles | only | {"absorb": [name for (name,) in effects]}


def from_version_1(roles: dict[str, Any]) -> dict[str, Any]:
    """Convert the fields of a `Spec` from format version 1, or a pickle of its time, to today's."""
    roles = roles.copy()
    only = InstrumentSet(roles.pop("instruments"), roles.pop("cells"))
    effects = tuple((name,) for name in roles.pop("absorb"))
    return roles | {"sets": (only,), "effects": effects, "base_levels": ()}


def _spec(header: dict[str, Any]) -> Spec:
    roles = header["spec"]
    if header["version"] == 1:
        roles = from_version_1(roles)
    else:
        roles = roles | {"sets": tuple(InstrumentSet(**each) for each in roles["sets"])}
    names = ("outcome", "treatment", "controls", "weights", "base_levels")
    require_choice("weight_type", roles["weight_type"], WEIGHT_TYPES)
    return Spec(
        sets=roles["sets"],
        effects=tuple(parse_names("absorb", key) for key in roles["effects"]),
        dependence=parse_names("cluster", roles["cluster"]),
        weight_type=roles["weight_type"],
        **{role: parse_names(role, roles[role]) for role in names},
    )


def _table(header: dict[str, Any], arrays: dict[str, Array]) -> GroupTable:
    spec = _spec(header)
    plan = Plan(spec, spec.regressors, arrays["origin"])
    count = len(arrays["sums0"])

    def floats(name: str, *shape: int) -> Array:
        array = arrays[name]
        if array.shape != shape or not np.isfinite(array).all():
            raise ValueError(f"{name} is malformed")
        return array.astype(np.float64, order="C")

    labels = {}
    for k, name in enumerate(spec.labels):
        stored, codes = header["labels"].get(name), arrays[f"codes{k}"].astype(np.int32)
        levels = arrays[f"levels{k}"] if stored is None else object_array([*map(_decoded, stored)])
        if codes.shape != (count,) or not np.array_equal(np.unique(codes), np.arange(len(levels))):
            raise ValueError(f"the codes of {name!r} are malformed")
        labels[name] = GroupLabels(codes, levels)
    discrete = {name: floats(f"fixed{k}", count) for k, name in enumerate(plan.discrete)}
    sums = [
        Sums(floats(f"sums{k}", count, record_length(width)), width)
        for k, width in enumerate(plan.widths)
    ]
    origin, dropped = floats("origin", len(plan.summed)), Dropped(**header["dropped"])
    notes = tuple(Note(*note) for note in header["notes"])
    return GroupTable(
        spec,
        labels,
        discrete,
        plan.summed,
        origin,
        dropped=dropped,
        notes=notes,
        **named_sums(sums),
    )


def _checked_encoding(name: str, label: Any) -> Any:
    """Encode a label for JSON, and raise unless decoding gives it back."""
    encoded = _encoded(label)
    if type(encoded) is not str and label_key(_decoded(encoded)) != label_key(label):
        raise InputTypeError(
            f"The label {label!r} of column {name!r} cannot be saved exactly. Convert the column "
            "to text or numbers."
        )
    return encoded


def _encoded(label: Any) -> Any:
    """Encode a label as a JSON value, or as a list for `_REBUILD`. None if it cannot be stored."""
    if isinstance(label, tuple):
        return ["tuple", *map(_encoded, label)]
    if type(label) is datetime.date:
        return ["date", label.isoformat()]
    if isinstance(key := label_key(label), np.datetime64 | np.timedelta64):
        return ["numpy", key.dtype.name, int(key.view(np.int64))]
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, UUID):
        return ["uuid", str(label)]
    if getattr(label, "nanosecond", 0):  # in a time zone, or NumPy would hold it
        return ["nanoseconds", label.isoformat()]
    if isinstance(label, datetime.datetime | datetime.time):
        return ["time" if isinstance(label, datetime.time) else "datetime", label.isoformat()]
    if isinstance(label, bytes | Decimal):
        return ["bytes", label.hex()] if isinstance(label, bytes) else ["decimal", str(label)]
    if is_instance(label, "pandas", "Period"):
        return ["period", str(label), label.freqstr]
    if is_instance(label, "pandas", "Interval"):
        return ["interval", _encoded(label.left), _encoded(label.right), label.closed]
    return label if isinstance(label, str | int | float) else None


def _decoded(stored: Any) -> Any:
    return _REBUILD[stored[0]](*stored[1:]) if isinstance(stored, list) else stored
