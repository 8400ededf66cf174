"""Text in any dialect gives the clean fit or an error that names the cause."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast.data.sources import data_file
from ebgmm_fast.data.sources.text import dialect, reader
from rows import FRAME, STATES, assert_same_fit
from support import BASE, assert_same, notes

pytestmark = pytest.mark.usefixtures("short_blocks")


CLEAN = FRAME[["y", "t0", "z", "cell", "d"]].assign(y=(FRAME["y"] * 700).round(2))
CLEAN["cell"] = CLEAN["cell"].astype("Int64").mask(FRAME["state"].isna())
FEW = CLEAN[::5]  # still several blocks

SAVED = FRAME[["state", "year", "z", "t0", "y"]].rename(columns={"y": "lønn"})
ROLES = STATES | {"outcome": "lønn"}


@pytest.fixture
def write(tmp_path):
    def written(text, name="a.csv"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return written


def lines(frame=CLEAN, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options).splitlines()


def joined(each, end="\n"):
    return end.join(each) + end


def unquoted(frame, separator):
    rows = [frame.columns, *frame.astype(object).fillna("NA").itertuples(index=False)]
    return [separator.join(map(str, row)) for row in rows]


@pytest.mark.slow
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("separator", [",", ";", "\t", "|"])
@pytest.mark.parametrize(("after_header", "after_rows"), [(0, 1), (1, 0), (1, 1), (0, 3), (1, 2)])
def test_separators_at_the_ends_of_lines(write, end, separator, after_header, after_rows):
    header, *rows = lines(FEW, sep=separator)
    rows = [header + separator * after_header, *(row + separator * after_rows for row in rows)]
    assert_same_fit(write(joined(rows, end)), BASE, FEW)


def test_rows_that_are_wider_than_the_header_for_no_clear_reason(write):
    header, *rows = lines()
    late = [row + ("," if k < 2900 else ",7") for k, row in enumerate(rows)]
    with pytest.raises(ebgmm.InputError, match="'7' after the last of the 5 columns"):
        ebgmm.iv(write(joined([header, *late])), **BASE)
    with pytest.raises(ebgmm.InputError, match="header has 5 names and the rows have 6"):
        ebgmm.iv(write(joined([header, *(row + ",7" for row in rows)])), **BASE)
    header, *rows = lines(index=True, index_label="id")
    with pytest.warns(ebgmm.InferenceWarning, match="If instead they start with a row name"):
        assert_same_fit(write(joined([header, *(row + "," for row in rows)])), BASE, CLEAN)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_line_of_the_wrong_width_is_named(write, end):
    rows = lines()
    rows[5:5] = ["  ", ",,"]
    rows[2500] += ",caf\xe9"
    with pytest.raises(ebgmm.InputError, match=r"Line 2,501 has 6 fields where 5 .*,café'"):
        ebgmm.iv(write(joined(rows, end).encode("latin-1")), **BASE)


@pytest.mark.slow
@pytest.mark.parametrize("separator", [",", "\t"])
@pytest.mark.parametrize("place", [0, 2, 5])
@pytest.mark.parametrize(
    "strays",
    [{9: '"a'}, {9: '"a', 10: '"b'}, {9: '"a', 2500: 'a "b" c'}, {2999: '"'}, {9: '"Big" Al'}],
    ids=str,
)
def test_stray_quotes_lose_no_row(write, separator, place, strays):
    frame = CLEAN.copy()
    frame.insert(place, "name", [strays.get(k, "plain") for k in range(3000)])
    assert_same_fit(write(joined(unquoted(frame, separator))), BASE, CLEAN)


@pytest.mark.parametrize("end", ["\n", "\r"])
@pytest.mark.parametrize("place", [0, 2, 5])
@pytest.mark.parametrize("last", [10, 2500])
def test_two_strays_that_look_like_one_field_are_refused(write, end, place, last):
    frame = CLEAN.copy()
    frame.insert(place, "name", [{9: '"a', last: '5ft 3"'}.get(k, "ok") for k in range(3000)])
    with pytest.raises(ebgmm.InputError, match=f"Lines 11 to {last + 2:,} look like rows"):
        ebgmm.iv(write(joined(unquoted(frame, ","), end)), **BASE)


@pytest.mark.parametrize("place", [0, 2, 5])
@pytest.mark.parametrize("escape", [{}, {"doublequote": False, "escapechar": "\\"}], ids=str)
def test_proper_fields_of_several_lines(write, place, escape):
    texts = ["a,b,c,d,e,f\ng,h,i,j,k,l\r\nm", 'say "a, b",\n"c"', "", "C:\\", '{"a":"\\"",\n1}']
    frame = CLEAN.copy()
    frame.insert(place, "A\nnote\n", np.resize(texts[: 3 if escape else 5], 3000))
    text = frame.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, **escape)
    assert_same_fit(write(text), BASE, CLEAN)


def test_a_backslash_before_a_quote_that_could_close_the_field(write):
    frame = CLEAN.assign(cell=CLEAN["cell"].map(lambda k: f",{k}", na_action="ignore"))
    frame.insert(3, "height", np.where(CLEAN.index % 500, "tall", '6"'))
    options = {"quoting": csv.QUOTE_NONNUMERIC, "doublequote": False, "escapechar": "\\"}
    assert_same_fit(write(frame.to_csv(index=False, **options)), BASE, frame)


def test_a_stray_quote_stays_in_its_label(write):
    frame = CLEAN.assign(cell=CLEAN["cell"].map(lambda k: f'"{k}', na_action="ignore"))
    assert_same_fit(write(joined(unquoted(frame, "\t"))), BASE, frame)


@pytest.mark.parametrize(
    "text",
    [
        lambda: joined(lines(sep=" ")),
        lambda: joined(lines(CLEAN.assign(a='b  "c"'), sep=" ", index=True, index_label=False)),
        lambda: CLEAN.to_string(index=False, float_format=str) + "\n",
        lambda: CLEAN.assign(a='"b  ""c"""').to_string(float_format=str) + "\n",
        lambda: "# " + joined(lines(sep=" ", na_rep="nan")),
        lambda: "Effect of t0 on y by z and cell\n\n" + joined(lines(sep=" ", na_rep=".")),
        lambda: joined(lines(na_rep=".")).replace(",", " \t "),
    ],
)
def test_fields_separated_by_spaces(write, text):
    assert_same_fit(write(text(), "a.txt"), BASE, CLEAN)


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("name", "pack"),
    [
        ("a.zip", lambda text: zipped(**{"in/a.csv": text, "__MACOSX/in/._a.csv": "x"})),
        ("a.csv.zip", lambda text: zipped(**{"a.csv": text})),
        ("a.csv.bz2", bz2.compress),
        ("a.csv.xz", lzma.compress),
        ("a.csv", gzip.compress),
        ("a.csv.gz", lambda text: gzip.compress(text[:5000]) + gzip.compress(text[5000:])),
        ("a.csv.gz", bytes),
    ],
)
def test_packed_text(write, name, pack):
    assert_same_fit(write(pack(joined(lines()).encode()), name), BASE, CLEAN)


def test_archives_that_do_not_hold_one_table(write):
    for members, message in [
        ({"a.csv": "y", "b.csv": "y"}, r"one text table.*'a\.csv', 'b\.csv'"),
        ({"a.dta": "y"}, r"'a\.dta'. Unpack it"),
        ({"xl/workbook.xml": "y"}, "read_excel"),
    ]:
        with pytest.raises(ebgmm.InputError, match=message):
            ebgmm.iv(write(zipped(**members), "a.zip"), **BASE)


@pytest.mark.parametrize("mark", ["\\N", " ", "   ", ".A", ".z", "._", "  .", " NA ", "<NA>"])
def test_missing_values_in_numbers_labels_and_truths(write, mark):
    frame = CLEAN.assign(z=CLEAN["z"].astype("boolean").mask(FRAME["row"] % 50 == 0))
    assert_same_fit(write(joined(lines(frame, na_rep=mark))), BASE, frame)


def test_none_is_no_number_but_may_be_a_label(write):
    fit = ebgmm.iv(write(joined(lines(na_rep="None"))), **BASE)
    assert fit.n_dropped == CLEAN["y"].isna().sum()
    assert "'None' in 'cell' is a label" in notes(fit)


@pytest.mark.parametrize("words", ["t f", "T F", "TRUE FALSE", "tRue False", "Yes No", "Y N"])
def test_spellings_of_true_and_false(write, words):
    frame = CLEAN.assign(t0=CLEAN["t0"] > 2)
    spelled = {name: np.where(frame[name], *words.split()) for name in ("z", "t0")}
    assert_same_fit(write(joined(lines(frame.assign(**spelled)))), BASE, frame)


def test_f_for_female_is_a_label_though_it_fills_the_first_rows(write):
    frame = CLEAN.assign(d=np.where(CLEAN.index < 2500, "F", "M"))
    assert_same_fit(write(joined(lines(frame))), BASE | {"controls": "d"}, frame)


def test_truths_spelled_differently_by_each_file_are_the_same_labels(write, tmp_path):
    frame = CLEAN.assign(d=CLEAN["d"] > 0)
    for k, words in enumerate(["t f", "1 0", "TRUE FALSE"]):
        write(joined(lines(frame.assign(d=np.where(frame["d"], *words.split()))[k::3])), f"{k}.csv")
    assert_same_fit(tmp_path, BASE | {"cells": ["cell", "d"]}, frame)


@pytest.mark.parametrize("places", [0, 2])
@pytest.mark.parametrize(
    ("separator", "group", "point"),
    [(",", ",", "."), (";", ".", ","), ("\t", ",", "."), (";", "'", "."), (";", "\xa0", ",")],
)
def test_thousands_separators(write, places, separator, group, point):
    frame = CLEAN.assign(y=(CLEAN["y"] * 100).round(places))
    marks = str.maketrans({",": group, ".": point, "-": "−"})
    spelled = frame["y"].map(lambda y: f"{y:,.{places}f}".translate(marks), na_action="ignore")
    path = write(joined(lines(frame.assign(y=spelled), sep=separator, decimal=point)))
    assert "thousands separators" in notes(assert_same_fit(path, BASE, frame))


def test_a_late_number_that_may_be_decimals_or_thousands(write):
    rows = lines(CLEAN.dropna().astype(int), sep=";")
    rows[-1] = re.sub("^[^;]*", "1,234", rows[-1])
    with pytest.raises(ebgmm.InputError, match="'y' holds numbers such as 1,234"):
        ebgmm.iv(write(joined(rows)), **BASE)


AWKWARD = ["", " ", "plain", "a,b", "a;b", "a|b", "a\tb", "two words", "1,5", "2.5", "é", "\\N"]
AWKWARD += ['"', '"opens', 'closes"', 'a "b" c', '""', "two\nlines", "ends\r\n", "back\\", "'"]
CAUSES = r"Line [\d,]+ has|look like rows|header has|after the last of|cannot be read: '"


def in_a_random_dialect(frame, rng):
    """The bytes; and whether the writer quoted properly, so that they must be read."""

    def pick(*options):
        return options[rng.integers(len(options))]

    separator, end = pick(",", ";", "\t", "|", " "), pick("\n", "\r\n", "\r")
    point, quoting = pick(".", ".", ","), pick("minimal", "all", "backslash", "none")
    missing, truths = pick("", "NA", ".", "\\N", " "), pick("10", "tf", ["TRUE", "FALSE"])
    columns = {name: frame[name].astype(object).fillna(missing).map(str) for name in frame}
    columns |= {name: columns[name].str.replace(r"(?<=\d)\.", point, regex=True) for name in frame}
    columns["z"] = np.where(frame["z"], *truths)
    for k in range(rng.integers(4)):
        texts, is_awkward = rng.choice(AWKWARD, 3), rng.random(len(frame)) < pick(0.005, 0.5)
        name = pick(f"x{k}", f"note {k}", f"x{k}\n")
        columns[name] = np.where(is_awkward, rng.choice(texts, len(frame)), "ok")
    names = list(rng.permutation(list(columns)))

    def field(text):
        if quoting == "none" or (quoting == "minimal" and not {*text} & {separator, *'"\r\n'}):
            return text
        if quoting == "backslash":
            return '"' + text.replace("\\N", "NA").replace("\\", "\\\\").replace('"', '\\"') + '"'
        return '"' + text.replace('"', '""') + '"'

    rows = [[pick(str, str.upper)(name) for name in names]]
    rows += zip(*(columns[name] for name in names), strict=True)
    header, *body = (separator.join(map(field, row)) for row in rows)
    last = pick("", "", separator)
    text = joined([*pick([], ["A title", ""]), header, *(row + last for row in body)], end)
    encoding = pick("utf8", "utf-8-sig", "utf-16", "cp1252")
    return text.encode(encoding), quoting in ("minimal", "all")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_random_dialects_give_the_clean_fit_or_name_the_cause(write, seed, monkeypatch):
    monkeypatch.setattr(data_file, "BUFFER_BYTES", 1 << 14)
    monkeypatch.setattr(reader, "SAMPLE_BYTES", 1 << 14)
    monkeypatch.setattr(dialect, "SAMPLE_ROWS", 100)
    rng, frame = np.random.default_rng(seed), CLEAN.iloc[::7, :4]
    expected = ebgmm.iv(frame, **BASE)
    for _ in range(30):
        text, is_proper = in_a_random_dialect(frame, rng)
        try:
            fit, cause = ebgmm.iv(write(text), **BASE), None
        except ebgmm.InputError as error:
            cause = str(error)
        if cause:
            assert not is_proper, (cause, text[:300])
            assert re.search(CAUSES + "|no column", cause), text[:300]
        else:
            assert (fit.nobs, fit.n_dropped) == (expected.nobs, expected.n_dropped), text[:300]
            assert_same(fit, expected)


def test_an_unused_column_is_weak_evidence_of_the_decimal_mark(write):
    frame = CLEAN.dropna().astype(int).assign(y=lambda f: 1000 + f["y"].abs() // 30)
    commas = frame.assign(y=frame["y"].map("{:,}".format), answers="1,3")
    with pytest.raises(ebgmm.InputError, match="decimals or thousands"):
        ebgmm.iv(write(joined(lines(commas))), **BASE)
    points = commas.assign(y=commas["y"].str.replace(",", "."), answers="03.2020")
    with pytest.warns(ebgmm.InferenceWarning, match="only the unused columns show"):
        ebgmm.iv(write(joined(lines(points, sep=";"))), **BASE)


def test_a_first_column_that_only_might_be_row_names(write):
    header, *rows = lines(index=True, index_label="id")
    remarked = [row + ("," if k != 7 else ",check") for k, row in enumerate(rows)]
    with pytest.raises(ebgmm.InputError, match="header has 6 names and the rows have 7"):
        ebgmm.iv(write(joined([header, *remarked])), **BASE)
    with pytest.warns(ebgmm.InferenceWarning, match="last column lacks a heading"):
        assert_same_fit(write(joined([header.removeprefix("id,"), *rows])), BASE, CLEAN)


@pytest.mark.parametrize("form", ["{:.2f} €", "${:.2f}", "{:.2f}D+00", "{:.2f}-"])
def test_numbers_that_cannot_be_read_never_become_labels(write, form):
    frame = CLEAN.assign(d=(CLEAN["d"] - 5.5).map(form.format))
    with pytest.raises(ebgmm.InputError, match="'d' cannot be read"):
        ebgmm.iv(write(joined(lines(frame))), **BASE, controls="d")


@pytest.mark.parametrize("words", ["t f 1 0", "Yes No yes no"])
def test_labels_that_may_be_two_spellings_of_an_answer(write, words):
    frame = CLEAN.assign(d=np.resize(words.split(), 3000))
    with pytest.warns(ebgmm.InferenceWarning, match="'d' .* labels such as .* write them alike"):
        ebgmm.iv(write(joined(lines(frame))), **BASE | {"absorb": ["cell", "d"]})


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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.parametrize("ending", ["csv", "csv.gz"])
def test_a_quote_that_is_never_closed_is_text(ending, tmp_path):
    frame = FRAME[["y", "t0", "z", "cell"]].assign(remark="two\nlines" + "\n" * (ending == "csv"))
    frame.to_csv(path := tmp_path / f"a.{ending}")
    assert_same_fit(path, BASE)
    frame.assign(remark=np.where(FRAME.index == 2900, '"ok', "ok")).to_csv(path, quoting=3)
    assert "Stray quotes" in notes(assert_same_fit(path, BASE))


def test_an_unused_column_shows_that_points_mark_thousands(tmp_path):
    (path := tmp_path / "a.txt").write_text("y\tt0\tz\tcell\tx\n1.234\t1\t0\ta\t0,5\n")
    with pytest.raises(ebgmm.InputError, match=r"'y' cannot be read.*1\.234"):
        ebgmm.iv(path, **BASE)
