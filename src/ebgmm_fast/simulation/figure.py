"""The paper's figure of rejection rates, and ours of weak instruments. They need Matplotlib."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ..report.plots import STYLES
from .summaries import TITLES, MonteCarlo
from .weak_study import WeakStudy

_STYLES = {name: (*STYLES[name], "-") for name in ("gmm", "bc", "eb")}
_STYLES |= {f"oracle_{name}": (*STYLES[name], "--") for name in ("bc", "eb")}
_WEAK_STYLES = {
    "eb": _STYLES["eb"],
    "ujive": ("#444444", "s", "-"),
    "diff_mbtsls": ("#0072b2", "o", "-"),
    "debiased": (*STYLES["debiased"], "-"),
    "score": (*STYLES["debiased"], "--"),
}


def save_rejection_rates(studies: Sequence[MonteCarlo], path: Path) -> None:
    """Plot each estimator's rejection rate against m, and save the figure.

    The studies must be in order of m. The path's suffix sets the format.
    """
    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    axes, sizes = figure.subplots(), [study.design.m for study in studies]
    for name, (colour, marker, line) in _STYLES.items():
        rates, errors = np.array([study.rejection(name) for study in studies]).T
        fill = colour if line == "-" else "white"
        axes.plot(sizes, rates, line, color=colour, marker=marker, mfc=fill, label=TITLES[name])
        axes.fill_between(sizes, rates - 2 * errors, rates + 2 * errors, fc=colour, alpha=0.12)
    axes.axhline(0.05, color="black", linestyle=":", linewidth=1, label="Nominal 5%")
    axes.set(xlabel="Moments m = round($n^{0.4}$)", ylabel="Rejection rate", xticks=sizes)
    axes.set_title(
        f"Wald test of the true effect ({studies[0].draws:,} draws, ±2 standard errors)", size=11
    )
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="center right", ncols=2)
    figure.savefig(path, dpi=130)


def save_weak_instruments(studies: Mapping[float, WeakStudy], path: Path) -> None:
    """Plot size and median error against the first stage's strength, and save the figure.

    The studies are keyed by the factor on the paper's first stage.
    """
    figure = Figure(figsize=(10, 4), layout="constrained")
    sizes, errors = figure.subplots(1, 2)
    for name, (colour, marker, line) in _WEAK_STYLES.items():
        look = {"color": colour, "marker": marker, "mfc": colour if line == "-" else "white"}
        rates = [study.size(name).value for study in studies.values()]
        sizes.plot(rates, line, label=TITLES[name], **look)
        if name != "score":
            errors.plot([study.median_error(name) for study in studies.values()], line, **look)
    sizes.axhline(0.05, color="black", linestyle=":", linewidth=1, label="Nominal 5%")
    sizes.set(ylabel="Rejection rate of the true effect", ylim=(0, None))
    sizes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    errors.set(ylabel="Median absolute error", ylim=(0, None))
    for axes in (sizes, errors):
        axes.set_xticks(range(len(studies)), [f"{factor:g}" for factor in studies])
        axes.set_xlabel("First stage, as a multiple of the paper's")
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, loc="outside lower center", ncols=6)
    figure.suptitle("The paper's design with ρ = 0.9", size=11)
    figure.savefig(path, dpi=110)
