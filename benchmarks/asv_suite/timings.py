"""The asv suite, which follows the package's own time and memory from commit to commit."""

import os
import tempfile
import warnings

import numpy as np

import ebgmm_fast as ebgmm

from . import census
from .workloads import CELL_DESIGN, FIRST_FIT, cell_rows, dense_moments, write_parquet

SHRINK = 100 if os.environ.get("EBGMM_BENCH_SMALL") else 1

warnings.simplefilter("ignore", ebgmm.InferenceWarning)


class _Fit:
    """Peak memory is that of the process, the data included."""

    timeout = 300

    def prepare(self, data: object, controls: int = 0, **options: object) -> None:
        self.data = data
        self.options = CELL_DESIGN | {"controls": [f"x{k}" for k in range(controls)]} | options
        ebgmm.iv(cell_rows(5000, controls=controls), **self.options)  # compiles

    def time_fit(self, *params: object) -> None:
        str(ebgmm.iv(self.data, **self.options))

    def peakmem_fit(self, *params: object) -> None:
        str(ebgmm.iv(self.data, **self.options))


class Rows(_Fit):
    params = ([10**6 // SHRINK, 10**7 // SHRINK], [0, 4], [1, 2])
    param_names = ("n", "controls", "threads")

    def setup(self, n: int, controls: int, threads: int) -> None:
        self.prepare(cell_rows(n, controls=controls), controls, threads=threads)


class Cells(_Fit):
    params = ([200, 2000, 20_000][: 3 if SHRINK == 1 else 1], [0, 4])
    param_names = ("m", "controls")

    def setup(self, m: int, controls: int) -> None:
        self.prepare(cell_rows(100 * m, m, controls), controls)


class Specifications(_Fit):
    params = (list(census.SPECIFICATIONS), [False, True][: 2 if SHRINK == 1 else 1])
    param_names = ("specification", "is_awkward")

    def setup(self, name: str, is_awkward: bool) -> None:
        self.options = census.SPECIFICATIONS[name]
        self.data = census.table(2 * 10**6 // SHRINK, is_awkward=is_awkward)
        ebgmm.iv(self.data, **self.options)  # compiles


class Judges(_Fit):
    params = ([20_000, 200_000][: 2 if SHRINK == 1 else 1], list(census.LENIENCY))
    param_names = ("judges", "specification")

    def setup(self, judges: int, name: str) -> None:
        self.options, count = census.LENIENCY[name], max(judges // SHRINK, 600)
        self.data = census.leniency(100 * count, count)
        ebgmm.iv(census.leniency(60_000, 600), **self.options)  # compiles


class SetsAndTwoWayClusters(_Fit):
    def setup(self) -> None:
        sets = [ebgmm.InstrumentSet("z", "state"), ebgmm.InstrumentSet("z", "year")]
        self.data = census.table(2 * 10**6 // SHRINK)
        self.options = census.SPECIFICATIONS["county"] | {"instruments": sets, "cells": None}
        self.options["cluster"] = ["county", "occupation"]
        self.time_fit()  # compiles


class WeakInstruments:
    params = ("base", "county", "households")
    param_names = ("specification",)

    def setup(self, name: str) -> None:
        self.data, self.roles = census.table(2 * 10**6 // SHRINK), census.SPECIFICATIONS[name]
        self.time_debiased(name)  # compiles
        self.time_ujive(name)

    def time_debiased(self, name: str) -> None:
        str(ebgmm.iv(self.data, **self.roles, debias=True))

    def time_ujive(self, name: str) -> None:
        ebgmm.ujive(self.data, **self.roles)


class Parquet(_Fit):
    def setup(self) -> None:
        self.folder = tempfile.TemporaryDirectory()
        write_parquet(path := os.path.join(self.folder.name, "rows.parquet"), 10**7 // SHRINK)
        self.prepare(path)

    def teardown(self) -> None:
        self.folder.cleanup()


class Repair:
    params = (50, 500)[: 2 if SHRINK == 1 else 1]
    param_names = ("m",)

    def setup(self, m: int) -> None:
        self.moments = dense_moments(m)
        self.fit = ebgmm.repair(self.moments)
        self.fit.path([1.0])  # decomposes
        self.fit.permutation_check(draws=2)  # compiles

    def time_repair(self, m: int) -> None:
        ebgmm.repair(self.moments)

    def time_path(self, m: int) -> None:
        self.fit.path(np.linspace(0, 100, 1000))

    def time_permutation_check(self, m: int) -> None:
        self.fit.permutation_check(draws=10_000 // SHRINK)


class Simulation:
    def setup(self) -> None:
        ebgmm.simulation.monte_carlo(ebgmm.simulation.Design(), 2)  # compiles

    def time_table_one(self) -> None:
        ebgmm.simulation.monte_carlo(ebgmm.simulation.Design(), 1000 // SHRINK)


class FreshProcess:
    """Importing the package and making one small fit."""

    timeout, repeat, number = 300, 3, 1

    def setup(self) -> None:
        exec(FIRST_FIT, {})  # fills the usual cache

    def timeraw_warm_cache(self) -> str:
        return FIRST_FIT

    def timeraw_cold_compile(self) -> tuple[str, str]:
        setup = "import os, tempfile; empty = tempfile.TemporaryDirectory()"
        return FIRST_FIT, f"{setup}; os.environ['NUMBA_CACHE_DIR'] = empty.name"
