"""A linear model in words, for the head of its summary."""

from ...data.spec import InstrumentSet, title
from ...products.first_pass import FirstPass

_MOST_LISTED = 20


def description(first_pass: FirstPass) -> tuple[tuple[str, str], ...]:
    """The lines that describe a linear model at the head of its summary.

    There is a heading and its text for each role that the model fills.
    """
    spec, tables = first_pass.spec, first_pass.tables
    rows = {
        "Outcome": spec.outcome[0],
        "Instruments": "; ".join(map(_instruments, spec.sets)),
        "Controls": _abridged(spec.controls),
        "Absorbed": ", ".join(f"{title(key)} ({tables.count(key):,})" for key in spec.effects),
        "Weights": "".join(f"{name} ({spec.weight_type})" for name in spec.weights),
    }
    return tuple((role, names) for role, names in rows.items() if names)


def _instruments(each: InstrumentSet) -> str:
    instruments, cells = _abridged(each.instruments), title(each.cells)
    if not cells:
        return instruments
    return f"{instruments} by {cells}" if instruments else f"indicators of {cells}"


def _abridged(names: tuple[str, ...]) -> str:
    is_long = len(names) > _MOST_LISTED
    return f"{', '.join(names[:3])}, … ({len(names):,} in all)" if is_long else ", ".join(names)
