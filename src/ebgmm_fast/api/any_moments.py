"""Models that need no table: a moment function, fitted moments, or summary statistics."""

from __future__ import annotations  # so that help() shows types by their short names

from collections.abc import Callable, Hashable, Sequence
from typing import Any

from numpy.typing import ArrayLike

from ..covariance.hac.settings import HAC
from ..inference.fit import Fit
from ..inference.moments import Moments
from ..inference.repair import fit_moments
from ..models.differencing import differenced_moments
from ..models.nonlinear.dependent_rows import DependentRows
from ..models.nonlinear.moment_function import MomentFunction
from ..models.nonlinear.steps import gmm_moments
from ..models.summary_statistics import Summaries, summary_moments
from ..support.arrays import Floats
from ..support.errors import require_choice
from ..support.memory import refuses_out_of_memory
from .options import check_options


@refuses_out_of_memory
def gmm(
    moment_function: Callable[[Floats], ArrayLike],
    start: ArrayLike,
    *,
    jacobian: Callable[[Floats], ArrayLike] | None = None,
    weight: ArrayLike | None = None,
    steps: int = 2,
    cluster: Any = None,
    hac: HAC | None = None,
    max_evaluations: int = 1000,
    param_names: Sequence[str] | None = None,
    labels: Sequence[Hashable] | None = None,
    dispersion: str = "moments",
    differenced: bool = False,
) -> Fit:
    """Fit a nonlinear model by GMM, and repair it for exchangeable errors in its moments.

    Parameters
    ----------
    moment_function : callable
        From θ (p,) to the contributions (n, m) of n rows. Their means are ĝ(θ), and must be
        scaled so that their errors are exchangeable. It may return NaN outside its domain.
    start : (p,) array
        Where the search starts. The minimum found is a local one.
    jacobian : callable, optional
        From θ to ∂ĝ/∂θ (m, p). By default central differences, against which a given one is
        checked.
    weight : (m, m) array, optional
        The weight matrix W of the first step, aligned by its labels if any. By default the
        identity.
    steps : {2, 1}
        A second step weights by the inverse of the first step's moment covariance V. The fit then
        keeps that V.
    cluster : (n,) array or Series, or a list or table of two, optional
        Each row's label, matched by position. Rows with the same label may be correlated. Two
        columns give two-way clusters (Cameron, Gelbach and Miller 2011).
    hac : HAC, optional
        In place of `cluster`, for rows that are serially correlated. Its `time` and `unit` are (n,)
        arrays or Series. `HAC(lags=4)` takes the rows to be consecutive periods.
    max_evaluations : int
        The most trial values of θ in a step.
    param_names : sequence of str, optional
        Names for the p parameters. By default the index of a pandas `start`.
    labels : sequence, optional
        Names for the m moments. By default the columns of a pandas result.
    dispersion : {"moments", "j", "reml", "robust"}
        The estimator of σ², the variance of the moments' errors: the paper's main one, its J-based
        one, or restricted maximum likelihood, with which BC and EB get t intervals.
        "robust" is REML too, with standard errors that hold if effects differ between cells.
    differenced : bool
        Remove the mean error by differencing the moments, rather than estimate it. `fit.gmm` and
        `fit.bc` are then differenced GMM, with conventional standard errors and with ones that
        allow for σ².

    Returns
    -------
    Fit
        The GMM, bias-corrected and empirical Bayes estimates as `gmm`, `bc` and `eb`, with their
        tests. Print it for a summary.

    Raises
    ------
    ConvergenceError
        If a step ends short of a minimum, or the moments are not smooth.
    InputError
        If an option or a shape is wrong, a label is missing, the moments do not identify θ, there
        are too few clusters or periods for a second step, or m - p < 2.
    InputTypeError
        If an argument, or what a function returns, is of the wrong type.

    Warns
    -----
    InferenceWarning
        For each statistical doubt, such as a `jacobian` that disagrees with the differences. The
        fit keeps these in `notes`.

    Examples
    --------
    >>> import numpy as np
    >>> import ebgmm_fast as ebgmm
    >>> rng = np.random.default_rng(0)
    >>> x = np.c_[np.ones(5000), rng.normal(size=5000)]
    >>> counts = rng.poisson(np.exp(x @ [0.2, 0.5]))
    >>> Z = np.c_[x, x[:, 1:] + rng.normal(size=(5000, 8))]
    >>> S = Z.T @ Z / len(Z)
    >>> scaled = Z @ np.linalg.inv(S)  # so that a moment's error is its instrument's direct effect
    >>> fit = ebgmm.gmm(lambda b: scaled * (counts - np.exp(x @ b))[:, None], [0, 0], weight=S)
    >>> print(fit.eb.params.round(2))
    [0.21 0.5 ]
    """
    check_options(dispersion, differenced)
    function = MomentFunction(moment_function, jacobian, start, param_names, labels)
    rows = DependentRows(cluster, hac, function.first_moment)
    moments = gmm_moments(function, rows, weight, steps, max_evaluations, differenced)
    return fit_moments(moments, dispersion)


@refuses_out_of_memory
def repair(moments: Moments, *, dispersion: str = "moments", differenced: bool = False) -> Fit:
    """Compute the bias-corrected and empirical Bayes estimates of any fitted GMM model.

    Parameters
    ----------
    moments : Moments
        The estimate θ̂, with its moments ĝ, Jacobian G, weight matrix W and moment covariance V.
    dispersion : {"moments", "j", "reml", "robust"}
        The estimator of σ², the variance of the moments' errors: the paper's main one, its J-based
        one, or restricted maximum likelihood, with which BC and EB get t intervals.
        "robust" is REML too, with standard errors that hold if effects differ between cells.
    differenced : bool
        Remove the mean error by differencing the moments, rather than estimate it. `fit.gmm` and
        `fit.bc` are then differenced GMM, with conventional standard errors and with ones that
        allow for σ². Differencing takes the moments to be linear in θ, and keeps the V that was
        given.

    Returns
    -------
    Fit
        The GMM, bias-corrected and empirical Bayes estimates as `gmm`, `bc` and `eb`, with their
        tests. Print it for a summary.

    Raises
    ------
    InputError
        If a shape is wrong, a value is not finite, W or V is asymmetric or indefinite, G lacks full
        column rank, or m - p < 2.
    InputTypeError
        If `moments` is not a `Moments`.

    Warns
    -----
    InferenceWarning
        For each statistical doubt, such as an estimate that does not satisfy G′Wĝ = 0. The fit
        keeps these in `notes`.

    References
    ----------
    Kline (2026), sections 6 to 8.

    Examples
    --------
    >>> import numpy as np
    >>> import ebgmm_fast as ebgmm
    >>> rng = np.random.default_rng(0)
    >>> G, g = -1 - rng.random((30, 1)), rng.normal(2, 3, 30) / 100  # the true θ is 0
    >>> theta = -np.linalg.lstsq(G, g)[0]
    >>> moments = ebgmm.Moments(theta, g + G @ theta, G, np.eye(30), np.eye(30), nobs=10_000)
    >>> fit = ebgmm.repair(moments)
    >>> print(fit.gmm.params.round(3), fit.bc.params.round(3), fit.bc.std_errors.round(3))
    [0.018] [-0.001] [0.016]
    """
    check_options(dispersion, differenced)
    return fit_moments(differenced_moments(moments) if differenced else moments, dispersion)


@refuses_out_of_memory
def from_summary(
    reduced_form: ArrayLike,
    first_stage: ArrayLike,
    reduced_form_se: ArrayLike,
    first_stage_se: ArrayLike,
    correlation: ArrayLike | None = None,
    orient: bool = False,
    labels: Sequence[Hashable] | None = None,
    debias: bool = False,
    *,
    dispersion: str = "moments",
) -> Fit:
    """Fit from each instrument's estimated effects on the outcome and on the treatment.

    This is two-sample IV, as in Mendelian randomisation. The estimates for the outcome and for each
    treatment must come from separate samples. `fit.gmm` is the inverse-variance weighted estimate,
    and with `orient=True`, `fit.visual_iv()` is MR-Egger (Bowden, Davey Smith and Burgess 2015).
    There is no sample size: `fit.nobs` is None, and μ and σ are in the units of the reduced form.

    Parameters
    ----------
    reduced_form : (m,) array
        Each instrument's estimated effect on the outcome.
    first_stage : (m,) or (m, p) array
        Each instrument's estimated effect on each treatment.
    reduced_form_se : (m,) array
        The standard errors of `reduced_form`.
    first_stage_se : (m,) or (m, p) array
        The standard errors of `first_stage`.
    correlation : (m, m) array, optional
        The positive definite correlation between the instruments' estimates, within each sample. By
        default they are independent. One with labels is aligned by them, and may cover more
        instruments.
    orient : bool
        Flip each instrument whose first stage, for the first treatment, is negative. The mean error
        depends on the instruments' signs, and so does every estimate but GMM.
    labels : sequence, optional
        A name for each instrument. By default the index of any pandas argument. The estimates are
        matched by position, and indexes that disagree are refused.
    debias : bool
        Add `fit.debiased`, an estimate that allows for many weak instruments as well. That
        estimator is this package's own, and not the paper's.
    dispersion : {"moments", "j", "reml", "robust"}
        The estimator of σ², the variance of the moments' errors: the paper's main one, its J-based
        one, or restricted maximum likelihood, with which BC and EB get t intervals.
        "robust" is REML too, with standard errors that hold if effects differ between cells.

    Returns
    -------
    Fit
        The GMM, bias-corrected and empirical Bayes estimates as `gmm`, `bc` and `eb`, with their
        tests. Print it for a summary.

    Raises
    ------
    InputError
        If shapes or pandas indexes disagree, a value is not finite, a standard error or the
        correlation is invalid, or there are fewer than p + 2 instruments.
    InputTypeError
        If an array is not numeric.

    Warns
    -----
    InferenceWarning
        For each statistical doubt, such as a weak first stage or a withheld result. The result
        keeps these in `notes`.

    Examples
    --------
    >>> import numpy as np
    >>> import ebgmm_fast as ebgmm
    >>> rng = np.random.default_rng(0)
    >>> first_stage, errors = rng.uniform(0.05, 0.3, 30), np.full(30, 0.01)
    >>> reduced_form = 0.5 * first_stage + rng.normal(0.02, 0.02, 30)
    >>> fit = ebgmm.from_summary(reduced_form, first_stage, errors, errors)
    >>> print(fit.gmm.params.round(2), fit.eb.params.round(2))
    [0.62] [0.5]
    """
    check_options(dispersion, False, debias=debias)
    require_choice("orient", orient, [False, True])
    given = Summaries(reduced_form, first_stage, reduced_form_se, first_stage_se)
    return fit_moments(summary_moments(given, correlation, orient, labels, debias), dispersion)
