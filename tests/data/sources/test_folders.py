"""Partitioned folders, table formats, and sets of files that disagree."""

import pandas as pd
import polars as pl
import pytest
from pyarrow import dataset

import ebgmm_fast as ebgmm
from rows import FRAME, STATES, assert_same_fit
from support import BASE, assert_same, notes

MARKS = {
    "Delta": "_delta_log/0.json",
    "Iceberg": "metadata/v1.metadata.json",
    "Hudi": ".hoodie/hoodie.properties",
}


@pytest.mark.parametrize("kind", MARKS)
def test_a_table_that_keeps_replaced_files_is_refused_by_name(kind, tmp_path):
    (mark := tmp_path / MARKS[kind]).parent.mkdir()
    mark.touch()
    (tmp_path / "data").mkdir()
    for name in "ab":
        FRAME.to_parquet(tmp_path / "data" / f"{name}.parquet")
    for pattern in ("", "data", "**/*.parquet", "data/a*"):
        with pytest.raises(ebgmm.InputError, match=f"is an? {kind} table.* Pass "):
            ebgmm.iv(tmp_path / pattern, **BASE)
    assert_same_fit([tmp_path / "data/a.parquet"], BASE)
    with pytest.warns(ebgmm.InferenceWarning, match=kind):
        ebgmm.iv(dataset.dataset(tmp_path / "data"), **BASE)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [["state"], ["z", "d"], ["half", "dose"]], ids=str)
@pytest.mark.parametrize("writer", ["pandas", "polars", "text"])
def test_columns_held_in_the_paths(writer, keys, tmp_path):
    frame = FRAME.replace({"state": {"B": "a/b c=d%"}}).fillna({"y": 0.0})
    if writer == "polars":  # which keeps them in the files too
        pl.from_pandas(frame).write_parquet(tmp_path, partition_by=keys)
    else:
        table = pl.from_pandas(frame).to_arrow()
        options = {"partitioning": keys, "partitioning_flavor": "hive"}
        dataset.write_dataset(
            table, tmp_path, format="csv" if writer == "text" else "parquet", **options
        )
    roles = STATES | {"controls": ["d", "dose"], "absorb": ["state", "half"]}
    assert_same_fit(tmp_path, roles, frame)
    assert_same_fit(tmp_path / "**" / "*.*", roles | {"controls": ["x0", "d"]}, frame)


def test_a_column_in_one_files_path_and_in_anothers_rows(tmp_path):
    for name in ("_half=0", "rest"):
        (tmp_path / name).mkdir()
    frame = FRAME.rename(columns={"half": "_half"})
    frame[FRAME["half"] == 0].drop(columns="_half").to_parquet(tmp_path / "_half=0/000000_0")
    frame[FRAME["half"] == 1].to_parquet(tmp_path / "rest/a.parquet")
    assert_same_fit(tmp_path, BASE | {"cells": ["cell", "_half"]}, frame)


@pytest.mark.parametrize("threads", [1, 2])
def test_files_that_give_a_label_different_types_are_named(threads, tmp_path):
    FRAME.to_parquet(tmp_path / "a.parquet")
    FRAME.astype({"cell": float}).to_parquet(tmp_path / "b.parquet")
    assert_same_fit(tmp_path, BASE, pd.concat([FRAME] * 2))
    FRAME.astype({"cell": str}).to_parquet(tmp_path / "c.parquet")
    with pytest.raises(ebgmm.InputTypeError, match=r"c\.parquet.*text here and numbers in .*a\.p"):
        ebgmm.iv(tmp_path, **BASE, threads=threads)


def test_a_folder_that_only_looks_partitioned_hides_no_column(tmp_path):
    (folder := tmp_path / "cell=3").mkdir()
    FRAME.to_parquet(folder / "a.parquet")
    assert "read from" not in notes(assert_same_fit(folder, BASE))


def write_folders(root, names):
    for d, name in enumerate(names):
        (root / f"d={name}").mkdir()
        FRAME[FRAME["d"] == d].drop(columns="d").to_parquet(root / f"d={name}" / "a.parquet")
    return root


def test_codes_in_paths_are_labels(tmp_path):
    frame = FRAME.assign(d=FRAME["d"].astype("category"))
    assert_same_fit(write_folders(tmp_path, ["01", "02", "07"]), BASE | {"controls": "d"}, frame)


def test_a_path_that_spells_a_missing_value(tmp_path):
    frame = FRAME.assign(d=FRAME["d"].where(FRAME["d"] < 2))
    with pytest.warns(ebgmm.InferenceWarning, match="'NA' in 'd' was read as missing"):
        fit = ebgmm.iv(write_folders(tmp_path, ["0", "1", "NA"]), **BASE, controls="d")
    assert_same(fit, ebgmm.iv(frame, **BASE, controls="d"))


def test_paths_that_spell_a_number_in_two_ways(tmp_path):
    with pytest.warns(ebgmm.InferenceWarning, match="'01', '1' are different"):
        ebgmm.iv(write_folders(tmp_path, ["1", "01", "2"]), **BASE, controls="d")


def test_a_file_beside_its_packed_copy(tmp_path):
    for name in ("a.csv", "a.csv.gz"):
        FRAME.to_csv(tmp_path / name)
    with pytest.warns(ebgmm.InferenceWarning, match="If one is a copy"):
        ebgmm.iv(tmp_path, **BASE)


@pytest.mark.usefixtures("short_batches")
def test_bookkeeping_files_are_skipped_and_named(tmp_path):
    (folder := tmp_path / "_data" / "_temporary").mkdir(parents=True)
    for path in (folder / "a.parquet", folder.parent / "a.parquet"):
        FRAME.to_parquet(path)
    (folder.parent / "_SUCCESS").touch()
    for pattern in ("", "*", "**/*.parquet"):
        assert "_temporary" in notes(assert_same_fit(folder.parent / pattern, BASE))
    assert_same_fit(folder.parent / "_t*" / "*", BASE)
