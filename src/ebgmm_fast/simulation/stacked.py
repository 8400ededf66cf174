"""Many draws at once, through the estimators that every fit uses."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import special

from ..groups.table import Sums
from ..inference import estimators
from ..inference.diagnostics import feature_test, variance_test
from ..inference.results import Estimate, two_sided
from ..inference.sums_of_squares import SumsOfSquares
from ..kernels.draws import draw_records
from ..linalg.stacks import times
from ..models.reduced import ReducedForm
from ..support.arrays import Floats, Mask
from ..support.errors import InputError
from .design import Design, contrast_cov, instrument_cov, streams

# A value for each draw, under the attribute of `MonteCarlo` and the name that it belongs to.
Columns: TypeAlias = dict[tuple[str, str], Floats]
CovAt: TypeAlias = Callable[[Floats], Floats]  # V from the residuals at some θ


@dataclass(frozen=True, eq=False)
class Study:
    """The arguments of `monte_carlo` that decide what a draw gives."""

    design: Design
    seed: int
    dispersion: str
    comparisons: bool
    features: Floats | None  # (d, m), to test beside cell noise; None runs no tests

    def run(self, draws: range) -> Columns:
        """Simulate the draws with these numbers, and fit them as one stack.

        It raises `InputError` if a draw leaves too many cells empty, or cannot be fitted.
        """
        drawn = [self.design._draw(rng, draw_records) for rng in streams(self.seed, draws)]
        errors, counts, records = map(np.array, zip(*drawn, strict=True))
        # As in `iv`, an empty cell has no moment. Draws that lack the same cells go together.
        patterns, which = np.unique(counts > 0, axis=0, return_inverse=True)
        columns: Columns = {}
        for k, present in enumerate(patterns):
            members = np.flatnonzero(which == k)
            if not present[-1] or present.sum() < 5:
                raise InputError(
                    f"Draw {draws[members[0]]} leaves too many cells empty: n is too small for "
                    f"{self.design.m} cells."
                )
            try:
                part = self._estimate(errors[members], records[members][:, present], present[:-1])
            except (InputError, np.linalg.LinAlgError) as error:
                raise InputError(
                    f"One of the draws {draws[0]} to {draws[-1]} cannot be fitted ({error}). The "
                    "design has too few rows in a cell, or too little noise beside its effect."
                ) from error
            for key, values in part.items():
                columns.setdefault(key, np.empty(len(draws)))[members] = values
        return columns

    def _estimate(self, errors: Floats, records: Floats, present: Mask) -> Columns:
        n, errors = self.design.n, errors[:, present]
        form, cov_at = _reduced_form(records, n)
        estimates = self._fit(form, cov_at)
        maps, sigma2 = estimates.spectrum.maps, estimates.sigma2
        true_mu, true_sigma2 = errors.mean(axis=1), errors.var(axis=1, ddof=1)
        oracle = estimators.oracle(maps, true_mu, true_sigma2)
        found = {"gmm": estimates.gmm, "bc": estimates.bc, "eb": estimates.eb}
        found |= {"oracle_bc": oracle.bc, "oracle_eb": oracle.eb}
        if self.comparisons:
            found |= self._comparisons(form, cov_at)

        columns: Columns = {
            ("statistics", "j"): estimators.j_statistic(maps),
            ("statistics", "mu"): maps.mu,
            ("statistics", "sigma2"): sigma2,
            ("statistics", "true_mu"): true_mu,
            ("statistics", "true_sigma2"): true_sigma2,
        }
        for name, estimate in found.items():
            tstats = (estimate.params - self.design.effect) / estimate.std_errors
            columns["params", name] = estimate.params[:, 0]
            columns["std_errors", name] = estimate.std_errors[:, 0]
            columns["pvalues", name] = two_sided(tstats, estimate.df)[:, 0]
        if self.features is not None:
            noise = (records[:, None, :-1, 0] / n) ** -0.5
            given = np.tile(self.features[:, present], (len(noise), 1, 1))
            test = feature_test.statistics(
                maps, sigma2, estimates.variance, np.hstack([noise, given])
            )
            hausman, rank = estimators.hausman_statistic(estimates)
            columns["pvalues", "hausman"] = special.chdtrc(np.where(rank, rank, np.nan), hausman)
            columns["pvalues", "cell_noise"] = two_sided(test.tstats[:, 0])
            columns["pvalues", "features"] = special.chdtrc(test.df, test.joint)
            columns["pvalues", "variance"] = np.full(len(noise), np.nan)
            if estimates.inverse and variance_test.has_enough_moments(maps):
                statistic, df = variance_test.variance_statistic(maps, estimates.inverse)
                columns["pvalues", "variance"] = special.stdtr(df, -statistic)
        return columns

    def _fit(self, form: ReducedForm, cov_at: CovAt) -> estimators.Estimates:
        moments = form.moments("2sls", form.in_basis(cov_at(form.first_step("2sls"))))
        return estimators.estimate(moments, self.dispersion)

    def _comparisons(self, levels: ReducedForm, cov_at: CovAt) -> dict[str, Estimate]:
        form = levels.differenced()
        differenced = self._fit(form, cov_at)
        return {
            "diff_gmm_naive": differenced.gmm,
            "diff_gmm": differenced.bc,
            "diff_eb": differenced.eb,
            "diff_mbtsls": form.sums_of_squares.mbtsls(),
            "mbtsls": levels.sums_of_squares.mbtsls(),
        }


def _reduced_form(records: Floats, n: int) -> tuple[ReducedForm, CovAt]:
    """The draws' reduced forms, and their V as a function of θ: Kline (2026), section 9.2.

    `records` is (draws, cells, length), with each cell's count, means and co-moments of (y, t), and
    the omitted cell last. With a constant as the only control, δ and π are the cells' means minus
    the omitted cell's.
    """
    draws, cells, length = records.shape
    sums = Sums(records.reshape(-1, length), width=2)
    shares, means = sums.weights.reshape(draws, cells) / n, sums.means.reshape(draws, cells, 2)
    within = sums.unpack(sums.packed_comoments).reshape(draws, cells, 2, 2) / n
    centred = means - shares[:, None] @ means
    explained = centred.mT @ (shares[..., None] * centred)

    def cov_at(params: Floats) -> Floats:
        line = np.hstack([np.ones_like(params), -params])
        squares = np.einsum("dcjk,dj,dk->dc", within, line, line)
        return contrast_cov((squares + shares * times(centred, line) ** 2) / shares**2)

    form = ReducedForm(
        means[:, :-1] - means[:, -1:],
        instrument_cov(shares),
        SumsOfSquares(explained, explained + within.sum(axis=1), n, cells - 1, controls=1),
        param_names=["t"],
        labels=range(cells - 1),
    )
    return form, cov_at
