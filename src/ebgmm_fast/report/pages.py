"""The pages that a fit's diagnostics and single estimates print, from their attributes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from .layout import number, page, shared_format
from .text import K_CLASS, Plain, chi_square, first_stage, parameter_block

_SHOWN = 10  # of the predicted errors


def sample_estimate_page(errors: str, result: Plain) -> str:
    """A `SampleEstimate`'s page, from its `to_dict()` and the name of its standard `errors`."""
    footer = f"{errors} standard errors"
    footer += "." if result["estimator"] in K_CLASS else ", with no small-sample factor."
    for name, text in first_stage(result).items():
        footer += f" {name} = {' '.join(text.split())}."
    title = f"{result['estimator']}, n = {result['nobs']:,}"
    return _coefficient_page(title, [(result["param_names"], result)], footer, result["notes"])


def feature_test_page(result: Any) -> str:
    """The page of a `FeatureTest`."""
    rows = [["Feature", "t", "P>|t|", "Visible share"]]
    each = zip(result.names, result.tstats, result.pvalues, result.visible_shares, strict=True)
    for name, t, pvalue, share in each:
        tested = ["withheld", ""] if np.isnan(t) else [f"{t:.2f}", f"{pvalue:.3f}"]
        rows.append([name, *tested, "" if np.isnan(share) else f"{share:.1%}"])
    footer = (
        f"Joint test: {chi_square(vars(result))}. A rejection is evidence that the errors are "
        "not exchangeable. The visible share is the part of a feature's variance that the "
        "Jacobian (the first stage) does not explain; the test is blind to the rest."
    )
    title = "Test of exchangeability against features of the moments"
    return page(title, rows, footer, result.notes)


def predicted_errors_page(result: Any, has_size: bool) -> str:
    """The page of `PredictedErrors`. Without a sample size, b is not multiplied by √n."""
    m = len(result.labels)
    shown = np.argsort(-np.abs(result.zscores), kind="stable")[:_SHOWN]
    columns = {
        "b": (result.values, result.std_errors),
        "b - μ": (result.deviations, result.deviation_std_errors),
    }
    columns = {name: pair for name, pair in columns.items() if not np.isnan(pair[0]).all()}
    _, leading_errors = next(iter(columns.values()))
    style = shared_format(leading_errors[shown].tolist())
    rows = [["Moment", *(cell for name in columns for cell in (name, "Std. err.")), "z"]]
    for j in shown:
        cells = [format(array[j], style) for pair in columns.values() for array in pair]
        rows.append([str(result.labels[j]), *cells, f"{result.zscores[j]:.2f}"])
    footer = (
        f"b is {'√n times ' * has_size}a moment's error. z is the moment's standardised "
        "residual; among "
        f"{m:,} moments, one beyond ±{-special.ndtri(0.025 / m):.2f} is unusual at the 5% "
        "level (Bonferroni). Standard errors take σ² as known."
    )
    title = f"Predicted errors: the {len(shown)} of {m:,} moments that stand out most"
    return page(title, rows, footer, result.notes)


def visual_iv_page(result: Any, names: Sequence[str], has_size: bool) -> str:
    """The page of a `VisualIV` for the parameters of these `names`."""
    estimates = [
        (["Intercept μ_W/√n"], result.intercept.to_dict()),
        (["Implied μ_W"], result.mu.to_dict()),
        ([f"Slope, {name}" for name in names], result.slope.to_dict()),
    ]
    if not has_size:
        estimates[:2] = [(["Intercept μ_W"], result.intercept.to_dict())]
    footer = (
        "Conventional GLS standard errors, which take the weight matrix to be the moments' "
        "precision. They can be too small: for inference, use BC or EB."
    )
    why = result.mu.withheld
    title = f"Visual IV: {len(result.reduced_form):,} reduced forms on their first stages"
    return _coefficient_page(
        title, estimates, footer, [f"There is no intercept: {why}."] if why else []
    )


def permutation_page(result: Any) -> str:
    """The page of a `PermutationCheck`."""
    forms = {"c′M′Mc": result.quadratic}
    for estimator, checks in (("BC", result.bc), ("EB", result.eb)):
        forms |= {f"{estimator} {name}": check for name, check in checks.items()}
    draws, level = result.draws, result.level
    rows = [
        ["", "Mean", "Mean", "Variance", "Variance", "Noether", "Interval"],
        ["Form", "exact", "simulated", "exact", "simulated", "ratio", "misses"],
    ]
    for name, form in forms.items():
        exact, simulated, ratio = form.exact, form.simulated, form.noether_ratio
        moments = exact.mean, simulated.mean, exact.variance, simulated.variance
        shape = ["", ""] if np.isnan(ratio) else [f"{ratio:.3f}", f"{form.miss_rate:.1%}"]
        rows.append([name, *map(number, moments), *shape])
    error = np.sqrt(level * (1 - level) / draws)
    footer = (
        f"The permuted values c have Noether ratio {result.noether_ratio:.3f}; the normal "
        f"approximation needs small ratios. "
        f"A {100 * level:g}% interval should miss {1 - level:.1%} of the time "
        f"(simulation error {error:.1%}). This is not a test of exchangeability."
    )
    return page(f"Permutation check of the normal approximation, {draws:,} draws", rows, footer)


def _coefficient_page(
    title: str, estimates: Sequence[tuple[Sequence[str], Plain]], footer: str, notes: Sequence[str]
) -> str:
    """Lay out a page with a row for each parameter of some estimates.

    Each estimate is given as its parameters' names and its `to_dict()`.
    """
    blocks = [
        parameter_block("", {name: estimate}, k)
        for names, estimate in estimates
        for k, name in enumerate(names)
    ]
    return page(title, [blocks[-1][0], *(row for _, row in blocks)], footer, notes)
