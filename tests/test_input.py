"""Tables, dtypes, labels and missing values."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast.data.arrow import arrow_column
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
        pa.array(DATA["d"].astype(str)).dictionary_encode(),
        pa.array(pd.period_range("2000", periods=3000, freq="D")),
        DATA["d"].astype("M8[D]"),
        DATA["y"] * 1j,
    ],
)
def test_an_outcome_that_is_not_numeric_is_refused(column):
    with pytest.raises(ebgmm.InputTypeError, match="'y' must be numeric"):
        fit_with(y=column)


@pytest.mark.parametrize("build", [list, pl.Series, pa.array])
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
        (DATA, {"instruments": "t0"}, "'t0' is listed under both instruments and treatment"),
        (DATA | {"t0": np.ones(3000)}, {}, "treatment 't0' has no variation"),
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
        (DATA, {"cells": DATA["cell"]}, "cells takes a column name"),
        (DATA, {"outcome": DATA["y"]}, "outcome takes a column name"),
        (DATA, {"threads": 1.5}, "threads must be a whole number"),
    ],
)
def test_wrong_types_are_refused(data, roles, message):
    with pytest.raises(ebgmm.InputTypeError, match=message):
        ebgmm.iv(data, **BASE | roles)


def test_all_integer_columns_with_int8_codes_and_many_rows_a_cell():
    whole = {name: np.round(column).astype(np.int8) for name, column in DATA.items()}
    assert np.bincount(whole["cell"]).min() > 127
    expected = reference.repair(**reference.iv_moments(whole, **BASE, controls="d"))
    assert_same(ebgmm.iv(whole, **BASE, controls="d"), expected)


def test_more_float32_rows_than_float32_can_count(monkeypatch):
    monkeypatch.undo()  # chunks of the usual size
    block = {name: DATA[name][:2048].astype(np.float32) for name in ("y", "t0", "z", "cell")}
    fit = ebgmm.iv({name: np.tile(column, 2**14) for name, column in block.items()}, **BASE)
    expected = ebgmm.iv(block, **BASE)
    assert fit.nobs == 2**25
    np.testing.assert_allclose(fit.gmm.params, expected.gmm.params, rtol=1e-11)
    np.testing.assert_allclose(fit.gmm.cov * 2**14, expected.gmm.cov, rtol=1e-11)


def test_read_only_arrays_are_accepted_and_no_input_is_changed():
    frozen = {name: column.copy() for name, column in DATA.items()}
    for column in frozen.values():
        column.flags.writeable = False
    roles = BASE | {"controls": "x0", "weights": "d"}
    assert ebgmm.iv(frozen, **roles).to_dict() == ebgmm.iv(DATA, **roles).to_dict()
    np.testing.assert_equal(frozen, DATA)


def test_combinations_of_labels_that_never_occur_make_no_moment():
    data = DATA | {"d": np.where(DATA["cell"] < 4, 0, DATA["d"])}
    frame = pd.DataFrame(data).astype({"cell": "category", "d": "category"})
    roles = BASE | {"cells": ["cell", "d"]}
    fit = ebgmm.iv(frame, **roles)
    assert len(fit.moments.labels) == 4 + 5 * 3
    assert_same(fit, reference.repair(**reference.iv_moments(data, **roles)))


def test_a_duplicated_index_with_missing_values():
    frame = pd.DataFrame(DATA | {"y": np.where(GAPS, np.nan, DATA["y"])}, index=np.arange(3000) % 7)
    for data in (frame, dict(frame)):
        assert_same(ebgmm.iv(data, **BASE, controls="d"), fit_without_gaps())


@pytest.mark.parametrize(
    "name", ["weights", "w", "_weight", "per wt", "größe", "count", "index", ""]
)
def test_a_weight_column_of_any_name(name):
    frame = pd.DataFrame(DATA | {name: 1 + DATA["d"]})
    expected = ebgmm.iv(DATA | {"d": 1 + DATA["d"]}, **BASE, weights="d")
    assert_same(ebgmm.iv(frame, **BASE, weights=name), expected)


@pytest.mark.parametrize("name", ["cell", "x0"])
def test_stata_value_labels_and_extended_missing_values(name, tmp_path):
    marker, path = 123456.0, tmp_path / "a.dta"
    frame = pd.DataFrame(DATA | {name: np.where(GAPS, marker, DATA[name])})
    frame.to_stata(path, write_index=False, value_labels={"cell": {0: "Ohio"}})
    dot_b = bytes.fromhex("000000000002e07f")
    path.write_bytes(path.read_bytes().replace(np.float64(marker).tobytes(), dot_b))
    loaded = pd.read_stata(path, convert_missing=True, convert_categoricals=False)
    assert str(loaded[name][5]) == ".b"
    expected = ebgmm.iv({k: column[~GAPS] for k, column in DATA.items()}, **BASE, controls="x0")
    for data in (path, loaded, pd.read_stata(path)):
        assert_same(ebgmm.iv(data, **BASE, controls="x0"), expected)
    assert "Ohio" in ebgmm.iv(path, **BASE).moments.labels


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string()])
@pytest.mark.parametrize("count", [60, 5000])
def test_strings_are_told_apart_by_every_byte(kind, count):
    rng, texts = np.random.default_rng(0), ["", "\0"]
    while len(texts) < count:  # long and short ones that differ in one place, or only in length
        text = ["a"] * rng.integers(1, 60)
        text[rng.integers(len(text))] = rng.choice(["a", "b", "\0", "é"])
        texts.append("".join(text))
    labels = [None if k < 0 else texts[k] for k in rng.integers(-9, count, 20_000)]
    column = arrow_column("text", pa.array(["unused", *labels], kind)[1:], numeric=False)
    codes, missing = column.read(slice(0, 20_000))
    assert list(np.where(missing, None, column.decode(codes))) == labels
    assert len(set(codes)) == len(set(labels))


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f8", "?", "i1", "u1", "i2", "i4", "i8", "u8"])
def test_every_dtype_is_summed_from_the_rows_as_its_value(dtype):
    column = np.repeat((DATA["d"] * 50).astype(dtype), 2)[::2]
    roles = BASE | {"controls": ["x0", "d"], "weights": "w"}
    expected = ebgmm.iv(DATA | {"d": column.astype(float), "w": column + 1.0}, **roles)
    for given in (column, column.copy()):
        weights = (column + 1.0).astype("i1" if dtype == "?" else dtype)
        assert_same(ebgmm.iv(DATA | {"d": given, "w": weights}, **roles), expected, 1e-12)
