"""Arrow's encodings and extension types, and times of every library, as labels and as numbers."""

import datetime
import uuid
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import compute, feather, parquet

import ebgmm_fast as ebgmm
from support import BASE, assert_same, notes, rows_of, sample

pytestmark = pytest.mark.usefixtures("short_chunks")

DATA = {name: sample()[name] for name in ("y", "t0", "z", "cell", "d", "x0")}
GAPS = np.arange(3000) % 13 == 5
EXPECTED = ebgmm.iv(rows_of(DATA, ~GAPS), **BASE, controls="x0")
K, WORDS = np.arange(9), list("abcdefghi")
AUTUMN = pd.date_range("2023-11-05 03:00", periods=9, freq="30min", tz="UTC", unit="us")
AUTUMN = AUTUMN.tz_convert(ZoneInfo("America/New_York"))

LEVELS = {
    "uuid": pa.array([uuid.UUID(int=k).bytes for k in range(9)], pa.uuid()),
    "json": pa.array([f'"{word}"' for word in WORDS], pa.json_()),
    "period": pa.array(pd.period_range("1969", periods=9, freq="Q")),
    "interval": pa.array(pd.interval_range(0, 9).array),
    "binary": pa.array([bytes([200 + k]) for k in range(9)], pa.binary(1)),
    "decimal32": pa.array([Decimal(k) / 4 for k in range(9)], pa.decimal32(5, 2)),
    "decimal64": pa.array([Decimal(k) for k in range(9)], pa.decimal64(10, 0)),
    "decimal256": pa.array([Decimal(10**40 + k) for k in range(9)], pa.decimal256(50, 0)),
    "float16": pa.array((K / 4).astype(np.float16)),
    "nanoseconds": pa.array(K * 300 - 1200, pa.timestamp("ns")),
    "zoned nanoseconds": pa.array(K + 1699164000 * 10**9, pa.timestamp("ns", "America/New_York")),
    "durations": pa.array(K - 4, pa.duration("ns")),
    "times of day": pa.array(K + 10**9, pa.time64("ns")),
    "the hour that occurs twice": pa.array(AUTUMN),
}
ENCODINGS = {
    "plain": lambda levels, codes: levels.take(codes),
    "dictionary": lambda levels, codes: pa.DictionaryArray.from_arrays(codes, levels),
    "runs": lambda levels, codes: pa.RunEndEncodedArray.from_arrays(
        np.arange(1, 3001), levels.take(codes)
    ),
}
CODES = pa.array(DATA["cell"], mask=GAPS)


def assert_fits(data):
    fit = ebgmm.iv(data, **BASE, controls="x0")
    assert_same(fit, EXPECTED)
    assert len(set(fit.moments.labels)) == 9
    return fit


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("kind", LEVELS)
def test_labels_of_every_type_in_every_encoding(kind, encoding):
    column = ENCODINGS[encoding](LEVELS[kind], CODES)
    assert_fits(DATA | {"cell": pa.chunked_array([column[:1234], column[1234:]])})


@pytest.mark.parametrize("kind", LEVELS)
def test_they_pass_through_files_polars_and_stored_statistics(kind, tmp_path):
    table = pa.table(DATA | {"cell": LEVELS[kind].take(CODES)})
    parquet.write_table(table, tmp_path / "a.parquet", row_group_size=1000)
    feather.write_feather(table, tmp_path / "a.arrow", chunksize=1000)
    labels = assert_fits(table).moments.labels
    for name in ("a.parquet", "a.arrow"):
        assert assert_fits(tmp_path / name).moments.labels == labels
    if kind != "decimal256":  # which Polars lacks
        assert_fits(pl.read_parquet(tmp_path / "a.parquet"))
    (stats := ebgmm.cell_stats(table, **BASE)).save(tmp_path / "a.npz")
    assert (ebgmm.CellStats.load(tmp_path / "a.npz") + stats).fit().moments.labels == labels


@pytest.mark.parametrize("kind", [pa.string_view(), pa.binary_view(), pa.large_binary()])
def test_views_and_long_runs(kind):
    order = np.argsort(np.where(GAPS, -1, DATA["cell"]), kind="stable")
    runs = compute.run_end_encode(pa.array(WORDS).take(CODES.take(order)))
    runs = pa.RunEndEncodedArray.from_arrays(runs.run_ends, runs.values.cast(kind))
    assert_fits(rows_of(DATA, order) | {"cell": runs})
    assert_fits(DATA | {"cell": pa.array(WORDS).take(CODES).cast(kind)})


@pytest.mark.parametrize(
    "column",
    [
        lambda times: pd.Series(times),
        lambda times: pd.Series(times, dtype="category"),
        lambda times: pd.Series(times).astype(object),
        lambda times: list(times.to_pydatetime()),
        lambda times: pl.from_pandas(pd.Series(times)),
    ],
)
def test_the_hour_that_occurs_twice_in_every_library(column):
    data = rows_of(DATA, ~GAPS)
    data["cell"] = column(AUTUMN[data["cell"]])
    instants = [label.astimezone(datetime.UTC) for label in assert_fits(data).moments.labels]
    assert instants == list(AUTUMN.tz_convert("UTC"))
    in_utc = rows_of(DATA, ~GAPS) | {
        "cell": pd.Series(AUTUMN.tz_convert("UTC")[DATA["cell"][~GAPS]])
    }
    assert len(ebgmm.iv([data, in_utc], **BASE).moments.labels) == 9


@pytest.mark.parametrize("encode", [compute.dictionary_encode, compute.run_end_encode])
def test_encoded_numbers_are_numbers(encode):
    data = DATA | {"y": pa.array(DATA["y"], mask=GAPS), "z": DATA["z"].astype(int)}
    assert_fits({name: encode(pa.array(column)) for name, column in data.items()})


def test_narrow_decimals_and_booleans_of_a_byte_as_numbers():
    data = DATA | {"y": DATA["y"].round(2)}
    y = pa.array([Decimal(f"{value:.2f}") for value in data["y"]], pa.decimal32(7, 2))
    z = pa.ExtensionArray.from_storage(
        pa.bool8(), pa.array(DATA["z"] * DATA["cell"] + DATA["z"], "int8")
    )
    assert_same(ebgmm.iv(data | {"y": y, "z": z}, **BASE), ebgmm.iv(data, **BASE))


def test_whole_numbers_in_a_dictionary_may_be_either_and_the_user_is_told():
    fit = ebgmm.iv(DATA | {"d": pa.array(DATA["d"]).dictionary_encode()}, **BASE, controls="d")
    assert_same(fit, ebgmm.iv(DATA, **BASE | {"absorb": ["cell", "d"]}))
    assert "taken as labels" in notes(fit)


@pytest.mark.parametrize("library", [pa.array, pl.Series])
@pytest.mark.parametrize("kind", [pa.decimal128(18, 5), pa.decimal128(38, 9)])
def test_whole_decimals_are_frequency_weights(kind, library):
    counts, roles = 1 + np.arange(3000) % 700, BASE | {"weights": "w", "weight_type": "frequency"}
    decimals = library(pa.array(map(Decimal, counts.tolist()), kind))
    assert_same(ebgmm.iv(DATA | {"w": decimals}, **roles), ebgmm.iv(DATA | {"w": counts}, **roles))


def test_a_date_that_python_cannot_hold():
    days = pa.array(np.where(GAPS, 2**31 - 1, DATA["cell"]), pa.int32()).view(pa.date32())
    with pytest.raises(ebgmm.InputTypeError, match="beyond the years 1 to 9999"):
        ebgmm.iv(DATA | {"cell": days}, **BASE)
