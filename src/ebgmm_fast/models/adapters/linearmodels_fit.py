"""The columns and the estimate of a model that linearmodels has fitted."""

from typing import Any

import numpy as np

from ...covariance.hac.settings import HAC
from ...support.arrays import Floats
from ...support.errors import InputTypeError
from ...support.tabular import is_instance
from .foreign import NO_CONSTANT, Foreign, refusal

_KERNELS = {"newey-west": "bartlett", "gallant": "parzen"}
_KERNELS |= dict.fromkeys(["qs", "andrews"], "quadratic-spectral")


def linearmodels(result: Any) -> Foreign:
    """Read the columns and the estimate from an `IVResults` or `IVGMMResults` of linearmodels.

    It raises `InputError` if `iv` cannot fit the same model, as with LIML or no constant.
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
        raise refusal(cause, "Fit it by IV2SLS")
    is_efficient = is_gmm and result.iterations > 1 and not _weights_as_2sls(model)
    if not model.has_constant:
        raise refusal(*NO_CONSTANT)
    parts = model.dependent, model.endog, model.instruments, model.exog
    roles = zip(("outcome", "treatment", "instruments", "controls"), parts, strict=True)
    columns = {role: _named(part.cols, part.ndarray) for role, part in roles}
    if np.ptp(weights := model.weights.ndarray[:, 0]):
        columns["weights"] = {"weights": weights}
    if (clusters := result.cov_config.get("clusters")) is not None:
        ways = np.asarray(clusters).reshape(len(weights), -1).T
        names = ["clusters"] if len(ways) == 1 else ["first clusters", "second clusters"]
        columns["cluster"] = dict(zip(names, ways, strict=True))
    # One V serves as both here, and the estimate depends on the weight's.
    is_weighted_by_kernel = is_efficient and "kernel" in result.weight_config
    hac = _hac(result.weight_config if is_weighted_by_kernel else result.cov_config)
    columns["time"] = {"row": np.arange(len(weights))} if hac else {}
    p = len(columns["treatment"])  # the endogenous columns come last
    return Foreign(
        "linearmodels",
        columns,
        result.params.to_numpy()[len(result.params) - p :],
        result.std_errors.to_numpy()[len(result.params) - p :],
        int(np.sum(model.isnull)),
        weighting="efficient" if is_efficient else "2sls",
        lacks_a_level=_expands_a_factor(model.instruments),
        hac=hac,
    )


def _hac(config: dict[str, Any]) -> HAC | None:
    """The kernel of a covariance or weight, if it has one. Any automatic bandwidth is filled in."""
    if "kernel" not in config:
        return None
    kernel, bandwidth = _KERNELS.get(config["kernel"], config["kernel"]), config["bandwidth"]
    return HAC(lags=bandwidth if kernel == "quadratic-spectral" else int(bandwidth), kernel=kernel)


def _weights_as_2sls(model: Any) -> bool:
    """Whether the weight is the homoskedastic one, from which the other kinds inherit."""
    from linearmodels.iv.gmm import HomoskedasticWeightMatrix

    return type(model._weight) is HomoskedasticWeightMatrix


def _expands_a_factor(given: Any) -> bool:
    """linearmodels turns a categorical column into dummies for all but its first level."""
    shape = np.shape(given.original)
    return len(given.cols) > (shape[1] if len(shape) > 1 else 1)


def _named(names: list[Any], matrix: Floats) -> dict[str, Any]:
    columns = dict(zip(map(str, names), matrix.T, strict=True))
    if len(columns) < len(names):
        raise refusal("two of its columns have the same name", "Rename one")
    return columns
