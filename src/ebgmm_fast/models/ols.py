"""Ordinary least squares with robust standard errors, to set beside the IV estimates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.table import GroupTable
from ..errors import InputError, announce
from ..inference.results import Estimate
from ..inference.system import NEGLIGIBLE
from ..linalg.dense import symmetrised
from ..linalg.structured import as_dense
from ..report.text import coefficient_summary
from .clusters import count_clusters
from .reduced import minimiser
from .residuals import SecondPass, checked_partial, filling, sample_notes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LeastSquares(Estimate):
    """The result of `ols`: an estimate of the treatments' coefficients, and its sample."""

    param_names: tuple[str, ...]
    nobs: int
    n_dropped: int
    notes: tuple[str, ...]
    n_clusters: int | None = None

    def to_dict(self) -> dict[str, Any]:
        sample = {"nobs": self.nobs, "n_dropped": self.n_dropped, "notes": list(self.notes)}
        sample |= {"n_clusters": self.n_clusters} if self.n_clusters else {}
        return {"param_names": list(self.param_names), **super().to_dict(), **sample}

    def __repr__(self) -> str:
        kind = (
            f"Clustered ({self.n_clusters:,})" if self.n_clusters else "Heteroscedasticity-robust"
        )
        footer = f"{kind} standard errors, with no small-sample factor."
        estimates = [(self.param_names, self.to_dict())]
        return coefficient_summary(f"OLS, n = {self.nobs:,}", estimates, footer, self.notes)


def least_squares_fit(table: GroupTable, second_pass: SecondPass) -> LeastSquares:
    partial = checked_partial(table)
    params = minimiser(partial.yy)
    # Σê²T̃T̃′ holds fourth moments of the rows, which no first pass keeps.
    meat = as_dense(filling(partial, params, second_pass, partial.y))
    bread, line = np.linalg.inv(partial.yy[1:, 1:]), np.append(1.0, -params)
    cov = symmetrised(bread @ meat[1:, 1:] @ bread)
    homoscedastic = bread.diagonal() * (line @ partial.yy @ line) / table.nobs
    if (is_zero := cov.diagonal() <= NEGLIGIBLE * homoscedastic).any():
        raise InputError(
            f"The treatment {table.spec.treatment[is_zero.argmax()]!r} varies only in rows that "
            f"are fitted exactly{', or in one cluster' if table.spec.cluster else ''}, so there "
            "is no sampling error to measure."
        )
    return LeastSquares(
        params,
        cov,
        param_names=table.spec.treatment,
        nobs=table.nobs,
        n_dropped=table.dropped.total,
        n_clusters=count_clusters(table),
        notes=announce(sample_notes(partial), depth=2),
    )
