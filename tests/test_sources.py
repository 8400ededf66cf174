"""Files and batches give the fit of the same rows in memory, or an error that says where."""

import io
import sys
import time
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import dataset, feather, parquet

import ebgmm_fast as ebgmm
from ebgmm_fast.data import batch
from ebgmm_fast.data.sources import arrow_files, data_file
from ebgmm_fast.groups import plan
from ebgmm_fast.products import routes
from ebgmm_fast.products.from_rows import FromRows
from rows import FRAME, STATES, assert_same_fit, shards
from support import BASE, JUDGES, assert_same, notes, rows_of, sample

MODELS = {
    "one pass": STATES | {"controls": "d"},
    "two passes": STATES | {"controls": "x0", "weights": "weight"},
    "clusters": JUDGES | {"controls": "x0", "cluster": "firm"},
}
each_model = pytest.mark.parametrize("roles", MODELS.values(), ids=MODELS)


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


@pytest.fixture(autouse=True)
def short_batches(monkeypatch, short_chunks):
    monkeypatch.setattr(arrow_files, "PART_ROWS", 400)
    monkeypatch.setattr(data_file, "BUFFER_BYTES", 1 << 16)


@each_format
@each_model
def test_files_with_a_dictionary_of_their_own(ending, roles, tmp_path):
    for k, shard in enumerate(shards()):
        coded = shard.astype({"state": "category"}) if k else shard
        WRITERS[ending](coded, tmp_path / f"part{k}.{ending}")
    fit = assert_same_fit(str(tmp_path / f"*.{ending}"), roles)
    for threads in (1, 3):
        assert ebgmm.iv(tmp_path, **roles, threads=threads).to_dict() == fit.to_dict()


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
    monkeypatch.setattr("ebgmm_fast.extras.find_spec", lambda name: None)
    with pytest.raises(ModuleNotFoundError, match=r"ebgmm_fast\[files\]"):
        ebgmm.iv(tmp_path / "a.csv", **BASE)


def test_stata_value_labels(tmp_path):
    names = {0: "Washington", 1: "Washington", 2: "3", 8: "Yolo"}
    labels = {"cell": names, "d": {0: "none", 1: "some"}}
    FRAME.to_stata(path := tmp_path / "a.dta", write_index=False, value_labels=labels)
    fit = ebgmm.iv(path, **BASE, controls="d")
    assert_same(fit, ebgmm.iv(FRAME, **BASE, controls="d"))
    assert {"Washington (0)", "Washington (1)", "3", "3 (3)", "4", "Yolo"} < {*fit.moments.labels}


def test_a_file_that_changes_between_the_passes(tmp_path, monkeypatch):
    FRAME.to_csv(path := tmp_path / "a.csv")
    second_pass = FromRows.reduce

    def after_a_change(*arguments):
        FRAME.assign(y=FRAME["y"] + 1).to_csv(path)
        return second_pass(*arguments)

    monkeypatch.setattr(FromRows, "reduce", after_a_change)
    with pytest.raises(ebgmm.InputError, match=r"a\.csv' changed"):
        ebgmm.iv(path, **BASE, controls="x0")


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


def mixed_batches():
    first, second, third, fourth = shards(count=4)
    return [
        FRAME[:0],
        first.astype({"state": "category", "year": float}),
        pl.from_pandas(second).cast({"state": pl.Categorical, "cell": pl.UInt8}),
        pa.RecordBatch.from_pandas(third.astype({"year": "category"})),
        {name: column.tolist() for name, column in fourth.items()},
        FRAME[:0],
    ]


@each_model
def test_batches_of_any_library_and_dtype(roles):
    assert_same_fit(mixed_batches(), roles)
    assert_same_fit(lambda: iter(mixed_batches()), roles)


@each_model
def test_a_partitioned_arrow_data_set(roles, tmp_path):
    parquet.write_to_dataset(pa.table(FRAME), tmp_path, partition_cols=["year"])
    assert_same_fit(dataset.dataset(tmp_path, partitioning="hive"), roles)


def test_dates_match_across_units_and_libraries():
    frame = FRAME.assign(cell=pd.Timestamp("2020-01-01") + pd.to_timedelta(FRAME["cell"], "D"))
    a, b, c = shards(frame.sample(frac=1, random_state=0))
    batches = [
        a.astype({"cell": "M8[ns]"}),
        b.astype({"cell": "M8[s]"}),
        pl.from_pandas(c).cast({"cell": pl.Date}),
    ]
    assert_same(ebgmm.iv(batches, **BASE, controls="x0"), ebgmm.iv(FRAME, **BASE, controls="x0"))


def test_whole_labels_then_fractions_and_huge_ones():
    labels = np.array([0.5, 2**53 + 1, 2**53, 2**63 + 1, -1, 5, 6, 7, 8], object)
    frame = FRAME.assign(cell=labels[FRAME["cell"]])
    assert_same_fit(shards(frame, 12), BASE | {"controls": "x0"}, frame)


def test_numbers_in_one_batch_and_text_in_another_are_refused():
    with pytest.raises(ebgmm.InputTypeError, match=r"'cell' holds numbers in one part.* text in"):
        ebgmm.iv([FRAME, FRAME.astype({"cell": str})], **BASE)


def test_a_bad_batch_is_named():
    with pytest.raises(ebgmm.InputError, match="In batch 1: The data has no column 'z'"):
        ebgmm.iv([FRAME, FRAME.drop(columns="z")], **BASE)
    with pytest.raises(ebgmm.InputTypeError, match=r"In batch 0: .* not int"):
        ebgmm.iv([1, 2], **BASE)
    with pytest.raises(ebgmm.InputTypeError, match="must return batches, not DataFrame"):
        ebgmm.iv(lambda: FRAME, **BASE)


def test_a_source_may_reuse_its_buffers():
    data = sample()

    def batches():
        buffer = rows_of(data, np.arange(500))
        for start in range(0, 3000, 500):
            for name, column in buffer.items():
                column[:] = data[name][start : start + 500]
            yield buffer

    assert_same_fit(batches, BASE | {"controls": "x0"}, data)


@pytest.mark.parametrize("model", ["one pass", "clusters"])
def test_an_iterator_serves_a_design_that_needs_one_pass(model):
    assert_same_fit(iter(shards(count=40)), MODELS[model])
    assert_same_fit(pa.table(FRAME).to_reader(700), MODELS[model])


@pytest.mark.parametrize("rows", [20, 1000])
def test_an_iterator_is_refused_for_two_passes_after_one_batch(rows):
    batches = iter(shards(count=3000 // rows))
    with pytest.raises(ebgmm.InputError, match=r"OLS take a second pass\. An iterator"):
        ebgmm.ols(batches, **BASE)
    with pytest.raises(
        ebgmm.InputError, match=r"one pass.*'x0'.*An iterator can be read only once"
    ):
        ebgmm.iv(batches, **BASE, controls="x0")
    assert len(list(batches)) == 3000 // rows - 1


def test_a_source_that_does_not_repeat_itself_is_refused():
    spent, calls = iter(shards()), iter([shards(), [FRAME.assign(cell=FRAME["cell"] + 1)]])
    scaled = iter([[FRAME], [FRAME.assign(y=3 * FRAME["y"])]])
    for source in (lambda: spent, lambda: next(calls), lambda: next(scaled)):
        with pytest.raises(ebgmm.InputError, match="later pass did not find the rows"):
            ebgmm.iv(source, **BASE, controls="x0")


@pytest.mark.parametrize("column", ["cell", "year", "z", "x0", "y", "t0", "weight"])
def test_a_column_that_is_shuffled_between_the_passes_is_refused(column):
    data = sample()
    calls = iter([data, data | {column: np.random.default_rng(0).permutation(data[column])}])
    roles = BASE | {"absorb": ["cell", "year"], "controls": "x0", "weights": "weight"}
    with pytest.raises(ebgmm.InputError, match="later pass did not find the rows"):
        ebgmm.iv(lambda: [next(calls)], **roles)


@pytest.mark.parametrize("roles", [MODELS["clusters"], BASE | {"absorb": ["family", "firm"]}])
def test_a_function_that_works_only_once_serves_a_design_that_one_pass_can_reduce(roles):
    spent = iter(shards())
    assert_same_fit(lambda: spent, roles)


def test_a_column_that_turns_out_to_be_continuous(monkeypatch):
    frame = FRAME.assign(x0=FRAME["x0"].where(FRAME.index > 1000, 0.0))
    roles = BASE | {"controls": "x0"}
    assert_same_fit(iter(shards(frame)), roles, frame)  # a group for each row is still exact
    monkeypatch.setattr(routes, "MOST_GROUPS", 1500)
    monkeypatch.setattr(plan, "MOST_UNCHECKED_GROUPS", 1500)
    assert_same_fit(shards(frame), roles, frame)
    with pytest.raises(ebgmm.InputError, match="cannot be reduced in one pass"):
        ebgmm.iv(iter(shards(frame)), **roles)


def test_a_pass_that_starts_again_does_not_resume_a_half_spent_iterator(monkeypatch):
    monkeypatch.setattr(routes, "MOST_GROUPS", 150)
    roles, spent = BASE | {"controls": "d", "cluster": "firm"}, iter(shards(count=10))
    assert_same_fit(shards(count=10), roles)
    with pytest.raises(ebgmm.InputError, match="later pass did not find the rows"):
        ebgmm.iv(lambda: (each for each in spent), **roles)


def test_a_short_first_batch_does_not_make_a_column_continuous():
    frame, roles = FRAME.assign(x0=FRAME["row"] % 500 / 7), BASE | {"controls": "x0"}
    short = frame.drop_duplicates("x0")[:60]
    assert ebgmm.cell_stats(short, **roles).nobs == short["y"].count()
    assert ebgmm.cell_stats([short, frame], **roles).nobs == short["y"].count() + frame["y"].count()
    with pytest.raises(ebgmm.InputError, match="a fraction of its own"):
        ebgmm.cell_stats(FRAME[:500], **roles)


def test_labels_that_only_look_alike_across_batches_are_refused():
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(FRAME["cell"], "D")
    tenths = FRAME["cell"] / 10
    for one, other in [(days, days.dt.tz_localize("UTC")), (tenths, tenths.astype(np.float32))]:
        with pytest.raises(ebgmm.InputTypeError, match="Give it one type"):
            ebgmm.iv([FRAME.assign(cell=one), FRAME.assign(cell=other)], **BASE)


def test_rows_that_a_reader_would_pass_over_are_an_error(tmp_path):
    write_stream(FRAME, stream := tmp_path / "twice.arrows")
    stream.write_bytes(2 * stream.read_bytes())
    WRITERS["dta"](FRAME, stata := tmp_path / "miscounted.dta")
    stata.write_bytes(stata.read_bytes().replace(b"<N>\xb8\x0b", b"<N>\xb8\x00"))
    for path in (stream, stata):
        with pytest.raises(ebgmm.InputError, match=path.name):
            ebgmm.iv(path, **BASE)


def test_bookkeeping_files_are_skipped_and_named(tmp_path):
    (folder := tmp_path / "_data" / "_temporary").mkdir(parents=True)
    for path in (folder / "a.parquet", folder.parent / "a.parquet"):
        FRAME.to_parquet(path)
    (folder.parent / "_SUCCESS").touch()
    for pattern in ("", "*", "**/*.parquet"):
        assert "_temporary" in notes(assert_same_fit(folder.parent / pattern, BASE))
    assert_same_fit(folder.parent / "_t*" / "*", BASE)


def test_dictionaries_of_string_views_in_several_chunks():
    parts = [pl.from_pandas(each).cast({"state": pl.Categorical}) for each in shards()]
    tables = [part.to_arrow(compat_level=pl.CompatLevel.newest()) for part in parts]
    assert_same_fit(pa.concat_tables(tables), STATES)
