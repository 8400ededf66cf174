"""Judges within offices and quarters, and the size of the tests as their caseloads shrink."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support.arrays import Array

ROLES: dict[str, Any] = {
    "outcome": "y",
    "treatment": "t",
    "cells": "judge",
    "absorb": [("office", "quarter")],
}
EFFECT = 0.5


def leniency_cases(n: int, judges: int, seed: Any = 0, movers: float = 0.1) -> dict[str, Array]:
    """Deal n cases at random to the judges who sit in an office in a quarter.

    An office has about 20 judges. Each serves for part of ten years, and a share `movers` spends
    the second half of that time in a nearby office, which joins the offices into large components.
    Caseloads are lognormal, the treatment is binary, and each judge has a small direct effect.
    """
    rng, offices = np.random.default_rng(seed), max(2, judges // 20)
    home, start = rng.integers(offices, size=judges), rng.integers(-10, 35, judges)
    first, last = np.maximum(start, 0), np.minimum(start + rng.integers(15, 40, judges), 40)
    away = (home + rng.integers(-10, 11, judges) * (rng.random(judges) < movers)) % offices
    load = rng.lognormal(0, 0.7, judges)
    judge, served = rng.choice(judges, n, p=load / load.sum()), rng.random(n)
    quarter = (first[judge] + served * (last - first)[judge]).astype(np.int32)
    office = np.where(served < 0.5, home[judge], away[judge]).astype(np.int32)
    x, merit, offence = rng.normal(size=(5, n)), rng.normal(size=n), rng.integers(30, size=n)
    t = (rng.normal(0, 0.4, judges)[judge] + 0.2 * x[0] + np.sin(office) + merit > 0) * 1.0
    direct = rng.normal(0, 0.05, judges)[judge]
    y = EFFECT * t + direct + 0.3 * merit + 0.2 * x[0] + np.cos(quarter) + rng.normal(size=n)
    labels = {"judge": judge, "office": office, "quarter": quarter, "offence": offence}
    return {"y": y, "t": t} | labels | {f"x{k}": x[k] for k in range(5)}


@dataclass(frozen=True)
class Leniency:
    """A `Scenario` of such cases. Judges with fewer than `fewest` of them are left out."""

    per_judge: int
    judges: int = 1000
    fewest: int = 1
    dispersion: str = "moments"
    roles, effects = ROLES, np.array([EFFECT])

    def data(self, seed: int, draw: int) -> dict[str, Array]:
        """The rows of one draw."""
        cases = leniency_cases(self.per_judge * self.judges, self.judges, [seed, draw])
        is_kept = np.bincount(cases["judge"])[cases["judge"]] >= self.fewest
        return {name: column[is_kept] for name, column in cases.items()}
