"""Ordinary least squares with robust standard errors, to set beside the IV estimates."""

from dataclasses import dataclass

import numpy as np

from ..data.table import GroupTable
from ..inference.results import Estimate
from ..linalg.dense import symmetrised
from ..report.text import coefficient_summary
from .reduced import minimiser
from .residuals import SecondPass, checked_partial, sample_notes, squared_residual_products


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LeastSquares(Estimate):
    """The result of `ols`: an estimate of the treatments' coefficients, and its sample."""

    param_names: tuple[str, ...]
    nobs: int
    n_dropped: int
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        footer = "Heteroscedasticity-robust standard errors, with no small-sample factor."
        estimates = [(self.param_names, self.to_dict())]
        return coefficient_summary(f"OLS, n = {self.nobs:,}", estimates, footer, self.notes)


def least_squares_fit(table: GroupTable, second_pass: SecondPass) -> LeastSquares:
    partial = checked_partial(table)
    params = minimiser(partial.yy)
    # Σê²T̃T̃′ holds fourth moments of the rows, which no first pass keeps.
    meat = partial.reweighted_yy(squared_residual_products(partial, params, second_pass))[1:, 1:]
    bread = np.linalg.inv(partial.yy[1:, 1:])
    return LeastSquares(
        params,
        symmetrised(bread @ meat @ bread),
        param_names=table.spec.treatment,
        nobs=table.nobs,
        n_dropped=table.dropped,
        notes=tuple(note.text for note in sample_notes(partial)),
    )
