"""Models that another package has fitted."""

from __future__ import annotations  # so that help() shows types by their short names

from dataclasses import replace
from typing import Any

from ..covariance.choice import covariance_of
from ..inference.fit import Fit
from ..inference.moments import Moments
from ..inference.repair import fit_moments
from ..models.adapters.foreign import Foreign, as_table, checked_against
from ..models.adapters.linearmodels_fit import linearmodels
from ..models.adapters.pyfixest_fit import pyfixest
from ..models.linear_iv.assembly import iv_moments
from ..stating.keywords import Roles, stated
from ..support.memory import refuses_out_of_memory
from .linear_models import first_pass_of
from .options import check_options


@refuses_out_of_memory
def from_linearmodels(
    result: Any, *, dispersion: str = "moments", threads: int | None = None, debias: bool = False
) -> Fit:
    """Refit and repair a model that was fitted by linearmodels.

    Its rows, weights, and clusters or kernel carry over to `iv`, and the GMM estimate is checked
    against the model's own. Standard errors have no small-sample factor.

    Parameters
    ----------
    result : IVResults or IVGMMResults
        From `IV2SLS(...).fit()`, or from two-step `IVGMM(...).fit()`.
    dispersion : {"moments", "j", "reml", "robust"}
        The estimator of σ², the variance of the moments' errors: the paper's main one, its J-based
        one, or restricted maximum likelihood, with which BC and EB get t intervals.
        "robust" is REML too, with standard errors that hold if effects differ between cells.
    threads : int, optional
        By default every core. The result is bit-identical for any number.
    debias : bool
        Add `fit.debiased`, an estimate that allows for many weak instruments as well. That
        estimator is this package's own, and not the paper's.

    Returns
    -------
    Fit
        The GMM, bias-corrected and empirical Bayes estimates as `gmm`, `bc` and `eb`, with their
        tests. Print it for a summary.

    Raises
    ------
    InputError
        If `iv` cannot reproduce the model: LIML or another k-class estimator, iterated or
        continuously updated GMM, or no constant. Also if m - p < 2.
    InputTypeError
        If `result` is not an IV result of linearmodels.

    Warns
    -----
    InferenceWarning
        For each statistical doubt, such as instruments that omit a reference level. The fit keeps
        these in `notes`.

    Examples
    --------
    >>> import pandas as pd
    >>> from linearmodels import IV2SLS
    >>> import ebgmm_fast as ebgmm
    >>> frame = pd.DataFrame(ebgmm.simulation.Design().sample().data).astype(float)
    >>> result = IV2SLS.from_formula("y ~ 1 + [t ~ z:C(cell)]", frame).fit()
    >>> print(ebgmm.from_linearmodels(result).eb.params.round(2))
    [1.02]
    """
    check_options(dispersion, False, debias=debias)
    return fit_moments(_refitted(linearmodels(result), threads, debias), dispersion)


@refuses_out_of_memory
def from_pyfixest(
    result: Any, *, dispersion: str = "moments", threads: int | None = None, debias: bool = False
) -> Fit:
    """Refit and repair an IV model that was fitted by pyfixest.

    Its rows, effects, weights, and clusters or lags carry over to `iv`, and the GMM estimate is
    checked against the model's own. Standard errors have no small-sample factor.

    Parameters
    ----------
    result : Feiv
        One result of `feols` with an IV part, fitted with `store_data=True` and `lean=False`.
    dispersion : {"moments", "j", "reml", "robust"}
        The estimator of σ², the variance of the moments' errors: the paper's main one, its J-based
        one, or restricted maximum likelihood, with which BC and EB get t intervals.
        "robust" is REML too, with standard errors that hold if effects differ between cells.
    threads : int, optional
        By default every core. The result is bit-identical for any number.
    debias : bool
        Add `fit.debiased`, an estimate that allows for many weak instruments as well. That
        estimator is this package's own, and not the paper's.

    Returns
    -------
    Fit
        The GMM, bias-corrected and empirical Bayes estimates as `gmm`, `bc` and `eb`, with their
        tests. Print it for a summary.

    Raises
    ------
    InputError
        If the model kept no data, has no constant or effect, or has an estimate that `iv` cannot
        reproduce. Also if m - p < 2.
    InputTypeError
        If `result` is not a single IV result of pyfixest.

    Warns
    -----
    InferenceWarning
        For each statistical doubt, such as instruments that omit a reference level. The fit keeps
        these in `notes`.

    Examples
    --------
    >>> import pandas as pd
    >>> import pyfixest
    >>> import ebgmm_fast as ebgmm
    >>> frame = pd.DataFrame(ebgmm.simulation.Design().sample().data).astype(float)
    >>> result = pyfixest.feols("y ~ 1 | t ~ i(cell, z)", frame, vcov="hetero")
    >>> print(ebgmm.from_pyfixest(result).eb.params.round(2))
    [1.02]
    """
    check_options(dispersion, False, debias=debias)
    return fit_moments(_refitted(pyfixest(result), threads, debias), dispersion)


def _refitted(model: Foreign, threads: int | None, debias: bool) -> Moments:
    data, roles = as_table(model)
    weights, time, unit = map(roles.pop, ("weights", "time", "unit"))
    hac = model.hac and replace(model.hac, time=time, unit=unit or None)
    covariance = covariance_of(roles.pop("cluster"), hac, debias)
    statement = stated(None, Roles(**roles), weights, model.weight_type, covariance.columns)
    first = first_pass_of(data, statement, threads)
    moments = iv_moments(first, covariance, model.weighting, False, debias)
    return checked_against(model, moments, covariance.title)
