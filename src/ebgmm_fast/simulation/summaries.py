"""The draws of a Monte Carlo study, and their summaries with simulation errors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..report.layout import page
from ..support.arrays import Floats, Mask, as_number
from ..support.errors import InputError, counted, listing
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
    "variance": "Variance test",
}


class Measured(NamedTuple):
    """A simulated figure and its Monte Carlo standard error.

    Attributes
    ----------
    value : float
        The figure.
    error : float
        Its standard error over the draws.
    """

    value: float
    error: float

    def times(self, factor: float) -> "Measured":
        """Rescale the figure.

        Parameters
        ----------
        factor : float
            A positive number.

        Returns
        -------
        Measured
            With both the value and the error multiplied by it.
        """
        return Measured(self.value * factor, self.error * factor)

    def text(self, decimals: int = 3) -> str:
        """Format the figure with its error in parentheses, as in "0.220 (0.006)".

        Parameters
        ----------
        decimals : int
            The digits after the point.

        Returns
        -------
        str
        """
        return f"{self.value:.{decimals}f} ({self.error:.{decimals}f})"


def mean(values: Floats) -> Measured:
    """The mean of a value for each draw, with its standard error."""
    return Measured(float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))))


def rate(happens: Mask) -> Measured:
    """The share of draws in which something happens, with its standard error. NaN for no draws."""
    if not len(happens):
        return Measured(np.nan, np.nan)
    padded = (happens.sum() + 2) / (len(happens) + 4)  # so that a rate of 0 has an error too
    return Measured(float(happens.mean()), float(np.sqrt(padded * (1 - padded) / len(happens))))


def root_mean_square(values: Floats) -> Measured:
    """The root mean square of a value for each draw, with its delta-method standard error."""
    square, error = mean(values**2)
    return Measured(square**0.5, error / (2 * square**0.5) if square else 0.0)


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarlo:
    """The result of `monte_carlo`. It prints as a table of each estimator's performance.

    The estimators are "gmm", "bc", "eb", "oracle_bc" and "oracle_eb". `comparisons` adds
    "diff_gmm_naive", "diff_gmm", "diff_eb", "diff_mbtsls" and "mbtsls". `tests` adds the tests
    "hausman", "cell_noise", "features" and "variance".

    Attributes
    ----------
    design : Design
        The design that was simulated.
    draws : int
        The number of draws.
    params, std_errors : dict of (draws,) arrays
        By estimator. NaN where an estimate is withheld; the summaries leave those draws out.
    pvalues : dict of (draws,) arrays
        By estimator, for the hypothesis that the effect is the true one; and by test.
    statistics : dict of (draws,) arrays
        "j", "mu" and "sigma2", and the realised "true_mu" and "true_sigma2".
    """

    design: Design
    draws: int
    params: dict[str, Floats]
    std_errors: dict[str, Floats]
    pvalues: dict[str, Floats]
    statistics: dict[str, Floats]

    def bias(self, name: str) -> Measured:
        """An estimator's mean error about the true effect.

        Parameters
        ----------
        name : str
            A key of `params`, such as "eb".

        Returns
        -------
        Measured
            The bias and its Monte Carlo standard error.

        Raises
        ------
        InputError
            If the study has no such estimator, or under two draws give its estimate.
        """
        return mean(_kept(self.params, name) - self.design.effect)

    def std(self, name: str) -> Measured:
        """An estimator's standard deviation over the draws.

        Parameters
        ----------
        name : str
            A key of `params`, such as "eb".

        Returns
        -------
        Measured
            The standard deviation and its Monte Carlo standard error.

        Raises
        ------
        InputError
            If the study has no such estimator, or under two draws give its estimate.
        """
        params = _kept(self.params, name)
        return root_mean_square(params - params.mean())

    def rmse(self, name: str) -> Measured:
        """An estimator's root mean squared error about the true effect.

        Parameters
        ----------
        name : str
            A key of `params`, such as "eb".

        Returns
        -------
        Measured
            The RMSE and its Monte Carlo standard error.

        Raises
        ------
        InputError
            If the study has no such estimator, or under two draws give its estimate.
        """
        return root_mean_square(_kept(self.params, name) - self.design.effect)

    def rejection(self, name: str, size: float = 0.05) -> Measured:
        """The share of draws whose p-value is below `size`.

        Parameters
        ----------
        name : str
            A key of `pvalues`: a test, or an estimator for its Wald test of the true effect.
        size : float
            The test's nominal size.

        Returns
        -------
        Measured
            The rate and its Monte Carlo standard error.

        Raises
        ------
        InputError
            If `size` is not between 0 and 1, the study has no such name, or under two draws give
            its p-value.
        """
        if not 0 < as_number("size", size) < 1:
            raise InputError(f"size must lie between 0 and 1, such as 0.05, not {size!r}.")
        return rate(_kept(self.pvalues, name) < size)

    @property
    def notes(self) -> tuple[str, ...]:
        """A sentence for each estimator or test that is withheld in some draws."""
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
