"""Judges within offices and periods: the designs that take the sparse route."""

import numpy as np

ROLES = {"outcome": "y", "treatment": "t0", "cells": "judge", "absorb": [("office", "period")]}


def cases(seed=0, judges=90, per_judge=25, per_office=6, movers=0.3, dispersion=0.4):
    """Judges who each serve for a part of eight periods. Some move to the next office."""
    rng, offices = np.random.default_rng(seed), judges // per_office
    loads = rng.lognormal(0, 0.7, judges)
    judge = rng.choice(judges, judges * per_judge, p=loads / loads.sum())
    served, moves = rng.random(len(judge)), rng.random(judges) < movers
    office = (judge % offices + moves[judge] * (served > 0.5)) % offices
    period = (rng.integers(4, size=judges)[judge] + 5 * served).astype(int)
    return with_outcomes(rng, judge, office, period, dispersion)


def chain(offices, seed=0, per_judge=12):
    """Offices of three judges in a row. One case of one judge links each to the next."""
    judge = np.arange(3 * offices).repeat(per_judge)
    office = judge // 3
    office[:: 3 * per_judge][:-1] += 1
    return with_outcomes(np.random.default_rng(seed), judge, office, 0 * judge, 0.4)


def with_outcomes(rng, judge, office, period, dispersion):
    n, judges = len(judge), judge.max() + 1
    data = {"judge": judge, "office": office, "period": period, "room": office * 8 + period}
    data |= {"x0": rng.normal(size=n), "x1": rng.normal(size=n), "offence": rng.integers(4, size=n)}
    data |= {"z": rng.random(n) < 0.5, "dose": rng.normal(1, 1, n), "senior": judge % 3 == 0}
    data |= {"weight": rng.lognormal(0, 0.6, n), "count": rng.integers(1, 4, n)}
    data |= {"defendant": office * n + rng.integers(n // (2 * office.max() + 2), size=n)}
    data |= {"stranger": rng.integers(n // 2, size=n), "season": rng.integers(12, size=n)}
    merit = rng.normal(size=n)
    y = merit * (1 + data["z"]) + data["x0"] + np.sin(office) + rng.normal(size=n)
    y += dispersion * rng.normal(size=judges)[judge] * (1 + data["z"] + data["dose"])
    for k in range(2):
        t = merit + rng.normal(size=n) + 0.3 * data["x1"]
        t += sum(rng.normal(1, 1, judges)[judge] * each for each in (1, data["z"], data["dose"]))
        data[f"t{k}"], y = t, y + t / (k + 2)
    return data | {"y": y}
