"""The public entry points, which join the stages: rows, sums, moments, fit."""

from __future__ import annotations  # so that help() shows types by their short names

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from .arrays import Floats
from .errors import InputError, InputTypeError, require_choice
from .groups.compression import sufficient_statistics
from .inference.fit import Fit
from .inference.moments import Moments
from .inference.repair import fit_moments
from .models import adapters
from .models.differencing import differenced_moments
from .models.linear import iv_moments
from .models.moment_function import MomentFunction
from .models.nonlinear import gmm_moments
from .models.ols import least_squares_fit
from .models.regression import blas_beside_passes
from .models.sample_estimate import SampleEstimate
from .models.summary_statistics import Summaries, summary_moments
from .models.ujive import ujive_fit
from .options import check_options
from .products.routes import first_pass
from .products.terms import Terms
from .report.tables import ComparisonTable
from .stating.roles import open_model
from .stating.statement import Effects, Instruments, Roles, stated
from .statistics import CellStats
from .tabular import Names


def iv(
    data: Any,
    *,
    formula: str | None = None,
    outcome: Names = None,
    treatment: Names = None,
    instruments: Instruments = None,
    cells: Names = None,
    controls: Names = None,
    absorb: Effects = None,
    weights: str | None = None,
    weight_type: str = "sampling",
    cluster: Names = None,
    threads: int | None = None,
    dispersion: str = "moments",
    weighting: str = "2sls",
    differenced: bool = False,
    debias: bool = False,
) -> Fit:
    """Fit a linear IV model, and repair it for exchangeable violations of exclusion.

    With effects and controls partialled out, there is one moment for each instrument in each cell:
    ĝ(θ) = δ - πθ, where δ is the reduced form and π the first stage. Each moment may be slightly
    wrong. The bias-corrected (BC) estimate removes the bias from the errors' mean μ, and the
    empirical Bayes (EB) estimate also removes the part of the rest that the residuals predict.

    Parameters
    ----------
    data : table, path, batches or Dask DataFrame
        A mapping of arrays or a pandas, Polars or Arrow table; a path, glob, folder or list of
        Parquet, CSV, Stata or Arrow files; a Polars lazy frame or DuckDB relation; or tables from
        an iterable, or from a function that returns one. Those are read in bounded memory. Rows
        with a missing value in a column used are dropped and counted. Infinities are refused.
    formula : str, optional
        Such as "y ~ x + C(g) + [t ~ z:C(cell)] | effect + a^b", or fixest's "y ~ x | effect | t ~
        z". It takes the place of the next six arguments, and needs formulaic. It is code: do not
        build one from text that you do not trust.
    outcome : str
        The dependent variable, numeric or boolean.
    treatment : str or list of str
        The p endogenous regressors, numeric or boolean.
    instruments : str, InstrumentSet or list of them, optional
        The excluded instruments. A text or categorical one gives an indicator for every level. An
        `InstrumentSet` has cells of its own. If omitted, the cell indicators are the instruments,
        as in a judge design.
    cells : str or list of str, optional
        Label columns, whose combinations the instruments are interacted with. If omitted, the
        instruments are used as they are.
    controls : str or list of str, optional
        Exogenous regressors. A text or categorical one is absorbed. A constant is always included.
    absorb : str or list, optional
        Label columns, each a set of fixed effects. A tuple in the list stands for their
        combinations. Cells are not absorbed unless they are listed here.
    weights : str, optional
        A column of weights. Negative ones are refused, and rows with a zero are dropped.
    weight_type : {"sampling", "frequency"}
        A sampling weight is a row's inverse chance of being drawn, on any scale. A frequency weight
        is the number of times that the row is repeated.
    cluster : str or list of two, optional
        Label columns, within which the rows' errors may be correlated. Two give two-way clusters
        (Cameron, Gelbach and Miller 2011).
    threads : int, optional
        By default every core. The result is bit-identical for any number.
    dispersion : {"moments", "j", "reml"}
        The estimator of σ², the variance of the moments' errors: the paper's main one, its J-based
        one, or restricted maximum likelihood, with which BC and EB get t intervals.
    weighting : {"2sls", "efficient", "identity"}
        The weight matrix W: the instruments' second moment S, the inverse of the moment covariance
        V from a first step by 2SLS, or I.
    differenced : bool
        Remove the mean error by differencing the moments, rather than estimate it. `fit.gmm` and
        `fit.bc` are then differenced GMM, with conventional standard errors and with ones that
        allow for σ².
    debias : bool
        Add `fit.debiased`, which allows for many weak instruments as well, and `fit.effective_f`.
        That estimator is this package's own, and not the paper's.

    Returns
    -------
    Fit
        The GMM, bias-corrected and empirical Bayes estimates as `gmm`, `bc` and `eb`, with their
        tests. Print it for a summary.

    Raises
    ------
    InputError
        If an option is unknown, a column is absent or holds an infinity, the instruments do not
        identify the treatments, or there are fewer than p + 2 independent moments.
    InputTypeError
        If an argument or a column is of a type that cannot play its role.

    Warns
    -----
    InferenceWarning
        For each statistical doubt, such as a weak first stage or a withheld result. The result
        keeps these in `notes`.

    References
    ----------
    Kline (2026), "Repairing Locally Misspecified GMM: An Empirical Bayes Approach", sections 6 to
    8. Differencing is in section 5 and appendix C.
    """
    check_options(dispersion, differenced, weighting, debias)
    roles = Roles(outcome, treatment, instruments, cells, controls, absorb)
    source = open_model(data, stated(formula, roles, weights, weight_type, cluster), threads)
    first = first_pass(source, Terms.of_iv(source.spec))
    with blas_beside_passes(first):
        return fit_moments(iv_moments(first, weighting, differenced, debias), dispersion)


def ols(
    data: Any,
    *,
    formula: str | None = None,
    outcome: Names = None,
    treatment: Names = None,
    instruments: Instruments = None,
    cells: Names = None,
    controls: Names = None,
    absorb: Effects = None,
    weights: str | None = None,
    weight_type: str = "sampling",
    cluster: Names = None,
    threads: int | None = None,
) -> SampleEstimate:
    """Regress the outcome on the treatments by least squares, to compare with `iv`.

    Parameters
    ----------
    data : table, path, batches or Dask DataFrame
        A mapping of arrays or a pandas, Polars or Arrow table; Parquet, CSV, Stata or Arrow files;
        or any other source that `iv` reads. Rows with a missing value are dropped and counted.
    formula : str, optional
        The model as text, such as "y ~ x + [t ~ z:C(cell)] | effect", in place of the next six
        arguments. It needs formulaic. It is code: do not build one from text that you do not trust.
    outcome : str
        The dependent variable.
    treatment : str or list of str
        The p regressors whose coefficients are reported. In a formula without instruments, every
        numeric term is one.
    instruments, cells : str or list, optional
        They do not enter the regression. Give them to drop the same rows that `iv` drops.
    controls : str or list of str, optional
        Exogenous regressors. A text or categorical one is absorbed. A constant is always included.
    absorb : str or list, optional
        Label columns, each a set of fixed effects. A tuple in the list stands for their
        combinations. Cells are not absorbed unless they are listed here.
    weights : str, optional
        A column of weights. Negative ones are refused, and rows with a zero are dropped.
    weight_type : {"sampling", "frequency"}
        A sampling weight is a row's inverse chance of being drawn, on any scale. A frequency weight
        is the number of times that the row is repeated.
    cluster : str or list of two, optional
        Label columns, within which the rows' errors may be correlated. Two give two-way clusters
        (Cameron, Gelbach and Miller 2011).
    threads : int, optional
        By default every core. The result is bit-identical for any number.

    Returns
    -------
    SampleEstimate
        The treatments' coefficients: `params`, `std_errors`, `tstats` and `pvalues` (p,), `cov` (p,
        p) and `conf_int()`, with `param_names`, `nobs`, `n_dropped`, `n_clusters` and `notes`.
        Standard errors are robust or clustered, with no small-sample factor.

    Raises
    ------
    InputError
        If a column is absent or holds an infinity, a treatment is collinear with the other
        regressors, or the rows are needed twice and `data` can be read only once.
    InputTypeError
        If an argument or a column is of a type that cannot play its role.

    Warns
    -----
    InferenceWarning
        For each statistical doubt, such as few clusters. The result keeps these in `notes`.
    """
    roles = Roles(outcome, treatment, instruments, cells, controls, absorb)
    statement = stated(formula, roles, weights, weight_type, cluster, needs_instruments=False)
    # The robust meat Σ ê²T̃T̃′ holds fourth moments of the rows, which no group keeps. The
    # clustered meat needs only second moments.
    needs_rows = None if statement.cluster else "The robust standard errors of OLS take"
    source = open_model(data, statement, threads, needs_rows)
    first = first_pass(source, Terms.of_ols(source.spec), bool(needs_rows))
    with blas_beside_passes(first):
        return least_squares_fit(first)


def ujive(
    data: Any,
    *,
    formula: str | None = None,
    outcome: Names = None,
    treatment: Names = None,
    instruments: Instruments = None,
    cells: Names = None,
    controls: Names = None,
    absorb: Effects = None,
    weights: str | None = None,
    weight_type: str = "sampling",
    cluster: Names = None,
    threads: int | None = None,
) -> SampleEstimate:
    """Fit the unbiased jackknife IV estimator (UJIVE), for many weak but valid instruments.

    Each row's first stage is fitted without that row. Rows with a leverage of 1 are dropped and
    counted. With clusters it still leaves out single rows, and warns of the bias that can remain.

    Parameters
    ----------
    data : table, path, batches or Dask DataFrame
        A mapping of arrays or a pandas, Polars or Arrow table; Parquet, CSV, Stata or Arrow files;
        or any other source that `iv` reads. Rows with a missing value are dropped and counted.
    formula : str, optional
        The model as text, such as "y ~ x + [t ~ z:C(cell)] | effect", in place of the next six
        arguments. It needs formulaic. It is code: do not build one from text that you do not trust.
    outcome : str
        The dependent variable.
    treatment : str or list of str
        The p endogenous regressors.
    instruments : str, InstrumentSet or list of them, optional
        The excluded instruments. If omitted, the cell indicators are the instruments.
    cells : str or list of str, optional
        Label columns, whose combinations the instruments are interacted with.
    controls : str or list of str, optional
        Exogenous regressors. A text or categorical one is absorbed. A constant is always included.
    absorb : str or list, optional
        Label columns, each a set of fixed effects. A tuple in the list stands for their
        combinations. Cells are not absorbed unless they are listed here.
    weights : str, optional
        A column of weights. Negative ones are refused, and rows with a zero are dropped.
    weight_type : {"sampling", "frequency"}
        A sampling weight is a row's inverse chance of being drawn, on any scale. A frequency weight
        is the number of times that the row is repeated.
    cluster : str or list of two, optional
        Label columns, within which the rows' errors may be correlated. Two give two-way clusters
        (Cameron, Gelbach and Miller 2011).
    threads : int, optional
        By default every core. The result is bit-identical for any number.

    Returns
    -------
    SampleEstimate
        The treatments' coefficients: `params`, `std_errors`, `tstats` and `pvalues` (p,), `cov` (p,
        p) and `conf_int()`, with `param_names`, `nobs`, `n_dropped`, `n_clusters` and `notes`.
        Standard errors are robust or clustered, with no small-sample factor.

    Raises
    ------
    InputError
        If a column is absent or holds an infinity, the leave-one-out first stage does not identify
        the treatments, or `data` can be read only once.
    InputTypeError
        If an argument or a column is of a type that cannot play its role.

    Warns
    -----
    InferenceWarning
        For each statistical doubt. The result keeps these in `notes`.

    References
    ----------
    Kolesár (2013), "Estimation in an Instrumental Variables Model with Treatment Effect
    Heterogeneity".
    """
    roles = Roles(outcome, treatment, instruments, cells, controls, absorb)
    statement = stated(formula, roles, weights, weight_type, cluster)
    source = open_model(data, statement, threads, needs_rows="UJIVE takes")
    first = first_pass(source, Terms.of_iv(source.spec), needs_rows=True)
    with blas_beside_passes(first):
        return ujive_fit(first)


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
    and `fit.visual_iv()` is MR-Egger (Bowden, Davey Smith and Burgess 2015). There is no sample
    size: `fit.nobs` is None, and μ and σ are in the units of the reduced form.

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
        default they are independent.
    orient : bool
        Flip each instrument whose first stage, for the first treatment, is negative. The mean error
        depends on the instruments' signs, and so does every estimate but GMM.
    labels : sequence, optional
        A name for each instrument. By default the index of any pandas argument. Entries are matched
        by position.
    debias : bool
        Add `fit.debiased`, an estimate that allows for many weak instruments as well. That
        estimator is this package's own, and not the paper's.
    dispersion : {"moments", "j", "reml"}
        The estimator of σ², the variance of the moments' errors: the paper's main one, its J-based
        one, or restricted maximum likelihood, with which BC and EB get t intervals.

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
    """
    check_options(dispersion, False, debias=debias)
    require_choice("orient", orient, [False, True])
    given = Summaries(reduced_form, first_stage, reduced_form_se, first_stage_se)
    return fit_moments(summary_moments(given, correlation, orient, labels, debias), dispersion)


def gmm(
    moment_function: Callable[[Floats], ArrayLike],
    start: ArrayLike,
    *,
    jacobian: Callable[[Floats], ArrayLike] | None = None,
    weight: ArrayLike | None = None,
    steps: int = 2,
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
        From θ (p,) to the contributions (n, m) of n independent rows. Their means are ĝ(θ), and
        must be scaled so that their errors are exchangeable. It may return NaN outside its domain.
    start : (p,) array
        Where the search starts. The minimum found is a local one.
    jacobian : callable, optional
        From θ to ∂ĝ/∂θ (m, p). By default central differences, against which a given one is
        checked.
    weight : (m, m) array, optional
        The weight matrix W of the first step. By default the identity.
    steps : {2, 1}
        A second step weights by the inverse of the first step's moment covariance V. The fit then
        keeps that V.
    max_evaluations : int
        The most trial values of θ in a step.
    param_names : sequence of str, optional
        Names for the p parameters. By default the index of a pandas `start`.
    labels : sequence, optional
        Names for the m moments. By default the columns of a pandas result.
    dispersion : {"moments", "j", "reml"}
        The estimator of σ², the variance of the moments' errors: the paper's main one, its J-based
        one, or restricted maximum likelihood, with which BC and EB get t intervals.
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
        If an option or a shape is wrong, the moments do not identify θ, or m - p < 2.
    InputTypeError
        If an argument, or what a function returns, is of the wrong type.

    Warns
    -----
    InferenceWarning
        For each statistical doubt, such as a `jacobian` that disagrees with the differences. The
        fit keeps these in `notes`.
    """
    check_options(dispersion, differenced)
    function = MomentFunction(moment_function, jacobian, start, param_names, labels)
    moments = gmm_moments(function, weight, steps, max_evaluations, differenced)
    return fit_moments(moments, dispersion)


def from_linearmodels(
    result: Any, *, dispersion: str = "moments", threads: int | None = None, debias: bool = False
) -> Fit:
    """Refit and repair a model that was fitted by linearmodels.

    Its rows, weights and clusters carry over to `iv`, and the GMM estimate is checked against the
    model's own. Standard errors are robust or clustered, with no small-sample factor.

    Parameters
    ----------
    result : IVResults or IVGMMResults
        From `IV2SLS(...).fit()`, or from two-step `IVGMM(...).fit()`.
    dispersion : {"moments", "j", "reml"}
        The estimator of σ², the variance of the moments' errors: the paper's main one, its J-based
        one, or restricted maximum likelihood, with which BC and EB get t intervals.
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
        continuously updated GMM, no constant, or kernel errors. Also if m - p < 2.
    InputTypeError
        If `result` is not an IV result of linearmodels.

    Warns
    -----
    InferenceWarning
        For each statistical doubt, such as instruments that omit a reference level. The fit keeps
        these in `notes`.
    """
    check_options(dispersion, False, debias=debias)
    return fit_moments(
        adapters.moments_of(adapters.linearmodels(result), threads, debias), dispersion
    )


def from_pyfixest(
    result: Any, *, dispersion: str = "moments", threads: int | None = None, debias: bool = False
) -> Fit:
    """Refit and repair an IV model that was fitted by pyfixest.

    Its rows, effects, weights and clusters carry over to `iv`, and the GMM estimate is checked
    against the model's own. Standard errors are robust or clustered, with no small-sample factor.

    Parameters
    ----------
    result : Feiv
        One result of `feols` with an IV part, fitted with `store_data=True` and `lean=False`.
    dispersion : {"moments", "j", "reml"}
        The estimator of σ², the variance of the moments' errors: the paper's main one, its J-based
        one, or restricted maximum likelihood, with which BC and EB get t intervals.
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
        If the model kept no data, has no constant or effect, has Newey-West or Driscoll-Kraay
        errors, or has an estimate that `iv` cannot reproduce. Also if m - p < 2.
    InputTypeError
        If `result` is not a single IV result of pyfixest.

    Warns
    -----
    InferenceWarning
        For each statistical doubt, such as instruments that omit a reference level. The fit keeps
        these in `notes`.
    """
    check_options(dispersion, False, debias=debias)
    return fit_moments(adapters.moments_of(adapters.pyfixest(result), threads, debias), dispersion)


def repair(moments: Moments, *, dispersion: str = "moments", differenced: bool = False) -> Fit:
    """Compute the bias-corrected and empirical Bayes estimates of any fitted GMM model.

    Parameters
    ----------
    moments : Moments
        The estimate θ̂, with its moments ĝ, Jacobian G, weight matrix W and moment covariance V.
    dispersion : {"moments", "j", "reml"}
        The estimator of σ², the variance of the moments' errors: the paper's main one, its J-based
        one, or restricted maximum likelihood, with which BC and EB get t intervals.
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
    """
    check_options(dispersion, differenced)
    return fit_moments(differenced_moments(moments) if differenced else moments, dispersion)


def cell_stats(
    data: Any,
    *,
    formula: str | None = None,
    outcome: Names = None,
    treatment: Names = None,
    instruments: Instruments = None,
    cells: Names = None,
    controls: Names = None,
    absorb: Effects = None,
    weights: str | None = None,
    weight_type: str = "sampling",
    cluster: Names = None,
    threads: int | None = None,
) -> CellStats:
    """Reduce the rows of a linear IV model to sufficient statistics, in one pass.

    Instruments and controls must be discrete, since the moment covariance otherwise needs the rows
    a second time.

    Parameters
    ----------
    data : table, path, batches or Dask DataFrame
        A mapping of arrays or a pandas, Polars or Arrow table; Parquet, CSV, Stata or Arrow files;
        or any other source that `iv` reads. Rows with a missing value are dropped and counted.
    formula : str, optional
        The model as text, such as "y ~ x + [t ~ z:C(cell)] | effect", in place of the next six
        arguments. It needs formulaic. It is code: do not build one from text that you do not trust.
    outcome : str
        The dependent variable.
    treatment : str or list of str
        The p endogenous regressors.
    instruments : str, InstrumentSet or list of them, optional
        The excluded instruments. If omitted, the cell indicators are the instruments.
    cells : str or list of str, optional
        Label columns, whose combinations the instruments are interacted with.
    controls : str or list of str, optional
        Exogenous regressors. A text or categorical one is absorbed. A constant is always included.
    absorb : str or list, optional
        Label columns, each a set of fixed effects. A tuple in the list stands for their
        combinations. Cells are not absorbed unless they are listed here.
    weights : str, optional
        A column of weights. Negative ones are refused, and rows with a zero are dropped.
    weight_type : {"sampling", "frequency"}
        A sampling weight is a row's inverse chance of being drawn, on any scale. A frequency weight
        is the number of times that the row is repeated.
    cluster : str or list of two, optional
        Label columns, within which the rows' errors may be correlated. Two give two-way clusters
        (Cameron, Gelbach and Miller 2011).
    threads : int, optional
        By default every core. The result is bit-identical for any number.

    Returns
    -------
    CellStats
        Add those of several shards with `+`, store them with `save`, and estimate with `fit`.

    Raises
    ------
    InputError
        If a column is absent or holds an infinity, an instrument or control is continuous, or the
        groups are too many for memory. `iv` fits the last two.
    InputTypeError
        If an argument or a column is of a type that cannot play its role.
    """
    roles = Roles(outcome, treatment, instruments, cells, controls, absorb)
    statement = stated(formula, roles, weights, weight_type, cluster)
    return CellStats(sufficient_statistics(open_model(data, statement, threads, is_shard=True)))


def table(fits: Sequence[Fit] | Mapping[str, Fit]) -> ComparisonTable:
    """Set several fits side by side.

    Parameters
    ----------
    fits : sequence of Fit, or mapping from str to Fit
        A column for each. A mapping's keys are the titles; otherwise the columns are numbered.

    Returns
    -------
    ComparisonTable
        Print it, or call `to_markdown`, `to_latex` or `to_html`.

    Raises
    ------
    InputError
        If there are no fits.
    InputTypeError
        If an entry is not a `Fit`.
    """
    given = fits if isinstance(fits, Iterable) else [fits]
    named = given.items() if isinstance(given, Mapping) else enumerate(given, 1)
    columns = {}
    for name, fit in named:
        if not isinstance(fit, Fit):
            raise InputTypeError(f"table takes fits, but was given a {type(fit).__name__}.")
        columns[str(name) if isinstance(given, Mapping) else f"({name})"] = fit.to_dict()
    if not columns:
        raise InputError("table needs at least one fit.")
    return ComparisonTable(columns)
