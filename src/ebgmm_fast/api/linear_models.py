"""Linear models from rows: `iv`, and `ols`, `tsls` and `ujive` to compare it with."""

from __future__ import annotations  # so that help() shows types by their short names

from collections.abc import Callable
from typing import Any

from ..covariance.choice import covariance_of, refuse_hac
from ..covariance.hac.settings import HAC
from ..data.spec import Spec
from ..inference.fit import Fit
from ..inference.repair import fit_moments
from ..inference.sample_estimate import SampleEstimate
from ..models.linear_iv.assembly import iv_moments
from ..models.ols import ols_fit
from ..models.tsls import tsls_fit
from ..models.ujive import ujive_fit
from ..products.first_pass import FirstPass
from ..products.routes import first_pass
from ..products.terms import Terms
from ..regression.refinement import blas_beside_passes
from ..stating.keywords import Effects, Instruments, Roles, stated
from ..stating.roles import open_model
from ..stating.statement import Statement
from ..support.errors import require_choice
from ..support.memory import refuses_out_of_memory
from ..support.tabular import Names
from .options import check_options


@refuses_out_of_memory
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
    hac: HAC | None = None,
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
    hac : HAC, optional
        In place of `cluster`, for rows that are serially correlated, such as
        `HAC(time="quarter", lags=4)`.
    threads : int, optional
        By default every core that the process may use: the least of its CPU affinity, its cgroup's
        quota, `OMP_NUM_THREADS` and `NUMBA_NUM_THREADS`. The result is bit-identical for any
        number. A large fit holds BLAS to one thread while it runs, which can change the last bits
        of other work in the process.
    dispersion : {"moments", "j", "reml", "robust"}
        The estimator of σ², the variance of the moments' errors: the paper's main one, its J-based
        one, or restricted maximum likelihood, with which BC and EB get t intervals.
        "robust" is REML too, with standard errors that hold if effects differ between cells.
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

    Examples
    --------
    >>> import ebgmm_fast as ebgmm
    >>> data = ebgmm.simulation.Design(n=100_000).sample().data  # the true effect is 1
    >>> fit = ebgmm.iv(data, outcome="y", treatment="t", instruments="z", cells="cell")
    >>> print(fit.gmm.params.round(2), fit.eb.params.round(2), fit.eb.std_errors.round(2))
    [1.1] [1.03] [0.07]
    """
    check_options(dispersion, differenced, weighting, debias)
    roles = Roles(outcome, treatment, instruments, cells, controls, absorb)
    covariance = covariance_of(cluster, hac, debias)
    statement = stated(formula, roles, weights, weight_type, covariance.columns)
    first = first_pass_of(data, statement, threads)
    with blas_beside_passes(first):
        moments = iv_moments(first, covariance, weighting, differenced, debias)
        return fit_moments(moments, dispersion)


@refuses_out_of_memory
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
    hac: HAC | None = None,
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
    hac : HAC, optional
        In place of `cluster`, for rows that are serially correlated, such as
        `HAC(time="quarter", lags=4)`.
    threads : int, optional
        By default every core. The result is bit-identical for any number.

    Returns
    -------
    SampleEstimate
        The treatments' coefficients: `params`, `std_errors`, `tstats` and `pvalues` (p,), `cov` (p,
        p) and `conf_int()`, with `param_names`, `nobs`, `n_dropped`, `n_clusters` and `notes`.
        Standard errors are robust, clustered or HAC, with no small-sample factor.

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

    Examples
    --------
    >>> import ebgmm_fast as ebgmm
    >>> data = ebgmm.simulation.Design(n=100_000).sample().data  # the true effect is 1
    >>> print(ebgmm.ols(data, outcome="y", treatment="t").params.round(2))
    [1.16]
    """
    roles = Roles(outcome, treatment, instruments, cells, controls, absorb)
    covariance = covariance_of(cluster, hac)
    statement = stated(formula, roles, weights, weight_type, covariance.columns, False)
    # The robust meat Σ ê²T̃T̃′ holds fourth moments of the rows, which no group keeps.
    needs_rows = None if covariance.columns else "The robust standard errors of OLS take"
    first = first_pass_of(data, statement, threads, needs_rows, Terms.of_ols)
    with blas_beside_passes(first):
        return ols_fit(first, covariance)


@refuses_out_of_memory
def tsls(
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
    hac: HAC | None = None,
    threads: int | None = None,
) -> SampleEstimate:
    """Fit two-stage least squares (2SLS) alone, with as few as one instrument for each treatment.

    Where `iv` can fit the model, this is its `gmm` estimate.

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
    hac : HAC, optional
        In place of `cluster`, for rows that are serially correlated, such as
        `HAC(time="quarter", lags=4)`.
    threads : int, optional
        By default every core. The result is bit-identical for any number.

    Returns
    -------
    SampleEstimate
        The treatments' coefficients: `params`, `std_errors`, `tstats` and `pvalues` (p,), `cov` (p,
        p) and `conf_int()`, with `param_names`, `nobs`, `n_dropped`, `n_clusters`, `notes` and
        `first_stage_f`. Standard errors are robust, clustered or HAC, with no small-sample factor.

    Raises
    ------
    InputError
        If a column is absent or holds an infinity, the instruments do not identify the
        treatments, or the rows are needed twice and `data` can be read only once.
    InputTypeError
        If an argument or a column is of a type that cannot play its role.

    Warns
    -----
    InferenceWarning
        For each statistical doubt, such as a weak first stage. The result keeps them in `notes`.

    Examples
    --------
    >>> import ebgmm_fast as ebgmm
    >>> data = ebgmm.simulation.Design(n=100_000).sample().data  # the true effect is 1
    >>> print(ebgmm.tsls(data, formula="y ~ [t ~ z]").params.round(2))
    [1.21]
    """
    roles = Roles(outcome, treatment, instruments, cells, controls, absorb)
    covariance = covariance_of(cluster, hac)
    statement = stated(formula, roles, weights, weight_type, covariance.columns)
    first = first_pass_of(data, statement, threads)
    with blas_beside_passes(first):
        return tsls_fit(first, covariance)


@refuses_out_of_memory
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
    hac: None = None,
    threads: int | None = None,
    centred: bool = False,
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
    hac : None
        Refused: a row's first stage would still hold its neighbours' errors.
    threads : int, optional
        By default every core. The result is bit-identical for any number.
    centred : bool
        Measure the outcome and treatments from their weighted means. The default is the published
        formula, whose estimate moves if a constant is added to either. It warns, and gives the
        centred estimate, if the two differ by a quarter of a standard error.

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
    Heterogeneity", in the form of Goldsmith-Pinkham, Hull and Kolesár (2026).

    Examples
    --------
    >>> import ebgmm_fast as ebgmm
    >>> data = ebgmm.simulation.Design(n=100_000).sample().data  # the true effect is 1
    >>> print(ebgmm.ujive(data, formula="y ~ [t ~ z:C(cell)]").params.round(2))
    [1.1]
    """
    roles = Roles(outcome, treatment, instruments, cells, controls, absorb)
    require_choice("centred", centred, [False, True])
    refuse_hac(hac, "ujive", "In a panel, cluster by the unit instead.")
    covariance = covariance_of(cluster)
    statement = stated(formula, roles, weights, weight_type, covariance.columns)
    first = first_pass_of(data, statement, threads, "UJIVE takes")
    with blas_beside_passes(first):
        return ujive_fit(first, covariance, centred)


def first_pass_of(
    data: Any,
    statement: Statement,
    threads: int | None,
    needs_rows: str | None = None,
    terms_of: Callable[[Spec], Terms] = Terms.of_iv,
) -> FirstPass:
    """Open the data and sum a model's tables. `needs_rows` is as for `open_model`."""
    source = open_model(data, statement, threads, needs_rows)
    return first_pass(source, terms_of(source.spec), bool(needs_rows))
