"""Another package's fitted IV model, carried over as columns and checked against its estimate."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError, InputTypeError, Note, counted, listing
from ..inference.estimators import gmm_estimate
from ..inference.moments import Moments
from ..inference.repair_maps import RepairMaps
from ..products.routes import first_pass
from ..products.terms import Terms
from ..stating.roles import open_model
from ..stating.statement import Roles, stated
from ..tabular import is_instance
from .linear import iv_moments
from .pyfixest_columns import columns_of, fitted_columns

_SAME_ESTIMATE = 1e-3  # standard errors; other packages absorb effects to a tolerance
_NO_CONSTANT = "it has no constant, and iv always includes one", "Add one"
_AUTOCORRELATED = "its errors allow for autocorrelation", "Use robust or clustered errors"


@dataclass
class Foreign:
    """A linear IV model as another package fitted it.

    Attributes
    ----------
    package : str
        That package's name.
    columns : dict
        For each role, such as "outcome" or "cluster", a mapping from name to column.
    params, std_errors : (p,) arrays
        What it reports for the treatments.
    n_dropped : int
        The rows that it dropped.
    weight_type : {"sampling", "frequency"}
    weighting : {"2sls", "efficient"}
    lacks_a_level : bool
        Whether it left a reference level out of dummies that it made for the instruments.
    """

    package: str
    columns: dict[str, dict[str, Any]]
    params: Floats
    std_errors: Floats
    n_dropped: int
    weight_type: str = "sampling"
    weighting: str = "2sls"
    lacks_a_level: bool = False


def linearmodels(result: Any) -> Foreign:
    """Read the columns and the estimate from a result of linearmodels.

    Parameters
    ----------
    result : IVResults or IVGMMResults
        The fitted model.

    Returns
    -------
    Foreign

    Raises
    ------
    InputTypeError
        If it is another kind of object.
    InputError
        If `iv` cannot fit the same model, as with LIML, no constant or kernel errors.
    """
    if not is_instance(result, "linearmodels.iv.results", "IVResults", "IVGMMResults"):
        raise InputTypeError(
            "from_linearmodels takes the result of IV2SLS(...).fit() or IVGMM(...).fit() with "
            f"instruments, not {type(result).__name__}."
        )
    # Each kind of covariance and weight has several spellings, so only the objects are looked at.
    model = result.model
    is_gmm = is_instance(model, "linearmodels.iv.model", "IVGMM")
    is_2sls = is_instance(model, "linearmodels.iv.model", "IV2SLS", "IVLIML") and result.kappa == 1
    if not (is_gmm or is_2sls) or is_instance(model, "linearmodels.iv.model", "IVGMMCUE"):
        cause = "it is LIML, k-class, jackknife IV or continuously updated GMM"
        raise _refusal(cause, "Fit it by IV2SLS")
    is_efficient = is_gmm and result.iterations > 1 and not _weights_as_2sls(model)
    if not model.has_constant:
        raise _refusal(*_NO_CONSTANT)
    if "kernel" in result.cov_config or (is_efficient and "kernel" in result.weight_config):
        raise _refusal(*_AUTOCORRELATED)
    parts = model.dependent, model.endog, model.instruments, model.exog
    roles = zip(("outcome", "treatment", "instruments", "controls"), parts, strict=True)
    columns = {role: _named(part.cols, part.ndarray) for role, part in roles}
    if np.ptp(weights := model.weights.ndarray[:, 0]):
        columns["weights"] = {"weights": weights}
    if (clusters := result.cov_config.get("clusters")) is not None:
        ways = np.asarray(clusters).reshape(len(weights), -1).T
        names = ["clusters"] if len(ways) == 1 else ["first clusters", "second clusters"]
        columns["cluster"] = dict(zip(names, ways, strict=True))
    p = len(columns["treatment"])  # the endogenous columns come last
    return Foreign(
        "linearmodels",
        columns,
        result.params.to_numpy()[len(result.params) - p :],
        result.std_errors.to_numpy()[len(result.params) - p :],
        int(np.sum(model.isnull)),
        weighting="efficient" if is_efficient else "2sls",
        lacks_a_level=_expands_a_factor(model.instruments),
    )


def _weights_as_2sls(model: Any) -> bool:
    """Whether the weight is the homoskedastic one, from which the other kinds inherit."""
    from linearmodels.iv.gmm import HomoskedasticWeightMatrix

    return type(model._weight) is HomoskedasticWeightMatrix


def pyfixest(result: Any) -> Foreign:
    """Read the columns and the estimate from an IV result of pyfixest.

    Parameters
    ----------
    result : Feiv
        The fitted model.

    Returns
    -------
    Foreign

    Raises
    ------
    InputTypeError
        If it is another kind of object.
    InputError
        If it kept no data, or `iv` cannot fit the same model.
    """
    if not (is_instance(result, "pyfixest.estimation", "Feiv")):
        raise InputTypeError(
            "from_pyfixest takes one result of feols with an IV part, not "
            f"{type(result).__name__}. From several estimates, pick one with fetch_model."
        )
    if getattr(result, "_data", None) is None:
        raise _refusal("it kept no data", "Fit it with store_data=True and lean=False")
    try:
        return _from_pyfixest_internals(result)
    except (AttributeError, ImportError) as error:
        cause = f"this release of pyfixest holds its models in another way ({error})"
        raise _refusal(cause, "Use pyfixest 0.60") from error


def _from_pyfixest_internals(result: Any) -> Foreign:
    """pyfixest offers no public way to its columns."""
    if result._vcov_type not in ("iid", "hetero", "CRV"):
        raise _refusal(*_AUTOCORRELATED)
    if not result._has_fixef and "Intercept" not in result._coefnames:
        raise _refusal(*_NO_CONSTANT)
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
    names = list(columns["treatment"])
    if lost := [name for name in names if name not in result._coefnames]:
        raise _refusal(f"pyfixest dropped {listing(lost)} as collinear", "Leave it out")
    is_frequency = result._has_weights and result._weights_type == "fweights"
    return Foreign(
        "pyfixest",
        columns,
        result.coef()[names].to_numpy(),
        result.se()[names].to_numpy(),
        len(result._na_index),
        "frequency" if is_frequency else "sampling",
        lacks_a_level=_omits_a_combination(columns["instruments"], result._data),
    )


def moments_of(model: Foreign, threads: int | None, debias: bool) -> Moments:
    """Fit another package's model again, and check that the estimates agree.

    Parameters
    ----------
    model : Foreign
        The model as that package fitted it.
    threads : int or None
        The most threads to use.
    debias : bool
        Whether to prepare for the debiased estimator.

    Returns
    -------
    Moments

    Raises
    ------
    InputError
        If the estimates differ by over a thousandth of a standard error.
    """
    roles, data = dict[str, list[str]](), dict[str, Any]()
    # The instruments come before the labels, and so keep their names.
    for role in (*Roles._fields, "weights", "cluster"):
        columns = model.columns.get(role, {})
        if role == "controls":  # iv brings its own constant
            columns = {name: values for name, values in columns.items() if np.ptp(values)}
        roles[role] = []
        for name, values in columns.items():
            while name in data:  # an effect's codes may be named like a numeric column
                name += " "
            data[name] = values
            roles[role].append(name)
    if not roles["treatment"]:
        raise _refusal("it has no endogenous regressor", "Name one, with its instruments")
    weights, cluster = roles.pop("weights"), roles.pop("cluster")
    statement = stated(None, Roles(**roles), weights, model.weight_type, cluster)
    source = open_model(data, statement, threads)
    first = first_pass(source, Terms.of_iv(source.spec))
    moments = iv_moments(first, model.weighting, False, debias)

    errors = gmm_estimate(RepairMaps(moments)).std_errors
    if not (np.abs(moments.params - model.params) <= _SAME_ESTIMATE * errors).all():
        cause = f"its estimate is {model.params}, and iv gives {moments.params} for those columns"
        raise _refusal(cause, "Fit it by 2SLS, or by two-step GMM with the weights of its errors")
    return moments._with_source(*_notes(model, moments, errors), n_dropped=model.n_dropped)


def _notes(model: Foreign, moments: Moments, errors: Floats) -> list[Note]:
    notes = []
    if model.n_dropped:
        rows = counted(model.n_dropped, "row")
        notes.append(Note(f"{model.package} had already dropped {rows}."))
    if not np.allclose(errors, model.std_errors, rtol=1e-5, atol=0):
        kind = "clustered" if moments.source.n_clusters else "robust"
        text = (
            f"GMM's standard error here is {kind}, with no small-sample factor: {errors[0]:.5g}, "
            f"where {model.package} reports {model.std_errors[0]:.5g}."
        )
        notes.append(Note(text))
    kept = {str(name): model.columns["instruments"][str(name)] for name in moments.labels}
    if model.lacks_a_level or _has_contrasts(kept) or _sum_to_about_one_dummy(kept, moments):
        text = (
            "The instruments look like a set of dummies less a reference level. Their errors are "
            "then differences from that level's, which are not exchangeable, and BC and EB depend "
            "on which level was dropped. Call iv with cells, which keeps every level."
        )
        notes.append(Note(text, is_doubt=True))
    return notes


def _has_contrasts(names: Iterable[str]) -> bool:
    """Whether a formula coded a factor of over two levels against one of them, as C(x)[T.b]."""
    levels = defaultdict(set)
    for name in names:
        for factor, level in re.findall(r"([^:\[\]]+)\[([TSDH]?\.[^\]]*)\]", name):
            levels[factor].add(level)
    return any(len(seen) > 1 for seen in levels.values())


def _expands_a_factor(given: Any) -> bool:
    """linearmodels turns a categorical column into dummies for all but its first level."""
    shape = np.shape(given.original)
    return len(given.cols) > (shape[1] if len(shape) > 1 else 1)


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


def _sum_to_about_one_dummy(instruments: dict[str, Any], moments: Moments) -> bool:
    """Whether the instruments look like exclusive dummies that omit a reference level.

    Their sum is then 1 minus the omitted dummy, so it varies only about as much as one dummy does.
    """
    overlap = sum((values != 0).astype(np.int32) for values in instruments.values())
    if moments.basis is not None or np.max(overlap) > 1:
        return False
    # For the weight of 2SLS these are variances; an efficient one is near enough to a multiple.
    alone, together = moments.weight.diagonal(), moments.weight.sum()
    return bool(together < 0.9 * alone.sum() and together <= 2 * alone.max())


def _named(names: list[Any], matrix: Floats) -> dict[str, Any]:
    columns = dict(zip(map(str, names), matrix.T, strict=True))
    if len(columns) < len(names):
        raise _refusal("two of its columns have the same name", "Rename one")
    return columns


def _refusal(cause: str, remedy: str) -> InputError:
    return InputError(f"The model cannot be carried over: {cause}. {remedy}, or call iv directly.")
