"""Summaries as plain text, from plain values."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_WIDTH = 78
_ESTIMATORS = {"gmm": "GMM", "bc": "Bias-corrected", "eb": "Empirical Bayes"}


def fit_summary(fit: Mapping[str, Any]) -> str:
    """The summary of `Fit.to_dict()`."""
    m, n = fit["n_moments"], fit["nobs"]
    sample = f"n = {n:,}   moments m = {m:,}   m²/n = {m * m / n:.3g}"
    lines = ["GMM, bias-corrected (BC) and empirical Bayes (EB) estimates", "=" * _WIDTH]
    lines += _pairs({**fit["model"], "Sample": sample})
    rows = [row for k, name in enumerate(fit["param_names"]) for row in _estimates(fit, k, name)]
    for i, line in enumerate(_table(rows)):  # one table, so that all parameters line up
        lines += [line] if i % (1 + len(_ESTIMATORS)) else ["-" * _WIDTH, line]
    lines += ["-" * _WIDTH, *_pairs(_diagnostics(fit)), "=" * _WIDTH]
    lines += ["GMM assumes the moments hold; BC and EB assume their errors are exchangeable."]
    for note in fit["notes"]:
        lines += textwrap.wrap(note, _WIDTH, initial_indent="* ", subsequent_indent="  ")
    return "\n".join(lines)


def permutation_summary(
    forms: Mapping[str, Sequence[float]], noether_ratio: float, draws: int, level: float
) -> str:
    rows = [
        ["", "Mean", "Mean", "Variance", "Variance", "Noether", "Interval"],
        ["Form", "exact", "simulated", "exact", "simulated", "ratio", "misses"],
    ]
    for name, (*moments, ratio, misses) in forms.items():
        shape = ["", ""] if np.isnan(ratio) else [f"{ratio:.3f}", f"{misses:.1%}"]
        rows.append([name, *map(_number, moments), *shape])
    error = np.sqrt(level * (1 - level) / draws)
    footer = (
        f"The permuted values c have Noether ratio {noether_ratio:.3f}; the normal approximation "
        f"needs small ratios. A {100 * level:g}% interval should miss {1 - level:.1%} of the time "
        f"(simulation error {error:.1%}). This is not a test of exchangeability."
    )
    title = f"Permutation check of the normal approximation, {draws:,} draws"
    return "\n".join(
        [title, "=" * _WIDTH, *_table(rows), "=" * _WIDTH, *textwrap.wrap(footer, _WIDTH)]
    )


def _estimates(fit: Mapping[str, Any], k: int, name: str) -> list[list[str]]:
    errors = [fit[key]["std_errors"][k] for key in _ESTIMATORS if not fit[key]["withheld"]]
    # One format for the block, with three digits of its smallest standard error.
    decimals = max(0, 2 - int(np.floor(np.log10(min(errors)))))
    style = f".{decimals}f" if decimals <= 8 and max(errors) < 1e7 else ".3e"
    rows = [[name, "Estimate", "Std. err.", "z", "P>|z|", "95% interval"]]
    for key, title in _ESTIMATORS.items():
        estimate = fit[key]
        if estimate["withheld"]:
            rows.append([f"  {title}", "withheld", "", "", "", ""])
            continue
        low, high = estimate["conf_int"][k]
        rows.append(
            [
                f"  {title}",
                format(estimate["params"][k], style),
                format(estimate["std_errors"][k], style),
                f"{estimate['tstats'][k]:.2f}",
                f"{estimate['pvalues'][k]:.3f}",
                f"[{low:{style}}, {high:{style}}]",
            ]
        )
    return rows


def _diagnostics(fit: Mapping[str, Any]) -> dict[str, str]:
    n, mu, sigma2 = fit["nobs"], fit["mu"], fit["sigma2"]
    mean = f"{_number(mu)}   (μ/√n = {_number(mu / n**0.5)} in the moments' units)"
    if sigma2 > 0:
        spread = f"{_number(sigma2)}   (σ/√n = {_number((sigma2 / n) ** 0.5)})"
    else:
        spread = f"0   (truncated from {_number(fit['sigma2_raw'])})"
    rows = {
        "Mean error μ": mean if fit["mu_identified"] else "not identified",
        "Error variance σ²": spread,
        "Identification of μ, κ": _number(fit["kappa"]),
        "J test (GMM)": _test(fit["j_test"]),
        "Hausman test (BC = EB)": _test(fit["hausman"]),
        "Lindeberg leverage": "   ".join(
            f"{name} {_number(fit['leverage_' + name.lower()])}" for name in ("BC", "EB")
        ),
    }
    if "first_stage_f" in fit:
        title = "First-stage F" if len(fit["param_names"]) == 1 else "Cragg-Donald F"
        f_statistic = fit["first_stage_f"]
        rows[title] = "infinite" if f_statistic is None else f"{f_statistic:,.2f}"
    return rows


def _test(test: Mapping[str, Any]) -> str:
    if test["withheld"]:
        return "withheld"
    return f"χ²({test['df']}) = {test['statistic']:,.2f}   p = {test['pvalue']:.3f}"


def _number(value: float | None) -> str:
    if value is None:
        return "withheld"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


def _pairs(pairs: Mapping[str, str]) -> list[str]:
    indent = max(map(len, pairs)) + 3
    return [
        line
        for key, value in pairs.items()
        for line in textwrap.wrap(
            value, _WIDTH, initial_indent=key.ljust(indent), subsequent_indent=" " * indent
        )
    ]


def _table(rows: list[list[str]]) -> list[str]:
    """The first column to the left and the others to the right, spread over the page."""
    first, *others = [max(map(len, column)) for column in zip(*rows, strict=True)]
    gap = max(2, (_WIDTH - first - sum(others)) // len(others))
    first = max(first, _WIDTH - sum(others) - gap * len(others))
    return [
        (row[0].ljust(first) + "".join(map(str.rjust, row[1:], [w + gap for w in others]))).rstrip()
        for row in rows
    ]
