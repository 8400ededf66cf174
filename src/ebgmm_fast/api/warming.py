"""Fill the cache of compiled kernels ahead of time, by fitting the usual models to made-up rows."""

import tempfile
import warnings
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ..data.numbering import number_groups
from ..kernels.cache import writable_folder
from ..support.arrays import Array
from ..support.errors import InferenceWarning, InputError
from .linear_models import iv, ols, ujive

_ROWS = 20_000  # enough to take the paths that long tables do
_LABEL_DTYPES = (np.int8, np.int16, np.int32, np.int64, np.float32, np.float64)
_BASE: dict[str, Any] = {
    "outcome": "y",
    "treatment": "t",
    "instruments": "z",
    "cells": "cell",
    "absorb": "cell",
}
_MODELS: list[dict[str, Any]] = [
    {},
    {"weights": "weight"},
    {"treatment": ["t", "x"]},
    {"instruments": None, "absorb": "year", "debias": True},
    {"controls": "x", "absorb": ["cell", "year"], "weights": "weight", "debias": True},
    {"instruments": None, "cells": "near", "absorb": "office", "controls": "x", "debias": True},
    {"controls": "x", "cluster": "worker"},
    {"controls": "x", "cluster": ["firm", "worker"], "weights": "weight"},
    {"cells": "county", "absorb": ["county", "worker", "firm"]},
    {"absorb": ["cell", "worker", "near"], "weights": "weight"},
    {"absorb": ["cell", "worker", "year"], "cluster": "firm", "debias": True},
]
_FOR_OTHER_ESTIMATORS: dict[str, Any] = {"controls": "x", "absorb": ["cell", "worker", "year"]}


def warm() -> Path:
    """Compile the kernels that the usual models need, and return the folder that keeps them.

    They serve this kind of processor, and these versions of Python, NumPy and Numba. It raises
    `InputError` if no folder can be written to.
    """
    if (folder := writable_folder()) is None:
        raise InputError(
            "There is no folder to keep the compiled kernels in. Set NUMBA_CACHE_DIR to one that "
            "can be written to."
        )
    rows = _made_up_rows()
    for first, second in product(_LABEL_DTYPES, repeat=2):  # labels are read in their own dtypes
        one, other = rows["cell"].astype(first), rows["year"].astype(second)
        number_groups([one], _ROWS)
        number_groups([one, other], _ROWS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InferenceWarning)
        for model in _MODELS:
            iv(rows, **_BASE | model)
        for fit in (ols, ujive):
            fit(rows, **_BASE | _FOR_OTHER_ESTIMATORS)
        if find_spec("pyarrow"):
            _fit_text(rows)
    return folder


def _made_up_rows() -> dict[str, Array]:
    rng, worker = np.random.default_rng(0), np.arange(_ROWS) // 5
    rows: dict[str, Array] = {name: rng.normal(size=_ROWS) for name in ("y", "t", "x")}
    for name, levels in {"z": 2, "cell": 8, "year": 10, "county": 100, "firm": 2500}.items():
        rows[name] = rng.integers(levels, size=_ROWS)
    near = (5 * worker // 8 + (rng.random(_ROWS) < 0.3)) % 2500  # firms that few workers link
    office = near // 10 * 2 + rows["year"] % 2  # crossed with those, as with judges
    weight = rng.uniform(1, 2, _ROWS)
    return rows | {"worker": worker, "near": near, "office": office, "weight": weight}


def _fit_text(rows: dict[str, Array]) -> None:
    """Fit labels of text, in each of Arrow's layouts and in a file."""
    import pyarrow as pa
    from pyarrow import csv

    for kind in (pa.large_string(), pa.string()):
        table = pa.table(rows | {"cell": pa.array(rows["cell"]).cast(kind)})
        iv(table, **_BASE)
    with tempfile.TemporaryDirectory() as folder:
        csv.write_csv(table, path := str(Path(folder, "rows.csv")))
        iv(path, **_BASE)
