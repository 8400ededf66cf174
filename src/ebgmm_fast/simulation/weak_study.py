"""Draws of a design with weak instruments, each fitted from its rows as a user would fit it."""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from ..api import iv, ujive
from ..inference.results import Estimate, two_sided
from ..support.arrays import Floats
from ..support.errors import InferenceWarning
from ..support.progress import progress_bar
from ..support.threads import serial_blas
from .summaries import Measured, rate, root_mean_square
from .weak_designs import Scenario

# A value for each draw, under its measure and the estimator or test that it belongs to.
Columns: TypeAlias = dict[tuple[str, str], Floats]

_BATCH = 50  # draws


@dataclass(frozen=True)
class WeakStudy:
    """The draws of one design with weak instruments, and their summaries.

    Each summary takes the name of an estimator, such as "debiased"; `size` and `power` take "score"
    too. Errors are those of the first treatment. A withheld estimate is NaN in `columns`, and is
    left out of the summaries.
    """

    columns: Columns

    def size(self, name: str) -> Measured:
        """How often the 5% test rejects the true effect."""
        return rate(self.values("pvalue", name) < 0.05)

    def power(self, name: str) -> Measured:
        """How often the 5% test rejects a value `distance` from the truth, on alternate sides."""
        return rate(self.values("false pvalue", name) < 0.05)

    def rmse(self, name: str) -> Measured:
        """An estimator's root mean squared error."""
        return root_mean_square(self.values("error", name))

    def median_bias(self, name: str) -> float:
        """An estimator's median error."""
        return float(np.median(self.values("error", name)))

    def median_error(self, name: str) -> float:
        """An estimator's median absolute error."""
        return float(np.median(np.abs(self.values("error", name))))

    def values(self, measure: str, name: str) -> Floats:
        """One measure of an estimator or test, in the draws that have it.

        The measures are "error", "pvalue", "false pvalue", "strength" and "warned".
        """
        values = self.columns[measure, name]
        return values[~np.isnan(values)]


Runner: TypeAlias = Callable[[Scenario, float | None, int], WeakStudy]


@contextmanager
def study_runner(draws: int, seed: int, processes: int) -> Iterator[Runner]:
    """Open a pool of processes, and yield a function that runs a scenario's study on it.

    Given a `distance` too, that function adds UJIVE and differenced MBTSLS, and tests a value that
    far from the truth. `times` multiplies the draws. A small fit is mostly Python, so the draws are
    shared among processes rather than threads.
    """
    pool = ProcessPoolExecutor(processes, get_context("spawn"))

    def run(scenario: Scenario, distance: float | None = None, times: int = 1) -> WeakStudy:
        count = draws * times
        batches = [range(count)[start : start + _BATCH] for start in range(0, count, _BATCH)]
        is_shared = processes > 1 and len(batches) > 1
        work, rows = partial(_batch, scenario, distance, seed), []
        with progress_bar(count, "weak instruments", "draw", None) as advance:
            for part in pool.map(work, batches) if is_shared else map(work, batches):
                rows += part
                advance(len(part))
        return WeakStudy({key: np.array([row[key] for row in rows]) for key in rows[0]})

    try:
        yield run
    finally:
        pool.shutdown(cancel_futures=True)


def _batch(
    scenario: Scenario, distance: float | None, seed: int, draws: range
) -> list[dict[tuple[str, str], float]]:
    with warnings.catch_warnings(), serial_blas():
        warnings.simplefilter("ignore", InferenceWarning)
        return [_draw(scenario, distance, seed, draw) for draw in draws]


def _draw(
    scenario: Scenario, distance: float | None, seed: int, draw: int
) -> dict[tuple[str, str], float]:
    """Fit one draw. A `distance` adds the rival estimators, and tests of a false value."""
    data, roles = scenario.data(seed, draw), dict[str, Any](scenario.roles, threads=1)
    fit = iv(data, **roles, dispersion=scenario.dispersion, debias=True)
    assert fit.debiased is not None
    estimates: dict[str, Estimate] = {"bc": fit.bc, "eb": fit.eb, "debiased": fit.debiased}
    hypotheses = {"pvalue": scenario.effects}
    if distance:
        estimates["ujive"] = ujive(data, **roles)
        estimates["diff_mbtsls"] = iv(data, **roles, differenced=True).mbtsls()
        hypotheses["false pvalue"] = scenario.effects + distance * (-1) ** draw

    notes = " ".join(fit.notes)
    found = {
        ("strength", "debiased"): fit.debiased.strength,
        ("warned", "debiased"): float("strength is small" in notes or bool(fit.debiased.withheld)),
        ("warned", "score"): float("the score test included" in notes),
    }
    for name, estimate in estimates.items():
        found["error", name] = estimate.params[0] - scenario.effects[0]
    for measure, value in hypotheses.items():
        found[measure, "score"] = fit.debiased.score_test(value).pvalue
        found |= {(measure, name): _wald(each, value) for name, each in estimates.items()}
    return found


def _wald(estimate: Estimate, value: Floats) -> float:
    gap = estimate.params - value
    if len(gap) == 1 or estimate.withheld:
        return float(two_sided(gap / estimate.std_errors, estimate.df)[0])
    return float(special.chdtrc(len(gap), gap @ np.linalg.solve(estimate.cov, gap)))
