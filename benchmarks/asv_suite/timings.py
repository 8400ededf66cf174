"""The asv suite, which follows the package's own timings from commit to commit."""

import numpy as np

import ebgmm_fast as ebgmm

from .workloads import CELL_DESIGN, cell_rows, dense_moments


class Rows:
    params = (10**6, 10**7)
    param_names = ("n",)

    def setup(self, n: int) -> None:
        self.data = cell_rows(n)
        self.data["x"] = np.random.default_rng(1).standard_normal(n)

    def time_cell_stats(self, n: int) -> None:
        ebgmm.cell_stats(self.data, **CELL_DESIGN)

    def time_two_pass_fit(self, n: int) -> None:
        ebgmm.iv(self.data, controls="x", **CELL_DESIGN)


class Repair:
    params = (50, 500)
    param_names = ("m",)

    def setup(self, m: int) -> None:
        self.moments = dense_moments(m)
        self.fit = ebgmm.repair(self.moments)

    def time_repair(self, m: int) -> None:
        ebgmm.repair(self.moments)

    def time_path(self, m: int) -> None:
        self.fit.path(np.linspace(0, 100, 1000))

    def time_permutation_check(self, m: int) -> None:
        self.fit.permutation_check()


class Simulation:
    def time_table_one(self) -> None:
        ebgmm.simulation.monte_carlo(ebgmm.simulation.Design(), 1000)
