"""Designs with many weak instruments: the paper's, and those in which debiasing may fail."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from ..support.arrays import Array, Floats
from .design import Design, streams
from .leniency import Leniency

Data: TypeAlias = dict[str, Array]


@dataclass(frozen=True, kw_only=True)
class Paper(Design):
    """The paper's design with a weaker or stronger first stage."""

    first_stage: float = 1.0  # the factor on π*
    dispersion: str = "reml"  # the estimator of σ² with which BC and EB are fitted

    @cached_property
    def index(self) -> Floats:
        """The paper's (m,) π*, times `first_stage`."""
        return self.first_stage * Design(n=self.n, m=self.m).index

    @property
    def effects(self) -> Floats:
        """The true effect, as an array of one."""
        return np.array([self.effect])

    @property
    def roles(self) -> dict[str, Any]:
        """The keywords with which `iv` fits the data."""
        return {"outcome": "y", "treatment": "t", "instruments": "z", "cells": "cell"}

    def data(self, seed: int, draw: int) -> Data:
        """The columns of one draw under a seed, by name."""
        return self.sample(seed, draw).data


@dataclass(frozen=True, kw_only=True)
class CellDesign:
    """m cells with continuous treatments, or m judges with a binary treatment and outcome.

    With cells, the instrument is a fair coin and cell effects are absorbed. The errors' spread
    varies with the cell and the instrument. With judges, a `rho` of 0.9 correlates them by 0.35.

    `first_stage` and `error_spread` are the standard deviations of the first stages and of the
    direct effects, as multiples of the standard error that a typical cell would have with
    independent rows of equal weight.

    There are three kinds of clusters:

    - If `cluster_rows` is above 1, so many rows of a cell share half of their errors' variance, and
      are a cluster.
    - `crossed_clusters` is for one way of clustering or two: rows fall into so many clusters across
      the cells. In each way, those of one cell and instrument value share a tenth of their errors'
      variance.
    - If `by_cell` is above 0, errors are clustered by groups of so many cells, whose direct effects
      then share half of their variance.
    """

    m: int = 40
    rows: int = 200  # the mean number in a cell
    judges: bool = False
    treatments: int = 1
    rho: float = 0.9  # the correlation of the outcome's error with the treatment's
    size_spread: float = 0.5  # the standard deviation of the cells' log sizes
    weight_spread: float = 0.0  # that of the rows' log sampling weights
    first_stage: float = 1.5
    is_skewed: bool = False  # whether the first stages are lognormal, and not normal
    error_spread: float = 0.5
    cluster_rows: int = 1
    crossed_clusters: tuple[int, ...] = ()
    by_cell: int = 0
    effect_levels: tuple[int, ...] = ()  # of any further effects, which rows fall into at random
    dispersion: str = "reml"  # the estimator of σ² with which BC and EB are fitted

    @property
    def effects(self) -> Floats:
        """The true effect of each treatment."""
        return np.full(self.treatments, 0.2 / self.treatments if self.judges else 1.0)

    @property
    def roles(self) -> dict[str, Any]:
        """The keywords with which `iv` fits the data."""
        ways = len(self.crossed_clusters) or int(self.cluster_rows > 1 or self.by_cell > 0)
        further = [f"effect{k}" for k in range(len(self.effect_levels))]
        return {
            "outcome": "y",
            "treatment": [f"t{k}" for k in range(self.treatments)],
            "instruments": None if self.judges else "z",
            "cells": "cell",
            "absorb": further if self.judges else ["cell", *further],
            "weights": "weight" if self.weight_spread else None,
            "cluster": [f"cluster{k}" for k in range(ways)],
        }

    def data(self, seed: int, draw: int) -> Data:
        """The columns of one draw under a seed, by name."""
        rng, m, p = next(streams(seed, range(draw, draw + 1))), self.m, self.treatments
        quantiles = special.ndtri((np.arange(m) + 0.5) / m)
        sizes = np.exp(self.size_spread * quantiles)
        cell = np.arange(m).repeat(np.rint(sizes * self.rows / sizes.mean()).astype(int) + 1)
        n, z = len(cell), rng.random(len(cell)) < 0.5
        clusters, noise = self._clusters_and_noise(rng, cell, z)

        # The first stages are the same in every draw, and the direct effects are not.
        same_each_draw = np.random.default_rng(0)
        shape = standardised(np.exp(0.7 * quantiles)) if self.is_skewed else quantiles
        slopes = self.first_stage * np.array([same_each_draw.permutation(shape) for _ in range(p)])
        errors = rng.normal(size=m)
        if self.by_cell > 1:
            errors = (errors + rng.normal(size=m)[np.arange(m) // self.by_cell]) / 2**0.5
        errors *= self.error_spread
        own = (1 - self.rho**2) ** 0.5 * noise[0]  # the outcome's own noise
        if self.judges:
            unit = 0.5 / self.rows**0.5
            t = (special.ndtr(noise[1:]) < 0.5 + unit * slopes[:, cell]).astype(float)
            chance = 0.4 + self.effects @ t + unit * errors[cell]
            y = (special.ndtr(self.rho * noise[1] + own) < 0.5).astype(float)
            # Half of the outcomes are confounded, and half are coins that make the mean `chance`.
            y = np.where(rng.random(n) < 0.5, y, rng.random(n) < 2 * chance - 0.5)
        else:
            unit = 2 / self.rows**0.5
            spread = (0.6 + 0.8 * z) * np.exp(0.3 * same_each_draw.normal(size=m))[cell]
            t = z * unit * (self.first_stage + slopes[:, cell]) + spread * noise[1:]
            structural = self.rho * noise[1:].sum(axis=0) / p**0.5 + own
            y = self.effects @ t + z * unit * (1 + errors[cell]) + spread * structural
        data = {"y": y, "z": z, "cell": cell} | {f"cluster{k}": c for k, c in enumerate(clusters)}
        data |= {f"t{k}": column for k, column in enumerate(t)}
        data |= {f"effect{k}": rng.integers(c, size=n) for k, c in enumerate(self.effect_levels)}
        return data | {"weight": rng.lognormal(0, self.weight_spread, n)}

    def _clusters_and_noise(
        self, rng: np.random.Generator, cell: Array, z: Array
    ) -> tuple[list[Array], Floats]:
        """Each row's cluster in each way, and a standard normal for the outcome and treatments."""
        n, noise = len(cell), rng.normal(size=(1 + self.treatments, len(cell)))
        if self.cluster_rows > 1:
            place = np.arange(n) - np.searchsorted(cell, cell)
            clusters = groups = [np.cumsum(place % self.cluster_rows == 0)]
            share = 0.5
        elif self.crossed_clusters:
            clusters, share = [rng.integers(c, size=n) for c in self.crossed_clusters], 0.1
            groups = [(cluster * self.m + cell) * 2 + z for cluster in clusters]
        else:
            return [cell // max(self.by_cell, 1)], noise
        common = sum(rng.normal(size=(len(noise), each.max() + 1))[:, each] for each in groups)
        return clusters, (1 - share * len(groups)) ** 0.5 * noise + share**0.5 * common


def standardised(values: Array) -> Floats:
    """The values less their mean, over their standard deviation."""
    return (values - values.mean()) / values.std()


Scenario: TypeAlias = Paper | CellDesign | Leniency
