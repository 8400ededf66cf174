"""The paper's simulation tables, and our own studies of REML, the tests and HAC."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from . import published
from .comparison import Entry, StudyTable
from .design import Design
from .diagnostics import exact_diagnostics, plug_in_error
from .driver import monte_carlo
from .serial_study import serial_table
from .summaries import TITLES, Measured, MonteCarlo, mean, root_mean_square
from .weak_designs import standardised

Measure: TypeAlias = Callable[[MonteCarlo, str], Measured]

BASELINE = Design()
PATH = [Design(n=n, m=round(n**0.4)) for n in published.SIZES]

_ROW_TITLES = TITLES | {
    "j": "Mean J",
    "risk_ratio": "V_EB/V_BC",
    "squared_trace": "Squared trace",
    "plug_in": "Plug-in error",
    "residual_norm": "Residual norm",
    "leverage_bc": "BC leverage × 10³",
    "leverage_eb": "EB leverage × 10³",
    "cov_norm": "‖V‖₂",
}
_PATH_TITLES = [f"n = {design.n:,}, m = {design.m}" for design in PATH]
_MEASURES: dict[str, Measure] = {
    "Bias": MonteCarlo.bias,
    "Std": MonteCarlo.std,
    "RMSE": MonteCarlo.rmse,
    "Rejects": MonteCarlo.rejection,
}


class PaperTables:
    """The tables of Kline (2026), section 9 and appendices B and C, and three of our own.

    The paper's designs are each simulated once, however many tables show them. The arguments are
    passed to every `monte_carlo`.
    """

    def __init__(self, draws: int, seed: int, threads: int | None) -> None:
        self._draws, self._seed, self._threads = draws, seed, threads
        self._studies: dict[Design, MonteCarlo] = {}

    def sections(self) -> dict[str, Callable[[], list[StudyTable]]]:
        """For each name that `--only` takes by default, a function that makes its tables."""
        baseline, sweep = self._baseline, self._sweep
        return {
            "1": lambda: [baseline("Table 1: the baseline", published.TABLE_1)],
            "2": lambda: [sweep("Table 2: RMSE by mu", "mu", published.TABLE_2)],
            "3": lambda: [sweep("Table 3: RMSE by sigma", "sigma", published.TABLE_3)],
            "4": lambda: [
                self._path("Table 4: √n × bias", published.TABLE_4_BIAS, _scaled(MonteCarlo.bias)),
                self._path("Table 4: √n × RMSE", published.TABLE_4_RMSE, _scaled(MonteCarlo.rmse)),
            ],
            "figure": lambda: [
                self._path("Figure: rejection rates", published.FIGURE, MonteCarlo.rejection)
            ],
            "B.1": lambda: [self._diagnostics()],
            "C.1": lambda: [baseline("Table C.1: differencing and MBTSLS", published.TABLE_C1)],
            "C.2": lambda: [
                sweep("Table C.2: RMSE by mu", "mu", published.TABLE_C2_MU),
                sweep("Table C.2: RMSE by sigma", "sigma", published.TABLE_C2_SIGMA),
            ],
            "reml": lambda: [self._reml()],
            "tests": lambda: [self._tests()],
            # Each draw is fitted from its rows, which is far slower.
            "hac": lambda: [serial_table(-(-self._draws // 4), self._seed)],
        }

    def study(self, design: Design) -> MonteCarlo:
        """The Monte Carlo study of a design, which is run on first use and then kept."""
        if design not in self._studies:
            self._studies[design] = self._run(design, comparisons=design.n == BASELINE.n)
        return self._studies[design]

    def _run(self, design: Design, **options: Any) -> MonteCarlo:
        return monte_carlo(design, self._draws, seed=self._seed, threads=self._threads, **options)

    def _beside(
        self, ours: list[Measured | float], paper: str, paper_draws: int = published.DRAWS
    ) -> list[Entry]:
        return [
            Entry(value, None if text == "-" else text, self._draws / paper_draws)
            for value, text in zip(ours, paper.split(), strict=True)
        ]

    def _baseline(self, title: str, paper: dict[str, str]) -> StudyTable:
        study = self.study(BASELINE)
        rows = {
            TITLES[name]: self._beside(
                [measure(study, name) for measure in _MEASURES.values()], row
            )
            for name, row in paper.items()
        }
        return StudyTable(title, list(_MEASURES), rows, _omissions([study], paper))

    def _sweep(self, title: str, varied: str, paper: dict[str, str]) -> StudyTable:
        changes: list[dict[str, Any]] = [{varied: level} for level in published.LEVELS]
        designs = {f"{varied} = {c[varied]}": replace(BASELINE, **c) for c in changes}
        return self._across(title, designs, paper, MonteCarlo.rmse)

    def _path(self, title: str, paper: dict[str, str], measure: Measure) -> StudyTable:
        designs = dict(zip(_PATH_TITLES, PATH, strict=True))
        return self._across(title, designs, paper, measure).transposed()

    def _across(
        self, title: str, designs: dict[str, Design], paper: dict[str, str], measure: Measure
    ) -> StudyTable:
        def figure(study: MonteCarlo, name: str) -> Measured | float:
            if name == "risk_ratio":
                return study.design.risk_ratio
            return mean(study.statistics[name]) if name == "j" else measure(study, name)

        studies = [self.study(design) for design in designs.values()]
        rows = {
            _ROW_TITLES[name]: self._beside([figure(study, name) for study in studies], row)
            for name, row in paper.items()
        }
        return StudyTable(title, list(designs), rows, _omissions(studies, paper))

    def _diagnostics(self) -> StudyTable:
        exact, rows = [exact_diagnostics(design) for design in PATH], {}
        for name, row in published.TABLE_B1.items():
            ours: list[Measured | float]
            if name == "plug_in":
                ours = [plug_in_error(d, self._draws, self._seed, self._threads) for d in PATH]
            else:
                ours = [getattr(e, name) * (1e3 if "leverage" in name else 1) for e in exact]
            rows[_ROW_TITLES[name]] = self._beside(ours, row, published.PLUG_IN_DRAWS)
        return StudyTable("Table B.1: design diagnostics", _PATH_TITLES, rows).transposed()

    def _reml(self) -> StudyTable:
        columns = {}
        for sigma in (0, 4, 8, 16):
            design = replace(BASELINE, sigma=sigma)
            columns[f"sigma = {sigma}"] = dict(
                _reml_rows(self.study(design), self._run(design, dispersion="reml"))
            )
        rows = {name: list(column.values()) for name, column in columns.items()}
        title = "REML against the default, on the same draws"
        return StudyTable(title, list(columns["sigma = 0"]), rows).transposed()

    def _tests(self) -> StudyTable:
        # Neighbouring cells pair a weak first stage with a strong one, so regions do not follow π.
        regions = np.arange(BASELINE.m)[:, None] // 2 % 4 == np.arange(3)
        noise = standardised(BASELINE.shares**-0.5)
        first_stage = standardised(-BASELINE.population.jacobian[:, 0])
        designs = {f"Size, sigma = {s}": replace(BASELINE, sigma=s) for s in (0, 4, 8, 16)}
        designs["Size, n = 100,000, m = 100"] = Design(n=100_000, m=100)
        shifts = {"cell noise": noise, "one region": standardised(regions[:, 0])}
        for name, shift in shifts.items():
            for size in (4, 8):
                designs[f"Power, {size} × {name}"] = replace(BASELINE, shift=tuple(size * shift))
        designs["Blind spot, 8 × first stage"] = replace(BASELINE, shift=tuple(8 * first_stage))

        names, rows = ("hausman", "cell_noise", "features", "variance"), {}
        for title, design in designs.items():
            study = self._run(design, features=np.resize(regions, (design.m, 3)))
            rows[title] = [Entry(study.rejection(name)) for name in names]
        footer = (
            "The joint test has cell noise and four regions, on 4 degrees of freedom. "
            '"8 × cell noise" adds that feature to b with a standard deviation of 8.'
        )
        return StudyTable(
            "Rejection rates of the 5% tests", [TITLES[n] for n in names], rows, footer
        )


def _scaled(measure: Measure) -> Measure:
    return lambda study, name: measure(study, name).times(study.design.n**0.5)


def _omissions(studies: list[MonteCarlo], names: dict[str, str]) -> str:
    counts = {
        TITLES[name]: sum(int(np.isnan(study.params[name]).sum()) for study in studies)
        for name in names
        if name in TITLES
    }
    return " ".join(f"{k} leaves out {n:,} withheld draws in all." for k, n in counts.items() if n)


def _reml_rows(default: MonteCarlo, reml: MonteCarlo) -> Iterator[tuple[str, Entry]]:
    both = {"default": default, "REML": reml}
    for estimator in ("eb", "bc"):
        for name, study in both.items():
            yield f"{TITLES[estimator]} rejects, {name}", Entry(study.rejection(estimator))
    for name, study in both.items():
        yield f"RMSE of EB, {name}", Entry(study.rmse("eb"))
    after, before = ((study.params["eb"] - study.design.effect) ** 2 for study in (reml, default))
    change = mean(after - before).times(1 / (after.mean() ** 0.5 + before.mean() ** 0.5))
    yield "RMSE of EB, REML less default", Entry(change, decimals=4)
    for name, study in both.items():
        errors = study.statistics["sigma2"] - study.statistics["true_sigma2"]
        yield f"RMSE of σ², {name}", Entry(root_mean_square(errors), decimals=1)
