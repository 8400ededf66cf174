"""An estimate made straight from the rows, such as OLS or UJIVE, with its sample."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..covariance.two_way import negative_part
from ..inference.results import Estimate
from ..report.text import coefficient_summary
from ..support.arrays import Floats
from ..support.errors import InputError, Note, counted

_FEW_CLUSTERS = 10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SampleEstimate(Estimate):
    """The result of `ols` or `ujive`: the treatments' coefficients, and their sample.

    It has all the attributes and methods of `Estimate`, and prints as a table.

    Attributes
    ----------
    params : (p,) array
        The treatments' coefficients.
    cov : (p, p) array
        Their robust or clustered covariance, with no small-sample factor.
    param_names : tuple of str
        The treatments' names.
    nobs : int
        The number of rows used, or the sum of their frequency weights.
    n_dropped : int
        The rows dropped for missing values or zero weight and, in UJIVE, for an exact fit.
    notes : tuple of str
        What was dropped, and any warnings.
    n_clusters : int or None
        The number of clusters, or the lesser of two ways. None without clustering.
    """

    param_names: tuple[str, ...]
    nobs: int
    n_dropped: int
    notes: tuple[str, ...]
    n_clusters: int | None = None
    _title: str = "OLS"

    def to_dict(self) -> dict[str, Any]:
        """The estimate and its sample as plain Python values.

        Returns
        -------
        dict
            The entries of `Estimate.to_dict`, with "param_names", "nobs", "n_dropped", "notes" and,
            if errors are clustered, "n_clusters".
        """
        sample = {"nobs": self.nobs, "n_dropped": self.n_dropped, "notes": list(self.notes)}
        sample |= {"n_clusters": self.n_clusters} if self.n_clusters else {}
        return {"param_names": list(self.param_names), **super().to_dict(), **sample}

    def __repr__(self) -> str:
        kind = (
            f"Clustered ({self.n_clusters:,})" if self.n_clusters else "Heteroscedasticity-robust"
        )
        footer = f"{kind} standard errors, with no small-sample factor."
        estimates, title = [(self.param_names, self.to_dict())], f"{self._title}, n = {self.nobs:,}"
        return coefficient_summary(title, estimates, footer, self.notes)


def checked_for_clusters(cov: Floats, counts: Mapping[str, int]) -> tuple[Floats, list[Note]]:
    """Warn of few clusters, and set a two-way covariance's negative eigenvalues to zero.

    `cov` (p, p) is symmetric, and `counts` has the number of clusters in each way of clustering. It
    raises `InputError` if every eigenvalue is negative.
    """
    notes = [
        Note(f"With {counted(count, 'cluster')} of {name!r}, standard errors are unreliable.", True)
        for name, count in counts.items()
        if count < _FEW_CLUSTERS
    ]
    if len(counts) < 2:
        return cov, notes
    scale = np.sqrt(np.abs(cov.diagonal()))  # so that the repair is free of the treatments' units
    lacking = negative_part(cov / np.outer(scale, scale)) * scale[:, None]
    if lacking.shape[1] == len(cov):
        raise InputError(
            "The two-way clustered variance is negative, as it can be when clusters are few. "
            "Cluster one way."
        )
    if lacking.size:
        text = (
            "The two-way clustered covariance is not positive semidefinite, so its negative "
            "eigenvalues are set to zero."
        )
        notes.append(Note(text, is_doubt=True))
    return cov + lacking @ lacking.T, notes
