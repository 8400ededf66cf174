"""Tables, dtypes, labels and missing values."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ebgmm_fast as ebgmm
from support import BASE, assert_same, notes, sample

pytestmark = pytest.mark.usefixtures("short_chunks")

DATA = {name: sample()[name] for name in ("y", "t0", "z", "cell", "d", "x0")}
GAPS = np.arange(3000) % 13 == 5
WORDS = ["", "NA", "Zürich", "a", "a b", "nan", "東京", "x" * 30, "x" * 29 + "y"]
DAYS = [datetime.date(2020, 1, 1 + k) for k in range(9)]
BIG = [2**53 + k for k in range(9)]


def in_pieces(values, encode=lambda piece: piece):
    return pa.chunked_array([encode(pa.array(values[a : a + 700])) for a in range(0, 3000, 700)])


def fit_with(**columns):
    return ebgmm.iv(DATA | columns, **BASE, controls="d")


def fit_without_gaps():
    return fit_with(**{name: column[~GAPS] for name, column in DATA.items()})


def with_gaps(values):
    return [None if gap else value for gap, value in zip(GAPS, values, strict=True)]


def masked(values, filler, dtype):
    return np.ma.array([filler if v is None else v for v in values], dtype, mask=GAPS)


@pytest.mark.parametrize(
    "table",
    [pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch, lambda d: dict(pd.DataFrame(d))],
)
def test_every_table_gives_the_same_bits(table):
    expected = ebgmm.iv(DATA, **BASE, controls="x0").to_dict()
    assert ebgmm.iv(table(DATA), **BASE, controls="x0").to_dict() == expected


LABELS = {
    "list of text": (WORDS, list),
    "list of large integers": (BIG, list),
    "list of mixed types": ([1, "1", 2.5, "b", (1, 2), DAYS[0], b"b", -1, "c"], list),
    "objects with NaN": (WORDS, lambda v: np.array([np.nan if x is None else x for x in v], "O")),
    "numpy text": (WORDS, lambda v: masked(v, "a", str)),
    "numpy bytes": ([bytes([65 + k]) * 3 for k in range(9)], lambda v: masked(v, b"", bytes)),
    "numpy strings": (WORDS, lambda v: np.array(v, np.dtypes.StringDType(na_object=None))),
    "numpy floats": ([k / 4 - 1 for k in range(9)], lambda v: np.array(v, np.float32)),
    "numpy whole floats": ([k * 1e9 - 1 for k in range(9)], lambda v: np.array(v, float)),
    "numpy int8 extremes": ([-128, -1, 0, 1, 2, 3, 4, 5, 127], lambda v: masked(v, 0, np.int8)),
    "numpy uint64": ([2**64 - 1 - k for k in range(9)], lambda v: masked(v, 0, np.uint64)),
    "numpy big-endian": (list(range(250, 259)), lambda v: masked(v, 0, ">i4")),
    "numpy dates": (list(np.array(DAYS, "M8[ns]")), lambda v: np.array(v, "M8[ns]")),
    "pandas text": (WORDS, pd.Series),
    "pandas python strings": (WORDS, lambda v: pd.Series(v, dtype="string[python]")),
    "pandas objects with NA": (WORDS, lambda v: pd.Series(v, dtype="string").astype(object)),
    "pandas categories": (WORDS, lambda v: pd.Series(pd.Categorical(v, ["unused", *WORDS]))),
    "pandas nullable": (BIG, lambda v: pd.Series(v, dtype="Int64")),
    "pandas arrow": (BIG, lambda v: pd.Series(v, dtype="int64[pyarrow]")),
    "pandas zoned dates": ([pd.Timestamp(day, tz="UTC") for day in DAYS], pd.Series),
    "arrow text": (WORDS, in_pieces),
    "arrow text views": (WORDS, lambda v: pa.array(v, pa.string_view())),
    "arrow dictionaries": (WORDS, lambda v: in_pieces(v, pa.Array.dictionary_encode)),
    "arrow encoded nulls": (WORDS, lambda v: pa.array(v).dictionary_encode("encode")),
    "arrow from polars": (WORDS, lambda v: pl.Series(v, dtype=pl.Categorical).to_arrow()),
    "arrow integers": (BIG, in_pieces),
    "arrow dates": (DAYS, in_pieces),
    "polars text": (WORDS, pl.Series),
    "polars categories": (WORDS, lambda v: pl.Series(v, dtype=pl.Categorical)),
    "polars enum": (WORDS, lambda v: pl.Series(v, dtype=pl.Enum(["unused", *WORDS]))),
    "polars integers": (BIG, pl.Series),
    "polars dates": (DAYS, pl.Series),
}


@pytest.mark.parametrize("kind", LABELS)
def test_labels_with_some_missing(kind):
    levels, build = LABELS[kind]
    fit = fit_with(cell=build(with_gaps([levels[j] for j in DATA["cell"]])))
    expected = fit_without_gaps()
    assert_same(fit, expected)
    assert fit.n_dropped == GAPS.sum()
    by_label = dict(zip(fit.moments.labels, fit.moments.values, strict=True))
    np.testing.assert_allclose([by_label[level] for level in levels], expected.moments.values)


NUMBERS = {
    "list": list,
    "floats": lambda v: np.array(v, float),
    "float16": lambda v: np.array(v, np.float16),
    "big-endian": lambda v: np.array(v, ">f8"),
    "strided": lambda v: np.repeat(np.array(v, np.float32), 2)[::2],
    "masked infinities": lambda v: masked(v, np.inf, float),
    "masked integers": lambda v: masked(v, 0, np.uint8),
    "decimals": lambda v: [None if x is None else Decimal(x) for x in v],
    "pandas nullable": lambda v: pd.Series(v, dtype="Int8"),
    "pandas nullable floats": lambda v: pd.Series(v, dtype="Float32"),
    "pandas arrow": lambda v: pd.Series(v, dtype="double[pyarrow]"),
    "pandas sparse": lambda v: pd.Series(np.array(v, float), dtype="Sparse[float]"),
    "arrow": in_pieces,
    "arrow decimals": lambda v: pa.array(v, pa.decimal128(9, 2)),
    "polars": pl.Series,
    "polars floats": lambda v: pl.Series(v, dtype=pl.Float32),
}


@pytest.mark.parametrize("name", ["y", "d"])
@pytest.mark.parametrize("kind", NUMBERS)
def test_numbers_with_some_missing(kind, name):
    data = DATA | {"y": np.round(DATA["y"] + 60).astype(int)}
    fit = fit_with(**data | {name: NUMBERS[kind](with_gaps(data[name].tolist()))})
    assert_same(fit, fit_with(**{key: column[~GAPS] for key, column in data.items()}))
    assert (fit.nobs, fit.n_dropped) == (3000 - GAPS.sum(), GAPS.sum())


@pytest.mark.parametrize("build", [list, pl.Series, in_pieces, lambda v: pd.array(v, "boolean")])
def test_booleans_with_some_missing(build):
    assert_same(fit_with(z=build(with_gaps(DATA["z"].tolist()))), fit_without_gaps())


def test_values_that_differ_only_in_their_bits_are_one_label():
    flips = np.arange(3000) % 2
    assert_same(
        fit_with(cell=np.where(flips, 1, -1.0) ** (DATA["cell"] == 0) * DATA["cell"] / 4),
        fit_with(),
    )
    odd_true = (DATA["z"] * (1 + flips)).astype(np.uint8).view(bool)
    assert len(ebgmm.cell_stats(DATA | {"z": odd_true}, **BASE).counts) == 18


@pytest.mark.parametrize("controls", ["d", "x0"])
def test_missing_rows_are_counted_once_and_by_column(controls):
    frame = pd.DataFrame(DATA, index=np.zeros(3000, int)).astype(float)
    frame.iloc[:1000, frame.columns.get_loc("y")] = np.nan  # whole chunks
    frame.iloc[990:1010, frame.columns.get_loc("cell")] = np.nan
    fit = ebgmm.iv(frame, **BASE, controls=controls)
    assert_same(fit, ebgmm.iv(frame.dropna(), **BASE, controls=controls))
    assert "Dropped 1,010 rows with missing values" in notes(fit)
    assert "y: 1,000" in notes(fit)
    assert "cell: 20" in notes(fit)


@pytest.mark.parametrize("beside_a_gap", [False, True])
@pytest.mark.parametrize("name", DATA)
def test_infinities_are_refused_wherever_they_are(name, beside_a_gap):
    data = {key: np.tile(column, 4).astype(float) for key, column in DATA.items()}
    data["t0"][7000] = np.nan if beside_a_gap else 0
    data[name][7000] = -np.inf  # between the slices that are sampled first
    with pytest.raises(ebgmm.InputError, match=f"'{name}' holds an infinite value at row 7,000"):
        ebgmm.iv(data, **BASE, controls=["d", "x0"])


@pytest.mark.parametrize(
    "column",
    [
        DATA["d"].astype(str),
        [*DATA["y"][:-1], "1.5"],
        pd.Series(DATA["d"], dtype="category"),
        pd.Series(DATA["d"].astype(str)),
        pl.Series(DATA["d"].astype(str)),
        pa.array(DATA["d"]).dictionary_encode(),
        DATA["d"].astype("M8[D]"),
        DATA["y"] * 1j,
    ],
)
def test_an_outcome_that_is_not_numeric_is_refused(column):
    with pytest.raises(ebgmm.InputTypeError, match="'y' must be numeric"):
        fit_with(y=column)


def periods(values):
    return pa.array(pd.period_range("2000", periods=len(values), freq="D"))


@pytest.mark.parametrize("build", [list, pl.Series, pa.array, periods])
def test_composite_values_as_labels_are_refused(build):
    with pytest.raises(ebgmm.InputTypeError, match="'cell' cannot serve as labels"):
        fit_with(cell=build([[1]] * 3000))


@pytest.mark.parametrize(
    ("data", "roles", "message"),
    [
        (DATA, {"cells": "cel"}, "no column 'cel'. Did you mean 'cell'"),
        (pl.DataFrame(DATA), {"controls": "age"}, "no column 'age'. It has 'y'"),
        (DATA | {"z": DATA["z"][1:]}, {}, "same length"),
        (DATA | {"z": DATA["z"][:, None]}, {}, "'z' must be one-dimensional"),
        (pd.DataFrame(DATA).iloc[:0], {}, "no rows"),
        (DATA | {"y": DATA["y"] * np.nan}, {}, "every row has a missing value in 'y'"),
        (pd.DataFrame(DATA).rename(columns={"d": "y"}), {}, "repeats a column name"),
        (DATA | {"y": pd.Series(DATA["y"]), "z": pd.Series(DATA["z"])[::-1]}, {}, "indexes"),
        (DATA, {"controls": "t0"}, "'t0' is listed under both controls and treatment"),
        (DATA, {"instruments": ["z", "z"]}, "listed twice"),
        (DATA, {"outcome": ["y", "d"]}, "outcome must name one column"),
        (DATA, {"treatment": []}, "at least one"),
        (DATA, {"instruments": None, "cells": None}, "no instruments"),
        (DATA, {"threads": 0}, "threads must be at least 1"),
    ],
)
def test_bad_input_is_refused(data, roles, message):
    with pytest.raises(ebgmm.InputError, match=message):
        ebgmm.iv(data, **BASE | roles)


@pytest.mark.parametrize(
    ("data", "roles", "message"),
    [
        (np.ones((5, 5)), {}, "not ndarray"),
        (pl.LazyFrame(DATA), {}, "not LazyFrame"),
        (DATA, {"outcome": DATA["y"]}, "outcome takes a column name"),
        (DATA, {"threads": 1.5}, "threads must be a whole number"),
    ],
)
def test_wrong_types_are_refused(data, roles, message):
    with pytest.raises(ebgmm.InputTypeError, match=message):
        ebgmm.iv(data, **BASE | roles)
