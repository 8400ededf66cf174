"""The same work in other packages. Each function prepares its input and returns the timed call."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import duckdb
import numba
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyfixest
from linearmodels.iv import IV2SLS
from pyarrow import dataset, parquet
from tests import reference

import ebgmm_fast as ebgmm
from ebgmm_fast.support.threads import serial_blas

from . import fixest
from .asv_suite.census import columns_of
from .timing import Call, discarding


def two_stage(frame: pd.DataFrame, controls: list[str], absorb: list[str]) -> dict[str, Call]:
    """2SLS and its robust standard error. Dummy columns are built outside the timed call."""
    z = pd.get_dummies(frame["sob"], prefix="z", dtype=float).mul(frame["late"], axis=0)
    numbers = frame[["lwage", "education", *controls]].astype(float)
    wide = pd.concat([numbers, frame[absorb], z], axis=1)
    formula = (
        f"lwage ~ {' + '.join(controls) or 1} | {' + '.join(absorb)} | education ~ {' + '.join(z)}"
    )
    dummies = pd.get_dummies(frame[absorb], drop_first=True, dtype=float)
    exog = pd.concat([numbers[controls], dummies], axis=1).assign(const=1.0)

    def with_linearmodels() -> list[float]:
        fit = IV2SLS(numbers["lwage"], exog, numbers["education"], z).fit(cov_type="robust")
        return [fit.params["education"], fit.std_errors["education"]]

    return _schooling(formula, wide) | {"linearmodels": with_linearmodels}


def table_seven(frame: pd.DataFrame) -> dict[str, Call]:
    """The same with quarter of birth by year and by state, as 180 independent dummies."""
    labels = frame[["yob", "sob"]].astype("category")
    levels = pd.get_dummies(labels, dtype=float).iloc[:, :-1]  # the last state is redundant
    by_quarter = (levels.mul(frame["qob"] == q, axis=0).add_suffix(q) for q in ("Q2", "Q3", "Q4"))
    z = pd.concat(by_quarter, axis=1)
    wide = pd.concat(
        [frame[["lwage", "education"]].astype(float), frame[["yob", "sob"]], z], axis=1
    )
    formula = f"lwage ~ 1 | yob + sob | education ~ {' + '.join(z)}"
    return _schooling(formula, wide)


def _schooling(formula: str, frame: pd.DataFrame) -> dict[str, Call]:
    return _feols(formula, frame, {"treatment": "education"})


def one_instrument(frame: pd.DataFrame, roles: dict[str, Any], **options: Any) -> dict[str, Call]:
    """2SLS with `z` as the only instrument, on a frame of just the columns it needs.

    That is another estimator, so it returns nothing; `check_answers` compares the answers.
    """
    lean = frame[columns_of(roles)].astype({"z": float})
    fits = _feols(_formula(roles, ["z"]), lean, roles, **options)
    return {name: discarding(call) for name, call in fits.items()}


def every_instrument(frame: pd.DataFrame, roles: dict[str, Any], **options: Any) -> dict[str, Call]:
    """2SLS with a column for `z` in each cell, which is built beforehand."""
    z = pd.get_dummies(pd.factorize(frame[roles["cells"]])[0], prefix="z", dtype=float)
    z = z.mul(frame["z"], axis=0)
    wide = pd.concat([frame[columns_of(roles)].drop(columns="z"), z], axis=1)
    return _feols(_formula(roles, list(z)), wide, roles, **options)


def leave_out_mean(frame: pd.DataFrame) -> dict[str, Call]:
    """2SLS on each judge's mean treatment in their other cases, which is built beforehand."""
    by_judge = frame.groupby("judge")["t"]
    others = (by_judge.transform("size") - 1).clip(lower=1)
    room = frame["office"] * 40 + frame["quarter"]
    lean = frame[["y", "t"]].assign(z=(by_judge.transform("sum") - frame["t"]) / others, room=room)
    return one_instrument(
        lean, {"outcome": "y", "treatment": "t", "instruments": "z", "absorb": ["room"]}
    )


def check_answers(frame: pd.DataFrame, roles: dict[str, Any], **options: Any) -> None:
    """On three instruments, the fewest that we accept, the packages fit the same model."""
    thirds = frame.assign(third=pd.factorize(frame["state"])[0] % 3)
    roles = roles | {"cells": "third"}
    ours = ebgmm.iv(thirds, **roles).gmm
    for name, call in every_instrument(thirds, roles, **options).items():
        np.testing.assert_allclose([*ours.params, *ours.std_errors], call(), 1e-5, err_msg=name)


def _formula(roles: dict[str, Any], instruments: list[str]) -> str:
    controls, effects = " + ".join(roles.get("controls", ["1"])), " + ".join(roles["absorb"])
    return f"{roles['outcome']} ~ {controls} | {effects} | t ~ {' + '.join(instruments)}"


def _feols(
    formula: str, frame: pd.DataFrame, roles: dict[str, Any], **options: Any
) -> dict[str, Call]:
    """The estimate and its standard error by pyfixest and fixest, which read one formula alike.

    The `options` are pyfixest's.
    """
    cluster, weights = roles.get("cluster"), roles.get("weights")

    def with_pyfixest() -> list[float]:
        fit = pyfixest.feols(
            formula,
            frame,
            vcov={"CRV1": cluster} if cluster else "hetero",
            weights=weights,
            ssc=pyfixest.ssc(k_adj=False, G_adj=False),
            fixef_rm="none",
            copy_data=False,
            store_data=False,
            lean=True,
            **options,
        )
        return [fit.coef()[roles["treatment"]], fit.se()[roles["treatment"]]]

    return fixest.feols(formula, frame, cluster, weights) | {"pyfixest": with_pyfixest}


def cell_sums(data: dict[str, np.ndarray], threads: int) -> dict[str, Call]:
    """Count, Σy, Σt, Σy², Σyt and Σt² per cell, sorted by cell, from each engine's own storage."""
    database = duckdb.connect(config={"threads": threads})
    database.from_arrow(pa.table(data)).create("rows")
    query = """select count(*), sum(y), sum(t), sum(y * y), sum(y * t), sum(t * t)
               from rows group by state, z order by state, z"""

    y, t = pl.col("y"), pl.col("t")
    terms = {"sy": y, "st": t, "yy": y * y, "yt": y * t, "tt": t * t}
    plan = (
        pl.LazyFrame(data)
        .group_by("state", "z")
        .agg(pl.len(), **{name: term.sum() for name, term in terms.items()})
        .sort("state", "z")
        .drop("state", "z")
    )

    cells, step = 2 * (int(data["state"].max()) + 1), 1 << 16  # chunks that stay in cache

    def count_chunk(start: int) -> np.ndarray:
        state, z, y, t = (data[name][start : start + step] for name in ("state", "z", "y", "t"))
        key = state * np.intp(2) + z
        return np.array([np.bincount(key, w, cells) for w in (None, y, t, y * y, y * t, t * t)])

    def with_bincount() -> np.ndarray:
        with ThreadPoolExecutor(threads) as pool:
            return np.sum(list(pool.map(count_chunk, range(0, len(data["y"]), step))), axis=0).T

    return {
        "DuckDB": lambda: database.sql(query).fetchall(),
        "Polars (streaming)": lambda: plan.collect(engine="streaming").to_numpy(),
        "Polars (in memory)": lambda: plan.collect(engine="in-memory").to_numpy(),
        "np.bincount (threaded)": with_bincount,
    }


@numba.njit(nogil=True, fastmath=True)
def _add_up(state: np.ndarray, z: np.ndarray, t: np.ndarray, y: np.ndarray) -> float:
    numbers, codes = 0.0, 0
    for i in range(len(y)):
        numbers += t[i] + y[i]
        codes += state[i] + z[i]
    return numbers + codes


def plain_read(data: dict[str, np.ndarray], threads: int) -> Call:
    """Every value read once, by vector code on all threads: the limit for any pass."""
    columns = data["state"], data["z"].view(np.int8), data["t"], data["y"]
    shares = list(zip(*(np.array_split(column, threads) for column in columns), strict=True))

    def read() -> None:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda share: _add_up(*share), shares))

    return read


def parquet_decoding(path: Path, threads: int) -> dict[str, Call]:
    """Decode the model's columns and throw them away."""
    columns, metadata = ["y", "t", "z", "state"], parquet.read_metadata(path)

    def decode(group: int) -> None:
        file = parquet.ParquetFile(path, metadata=metadata, buffer_size=1 << 20, pre_buffer=False)
        for _ in file.iter_batches(1 << 17, [group], columns, use_threads=False):
            pass

    def on_a_pool() -> None:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(decode, range(metadata.num_row_groups)))

    def by_scanner() -> None:
        for _ in dataset.dataset(path).to_batches(columns=columns):
            pass

    return {"PyArrow decoding (thread pool)": on_a_pool, "PyArrow decoding (scanner)": by_scanner}


def pseudoinverse_path(moments: ebgmm.Moments, s_values: np.ndarray) -> Call:
    """EB and its standard error by a dense pseudoinverse, with all that is free of s hoisted."""
    g, n = moments.jacobian, moments.nobs
    m, r = len(g), np.sqrt(n) * moments.values
    sensitivity = -np.linalg.solve(g.T @ moments.weight @ g, g.T @ moments.weight)
    mask = np.eye(m) + g @ sensitivity
    masked_ones = mask.sum(axis=1)
    centre = np.eye(m) - np.outer(np.ones(m), mask.T @ masked_ones) / (masked_ones @ masked_ones)
    maps = np.vstack([sensitivity @ centre, mask @ centre])
    noise, spread = maps @ moments.cov @ maps.T, maps @ maps.T
    bc = moments.params[0] + maps[0] @ r / np.sqrt(n)

    def solve(s: float) -> list[float]:
        joint = noise + s * spread
        slopes = np.linalg.pinv(joint[1:, 1:], rtol=1e-10, hermitian=True) @ joint[1:, 0]
        variance = joint[0, 0] - slopes @ joint[1:, 0]
        return [bc - slopes @ (maps[1:] @ r) / np.sqrt(n), np.sqrt(variance / n)]

    return lambda: [solve(s) for s in s_values]


def table_one(design: ebgmm.simulation.Design, draws: int, threads: int) -> dict[str, Call]:
    """Table 1's estimates by the tests' dense reference. Its data sets are drawn beforehand."""
    samples = [design.sample(draw=draw) for draw in range(draws)]

    def fit(sample: Any) -> np.ndarray:
        return reference.table_one_draw(**sample.data, errors=sample.errors)

    def on_a_pool() -> list[np.ndarray]:
        with serial_blas(), ThreadPoolExecutor(threads) as pool:
            return list(pool.map(fit, samples))

    return {
        "dense NumPy (thread pool)": on_a_pool,
        "dense NumPy (threaded BLAS)": lambda: list(map(fit, samples)),
    }


def parse_csv(path: Path, columns: list[str]) -> None:
    """Only parse those columns, on all cores and with the whole table in memory."""
    from pyarrow import csv

    csv.read_csv(path, convert_options=csv.ConvertOptions(include_columns=columns))
