"""Every layout and encoding of Parquet and Arrow files that PyArrow can read."""

import decimal

import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

import ebgmm_fast as ebgmm
from rows import FRAME, STATES, assert_same_fit
from support import BASE, notes, run

TABLE = pa.table(FRAME[["y", "t0", "z", "state", "year", "cell"]])


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("text", ["PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_every_parquet_encoding(text, version, tmp_path):
    encodings = {"state": text, "year": "DELTA_BINARY_PACKED", "y": "BYTE_STREAM_SPLIT", "z": "RLE"}
    options = {"use_dictionary": False, "column_encoding": encodings, "data_page_version": version}
    parquet.write_table(TABLE, path := tmp_path / "a.parquet", **options)
    assert_same_fit(path, STATES)


@pytest.mark.filterwarnings("ignore:Feather V1")
def test_the_first_version_of_feather(tmp_path):
    feather.write_feather(TABLE, path := tmp_path / "a.feather", version=1)
    assert_same_fit(path, STATES)


@pytest.mark.parametrize("is_legacy", [False, True])
def test_streams_with_and_without_their_end_marker(is_legacy, tmp_path):
    options = pa.ipc.IpcWriteOptions(use_legacy_format=is_legacy)
    with pa.ipc.new_stream(path := tmp_path / "a.arrows", TABLE.schema, options=options) as writer:
        writer.write_table(TABLE, 700)
    assert "cut short" not in notes(assert_same_fit(path, STATES))
    path.write_bytes(path.read_bytes()[: -4 if is_legacy else -8])
    with pytest.warns(ebgmm.InferenceWarning, match="no end marker"):
        assert_same_fit(path, STATES)


def test_what_pyarrow_can_read_is_never_called_corrupt(tmp_path):
    too_precise = pa.array([decimal.Decimal(100 * k) for k in FRAME["cell"]], pa.decimal128(9, 0))
    feather.write_feather(
        TABLE.set_column(5, "cell", too_precise.view(pa.decimal128(2, 0))), tmp_path / "a.arrow"
    )
    assert ebgmm.iv(tmp_path / "a.arrow", **BASE).nobs == FRAME["y"].count()
    latin = pa.array([b"\xe9%d" % k for k in FRAME["cell"]]).view(pa.string())
    parquet.write_table(TABLE.set_column(5, "cell", latin), tmp_path / "a.parquet")
    with pytest.raises(ebgmm.InputError, match="'cell' holds text that is not UTF-8") as caught:
        ebgmm.iv(tmp_path / "a.parquet", **BASE)
    assert "corrupt" not in str(caught.value)


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["parquet", "feather"])
def test_periods_and_intervals_in_a_process_that_has_not_imported_pandas(ending, tmp_path):
    periods = pd.period_range("2000", periods=9, freq="Q")[FRAME["cell"]]
    frame = FRAME.assign(cell=periods, band=pd.cut(FRAME["x0"], [-9, 0, 9]).astype("interval"))
    getattr(frame, f"to_{ending}")(path := tmp_path / f"a.{ending}")
    roles = BASE | {"cells": ["cell", "band"]}
    script = f"import ebgmm_fast as e; print(e.iv({str(path)!r}, **{roles}).moments.labels)"
    done = run("-c", script)
    assert done.stdout.strip() == str(ebgmm.iv(frame, **roles).moments.labels), done.stderr


@pytest.mark.parametrize(("threads", "is_used"), [(1, False), (3, False), (4, True)])
def test_pyarrows_pool_is_used_only_if_it_is_within_the_threads(
    threads, is_used, tmp_path, monkeypatch
):
    asked, read = [], parquet.ParquetFile.iter_batches

    def noting(self, *arguments):
        asked.append(arguments[-1])
        return read(self, *arguments)

    monkeypatch.setattr(pa, "cpu_count", lambda: 4)
    monkeypatch.setattr(parquet.ParquetFile, "iter_batches", noting)
    parquet.write_table(TABLE, path := tmp_path / "a.parquet")
    ebgmm.iv(path, **BASE, threads=threads)
    assert any(asked) == is_used
