"""Estimates as pandas frames: tidy, and in the form that maketables asks of a model."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from ..support.extras import require_library


def tidy(estimates: Mapping[str, Any], names: Sequence[str], level: float) -> Any:
    """Build a pandas frame with a row for each parameter and estimator.

    `estimates` is keyed by the estimator's title, `names` are the parameters', and `level` is the
    intervals' coverage.
    """
    require_library("pandas", "A tidy table", "tables")
    import pandas as pd

    columns = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    rows = []
    for k, name in enumerate(names):
        for title, e in estimates.items():
            numbers = e.params[k], e.std_errors[k], e.tstats[k], e.pvalues[k]
            rows.append([name, title, *numbers, *e.conf_int(level)[k]])
    return pd.DataFrame(rows, columns=["term", "estimator", *columns])


class MaketablesPlugIn:
    """The attributes that let a fit stand beside other models in `maketables.ETable`."""

    __maketables_default_stat_keys__: ClassVar = ["N", "n_moments", "mu", "sigma2"]
    __maketables_stat_labels__: ClassVar = {
        "n_moments": "Moments",
        "mu": "Mean error",
        "sigma2": "Error variance",
    }

    @property
    def __maketables_coef_table__(self: Any) -> Any:
        frame = self.tidy()
        frame.index = frame.pop("term") + " (" + frame.pop("estimator") + ")"
        return frame.set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis="columns")

    @property
    def __maketables_depvar__(self: Any) -> str:
        return str(dict(self.moments.source.description).get("Outcome", ""))

    @property
    def __maketables_fixef_string__(self: Any) -> str | None:
        return "+".join(self.moments.source.linear.absorbed) or None

    def __maketables_stat__(self: Any, key: str) -> Any:
        return self.to_dict().get("nobs" if key == "N" else key)
