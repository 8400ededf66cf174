"""The public entry points, which join the stages: rows, sums, moments, fit."""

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

    With effects and controls partialled out, the moments are ĝ(θ) = δ - πθ: the reduced form
    less θ times the first stage, one for each instrument in each cell.

    Parameters
    ----------
    data : table, path, batches or Dask DataFrame
        A mapping of arrays or a pandas, Polars or Arrow table; a path, glob, folder or list of
        Parquet, CSV, Stata or Arrow files; a Polars lazy frame or DuckDB relation; or tables from
        an iterable, or from a function that returns one. Those are read in bounded memory.
        Rows with a missing value in a column used are dropped and counted. Infinities are refused.
    formula : str, optional
        Such as "y ~ x + C(g) + [t ~ z:C(cell)] | effect + a^b", or fixest's "y ~ x | effect |
        t ~ z". It takes the place of the next six arguments, and needs formulaic. It is code: do
        not build one from text that you do not trust.
    outcome : str
    treatment : str or list of str
    instruments : str, InstrumentSet or list of them, optional
        A text or categorical one gives an indicator for every level. If omitted, the cell
        indicators are the instruments.
    cells : str or list of str, optional
        Labels, whose combinations the instruments are interacted with. If omitted, the
        instruments are used as they are.
    controls : str or list of str, optional
        A text or categorical one is absorbed. A constant is always included.
    absorb : str or list, optional
        Labels, each a set of fixed effects. A tuple in the list stands for their combinations.
        Cells are not absorbed unless they are listed here.
    weights : str, optional
        A column of weights. Negative ones are refused, and rows with a zero are dropped.
    weight_type : {"sampling", "frequency"}
        A sampling weight is a row's inverse chance of being drawn, on any scale. A frequency
        weight is the number of times that the row is repeated.
    cluster : str or list of two, optional
        Labels, within which the rows' errors may be correlated. Two give two-way clusters.
    threads : int, optional
        By default every core. The result is bit-identical for any number.
    dispersion : {"moments", "j", "reml"}
        The estimator of σ²: the paper's, its J-based one, or restricted maximum likelihood, with
        which BC and EB get t intervals.
    weighting : {"2sls", "efficient", "identity"}
        W is S, the V⁻¹ of a first step by 2SLS, or I.
    differenced : bool
        Remove the mean error by differencing the moments, rather than estimate it. `gmm` and `bc`
        are then differenced GMM with its naive and its aware standard errors.
    debias : bool
        Add `fit.debiased`, which allows for many weak instruments as well, and `fit.effective_f`.
        That estimator is this package's own, and not the paper's.

    Returns
    -------
    Fit

    References
    ----------
    Kline (2026), "Repairing Locally Misspecified GMM: An Empirical Bayes Approach".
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
    """Regress the outcome on the treatments, with robust standard errors, to compare with `iv`.

    The arguments are those of `iv`. Instruments and cells are optional, and serve only to drop
    the rows that `iv` drops. In a formula without them, every numeric term is a treatment.
    """
    roles = Roles(outcome, treatment, instruments, cells, controls, absorb)
    statement = stated(formula, roles, weights, weight_type, cluster, needs_instruments=False)
    # Σ ê²T̃T̃′ holds fourth moments of the rows, which no group keeps. Clusters need only second.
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
    """The unbiased jackknife IV estimate, which allows for many weak instruments if all are valid.

    The arguments are those of `iv`. Rows with a leverage of 1 are dropped and counted.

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

    This is two-sample IV, as in Mendelian randomisation. `gmm` is the inverse-variance weighted
    estimate and `visual_iv()` is MR-Egger. There is no sample size: `nobs` is None, and μ and σ²
    are in the units of the reduced form.

    Parameters
    ----------
    reduced_form, reduced_form_se : (m,) arrays
    first_stage, first_stage_se : (m,) or (m, p) arrays
        The outcome's estimates and those of each treatment must come from separate samples.
    correlation : (m, m) array, optional
        Between the instruments' estimates, within each sample. By default they are independent.
    orient : bool
        Flip each instrument whose first stage, for the first treatment, is negative. The mean
        error depends on the instruments' signs, and so does every estimate but GMM.
    labels : sequence, optional
        A name for each instrument. By default the index of any pandas argument.
    debias, dispersion
        As for `iv`.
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
    """Fit a nonlinear model by GMM, and repair it.

    Parameters
    ----------
    moment_function : callable
        From θ (p,) to the contributions (n, m) of n independent rows. Their means are ĝ(θ), and
        must be scaled so that their errors are exchangeable. It may return NaN outside its domain.
    start : (p,) array
        Where the search starts. The minimum found is a local one.
    jacobian : callable, optional
        From θ to ∂ĝ/∂θ (m, p). It is checked against central differences, the default.
    weight : (m, m) array, optional
        The W of the first step. By default the identity.
    steps : {2, 1}
        A second step weights by the inverse of the first step's V, which the fit then keeps.
    max_evaluations : int
        The most trial values of θ in a step.
    param_names, labels : sequences, optional
        Names for the parameters and the moments.
    dispersion, differenced
        As for `iv`.

    Raises
    ------
    ConvergenceError
        If a step ends short of a minimum.
    """
    check_options(dispersion, differenced)
    function = MomentFunction(moment_function, jacobian, start, param_names, labels)
    moments = gmm_moments(function, weight, steps, max_evaluations, differenced)
    return fit_moments(moments, dispersion)


def from_linearmodels(
    result: Any, *, dispersion: str = "moments", threads: int | None = None, debias: bool = False
) -> Fit:
    """The fit of `iv` for the model behind a result of linearmodels' `IV2SLS` or `IVGMM`.

    Its rows, weights and clusters carry over. A model whose estimate `iv` cannot reproduce is
    refused.
    """
    check_options(dispersion, False, debias=debias)
    return fit_moments(
        adapters.moments_of(adapters.linearmodels(result), threads, debias), dispersion
    )


def from_pyfixest(
    result: Any, *, dispersion: str = "moments", threads: int | None = None, debias: bool = False
) -> Fit:
    """The same for an IV result of pyfixest's `feols`, fitted with its data stored."""
    check_options(dispersion, False, debias=debias)
    return fit_moments(adapters.moments_of(adapters.pyfixest(result), threads, debias), dispersion)


def repair(moments: Moments, *, dispersion: str = "moments", differenced: bool = False) -> Fit:
    """The BC and EB estimates of any fitted GMM model with m - p ≥ 2.

    Wrong shapes, asymmetry, an indefinite W or V and a Jacobian short of full rank are refused.
    A first-order condition that is materially off draws a warning. The options are those of
    `iv`; differencing takes the moments to be linear in θ, and keeps the V that was given.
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
    """Reduce the rows to sufficient statistics in one pass. The columns are named as for `iv`.

    Instruments and controls must be discrete, since V otherwise needs the rows a second time.
    """
    roles = Roles(outcome, treatment, instruments, cells, controls, absorb)
    statement = stated(formula, roles, weights, weight_type, cluster)
    return CellStats(sufficient_statistics(open_model(data, statement, threads, is_shard=True)))


def table(fits: Sequence[Fit] | Mapping[str, Fit]) -> ComparisonTable:
    """Fits side by side, numbered or under their keys. Print it, or export it."""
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
