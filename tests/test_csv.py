"""CSV as Excel, Stata and R save it: the clean result, or an error that names the cause."""

import codecs
import csv
import gzip

import numpy as np
import pandas as pd
import polars as pl
import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast.data.sources import data_file
from rows import FRAME, STATES, assert_same_fit, shards
from support import BASE, assert_same, notes

SAVED = FRAME[["state", "year", "z", "t0", "y"]].rename(columns={"y": "lønn"})
ROLES = STATES | {"outcome": "lønn"}


def text(**options):
    return SAVED.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def as_excel(**options):
    return text(lineterminator="\r\n", **options).replace("True", "TRUE").replace("False", "FALSE")


FORMS = {
    "byte-order mark": lambda: as_excel().encode("utf-8-sig"),
    "byte-order mark before a quote": lambda: text(quoting=csv.QUOTE_ALL).encode("utf-8-sig"),
    "UTF-16 with tabs": lambda: as_excel(sep="\t").encode("utf-16"),
    "UTF-16, big-endian": lambda: codecs.BOM_UTF16_BE + text().encode("utf-16-be"),
    "UTF-16 without a mark": lambda: text().encode("utf-16-le"),
    "Latin-1": lambda: as_excel().encode("latin-1"),
    "semicolons and decimal commas": lambda: as_excel(sep=";", decimal=",").encode("cp1252"),
    "semicolons and decimal points": lambda: text(sep=";").encode(),
    "Excel's separator line": lambda: ("sep=;\n" + text(sep=";", decimal=",")).encode(),
    "Stata's dots": lambda: text(na_rep=".").encode(),
    "Stata's extended missing values": lambda: text(na_rep=".b").encode(),
    "R's write.csv": lambda: text(index=True, na_rep="NA").encode(),
    "R's write.table": lambda: text(index=True, index_label=False, sep="\t").encode(),
    "spaces for missing labels": lambda: SAVED.fillna({"state": " "}).to_csv().encode(),
    "Excel's errors for labels": lambda: SAVED.fillna({"state": "#REF!"}).to_csv().encode(),
    "a title": lambda: ("Census extract, 1980,,,,\n,,,,\n\nSource: year\n" + text()).encode(),
    "a title of two lines": lambda: ('"Census\nextract"\n' + text()).encode(),
    "blank lines": lambda: ("\n" + text().replace("\n", "\n\n  \n", 40) + "\n\n").encode(),
    "old Mac line ends": lambda: text(lineterminator="\r").encode(),
    "spaces in the header": lambda: text().replace(",", " , ", 4).encode(),
}


@pytest.fixture(autouse=True)
def short_blocks(monkeypatch):
    monkeypatch.setattr(data_file, "BUFFER_BYTES", 1 << 16)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("zipped", [False, True])
def test_every_form_gives_the_clean_result(form, zipped, tmp_path):
    path = tmp_path / ("saved.csv.gz" if zipped else "saved.csv")
    path.write_bytes(gzip.compress(FORMS[form]()) if zipped else FORMS[form]())
    fit = assert_same_fit(path, ROLES, SAVED)
    assert ("above the header" in notes(fit)) == ("title" in form or "separator" in form)
    assert ("Latin-1" in notes(fit)) == (form in ("Latin-1", "semicolons and decimal commas"))
    assert "cut short" not in notes(fit)


def test_rows_of_empty_fields_are_dropped_and_counted(tmp_path):
    (path := tmp_path / "a.csv").write_bytes((as_excel() + ",,,,\r\n" * 7).encode())
    fit, expected = ebgmm.iv(path, **ROLES), ebgmm.iv(SAVED, **ROLES)
    assert_same(fit, expected)
    assert fit.n_dropped == expected.n_dropped + 7


def test_na_as_a_label_is_missing_and_the_user_is_warned(tmp_path):
    SAVED.replace({"state": {"B": "NA"}}).to_csv(path := tmp_path / "a.csv")
    with pytest.warns(ebgmm.InferenceWarning, match="'NA' in 'state' was read as missing"):
        assert_same_fit(path, ROLES, SAVED.replace({"state": {"B": None}}))
    SAVED.to_csv(path)
    assert "was read as missing" not in notes(ebgmm.iv(path, **ROLES))


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}], ids=str)
def test_a_first_decimal_and_a_first_accent_a_million_rows_in(options, tmp_path):
    whole = SAVED.dropna().round().astype({"t0": int, "lønn": int}).replace("Å", "A")
    early = whole.to_csv(index=False, header=False, **options) * 350
    path = tmp_path / "late.csv"
    header, late = (each.to_csv(index=False, **options) for each in (whole[:0], SAVED))
    path.write_bytes((header + early).encode() + late.split("\n", 1)[1].encode("latin-1"))
    assert len(whole) * 350 > 10**6
    assert_same_fit(path, ROLES, pd.concat([whole] * 350 + [SAVED]))


@pytest.mark.parametrize(
    ("separator", "numbers", "message"),
    [
        ("\t", ["1,234", "12,500"], "'t0' holds numbers such as 1,234.*decimals or thousands"),
        (";", ["1.234", "12.500"], "'t0' holds numbers such as 1.234.*decimals or thousands"),
        ("\t", ["987", "1.234"], "'t0' holds numbers such as 1.234.*decimals or thousands"),
        (";", ["987", "1,234"], "'t0' holds numbers such as 1,234.*decimals or thousands"),
        (",", ["987", '"1,234"'], "'t0' holds numbers such as 1,234.*decimals or thousands"),
        (";", ["0,5", "0,25", "1,234.5"], "'t0' cannot be read.*'1,234.5'"),
        (";", ["0,5", "0,25", "12.5"], "'t0' cannot be read.*'12.5'"),
        (",", ["0.5", "0.25", '"1,5"'], "'t0' cannot be read.*'1,5'"),
        (",", ["0.5", '"12,34"'], "'t0' cannot be read.*'12,34'"),
        (",", ['"0,5"', "1.234"], "'t0' cannot be read.*'1.234'"),
        (",", ["0.5", "1", "F"], "'t0' cannot be read.*'F'"),  # SAS's .F, and not false
        (",", ["5%"], "'t0' cannot be read.*'5%'"),
        (",", ["#DIV/0!"], "'t0' cannot be read.*#DIV/0!"),
    ],
)
def test_ambiguous_numbers_are_an_error_that_names_the_column(
    separator, numbers, message, tmp_path
):
    rows = [["y", "t0", "z", "cell"], *(["1", number, "0", "a"] for number in numbers)]
    (path := tmp_path / "a.csv").write_text("".join(separator.join(row) + "\n" for row in rows))
    with pytest.raises(ebgmm.InputError, match=message):
        ebgmm.iv(path, **BASE)


def test_text_cut_in_its_last_field_draws_a_warning(tmp_path):
    (path := tmp_path / "cut.csv").write_text(FRAME[["cell", "z", "y", "t0"]].to_csv()[:-5])
    with pytest.warns(ebgmm.InferenceWarning, match=r"No line break ends .*cut\.csv"):
        ebgmm.iv(path, **BASE)


@pytest.mark.parametrize("controls", [None, "x0"])
def test_numbers_in_text_are_the_same_labels_however_they_are_written(controls, tmp_path):
    shuffled = FRAME.sample(frac=1, random_state=0)
    for k, (shard, kind) in enumerate(zip(shards(shuffled), (int, float, int), strict=True)):
        shard.astype({"cell": kind}).to_csv(tmp_path / f"{k}.csv")
    assert_same_fit(tmp_path, BASE | {"controls": controls})


def test_text_that_changes_kind_late_in_a_file(tmp_path):
    frame = FRAME.assign(
        cell=FRAME["cell"].map(lambda k: f"0{k}" if k else "X"),
        t0=np.where(FRAME.index < 2000, FRAME["t0"].round(), FRAME["t0"]),
    )
    (path := tmp_path / "late.csv").write_text(frame.to_csv().replace(".0,", ","))
    assert_same_fit(path, BASE, frame)


@pytest.mark.parametrize("ending", ["csv", "csv.gz"])
def test_a_quote_that_is_never_closed_is_text(ending, tmp_path):
    frame = FRAME[["y", "t0", "z", "cell"]].assign(remark="two\nlines" + "\n" * (ending == "csv"))
    frame.to_csv(path := tmp_path / f"a.{ending}")
    assert_same_fit(path, BASE)
    frame.assign(remark=np.where(FRAME.index == 2900, '"ok', "ok")).to_csv(path, quoting=3)
    assert "Stray quotes" in notes(assert_same_fit(path, BASE))


@pytest.mark.parametrize(
    "twins",
    [("250.1", "250.10"), ("01", "001"), ("AL", "AL "), ("2020-01-01", "2020-01-01T00:00:00")],
)
def test_codes_that_differ_only_in_spelling_stay_apart_with_a_warning(twins, tmp_path):
    frame = FRAME.assign(cell=np.array([*twins, *"2345678"])[FRAME["cell"]])
    frame.to_csv(path := tmp_path / "a.csv")
    with pytest.warns(ebgmm.InferenceWarning, match="'cell' is read as text"):
        assert_same_fit(path, BASE, frame)


def test_booleans_from_different_writers_are_the_same_labels(tmp_path):
    frame, roles = FRAME.astype({"half": bool}), BASE | {"cells": ["cell", "half"]}
    frame[:1500].to_csv(tmp_path / "a.csv")
    pl.from_pandas(frame[1500:]).write_csv(tmp_path / "b.csv")
    assert_same_fit(tmp_path, roles, frame)


def test_an_unused_column_shows_that_points_mark_thousands(tmp_path):
    (path := tmp_path / "a.txt").write_text("y\tt0\tz\tcell\tx\n1.234\t1\t0\ta\t0,5\n")
    with pytest.raises(ebgmm.InputError, match=r"'y' cannot be read.*1\.234"):
        ebgmm.iv(path, **BASE)
