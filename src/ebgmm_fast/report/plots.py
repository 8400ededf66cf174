"""A fit's plots. They need Matplotlib."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib import pyplot

from ..support.errors import InputError, require_choice
from .text import SHORT_TITLES


class Style(NamedTuple):
    """The Matplotlib colour and marker of one estimator."""

    colour: str
    marker: str


# The estimators stay apart in grey and for colour-blind readers.
STYLES = {
    "gmm": Style("#444444", "s"),
    "bc": Style("#0072b2", "o"),
    "eb": Style("#d55e00", "^"),
    "debiased": Style("#009e73", "D"),
}
_MOST_NAMED, _MOST_INTERVALS, _MOST_VECTOR_POINTS = 60, 500, 2000
_Z = 1.959964  # the normal critical value of a 95% interval


def draw(fit: Any, kind: str | None, param: str | None, ax: Any) -> Any:
    """Draw one kind of a fit's plots, or all that it allows, and return the figure.

    The arguments are those of `Fit.plot`.
    """
    names = list(fit.moments.param_names)
    require_choice("kind", kind, [None, *_KINDS])
    require_choice("param", param, [None, *names])
    k = 0 if param is None else names.index(param)
    if kind is None and ax is not None:
        raise InputError("ax holds one plot. Say which, with kind.")
    if kind is not None and (obstacle := _obstacle(fit, kind)):
        raise InputError(f"There is no {kind!r} plot: {obstacle}.")
    kinds = [kind] if kind else [each for each in _KINDS if not _obstacle(fit, each)]
    if ax is None:
        columns, rows = min(len(kinds), 2), (len(kinds) + 1) // 2
        size = (6.0, 4.0) if len(kinds) == 1 else (11.0, 3.7 * rows)
        figure = pyplot.figure(figsize=size, layout="constrained")
        panels = [figure.add_subplot(rows, columns, i + 1) for i in range(len(kinds))]
    else:
        panels = [ax]
    for each, panel in zip(kinds, panels, strict=True):
        panel.spines[["top", "right"]].set_visible(False)
        _KINDS[each](fit, k, panel)
    return panels[0].figure


def _obstacle(fit: Any, kind: str) -> str | None:
    """The reason that this fit has no plot of this kind, or None if it has one."""
    if kind == "visual_iv" and len(fit.moments.params) > 1:
        return "it shows one parameter, and this fit has several"
    withheld = {
        "visual_iv": fit.moments.source.linear.not_exchangeable,
        "path": fit.moments.source.why_no_dispersion or fit.bc.withheld,
        "errors": fit.eb.withheld,
    }.get(kind)
    return str(withheld) if withheld else None


def _visual_iv(fit: Any, k: int, ax: Any) -> None:
    """Plot the reduced forms against the first stages, with the estimators' lines."""
    line, cells = fit.visual_iv(), fit.moments.source.linear.cells
    x, y = line.first_stage[:, 0], line.reduced_form
    shares = np.ones(len(x)) if cells is None else cells.shares
    largest = np.clip(12_000 / len(x), 6, 30 if cells is None else 240)
    areas = shares * max(largest / shares.max(), 4 / shares.mean())  # the usual cell must show
    look = {"fc": "#88888855", "ec": "#555555", "lw": 0.5 if len(x) < 500 else 0}
    ax.scatter(x, y, areas, rasterized=len(x) > _MOST_VECTOR_POINTS, **look)
    ends = np.array([min(x.min(), 0), max(x.max(), 0)])
    slope = fit.gmm.params[0]
    ax.plot(ends, slope * ends, "--", color=STYLES["gmm"].colour, label=f"GMM: slope {slope:.3g}")
    if fit.mu_identified:
        slope, intercept = line.slope.params[0], line.intercept.params[0]
        label = f"Visual IV: slope {slope:.3g}, intercept {intercept:.3g}"
        ax.plot(ends, intercept + slope * ends, color=STYLES["bc"].colour, label=label)
    elif not fit.eb.withheld:  # there is no intercept to show
        slope = fit.eb.params[0]
        ax.plot(ends, slope * ends, color=STYLES["eb"].colour, label=f"EB: slope {slope:.3g}")
    if fit.debiased and not fit.debiased.withheld:  # through the middle of the points
        slope, middle = fit.debiased.params[0], np.average([x, y], axis=1, weights=shares)
        heights, colour = middle[1] + slope * (ends - middle[0]), STYLES["debiased"].colour
        ax.plot(ends, heights, "-.", color=colour, label=f"Debiased: slope {slope:.3g}")
    for zero in (ax.axhline, ax.axvline):
        zero(0, color="#cccccc", linewidth=0.7, zorder=0)
    outcome = dict(fit.moments.source.description).get("Outcome")
    is_iv = fit.first_stage_f is not None
    across, up = ("First stage", "Reduced form") if is_iv else ("−Jacobian", "Linearised moment")
    ax.set_xlabel(f"{across}: {fit.moments.param_names[0]}", parse_math=False)
    ax.set_ylabel(up + (f": {outcome}" if outcome else ""), parse_math=False)
    _legend(ax, columns=1)


def _estimates(fit: Any, k: int, ax: Any) -> None:
    """Plot each estimate of parameter k with its 95% interval."""
    estimates = fit._estimates
    for row, (key, estimate) in enumerate(estimates.items()):
        colour, marker = STYLES[key]
        if estimate.withheld:
            ax.text(0.5, row, "withheld", ha="center", transform=ax.get_yaxis_transform())
        else:
            ax.plot(estimate.conf_int()[k], [row, row], color=colour, marker="|")
            ax.plot(estimate.params[k], row, marker, color=colour, markersize=7)
    ax.set_yticks(range(len(estimates)), [SHORT_TITLES[key] for key in estimates])
    ax.set_ylim(len(estimates) - 0.5, -0.5)
    ax.locator_params(axis="x", nbins=7)
    ax.set_xlabel(f"{fit.moments.param_names[k]}, with 95% intervals", parse_math=False)


def _path(fit: Any, k: int, ax: Any) -> None:
    """Plot the EB estimate of parameter k against the assumed error variance s."""
    # EB moves while s is of the order of the moments' sampling variance.
    noise = fit.moments.nobs * np.median(fit.moments.values**2)
    s = np.linspace(0, 1, 81) ** 2 * 4 * max(fit.sigma2, noise)
    path = fit.path(s[1:] if fit.j_test.withheld else s)  # a singular V has no EB at 0
    values, errors, colour = path.params[:, k], _Z * path.std_errors[:, k], STYLES["eb"].colour
    ax.fill_between(path.s, values - errors, values + errors, fc=colour, alpha=0.12)
    label = "EB ± 1.96 SE" + " (not robust)" * (fit.dispersion == "robust")
    ax.plot(path.s, values, color=colour, label=label)
    for key, dashes in (("gmm", "--"), ("bc", ":")):
        level = getattr(fit, key).params[k]
        ax.axhline(level, color=STYLES[key].colour, linestyle=dashes, label=key.upper())
    ax.plot(fit.sigma2, fit.eb.params[k], "^", color=colour, clip_on=False, label="At estimated σ²")
    ax.set_xlim(0, s[-1])
    ax.set_xlabel("Assumed variance s of the moments' errors")
    ax.set_ylabel(fit.moments.param_names[k], parse_math=False)
    _legend(ax, columns=4)


def _errors(fit: Any, k: int, ax: Any) -> None:
    """Plot the moments' predicted errors, from lowest to highest."""
    found, unit = fit.predicted_errors(), fit.moments.nobs**-0.5
    per_root_n = "/√n" if fit.nobs else ""
    if fit.sigma2 == 0:  # every prediction is then the same
        values, errors, title = found.zscores, None, "Standardised residual (σ̂² = 0)"
    elif fit.mu_identified:
        values, errors = unit * found.values, unit * found.std_errors
        title = f"Predicted error b{per_root_n} ± 1.96 SE"
    else:
        values, errors = unit * found.deviations, unit * found.deviation_std_errors
        title = f"Predicted (b − μ){per_root_n} ± 1.96 SE"
    order, m = np.argsort(values, kind="stable"), len(values)
    look = {"color": STYLES["eb"].colour, "rasterized": m > _MOST_VECTOR_POINTS}
    if errors is not None:
        ends = (values - _Z * errors)[order], (values + _Z * errors)[order]
        ax.vlines(range(m), *ends, alpha=0.4 * min(1, _MOST_INTERVALS / m), linewidth=1, **look)
    ax.plot(values[order], "o", markersize=3.5 if m <= _MOST_NAMED else 1.5, **look)
    ax.axhline(0, color="#888888", linewidth=0.7, zorder=0)
    if m <= _MOST_NAMED:
        labels = [_short(found.labels[j]) for j in order]
        ax.set_xticks(range(m), labels, rotation=90, size=min(9, 300 / m), parse_math=False)
        ax.set_xlim(-1, m)
    ax.set_xlabel("Moments, in order")
    ax.set_ylabel(title)


def _short(label: Any) -> str:
    text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return text if len(text) <= 16 else f"{text[:7]}…{text[-8:]}"


def _legend(ax: Any, columns: int) -> None:
    """Put the legend above the axes, where it hides no data."""
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
    ax.legend(frameon=False, fontsize=8, ncols=columns, columnspacing=1.2, **place)


_KINDS: dict[str, Callable[[Any, int, Any], None]] = {
    "visual_iv": _visual_iv,
    "estimates": _estimates,
    "path": _path,
    "errors": _errors,
}
