"""The size, accuracy and power of the debiased estimator, and BC's and EB's size with clusters."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from .comparison import Entry, StudyTable
from .leniency import Leniency
from .summaries import TITLES
from .weak_designs import CellDesign, Paper, Scenario
from .weak_study import Runner, WeakStudy

COMPARED = ("eb", "ujive", "diff_mbtsls", "debiased")
_FIRST_STAGES = (0, 0.4, 0.7, 1, 2, 4)
_ERRORS = [(-0.9, 8), (0, 0), (0.1, 8), (0.5, 8), (0.9, 0), (0.9, 8), (0.9, 16)]  # ρ and σ̄
_JUDGES = CellDesign(m=100, rows=20, judges=True, size_spread=0.2)
_CELLS = CellDesign(first_stage=2.5)

_HARDER = {
    "100 judges of 20 cases": _JUDGES,
    "Judges, two treatments": replace(_JUDGES, treatments=2),
    "Judges, 100 more effects": replace(_JUDGES, effect_levels=(100,)),
    "Judges, very unequal caseloads": replace(_JUDGES, size_spread=1),
    "Judges, weights, log spread 0.5": replace(_JUDGES, weight_spread=0.5),
    "Judges, weights, log spread 1": replace(_JUDGES, weight_spread=1),
    "Judges, clusters of 4 cases": replace(_JUDGES, cluster_rows=4),
    "40 cells of 200 rows": _CELLS,
    "15 cells": replace(_CELLS, m=15),
    "8 cells": replace(_CELLS, m=8, first_stage=5, error_spread=2),
    "Cells, two treatments": replace(_CELLS, treatments=2),
    "Cells, weights, log spread 1": replace(_CELLS, weight_spread=1),
    "Cells, clusters of 3 rows": replace(_CELLS, cluster_rows=3),
    "Cells, 200 clusters across them": replace(_CELLS, crossed_clusters=(200,)),
    "Cells, 30 clusters across them": replace(_CELLS, crossed_clusters=(30,)),
}
# Each with the distance from the truth at which power is measured.
_COMPARISONS: dict[str, tuple[Scenario, float]] = {
    "ρ = 0.1": (Paper(), 0.6),
    "ρ = 0.9": (Paper(rho=0.9), 0.6),
    "ρ = 0.9, valid": (Paper(rho=0.9, mu=0, sigma=0), 0.6),
    "ρ = 0.9, first stage × 4": (Paper(rho=0.9, first_stage=4), 0.15),
    "judges": (_JUDGES, 0.2),
}
_NESTED = CellDesign(rows=400, size_spread=1, first_stage=25, by_cell=1)
_TWO_WAY = CellDesign(m=20, rows=400, first_stage=25, dispersion="moments")
_CASELOADS = {
    "5 cases a judge": Leniency(5),
    "the same, without judges of under 5": Leniency(5, fewest=5),
    **{f"{count} cases a judge": Leniency(count) for count in (20, 100)},
}
_WAYS = [(400, 400), (400, 200), (400, 100), (400, 40), (400, 15), (30, 30), (400, 6)]


class WeakTables:
    """The tables of this package's own study of weak instruments and clusters.

    Tables that show the same draws share them. `run` comes from `study_runner`.
    """

    def __init__(self, run: Runner) -> None:
        distances = dict[Scenario, float].fromkeys(self._path(), 0.6) | dict(_COMPARISONS.values())
        self._study = cache(lambda scenario: run(scenario, distances.get(scenario), 1))
        # The largest of many sizes is mostly noise, unless each has more draws.
        self._long_study = cache(lambda scenario: run(scenario, None, 3))

    def tables(self) -> Iterator[StudyTable]:
        """Yield each table, simulating its designs when it is reached."""
        yield self._sizes("Size of the score test", "score")
        yield self._sizes("Size of the Wald test", "debiased")
        yield self._harder()
        yield self._leniency()
        yield self._comparison()
        yield self._nested()
        yield self._two_way()

    def along_first_stage(self) -> dict[float, WeakStudy]:
        """The studies of the paper's design at ρ = 0.9, by the factor on its first stage."""
        return {scenario.first_stage: self._study(scenario) for scenario in self._path()}

    @staticmethod
    def _path() -> list[Paper]:
        return [Paper(rho=0.9, first_stage=factor) for factor in _FIRST_STAGES]

    def _sizes(self, title: str, test: str) -> StudyTable:
        rows, columns = {}, [f"ρ = {rho:g}, σ̄ = {sigma}" for rho, sigma in _ERRORS]
        for factor in (0, 0.4, 0.7, 1, 4):
            designs = (Paper(rho=r, sigma=s, first_stage=factor) for r, s in _ERRORS)
            studies = list(map(self._long_study, designs))
            rows[f"First stage × {factor:g}"] = row = [_size(each, test) for each in studies]
            if test == "debiased":
                strength = np.median([each.values("strength", test) for each in studies])
                warned = np.mean([each.values("warned", test) for each in studies])
                row += [Entry(float(strength), decimals=1), Entry(float(warned), decimals=2)]
        if test == "debiased":
            return StudyTable(title, [*columns, "Strength", "Warned"], rows)
        studies = [self._long_study(Paper(rho=rho, sigma=sigma)) for rho, sigma in _ERRORS]
        rows["EB, first stage × 1"] = [_size(each, "eb") for each in studies]
        return StudyTable(title, columns, rows)

    def _harder(self) -> StudyTable:
        rows = {}
        for name, scenario in _HARDER.items():
            without, study = self._study(replace(scenario, first_stage=0)), self._study(scenario)
            rows[name] = [
                _size(without, "score"),
                *(_size(study, t) for t in ("score", "debiased")),
            ]
            rows[name].append(Entry(float(study.values("warned", "score").mean()), decimals=2))
        columns = ["Score, no first stage", "Score", "Wald", "Warned of few rows or clusters"]
        return StudyTable("Size in harder designs", columns, rows)

    def _leniency(self) -> StudyTable:
        rows = {}
        for name, design in _CASELOADS.items():
            study = self._study(design)
            rows[name] = [_size(study, test) for test in ("bc", "eb", "debiased", "score")]
            rows[name].append(Entry(float(study.values("warned", "score").mean()), decimals=2))
        columns = ["BC", "EB", "Debiased", "Score", "Warned of rows fitted exactly"]
        return StudyTable("Size with 1,000 judges within offices and quarters", columns, rows)

    def _comparison(self) -> StudyTable:
        studies, rows = [self._study(each) for each, _ in _COMPARISONS.values()], {}
        for name in COMPARED:
            rows[f"Median bias, {TITLES[name]}"] = [Entry(s.median_bias(name)) for s in studies]
        for name in COMPARED:
            rows[f"RMSE, {TITLES[name]}"] = [Entry(s.rmse(name).value) for s in studies]
        for title, measure in (("Size", WeakStudy.size), ("Power", WeakStudy.power)):
            for name in (*COMPARED, "score"):
                rows[f"{title}, {TITLES[name]}"] = [Entry(measure(s, name).value) for s in studies]
        distances = ", ".join(f"{distance:g}" for _, distance in _COMPARISONS.values())
        footer = f"Power is against values that lie {distances} to either side of the truth."
        return StudyTable("Beside the other estimators", list(_COMPARISONS), rows, footer)

    def _nested(self) -> StudyTable:
        designs = {f"{m} cells": replace(_NESTED, m=m) for m in (10, 20, 50)}
        designs["60 cells in 20 clusters"] = replace(_NESTED, m=60, by_cell=3)
        designs["20 judges"] = replace(_NESTED, m=20, judges=True, first_stage=6)
        rows = {
            f"Direct effects of {spread} standard errors": [
                _size(self._study(replace(each, error_spread=spread)), "bc")
                for each in designs.values()
            ]
            for spread in (0, 2)
        }
        return StudyTable("How often BC's interval misses, clustered by cell", list(designs), rows)

    def _two_way(self) -> StudyTable:
        rows = {}
        for spread in (0, 2):
            designs = (replace(_TWO_WAY, error_spread=spread, crossed_clusters=c) for c in _WAYS)
            studies = list(map(self._study, designs))
            for name in ("bc", "eb", "debiased"):
                title = f"{TITLES[name]}, direct effects of {spread} standard errors"
                rows[title] = [_size(each, name) for each in studies]
        columns = [f"{first} × {second}" for first, second in _WAYS]
        return StudyTable("Size with two-way clusters, 20 moments", columns, rows)


def _size(study: WeakStudy, test: str) -> Entry:
    return Entry(study.size(test).value)
