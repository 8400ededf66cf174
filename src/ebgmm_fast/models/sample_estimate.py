"""An estimate made straight from the rows, such as OLS or UJIVE, with its sample."""

from dataclasses import dataclass
from typing import Any

from ..inference.results import Estimate
from ..report.text import coefficient_summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SampleEstimate(Estimate):
    """The result of `ols` or `ujive`: the treatments' coefficients, and their sample."""

    param_names: tuple[str, ...]
    nobs: int
    n_dropped: int
    notes: tuple[str, ...]
    n_clusters: int | None = None
    _title: str = "OLS"

    def to_dict(self) -> dict[str, Any]:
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
