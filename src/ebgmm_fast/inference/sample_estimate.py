"""One estimator's result for a linear model, such as OLS or LIML, with its names and sample."""

from dataclasses import dataclass
from typing import Any

from ..report.pages import sample_estimate_page
from .results import Estimate, plain_values


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SampleEstimate(Estimate):
    """The result of `ols`, `tsls`, `ujive`, `Fit.liml` or `Fit.mbtsls`, with its sample.

    It has all the attributes and methods of `Estimate`, prints as a table, and goes into `table`.

    Attributes
    ----------
    params : (p,) array
        The treatments' coefficients.
    cov : (p, p) array
        Their covariance.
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
    first_stage_f : float or None
        As on a `Fit`. None for OLS and UJIVE.
    """

    param_names: tuple[str, ...]
    nobs: int
    n_dropped: int
    notes: tuple[str, ...]
    n_clusters: int | None = None
    first_stage_f: float | None = None
    _title: str = "OLS"
    _errors: str  # the kind of standard error
    _model: tuple[tuple[str, str], ...] = ()  # as (title, text); pickles up to 0.5.0 have none

    def to_dict(self) -> dict[str, Any]:
        """The estimate and its sample as plain Python values.

        Returns
        -------
        dict
            The entries of `Estimate.to_dict`, with "estimator", "model", "param_names", "nobs",
            "n_dropped" and "notes"; and "n_clusters" and "first_stage_f", where it has them.
        """
        sample = {"nobs": self.nobs, "n_dropped": self.n_dropped, "notes": list(self.notes)}
        sample |= {"n_clusters": self.n_clusters} if self.n_clusters else {}
        sample |= {} if self.first_stage_f is None else plain_values(self, "first_stage_f")
        model = {"estimator": self._title, "model": dict(self._model)}
        return {**model, "param_names": list(self.param_names), **super().to_dict(), **sample}

    def __repr__(self) -> str:
        return sample_estimate_page(self._errors, self.to_dict())
