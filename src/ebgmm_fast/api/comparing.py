"""Several results in one table."""

from __future__ import annotations  # so that help() shows types by their short names

from collections.abc import Iterable, Mapping, Sequence

from ..inference.fit import Fit
from ..inference.sample_estimate import SampleEstimate
from ..report.side_by_side import ComparisonTable
from ..support.errors import InputError, InputTypeError


def table(
    fits: Sequence[Fit | SampleEstimate] | Mapping[str, Fit | SampleEstimate],
) -> ComparisonTable:
    """Set several fits side by side, with any estimates to compare them with.

    Parameters
    ----------
    fits : sequence of results, or mapping from str to result
        A column for each `Fit`, and each result of `ols`, `tsls`, `ujive`, `Fit.liml` or
        `Fit.mbtsls`. A mapping's keys are the titles; otherwise the columns are numbered.

    Returns
    -------
    ComparisonTable
        Print it, or call `to_markdown`, `to_latex` or `to_html`.

    Raises
    ------
    InputError
        If there are no fits.
    InputTypeError
        If an entry is none of those.

    Examples
    --------
    >>> import ebgmm_fast as ebgmm
    >>> data = ebgmm.simulation.Design(n=100_000).sample().data  # the true effect is 1
    >>> roles = dict(outcome="y", treatment="t", instruments="z", cells="cell")
    >>> columns = {"OLS": ebgmm.ols(data, **roles), "By cell": ebgmm.iv(data, **roles)}
    >>> print(ebgmm.table(columns).to_markdown().splitlines()[0])
    |  | OLS | By cell |
    """
    given = fits if isinstance(fits, Iterable) else [fits]
    named = given.items() if isinstance(given, Mapping) else enumerate(given, 1)
    columns = {}
    for name, fit in named:
        if not isinstance(fit, Fit | SampleEstimate):
            raise InputTypeError(
                "table takes whole fits, and the results of ols, tsls, ujive, liml and mbtsls, but "
                f"was given a {type(fit).__name__}."
            )
        columns[str(name) if isinstance(given, Mapping) else f"({name})"] = fit.to_dict()
    if not columns:
        raise InputError("table needs at least one fit.")
    return ComparisonTable(columns)
