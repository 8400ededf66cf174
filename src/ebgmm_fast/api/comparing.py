"""Several results in one table."""

from __future__ import annotations  # so that help() shows types by their short names

from collections.abc import Iterable, Mapping, Sequence

from ..inference.fit import Fit
from ..report.side_by_side import ComparisonTable
from ..support.errors import InputError, InputTypeError


def table(fits: Sequence[Fit] | Mapping[str, Fit]) -> ComparisonTable:
    """Set several fits side by side.

    Parameters
    ----------
    fits : sequence of Fit, or mapping from str to Fit
        A column for each. A mapping's keys are the titles; otherwise the columns are numbered.

    Returns
    -------
    ComparisonTable
        Print it, or call `to_markdown`, `to_latex` or `to_html`.

    Raises
    ------
    InputError
        If there are no fits.
    InputTypeError
        If an entry is not a `Fit`.
    """
    given = fits if isinstance(fits, Iterable) else [fits]
    named = given.items() if isinstance(given, Mapping) else enumerate(given, 1)
    columns = {}
    for name, fit in named:
        if not isinstance(fit, Fit):
            raise InputTypeError(f"table takes fits, but was given a {type(fit).__name__}.")
        columns[str(name) if isinstance(given, Mapping) else f"({name})"] = fit.to_dict()
    if not columns:
        raise InputError("table needs at least one fit.")
    return ComparisonTable(columns)
