"""The columns and the estimate of a model that pyfixest has fitted."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from ...covariance.hac.settings import HAC
from ...support.errors import InputTypeError, listing
from ...support.tabular import is_instance
from .foreign import NO_CONSTANT, Foreign, refusal
from .pyfixest_columns import columns_of, fitted_columns


def pyfixest(result: Any) -> Foreign:
    """Read the columns and the estimate from an IV result (`Feiv`) of pyfixest.

    It raises `InputError` if the result kept no data, or `iv` cannot fit the same model.
    """
    if not (is_instance(result, "pyfixest.estimation", "Feiv")):
        raise InputTypeError(
            "from_pyfixest takes one result of feols with an IV part, not "
            f"{type(result).__name__}. From several estimates, pick one with fetch_model."
        )
    if getattr(result, "_data", None) is None:
        raise refusal("it kept no data", "Fit it with store_data=True and lean=False")
    try:
        return _from_pyfixest_internals(result)
    except (AttributeError, ImportError) as error:
        cause = f"this release of pyfixest holds its models in another way ({error})"
        raise refusal(cause, "Use pyfixest 0.60") from error


def _from_pyfixest_internals(result: Any) -> Foreign:
    """pyfixest offers no public way to its columns."""
    if result._vcov_type not in ("iid", "hetero", "CRV", "HAC"):
        raise refusal(f"its errors are of the kind {result._vcov_type!r}", "Use another kind")
    if not result._has_fixef and "Intercept" not in result._coefnames:
        raise refusal(*NO_CONSTANT)
    regressors, first_stage = fitted_columns(result)
    effects = columns_of(result._fe)
    columns = {
        "outcome": columns_of(result._Y_untransformed),
        "treatment": {k: v for k, v in regressors.items() if k not in first_stage},
        "instruments": {k: v for k, v in first_stage.items() if k not in regressors},
        "controls": {k: v for k, v in regressors.items() if k in first_stage},
        "absorb": {re.sub(r"^__fixed_effect__\((.*)\)$", r"\1", k): v for k, v in effects.items()},
        "weights": columns_of(result._weights_df),
    }
    if result._is_clustered:
        columns["cluster"] = columns_of(result._cluster_df[result._clustervar])
    hac, periods = _hac(result) if result._vcov_type == "HAC" else (None, {})
    names = list(columns["treatment"])
    if lost := [name for name in names if name not in result._coefnames]:
        raise refusal(f"pyfixest dropped {listing(lost)} as collinear", "Leave it out")
    is_frequency = result._has_weights and result._weights_type == "fweights"
    return Foreign(
        "pyfixest",
        columns | periods,
        result.coef()[names].to_numpy(),
        result.se()[names].to_numpy(),
        len(result._na_index),
        "frequency" if is_frequency else "sampling",
        lacks_a_level=_omits_a_combination(columns["instruments"], result._data),
        hac=hac,
    )


def _hac(result: Any) -> tuple[HAC, dict[str, dict[str, Any]]]:
    """The lags of a result, and its columns of times and units. pyfixest closes every gap."""
    data, time = result._data, result._time_id
    method = "driscoll-kraay" if result._vcov_type_detail == "DK" else "newey-west"
    unit = result._panel_id if method == "newey-west" else None
    times = data[time] if unit is None else data.groupby(unit)[time]
    columns = {"time": {time: times.rank(method="dense").to_numpy()}}
    columns["unit"] = {} if unit is None else columns_of(data[[unit]])
    lags = int(data[time].nunique() ** 0.25) if result._lag is None else result._lag
    return HAC(lags=lags, time=time, method=method), columns


def _omits_a_combination(names: Iterable[str], data: Any) -> bool:
    """Whether pyfixest's i(), whose columns are named x::level, left out one that occurs."""
    terms = defaultdict(list)
    for name in names:
        levels = dict(re.findall(r"([^:]+)::([^:]+)", name))
        terms[re.sub(r"::[^:]+", "", name)].append(levels)
    for columns in terms.values():
        varied = [k for k in columns[0] if k in data and len({c[k] for c in columns}) > 1]
        if varied and len(columns) < len(data[varied].drop_duplicates()):
            return True
    return False
