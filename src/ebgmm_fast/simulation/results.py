"""The draws of a Monte Carlo study, and their summaries with simulation errors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Mask, as_number
from ..errors import InputError, counted, listing
from ..report.layout import page
from .design import Design

TITLES = {
    "gmm": "GMM",
    "bc": "BC",
    "eb": "EB",
    "oracle_bc": "Oracle BC",
    "oracle_eb": "Oracle EB",
    "diff_gmm_naive": "Diff. GMM, naive",
    "diff_gmm": "Diff. GMM",
    "diff_eb": "Diff. EB",
    "diff_mbtsls": "Diff. MBTSLS",
    "mbtsls": "MBTSLS",
    "ujive": "UJIVE",
    "debiased": "Debiased",
    "score": "Score test",
    "hausman": "Hausman",
    "cell_noise": "Cell noise t",
    "features": "Joint features",
}


class Measured(NamedTuple):
    """A simulated figure and its Monte Carlo standard error."""

    value: float
    error: float

    def times(self, factor: float) -> "Measured":
        return Measured(self.value * factor, self.error * factor)

    def text(self, decimals: int = 3) -> str:
        return f"{self.value:.{decimals}f} ({self.error:.{decimals}f})"


def mean(values: Floats) -> Measured:
    return Measured(float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))))


def rate(happens: Mask) -> Measured:
    if not len(happens):
        return Measured(np.nan, np.nan)
    padded = (happens.sum() + 2) / (len(happens) + 4)  # so that a rate of 0 has an error too
    return Measured(float(happens.mean()), float(np.sqrt(padded * (1 - padded) / len(happens))))


def root_mean_square(values: Floats) -> Measured:
    square, error = mean(values**2)
    return Measured(square**0.5, error / (2 * square**0.5) if square else 0.0)


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarlo:
    """The result of `monte_carlo`. Each attribute below maps a name to a value for each draw.

    Attributes
    ----------
    params, std_errors
        By estimator. NaN where an estimate is withheld; the summaries leave those draws out.
    pvalues
        By estimator, for the hypothesis that the effect is the true one; and by test.
    statistics
        "j", "mu" and "sigma2", and the realised "true_mu" and "true_sigma2".
    """

    design: Design
    draws: int
    params: dict[str, Floats]
    std_errors: dict[str, Floats]
    pvalues: dict[str, Floats]
    statistics: dict[str, Floats]

    def bias(self, name: str) -> Measured:
        return mean(_kept(self.params, name) - self.design.effect)

    def std(self, name: str) -> Measured:
        params = _kept(self.params, name)
        return root_mean_square(params - params.mean())

    def rmse(self, name: str) -> Measured:
        return root_mean_square(_kept(self.params, name) - self.design.effect)

    def rejection(self, name: str, size: float = 0.05) -> Measured:
        """The share of draws whose p-value is below `size`."""
        if not 0 < as_number("size", size) < 1:
            raise InputError(f"size must lie between 0 and 1, such as 0.05, not {size!r}.")
        return rate(_kept(self.pvalues, name) < size)

    @property
    def notes(self) -> tuple[str, ...]:
        gaps = {name: int(np.isnan(values).sum()) for name, values in self.pvalues.items()}
        return tuple(
            f"{TITLES[name]} is withheld in {counted(count, 'draw')}, which its figures leave out."
            for name, count in gaps.items()
            if count
        )

    def __repr__(self) -> str:
        rows = [["", "Bias", "Std", "RMSE", "Rejects at 5%"]]
        for name, pvalues in self.pvalues.items():
            cells = ["withheld", "", "", ""]
            if np.isfinite(pvalues).sum() >= 2:
                measures = (self.bias, self.std, self.rmse)
                cells = [f(name).text() if name in self.params else "" for f in measures]
                cells.append(self.rejection(name).text())
            rows.append([TITLES[name], *cells])
        d = self.design
        title = f"{self.draws:,} draws: n = {d.n:,}, m = {d.m}, mu = {d.mu:g}, sigma = {d.sigma:g}"
        j = mean(self.statistics["j"]).text(1)
        return page(
            title, rows, f"Monte Carlo standard errors in parentheses. Mean J {j}.", self.notes
        )


def _kept(columns: dict[str, Floats], name: str) -> Floats:
    if name not in columns:
        raise InputError(f"There is no {name!r} here. This study has {listing(list(columns), 20)}.")
    kept = columns[name][~np.isnan(columns[name])]
    if len(kept) < 2:
        raise InputError(f"{TITLES[name]} is withheld in nearly every draw, so it has no summary.")
    return kept
