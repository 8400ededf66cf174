"""Labels and numbers of every library and dtype, with missing values."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ebgmm_fast as ebgmm
import reference
from support import BASE, assert_same, sample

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


def test_a_duplicated_index_with_missing_values():
    frame = pd.DataFrame(DATA | {"y": np.where(GAPS, np.nan, DATA["y"])}, index=np.arange(3000) % 7)
    for data in (frame, dict(frame)):
        assert_same(ebgmm.iv(data, **BASE, controls="d"), fit_without_gaps())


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


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f8", "?", "i1", "u1", "i2", "i4", "i8", "u8"])
def test_every_dtype_is_summed_from_the_rows_as_its_value(dtype):
    column = np.repeat((DATA["d"] * 50).astype(dtype), 2)[::2]
    roles = BASE | {"controls": ["x0", "d"], "weights": "w"}
    expected = ebgmm.iv(DATA | {"d": column.astype(float), "w": column + 1.0}, **roles)
    for given in (column, column.copy()):
        weights = (column + 1.0).astype("i1" if dtype == "?" else dtype)
        assert_same(ebgmm.iv(DATA | {"d": given, "w": weights}, **roles), expected, 1e-12)
