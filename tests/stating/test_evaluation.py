"""The contract: a term gives what pandas gives on the user's own column, from every source."""

import re

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast.data.chunks import read_checked
from ebgmm_fast.stating.keywords import Roles, stated
from ebgmm_fast.stating.roles import open_model

N = 240
DTYPES = {
    "whole": ["int8", "uint8", "int16", "int32", "int64", "Int16", "Int64"],
    "real": ["float32", "float64", "Float64"],
    "truth": ["bool", "boolean"],
    "text": ["str", "object", "string"],
    "answer": ["str"],
    "code": ["str"],
    "date": ["datetime64[us]"],
}
# For each kind of result, the ways to compute it. Each {kind} is a column or another term.
GRAMMAR = {
    "whole": [
        *("({whole} + {whole})", "({whole} - 100)", "({whole} * {whole})", "({whole} ** 2)"),
        *("({whole} // 10)", "({whole} % 7)", "(-{whole})", "np.square({whole})"),
        *("({truth} + {truth})", "({truth} - {truth})", "{truth}.astype(int)"),
        *("{date}.dt.year", "({date} - {date}).dt.days", "{text}.str.len()"),
        *("{whole}.clip(3, 50)", "{code}.str[:2].astype(int)"),
    ],
    "real": [
        *("({real} * {real})", "({real} + 0.1)", "({whole} / 3)", "np.log({real}.abs() + 1)"),
        *("np.sqrt({real})", "({real} * {truth})", "np.maximum({real}, {real})"),
        *("{real}.round(1)", "{answer}.map({{'Yes': 2.5, 'No': 1}})"),
    ],
    "truth": [
        *("({whole} > 20)", "({real} <= {real})", "{real}.between(0, 1)", "(~{truth})"),
        *("({truth} & {truth})", "({truth} | {truth})", "{whole}.isin([4, 9, 10, 30])"),
        *("({text} == 'low')", "{text}.isin(['low', '1'])", "{text}.str.contains('i')"),
        *("({answer} == 'Yes')", "({code} == '0213')", "({date} > '1982-03-01')"),
    ],
    "text": [
        *("{whole}.astype(str).str[-1]", "{text}.str.upper()", "({text} + '_' + {text})"),
        *("{code}.str[:2]", "{code}.astype(str).str[0]", "{answer}.str[0]"),
        "{date}.dt.strftime('%m')",
    ],
}


def random_frame(rng):
    """Two columns of each kind, each in a random type. The gaps lie in only some batches."""
    draws = {
        "whole": lambda: rng.integers(0, 120, N),
        "real": lambda: rng.integers(-30, 90, N) / 32,
        "truth": lambda: rng.random(N) < 0.5,
        "text": lambda: rng.choice(["low", "mid", "high"], N),
        "answer": lambda: rng.choice(["Yes", "No"], N),
        "code": lambda: rng.choice(["0213", "1002", "9410"], N),
        "date": lambda: np.datetime64("1980-01-01") + rng.integers(2000, size=N),
    }
    frame = pd.DataFrame({"y": rng.normal(size=N)})
    for kind, draw in draws.items():
        for name in (f"{kind}0", f"{kind}1"):
            column = pd.Series(draw()).astype(dtype := rng.choice(DTYPES[kind]))
            if not re.match("u?int|bool$", dtype):
                rows = rng.integers(N - 40) + rng.integers(40, size=9)
                column = column.mask(column.index.isin(rows))
            frame[name] = column
    return frame


def random_term(rng, frame, kind, depth):
    """A term's code, pandas' values for it, and the rows in which it or any part has a gap."""
    if kind not in GRAMMAR or not depth:
        name = f"{kind}{rng.integers(2)}"
        return name, frame[name], frame[name].isna()
    template, parts = rng.choice(GRAMMAR[kind]), []

    def part(found):
        parts.append(random_term(rng, frame, found[1], rng.integers(depth)))
        return f"{{{len(parts) - 1}}}"

    template = re.sub(r"{(\w+)}", part, template)
    gaps = np.logical_or.reduce([each for _, _, each in parts])
    operands = {f"_{k}": values[~gaps] for k, (_, values, _) in enumerate(parts)}
    for name, values in operands.items():  # without gaps and without overflow
        if values.dtype.kind in "iu" or kind == "whole":
            operands[name] = values.astype("int64") if values.dtype.kind in "biu" else values
        elif values.dtype.kind in "bf":
            operands[name] = values.astype(getattr(values.dtype, "numpy_dtype", values.dtype))
    with np.errstate(invalid="ignore"):
        values = eval(template.format(*operands), {"np": np} | operands)
    values = values.astype({"whole": "Int64", "truth": "boolean"}.get(kind, values.dtype))
    values = values.reindex(frame.index)
    return template.format(*(code for code, _, _ in parts)), values, values.isna()


def computed(data, terms):
    """Each term's values as a fit would read them from this source, with None for a gap."""
    statement = stated("y ~ I(y) + " + " + ".join(terms), Roles(), None, "sampling", (), False)
    source = open_model(data, statement, 1)
    names = [term[0].name for term in statement.controls[1:]]

    def read(batch):
        columns = []
        for column in map((batch.numeric | batch.labels).get, names):
            raw, gaps = read_checked(column, slice(0, batch.size))
            kept = np.ones(batch.size, bool) if gaps is None else ~gaps
            columns.append(np.full(batch.size, None))
            columns[-1][kept] = column.decode(raw[kept])
        yield np.array(columns)

    return source.reduce(read, lambda parts: np.hstack([np.empty((len(names), 0)), *parts]))


def saved(method, ending, **options):
    def save(frame, folder):
        paths = [folder / f"{k}.{ending}" for k in range(3)]
        for path, part in zip(paths, thirds(frame), strict=True):
            getattr(part, method)(path, **options)
        return paths

    return save


def thirds(frame):
    return [frame[k : k + N // 3] for k in range(0, N, N // 3)]


def for_stata(frame, folder):
    """Stata has no booleans, and pandas writes only some types of text."""
    types = {name: "Int8" for name in frame if name.startswith("truth")}
    texts = {n: frame[n].fillna("").astype(object) for n in frame if re.match("text|ans|code", n)}
    frame = frame.astype(types).assign(**texts)
    return saved("to_stata", "dta", convert_dates={"date0": "td"})(frame, folder)


SOURCES = {
    "pandas": lambda frame, _: frame.set_axis(frame.index[::-1]),
    "pandas on Arrow": lambda frame, _: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "lists": lambda frame, _: pa.table(frame).to_pydict(),
    "Polars": lambda frame, _: pl.from_pandas(frame).cast({"date0": pl.Date}),
    "Arrow": lambda frame, _: pa.table(frame),
    "DuckDB": lambda frame, _: duckdb.connect().from_arrow(pa.table(frame)),
    "CSV": saved("to_csv", "csv"),
    "Parquet": saved("to_parquet", "parquet"),
    "Stata": for_stata,
    "batches": lambda frame, _: iter(map(pl.from_pandas, thirds(frame))),
    "Dask": lambda frame, _: dd.from_pandas(frame, 3),
}


@pytest.mark.parametrize("source", SOURCES)
def test_random_terms_on_random_types_from_every_source(source, tmp_path):
    rng = np.random.default_rng(list(SOURCES).index(source))
    frame, expected = random_frame(rng), {}
    if source in ("CSV", "lists", "Stata"):  # which lack float32, or booleans to multiply it by
        frame = frame.astype({"real0": float, "real1": float})
    for kind in list(GRAMMAR) * 8:
        code, values, _ = random_term(rng, frame, kind, 3)
        expected[f"I({code})" if kind != "text" else f"C({code})"] = values
    found = computed(SOURCES[source](frame, tmp_path), expected)
    for (term, values), column in zip(expected.items(), found, strict=True):
        assert list(column) == list(values.astype(object).where(values.notna(), None)), term


def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({name: rng.normal(size=N) for name in ("y", "x", "w")})
    frame["g"], frame["k"] = rng.integers(3, size=N), pd.array(rng.integers(1, 99, N), "Int64")
    frame["big"], frame["b"] = 10**17 + rng.integers(1000, size=N), rng.random(N) < 0.5
    frame["union"], frame["year"] = rng.choice(["Yes", "No"], N), 2000 + frame.index // 80
    frame["icd"] = rng.choice(["401", "250", "428", "311", "V12"], N)
    frame["late"] = pd.Series(rng.choice(["ab", "cd"], N)).where(frame.index > 100)
    frame["wild"] = frame["g"].astype(float).replace(2, np.inf)
    frame.loc[100::9, "x"] = frame.loc[104::7, "k"] = None
    return frame.assign(**{"g.size": frame["w"], "int": frame["w"], "nº": frame["w"], "no": 0})


F = table()
K = F["k"].astype(float)
VALUES = {
    # no overflow, and no rounding of what fits
    "big % 10": F["big"] % 10,
    "big * big": F["big"].astype(float) ** 2,
    "k ** -1": 1 / K,
    "np.power(k, 20)": K**20,
    "np.add(b, b)": 2 * F["b"],
    "np.exp(b)": np.exp(F["b"] * 1.0),
    "g & 2": F["g"] & 2,
    " + ".join(["g"] * 400): 400 * F["g"],
    # a gap carries through, unless the term deals with it
    "np.log(x).between(0, 1)": F["x"].between(1, np.e).where(F["x"] > 0),
    "np.digitize(x, [0])": (F["x"] >= 0).where(F["x"].notna()),
    "(k > 50) | (w > 0)": ((K > 50) | (F["w"] > 0)).where(K.notna()),
    "x.astype(int)": np.trunc(F["x"]),
    "x.fillna(0) + (np.log(x) > 0)": (F["x"].fillna(0) + (F["x"] > 1)).mask(F["x"] < 0),
    "np.where(k > 50, x, 0)": F["x"].where(K > 50, 0).where(K.notna()),
    "np.where(np.isnan(k), 0, k)": K.fillna(0),
    "(x > 0) | x.isna()": ~(F["x"] <= 0),
    "x.combine_first(w)": F["x"].fillna(F["w"]),
    "late.str.contains('a', na=False)": F["late"] == "ab",
    # what a file's first rows hide
    "late.fillna('z')": F["late"].fillna("z"),
    "wild.replace(np.inf, 0)": F["g"].mask(F["g"] == 2, 0),
    "icd.str[0]": F["icd"].str[0],
    # names that might have been something else
    "g.size * 2": 2 * F["w"],
    "np.maximum(int, int.astype(int))": np.maximum(F["w"], np.trunc(F["w"])),
    "nº * 2": 2 * F["w"],
    "icd.map(len) + icd.str.count('[(]')": pd.Series(3, F.index),
    "[2 * x for x in w]": 2 * F["w"],
    "w.apply(lambda x: x * 2)": 2 * F["w"],
}


@pytest.mark.parametrize("source", ["pandas", "CSV", "batches", "Dask"])
def test_terms_that_are_easily_got_wrong(source, tmp_path):
    found = computed(SOURCES[source](F, tmp_path), [f"I({code})" for code in VALUES])
    for (code, values), column in zip(VALUES.items(), found, strict=True):
        assert list(pd.isna(column)) == list(values.isna()), code
        found_there, expected = column[values.notna()], values.dropna()
        if expected.dtype.kind == "f":
            np.testing.assert_allclose(found_there.astype(float), expected, 1e-14, err_msg=code)
        else:
            assert list(found_there) == list(expected), code


def test_a_file_gives_each_term_the_reading_that_it_needs(tmp_path):
    is_yes, names = F["union"] == "Yes", np.array(["low", "mid", "high"])[F["g"]]
    terms = ["I(union == 'Yes')", "I(union * 1)", "np.where(union, 1, 0)", "I(union == 1)"]
    assert (computed(SOURCES["CSV"](F, tmp_path), terms) == is_yes.to_numpy()).all()
    labelled = F[["y"]].assign(grade=pd.Categorical(names, ["low", "mid", "high"]))
    terms = ["I(grade == 'high')", "I(grade == 2)", "I(grade > 'mid')", "I(grade.str[0] == 'h')"]
    assert (
        computed(saved("to_stata", "dta")(labelled, tmp_path), terms) == (names == "high")
    ).all()
    F[["y"]].assign(code="07").to_parquet(tmp_path / "folder", partition_cols=["code"])
    found = computed(tmp_path / "folder", ["I(code * 2)", "C(code.str[0])"])
    assert found[:, 0].tolist() == [14, "0"]


def test_a_space_after_each_separator_is_no_part_of_a_text(tmp_path):
    text = F[["y", "union", "g", "late"]].to_csv(index=False).replace(",", ", ")
    (path := tmp_path / "a.csv").write_text(text)
    terms = ["I(union == 'Yes')", "C(g.astype(str).str[0])", "I(late == 'ab')"]
    assert computed(path, terms).tolist() == computed(F, terms).tolist()


def test_batches_that_hold_whole_numbers_in_different_types():
    first, second, third = thirds(F)
    batches, term = [first, second.astype({"k": float}), third], "C(k.astype(str))"
    assert list(computed(batches, [term])[0]) == list(computed(F, [term])[0])
    with pytest.raises(ebgmm.InputError, match="whole numbers in its first rows and fractions"):
        computed([first, second.assign(k=0.5)], [term])


@pytest.mark.parametrize(
    "code",
    [
        *("year - year.min()", "center(year)", "year.rank()", "year.shift(1000).fillna(0)"),
        *("x.ffill()", "x.bfill()", "x.fillna(0, limit=100)", "x.fillna(w, limit=500)"),
        *("w.cummax()", "w.duplicated()", "w.groupby(g).transform('mean')", "w / w.size"),
        *("np.sort(w)", "np.random.normal(w)", "lag(w, unit=y, time=year)"),
    ],
)
def test_looking_at_other_rows_is_seen_even_where_a_shard_hides_it(code):
    with pytest.raises(ebgmm.InputError, match="may learn from other rows"):
        ebgmm.cell_stats(F[:80], formula=f"y ~ I({code}) + [big ~ C(g)]")


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("np.maximum(x, w, y)", r"write np.maximum\(np.maximum\(a, b\), c\)"),
        ("np.log(w, out=x)", "would overwrite"),
        ("np.nan_to_num(x, copy=False)", "would write to its operand"),
        ("np.cumsum(x.values, 0, float, w.values)", "would write to its operand"),
        ("np.random.shuffle(w.values)", "would write to its operand"),
        ("icd.isin([401])", "numbers are compared with text.*'icd' holds text, such as 'V12'"),
        ("g.map({'0': 1})", "numbers are compared with text"),
        ("union * 2", "text is used as a number"),
        ("np.logical_and(union, b)", "text is used as a number"),
        ("big * big % 7", "too large for a remainder"),
    ],
)
def test_refusals_leave_the_columns_as_they_were(code, cause):
    arrays = {name: column.to_numpy(copy=True) for name, column in F.drop(columns="k").items()}
    with pytest.raises(ebgmm.InputError, match=cause):
        computed(arrays, [f"I({code})"])
    for name in ("x", "w", "y"):
        np.testing.assert_array_equal(arrays[name], F[name])


def test_labels_that_would_merge_are_refused():
    with pytest.raises(ebgmm.InputError, match="labels could merge"):
        computed(F, ["C(big * 1000 + g)"])


def test_a_mapped_categorical_is_labels_as_in_pandas_with_a_warning():
    formula = "y ~ w + I(union.map({'Yes': 5, 'No': 2}))"
    with pytest.warns(ebgmm.InferenceWarning, match=r"add \.astype\(float\)"):
        assert ebgmm.ols(F.astype({"union": "category"}), formula=formula).param_names == ("w",)
