"""A census-like table, and the specifications that applied papers fit to such data.

Labels are drawn independently, which is the hard case: nearly every row is a new combination.
"""

from pathlib import Path
from typing import Any

import numpy as np

from ebgmm_fast.simulation.leniency import ROLES, leniency_cases

from .workloads import CELL_DESIGN

CONTROLS = [f"x{k}" for k in range(20)]
_CHANGES: dict[str, dict[str, Any]] = {
    "base": {},
    "text labels": {"cells": "state_name", "absorb": ["state_name"]},
    "missing values": {"outcome": "y_with_gaps"},
    "10 controls": {"controls": CONTROLS[:10]},
    "20 controls": {"controls": CONTROLS},
    "county": {"absorb": ["state", "year", "county"]},
    "county, occupation, controls": {
        "absorb": ["state", "year", "county", "occupation"],
        "controls": CONTROLS[:5],
    },
    "households": {"cluster": "household", "weights": "w", "controls": CONTROLS[:5]},
    "worker and firm": {"absorb": ["state", "worker", "firm"]},
}
SPECIFICATIONS = {
    name: CELL_DESIGN | {"absorb": ["state"]} | each for name, each in _CHANGES.items()
}


EXAMINERS = {"outcome": "ln_total_patents_appl", "treatment": "dallowed"}
EXAMINERS |= {"cells": "examiner", "absorb": "ind_year"}
LENIENCY = {
    "judges": ROLES,
    "controls": ROLES | {"controls": CONTROLS[:5], "absorb": [*ROLES["absorb"], "offence"]},
}


def leniency(n: int, judges: int) -> Any:
    """A pandas frame of cases that are dealt to judges within offices and quarters."""
    import pandas as pd

    return pd.DataFrame(leniency_cases(n, judges), copy=False)


def columns_of(roles: dict[str, Any]) -> list[str]:
    each = ([names] if isinstance(names, str) else names for names in roles.values())
    return list(dict.fromkeys(name for names in each for name in names))


def table(n: int, seed: int = 0, is_awkward: bool = False) -> Any:
    """A pandas frame. If it is awkward, the sizes of levels follow Zipf's law, ids are large and
    gapped, and the rows of a household or a worker are scattered."""
    import pandas as pd

    rng = np.random.default_rng(seed)
    levels = {"state": 51, "year": 30, "county": 3000, "occupation": 500, "firm": max(2, n // 100)}
    data = {name: _labels(rng, count, n, is_awkward) for name, count in levels.items()}
    rows = rng.permutation(n) if is_awkward else np.arange(n, dtype=np.int32)
    data |= {"household": rows // 3, "worker": rows // 10}
    state, county = data["state"], data["county"]
    if is_awkward:
        data = {name: rng.integers(1 << 50, size=c.max() + 1)[c] for name, c in data.items()}
    data |= {"w": rng.lognormal(size=n), **{name: rng.normal(size=n) for name in CONTROLS}}
    z, ability = rng.random(n) < 0.5, rng.normal(size=n)
    t = z * (0.1 + state / 50) + ability + rng.normal(size=n)
    direct = np.random.default_rng(0).normal(0.03, 0.02, 51)[state] * z
    y = 0.5 * t + direct + ability + 0.2 * data["x0"] + np.sin(county) + rng.normal(size=n)
    data |= {"z": z, "t": t, "y": y, "y_with_gaps": np.where(rng.random(n) < 0.05, np.nan, y)}
    names = pd.array([f"State number {k}" for k in range(51)], dtype="string[pyarrow]")
    return pd.DataFrame(data, copy=False).assign(state_name=names.take(state))


def with_few_movers(frame: Any) -> Any:
    """The same rows, but only a tenth of workers change firm: once, and mostly for a neighbour."""
    rng, worker = np.random.default_rng(0), frame["worker"].to_numpy()
    workers, firms = worker.max() + 1, frame["firm"].max() + 1
    step = np.where(
        rng.random(workers) < 0.9, rng.integers(1, 21, workers), rng.integers(firms, size=workers)
    )
    has_moved = (rng.random(workers) < 0.1)[worker] & (np.arange(len(frame)) % 10 >= 5)
    firm = rng.integers(firms, size=workers)[worker] + step[worker] * has_moved
    return frame.assign(firm=(firm % firms).astype(np.int32))


def write_parquet(path: Path, n: int, columns: list[str]) -> None:
    """Such rows with PyArrow's default settings, in the order of their households."""
    import pyarrow as pa
    from pyarrow import parquet

    step = 3 << 18
    with parquet.ParquetWriter(path, pa.table(table(3)[columns]).schema) as writer:
        for start in range(0, n, step):
            part = table(min(step, n - start), seed=start)
            part["household"] += start // 3
            writer.write_table(pa.table(part[columns]))


def _labels(rng: np.random.Generator, count: int, n: int, is_skewed: bool) -> np.ndarray:
    if not is_skewed:
        return rng.integers(count, size=n, dtype=np.int32)
    shares = 1 / np.arange(1, count + 1)
    return rng.choice(count, n, p=shares / shares.sum())
