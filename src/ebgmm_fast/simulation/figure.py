"""The paper's figure of rejection rates against m. It needs Matplotlib."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ..report.plots import STYLES
from .results import TITLES, MonteCarlo

_STYLES = {name: (*style, "-") for name, style in STYLES.items()}
_STYLES |= {f"oracle_{name}": (*STYLES[name], "--") for name in ("bc", "eb")}


def save_rejection_rates(studies: Sequence[MonteCarlo], path: Path) -> None:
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
