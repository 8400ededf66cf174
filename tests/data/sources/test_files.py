"""Files give the fit of the same rows in memory, or an error that says where."""

import io
import sys
import time
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather

import ebgmm_fast as ebgmm
from ebgmm_fast.data import batch
from ebgmm_fast.products.from_rows import FromRows
from rows import FRAME, STATES, assert_same_fit, each_model, shards
from support import BASE, assert_same

pytestmark = pytest.mark.usefixtures("short_batches")


def write_stream(frame, path):
    table = pa.Table.from_pandas(frame)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, 300)


WRITERS = {
    "parquet": lambda f, p: f.to_parquet(p, row_group_size=250, write_page_checksum=True),
    "csv": lambda f, p: f.to_csv(p, index=False),
    "csv.gz": lambda f, p: f.to_csv(p, index=False),
    "tsv": lambda f, p: f.to_csv(p, index=False, sep="\t"),
    "dta": lambda f, p: f.to_stata(p, write_index=False, version=118),
    "old.dta": lambda f, p: f.to_stata(p, write_index=False, version=114),
    "arrow": lambda f, p: feather.write_feather(f, p, chunksize=300),
    "arrows": write_stream,
}
each_format = pytest.mark.parametrize("ending", WRITERS)


@pytest.mark.slow
@each_format
@each_model
def test_files_with_a_dictionary_of_their_own(ending, roles, tmp_path):
    for k, shard in enumerate(shards()):
        coded = shard.astype({"state": "category"}) if k else shard
        WRITERS[ending](coded, tmp_path / f"part{k}.{ending}")
    fit = assert_same_fit(str(tmp_path / f"*.{ending}"), roles)
    for threads in (1, 3):
        assert ebgmm.iv(tmp_path, **roles, threads=threads).to_dict() == fit.to_dict()


@pytest.mark.slow
@each_format
def test_one_file_serves_every_entry_point(ending, tmp_path):
    WRITERS[ending](FRAME, path := tmp_path / f"rows[1].{ending}")
    assert_same(ebgmm.cell_stats(path, **STATES).fit(), ebgmm.iv(FRAME, **STATES))
    np.testing.assert_allclose(ebgmm.ols([path], **STATES).cov, ebgmm.ols(FRAME, **STATES).cov)


@each_format
def test_a_file_without_rows_adds_none(ending, tmp_path):
    WRITERS[ending](FRAME[:0].drop(columns="state"), tmp_path / f"a.{ending}")
    with pytest.raises(ebgmm.InputError, match="no rows"):
        ebgmm.iv(tmp_path, **BASE)
    WRITERS[ending](FRAME, tmp_path / f"b.{ending}")
    assert_same_fit(tmp_path, BASE)


@pytest.mark.slow
@each_format
@pytest.mark.parametrize("kept", [0.0, 0.3, 0.7, 0.99])
def test_a_truncated_file_is_an_error_that_names_it(ending, kept, tmp_path):
    for k, shard in enumerate(shards()):
        WRITERS[ending](shard, tmp_path / f"part{k}.{ending}")
    whole = (path := tmp_path / f"part2.{ending}").read_bytes()
    end = int(kept * len(whole))
    path.write_bytes(whole[: whole.index(b"\n", end) + 9 if end and ending[-2:] == "sv" else end])
    with pytest.raises(ebgmm.InputError, match=rf"part2\.{ending}"):
        ebgmm.iv(tmp_path, **STATES)


@pytest.mark.parametrize("ending", ["dta", "arrow", "parquet", "csv.gz"])
def test_a_file_without_its_last_bytes_is_an_error(ending, tmp_path):
    WRITERS[ending](FRAME, path := tmp_path / f"cut.{ending}")
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(ebgmm.InputError, match=r"cut\..*truncated or corrupt"):
        ebgmm.iv(path, **STATES)


@pytest.mark.parametrize("ending", ["parquet", "csv.gz"])
def test_a_changed_byte_is_an_error_where_the_format_has_checksums(ending, tmp_path):
    WRITERS[ending](FRAME[["y", "t0", "z", "cell"]], path := tmp_path / f"bad.{ending}")
    damaged = bytearray(path.read_bytes())
    damaged[1000] ^= 1
    path.write_bytes(damaged)
    with pytest.raises(ebgmm.InputError, match=rf"bad\.{ending}"):
        ebgmm.iv(path, **BASE)


@each_format
def test_errors_name_the_file_the_column_and_the_row(ending, tmp_path):
    WRITERS[ending](FRAME.assign(weight=2500 - FRAME.index), path := tmp_path / f"rows.{ending}")
    with pytest.raises(ebgmm.InputError, match=r"rows\..*negative weight at row 2,501 "):
        ebgmm.iv(path, **BASE, weights="weight")
    with pytest.raises(ebgmm.InputError, match=r"rows\..*no column 'dosee'. Did you mean 'dose'"):
        ebgmm.iv(path, **BASE, controls="dosee")
    with pytest.raises((ebgmm.InputError, ebgmm.InputTypeError), match=r"rows\..*Column 'state'"):
        ebgmm.iv(path, **BASE | {"treatment": "state"})


def test_paths_that_cannot_be_read(tmp_path, monkeypatch):
    for ending in ("parquet", "csv"):
        WRITERS[ending](FRAME, tmp_path / f"a.{ending}")
    (tmp_path / "a.xyz").touch()
    for data, message in [
        (tmp_path / "b*.csv", "No file matches"),
        (tmp_path / "a.xyz", "cannot be told from its name"),
        ([tmp_path / "a.csv", tmp_path / "*.csv"], "given twice"),
        ([tmp_path / "a.csv", tmp_path / "a.parquet"], "is text, which has no types"),
    ]:
        with pytest.raises(ebgmm.InputError, match=message):
            ebgmm.iv(data, **BASE)
    monkeypatch.setattr("ebgmm_fast.support.extras.find_spec", lambda name: None)
    with pytest.raises(ModuleNotFoundError, match=r"ebgmm_fast\[files\]"):
        ebgmm.iv(tmp_path / "a.csv", **BASE)


def test_a_file_that_changes_between_the_passes(tmp_path, monkeypatch):
    FRAME.to_csv(path := tmp_path / "a.csv")
    second_pass = FromRows.reduce

    def after_a_change(*arguments):
        FRAME.assign(y=FRAME["y"] + 1).to_csv(path)
        return second_pass(*arguments)

    monkeypatch.setattr(FromRows, "reduce", after_a_change)
    with pytest.raises(ebgmm.InputError, match=r"a\.csv' changed"):
        ebgmm.iv(path, **BASE, controls="x0")


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["parquet", "csv", "dta"])
def test_files_are_read_in_bounded_memory(ending, tmp_path, monkeypatch):
    monkeypatch.setattr(batch, "CHUNK_VALUES", 1 << 14)
    frame = pd.concat([FRAME[["y", "t0", "z", "cell"]]] * 200)
    path = tmp_path / f"long.{ending}"
    frame.to_parquet(path) if ending == "parquet" else WRITERS[ending](frame, path)
    ebgmm.iv(path, **BASE)  # compiles
    held, read, before = [], batch.Batch.read, pa.total_allocated_bytes()

    def watched(*arguments):
        held.append(pa.total_allocated_bytes() - before + tracemalloc.get_traced_memory()[0])
        return read(*arguments)

    monkeypatch.setattr(batch.Batch, "read", watched)
    tracemalloc.start()
    ebgmm.iv(path, **BASE)
    tracemalloc.stop()
    assert max(held) < frame.memory_usage(index=False).sum() / 4


def test_a_failure_stops_the_other_parts(tmp_path, monkeypatch):
    FRAME.assign(y=np.where(FRAME.index == 1500, np.inf, 1.0)).to_parquet(tmp_path / "a.parquet")
    pd.concat([FRAME] * 100).to_parquet(tmp_path / "b.parquet")
    calls, read = [], batch.Batch.read

    def slow(*arguments):
        calls.append(time.sleep(0.002))
        return read(*arguments)

    monkeypatch.setattr(batch.Batch, "read", slow)
    with pytest.raises(ebgmm.InputError, match="infinite value at row 1,500"):
        ebgmm.iv(tmp_path, **BASE, threads=2)
    assert len(calls) < 600  # of 1,212


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_progress_bar_shows_only_on_a_terminal(is_terminal, tmp_path, monkeypatch):
    FRAME.to_parquet(path := tmp_path / "a.parquet")
    for data in (path, shards()):
        screen = type("Screen", (io.StringIO,), {"isatty": lambda self: is_terminal})()
        monkeypatch.setattr(sys, "stderr", screen)
        ebgmm.cell_stats(data, **BASE)
        assert ("Reading" in screen.getvalue()) == is_terminal


def test_rows_that_a_reader_would_pass_over_are_an_error(tmp_path):
    write_stream(FRAME, stream := tmp_path / "twice.arrows")
    stream.write_bytes(2 * stream.read_bytes())
    WRITERS["dta"](FRAME, stata := tmp_path / "miscounted.dta")
    stata.write_bytes(stata.read_bytes().replace(b"<N>\xb8\x0b", b"<N>\xb8\x00"))
    for path in (stream, stata):
        with pytest.raises(ebgmm.InputError, match=path.name):
            ebgmm.iv(path, **BASE)
