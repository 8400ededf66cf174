"""An estimate made straight from the rows, such as OLS or UJIVE, with its sample."""

from dataclasses import dataclass
from typing import Any

from ..inference.results import Estimate
from ..report.pages import sample_estimate_page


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
    _errors: str  # the kind of standard error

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
        return sample_estimate_page(self._title, self._errors, self.to_dict())
