"""Effects that differ between cells: the size of `dispersion="robust"` and of the variance test."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ..api import from_summary, iv
from ..inference import estimators
from ..inference.diagnostics.variance_test import variance_test
from ..inference.fit import Fit
from ..inference.results import Estimate, critical_value
from ..support.errors import InferenceWarning
from ..support.progress import progress_bar
from ..support.threads import serial_blas
from .comparison import Entry, StudyTable
from .leniency import Leniency
from .serial_study import SerialDesign
from .weak_designs import CellDesign, Paper, Scenario


@dataclass(frozen=True)
class Varying:
    """A scenario in which each cell's effect is normal, with the standard deviation `spread`."""

    scenario: Scenario
    spread: float = 0.0

    @property
    def effects(self) -> Any:
        """The mean effect of each treatment."""
        return self.scenario.effects

    def fit(self, seed: int, draw: int, **options: Any) -> Fit:
        """Draw the rows, and fit them with these options of `iv`."""
        data, roles = self.scenario.data(seed, draw), self.scenario.roles
        rng, cell = np.random.default_rng([seed, draw, 1]), data[roles["cells"]]
        for name in np.atleast_1d(roles["treatment"]):
            effects = rng.normal(0, self.spread, cell.max() + 1)
            data["y"] = data["y"] + effects[cell] * (data[name] - data[name].mean())
        return iv(data, **roles, **options, threads=1)


@dataclass(frozen=True)
class VaryingSummaries:
    """Two samples' estimates for m instruments, whose first stages are lognormal.

    Their median is ten standard errors. Direct effects have a mean and a scale of one.
    """

    spread: float = 0.0
    m: int = 50
    correlation: float = 0.0  # of neighbours' estimates
    tails: float = 1e6  # the direct effects' degrees of freedom
    effects = np.array([0.5])

    def fit(self, seed: int, draw: int, **options: Any) -> Fit:
        """Draw the estimates, and fit them with these options of `from_summary`."""
        rng, each = np.random.default_rng([seed, draw]), np.arange(self.m)
        quantiles = special.ndtri((each + 0.5) / self.m)
        stages, errors = 10 * np.exp(quantiles / 2), np.exp(rng.permutation(quantiles) / 4)
        correlation = self.correlation ** np.abs(each - each[:, None])
        noise = errors * (np.linalg.cholesky(correlation) @ rng.normal(size=(self.m, 2))).T
        forms = stages * rng.normal(self.effects, self.spread, self.m) + noise[0]
        forms += 1 + rng.standard_t(self.tails, self.m)
        return from_summary(
            forms, stages + noise[1], errors, errors, correlation=correlation, **options
        )


def robust_rates(design: Varying | VaryingSummaries, draws: int, seed: int) -> dict[str, float]:
    """How often 5% tests reject the mean effect, and the variance test flags at 1%.

    "length" is that of EB's robust interval over REML's, on average. "flags" is for a default fit.
    A withheld result is left out.
    """

    def measures(draw: int) -> dict[str, float]:
        fit = design.fit(seed, draw, dispersion="robust", debias=True)
        assert fit.debiased is not None
        reml, default = (estimators.estimate(fit.moments, each) for each in ("reml", "moments"))
        estimates = {"reml": reml.eb, "bc": fit.bc, "eb": fit.eb, "debiased": fit.debiased}
        excess = {k: abs(e.params - design.effects)[0] - _margin(e) for k, e in estimates.items()}
        excess["score"] = 0.05 - fit.debiased.score_test(design.effects).pvalue
        inverse = None if default.eb.withheld else default.inverse
        excess["flags"] = 0.01 - variance_test(default.spectrum.maps, inverse).pvalue
        found = {name: float(np.heaviside(value, 0)) for name, value in excess.items()}
        return found | {"length": _margin(fit.eb) / _margin(reml.eb)}

    return _means(measures, draws)


def _margin(estimate: Estimate) -> float:
    """Half the length of the first parameter's 95% interval."""
    return float((critical_value(0.95, estimate.df) * estimate.std_errors)[0])


def _means(measures: Callable[[int], dict[str, float]], draws: int) -> dict[str, float]:
    with warnings.catch_warnings(), serial_blas():
        warnings.simplefilter("ignore", InferenceWarning)
        rows = [measures(draw) for draw in range(draws)]
        return {name: float(np.nanmean([row[name] for row in rows])) for name in rows[0]}


def _cells(spread: float = 0.0, **changes: Any) -> Varying:
    """Cells whose first stage is so strong that it leaves BC and EB little bias."""
    strong = CellDesign(m=50, rows=400, rho=0.2, first_stage=8, error_spread=1, size_spread=0)
    return Varying(replace(strong, **changes), spread)


_JUDGES: dict[str, Any] = {"judges": True, "first_stage": 5, "size_spread": 0.5}
_WEAK: dict[str, Any] = {"rho": 0.9, "size_spread": 0.5}
_DESIGNS: dict[str, Varying | VaryingSummaries] = {
    "m = 20": _cells(0.3, m=20),
    "m = 50": _cells(0.3),
    "m = 200": _cells(0.3, m=200, rows=200),
    "m = 20, very unequal cells": _cells(0.3, m=20, size_spread=1.2),
    "m = 50, very unequal cells": _cells(0.3, size_spread=1.2),
    "m = 200, very unequal cells": _cells(0.3, m=200, size_spread=1.2),
    "m = 20, skewed first stages": _cells(0.3, m=20, is_skewed=True),
    "m = 50, skewed first stages": _cells(0.3, is_skewed=True),
    "m = 200, skewed first stages": _cells(0.3, m=200, rows=200, is_skewed=True),
    "Sampling weights": _cells(0.3, weight_spread=0.7),
    "Clusters of 5 rows": _cells(0.3, cluster_rows=5),
    "1,000 clusters across cells": _cells(0.3, crossed_clusters=(1000,)),
    "150 clusters across cells": _cells(0.3, crossed_clusters=(150,)),
    "Two treatments": _cells(0.3, treatments=2),
    "Judges": _cells(0.4, **_JUDGES),
    "Judges, with a crossed effect": _cells(0.4, **_JUDGES, effect_levels=(200,)),
    "60 judges by office and quarter": Varying(Leniency(400, 60), 0.5),
    "Summary statistics": VaryingSummaries(0.3),
    "The same, correlated": VaryingSummaries(0.3, correlation=0.8),
    "Weak, F = 7": _cells(0.5, first_stage=2, **_WEAK),
    "Weak, F = 2.5": _cells(1.0, first_stage=1, **_WEAK),
    "Weak, 200 judges of 20 cases": _cells(
        0.5, judges=True, m=200, rows=20, first_stage=1, **_WEAK
    ),
}
# Designs with exchangeable errors in which the variance test is likeliest to reject.
_HARD_FOR_THE_TEST: dict[str, Varying | VaryingSummaries | SerialDesign] = {
    "m = 9": _cells(m=9),
    "Errors from t(3)": VaryingSummaries(tails=3),
    "100 clusters across cells": _cells(crossed_clusters=(100,)),
    "30 clusters across cells": _cells(crossed_clusters=(30,)),
    "HAC, T = 1,000, L = 8": SerialDesign(1000, 8, error_spread=2),
    "HAC, T = 100, L = 6": SerialDesign(100, 6, error_spread=2),
    "Driscoll-Kraay, T = 40, L = 4": SerialDesign(40, 4, 20, 2, True, 2),
    "1,000 judges of 20 cases, by office and quarter": Varying(Leniency(20)),
    "The paper's design, ρ = 0.9": Varying(Paper(rho=0.9)),
    "Weak and skewed, F = 7": _cells(first_stage=2, is_skewed=True, **_WEAK),
    "The same, m = 200, σ² = 0": _cells(
        m=200, rows=100, first_stage=2, is_skewed=True, error_spread=0, **_WEAK
    ),
}


def robust_tables(draws: int, seed: int) -> Iterator[StudyTable]:
    """The size and length of the robust intervals, and then the variance test's size."""
    rows = {}
    with progress_bar(len(_DESIGNS), "varying effects", "design", None) as advance:
        for name, design in _DESIGNS.items():
            same, varied = (
                robust_rates(d, draws, seed) for d in (replace(design, spread=0), design)
            )
            rates = [varied[key] for key in ("reml", "bc", "eb", "debiased", "score", "flags")]
            rates += [same[key] for key in ("bc", "eb", "debiased", "score", "flags")]
            rows[name] = [*map(Entry, rates), Entry(same["length"], decimals=2)]
            advance(1)
    tests = ["BC", "EB", "Debiased", "Score", "Flags"]
    columns = ["EB, REML", *tests, *(f"{title}, same" for title in tests), "Length"]
    footer = f"{draws:,} draws; m = 50 unless stated."
    yield StudyTable("Effects that differ between cells", columns, rows, footer)
    rows = {name: _false_alarms(each, draws, seed) for name, each in _HARD_FOR_THE_TEST.items()}
    yield StudyTable("False alarms of the variance test", ["At 5%", "At 1%"], rows, footer)


def _false_alarms(
    design: Varying | VaryingSummaries | SerialDesign, draws: int, seed: int
) -> list[Entry]:
    def measures(draw: int) -> dict[str, float]:
        test = design.fit(seed, draw).variance_test
        assert test is not None
        return {str(level): np.heaviside(level - test.pvalue, 0) for level in (0.05, 0.01)}

    return [*map(Entry, _means(measures, draws).values())]
