"""Summaries as plain text, from plain values."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .layout import WIDTH, bullets, number, pairs, shared_format, table, wrapped

Plain = Mapping[str, Any]

TITLE = "GMM, bias-corrected (BC) and empirical Bayes (EB) estimates"
_ASSUMPTIONS = "GMM assumes the moments hold; BC and EB assume their errors are exchangeable."
_ROBUST = "With dispersion='robust', the errors' variances may differ."
ESTIMATORS = {"gmm": "GMM", "bc": "Bias-corrected", "eb": "Empirical Bayes", "debiased": "Debiased"}
SHORT_TITLES = {"gmm": "GMM", "bc": "BC", "eb": "EB", "debiased": "Debiased"}
_DEBIASED = "The debiased estimate, which is not the paper's, allows for weak instruments too."
K_CLASS = ("LIML", "MBTSLS")
_DISPERSIONS = {"j": "J statistic", "reml": "REML"}


class Summary(NamedTuple):
    """The contents of a fit's summary, ready to lay out as text or HTML."""

    model: dict[str, str]  # the description of the model and its sample, by title
    blocks: list[list[list[str]]]  # for each parameter, a header and a row for each estimator
    diagnostics: dict[str, str]  # μ, σ² and the tests, by title
    notes: list[str]


def summarise(fit: Plain) -> Summary:
    """Format the values of `Fit.to_dict()` as the contents of a summary."""
    m, n = fit["n_moments"], fit["nobs"]
    sample = (
        f"n = {n:,}   moments m = {m:,}   m²/n = {m * m / n:.3g}" if n else f"moments m = {m:,}"
    )
    estimates = {f"  {title}": fit[key] for key, title in ESTIMATORS.items() if key in fit}
    blocks = [parameter_block(name, estimates, k) for k, name in enumerate(fit["param_names"])]
    return Summary({**fit["model"], "Sample": sample}, blocks, _diagnostics(fit), fit["notes"])


def assumptions(*results: Plain) -> str:
    """The footer that says what the estimators assume, for results given by their `to_dict()`."""
    estimators = [each.get("estimator") for each in results]  # a fit has None
    sentences = [_ASSUMPTIONS] * (None in estimators or not results)
    sentences += [_ROBUST] * any(
        each.get("dispersion") == "robust" and each["sigma2"] is not None for each in results
    )
    sentences += [_DEBIASED] * any("debiased" in each for each in results)
    if names := " and ".join(name for name in K_CLASS if name in estimators):
        sentences.append(f"The standard errors of {names} assume equal variances.")
    return " ".join(sentences)


def fit_summary(fit: Plain) -> str:
    """The text that `print(fit)` shows, from `Fit.to_dict()`."""
    model, blocks, diagnostics, notes = summarise(fit)
    lines = [TITLE, "=" * WIDTH, *pairs(model)]
    rows = [row for block in blocks for row in block]
    for i, line in enumerate(table(rows)):  # one table, so that all parameters line up
        lines += [line] if i % len(blocks[0]) else ["-" * WIDTH, line]
    lines += [
        "-" * WIDTH,
        *pairs(diagnostics),
        "=" * WIDTH,
        *wrapped(assumptions(fit)),
    ]
    return "\n".join(lines + bullets(notes))


def chi_square(test: Plain) -> str:
    """A χ² test on one line, from its `to_dict()`."""
    if test["withheld"]:
        return "withheld"
    return f"χ²({test['df']}) = {test['statistic']:,.2f}   p = {test['pvalue']:.3f}"


def parameter_block(heading: str, estimates: Mapping[str, Plain], k: int) -> list[list[str]]:
    """A header row, then a row for parameter k of each estimate."""
    errors = [e["std_errors"][k] for e in estimates.values() if not e["withheld"]]
    style = shared_format(errors or [1.0])
    ratio = "t" if any("df" in estimate for estimate in estimates.values()) else "z"
    rows = [[heading, "Estimate", "Std. err.", ratio, f"P>|{ratio}|", "95% interval"]]
    for title, estimate in estimates.items():
        if estimate["withheld"]:
            rows.append([title, "withheld", "", "", "", ""])
            continue
        low, high = estimate["conf_int"][k]
        rows.append(
            [
                title,
                format(estimate["params"][k], style),
                format(estimate["std_errors"][k], style),
                f"{estimate['tstats'][k]:.2f}",
                f"{estimate['pvalues'][k]:.3f}",
                f"[{low:{style}}, {high:{style}}]",
            ]
        )
    return rows


def _diagnostics(fit: Plain) -> dict[str, str]:
    n, mu = fit["nobs"], fit["mu"] or 0.0
    units = f"μ/√n = {number(mu / n**0.5)} in" if n else "in"
    mean = f"{number(mu)}   ({units} the moments' units)"
    rows = {
        "Mean error μ": mean if fit["mu_identified"] else why_no_mean(fit),
        **_dispersion(fit),
        "t degrees of freedom": _degrees_of_freedom(fit),
        "Identification of μ, κ": number(fit["kappa"]),
        "J test (GMM)": chi_square(fit["j_test"]),
        "Hausman test (BC = EB)": chi_square(fit["hausman"]),
        "Variance test": _variance_test(fit.get("variance_test")),
        "Lindeberg leverage": "   ".join(
            f"{name} {number(fit['leverage_' + name.lower()])}" for name in ("BC", "EB")
        ),
    }
    rows |= first_stage(fit)
    if "effective_f" in fit:
        rows["Effective F"] = ratio_text(fit["effective_f"], ",.2f")
    if debiased := fit.get("debiased"):
        rows["Debiased: strength"] = strength_text(debiased)
        rows["  score test of 0"] = chi_square(debiased["score_test"])
        rows["  its 95% set"] = score_set_text(debiased)
    return {title: text for title, text in rows.items() if text}


def first_stage(result: Plain) -> dict[str, str]:
    """The first-stage F of a fit or a single estimate as text, by its title; or nothing."""
    if "first_stage_f" not in result:
        return {}
    text = ratio_text(result["first_stage_f"], ",.2f")
    if ignored := ignored_by_f(result):
        text += f"   (ignores {ignored})"
    return {"First-stage F" if len(result["param_names"]) == 1 else "Cragg-Donald F": text}


def ignored_by_f(result: Plain) -> str:
    """What a result allows for and its first-stage F does not, if anything."""
    if "n_clusters" in result:
        return "the clusters"
    return "serial correlation" * ("HAC" in result["model"])


def why_no_mean(fit: Plain) -> str:
    """The words that stand in place of μ when a fit has none to report."""
    return "withheld" if fit["mu"] is None else "not identified"


def ratio_text(value: float | None, style: str) -> str:
    """Format a ratio such as F, for which `to_dict` writes infinity as None."""
    return "infinite" if value is None else format(value, style)


def strength_text(debiased: Plain) -> str:
    """The debiased estimate's strength as text, from `Debiased.to_dict()`."""
    is_unknown = debiased["strength"] is None and debiased["withheld"]
    return "withheld" if is_unknown else ratio_text(debiased["strength"], ",.2f")


def score_set_text(debiased: Plain) -> str:
    """The score test's confidence set as text, from `Debiased.to_dict()`.

    Its ends get enough digits to tell them apart. The text is "" if no set was computed, and
    "empty" if the test rejects every value.
    """
    if (intervals := debiased["conf_set"]) is None:
        return "slow to find: call debiased.conf_set()" * debiased.get("conf_set_deferred", False)
    ends = [end for interval in intervals for end in interval if end is not None]
    style = shared_format([min(np.diff(ends)) / 4]) if len(ends) > 1 else ".4g"
    pieces = (
        ("(-inf" if low is None else f"[{low:{style}}")
        + (", inf)" if high is None else f", {high:{style}}]")
        for low, high in intervals
    )
    return " and ".join(pieces) or "empty"


def _dispersion(fit: Plain) -> dict[str, str]:
    sigma2, raw, method = fit["sigma2"], fit["sigma2_raw"], fit["dispersion"]
    if sigma2 is None:
        return {"Error variance σ²": "withheld"}
    if sigma2 > 0:
        name, n = ("σ/√n", fit["nobs"]) if fit["nobs"] else ("σ", 1)
        spread = f"{number(sigma2)}   ({name} = {number((sigma2 / n) ** 0.5)})"
    else:
        spread = f"0   (truncated from {number(raw)})" if raw else "0"
    rows = {"Error variance σ²": spread}
    if method in _DISPERSIONS:
        rows["  estimated by"] = _DISPERSIONS[method]
    if method == "robust":
        rows["  used for"] = "EB's weights only: the standard errors are robust"
    if method == "reml":
        rows["  95% interval"] = "[{}, {}]".format(*map(number, fit["sigma2_interval"]))
    return rows


def _variance_test(test: Plain | None) -> str:
    if test is None:  # a fit from before there was one
        return ""
    if test["withheld"]:
        return f"withheld: {test['withheld']}"
    return f"t({test['df']}) = {test['statistic']:,.2f}   p = {test['pvalue']:.3f}"


def _degrees_of_freedom(fit: Plain) -> str:
    """Each estimator's t degrees of freedom, or "" if every interval is a normal one."""
    shown = {title: fit[key] for key, title in SHORT_TITLES.items() if key in fit}
    with_t = [f"{k} {', '.join(map(number, e['df']))}" for k, e in shown.items() if "df" in e]
    normal = [k for k, e in shown.items() if "df" not in e and not e["withheld"]]
    return "   ".join([*with_t, f"({', '.join(normal)}: normal)"]) if with_t else ""
