"""Formulas name the same models as keywords do, on every source."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyfixest
import pytest
from formulaic import model_matrix
from linearmodels import IV2SLS

import ebgmm_fast as ebgmm
from support import BASE, JUDGES, assert_same, notes, run, sample

FRAME = pd.DataFrame(sample(n=1500))
FRAME["state"] = np.array(list("ABCDEFGHI"))[FRAME["cell"]]
FRAME["age"] = (FRAME["firm"] + 20).astype(np.int8)
FRAME["flag"] = FRAME["half"] == 1
IV = "[t0 ~ z:C(cell)]"
LEVELS = ["low", "mid", "high"]


def fit(formula, data=FRAME, **options):
    return ebgmm.iv(data, formula=formula, **options)


def with_control(values, **roles):
    return ebgmm.iv(FRAME.assign(made=values), **BASE | {"controls": "made"} | roles)


@pytest.mark.parametrize(
    ("formula", "roles"),
    [
        (f"y ~ {IV} | cell", BASE),
        (f"y ~ 1 + {IV} + C(cell)", BASE),
        (f"y ~ 0 + C(cell) + {IV}", BASE),
        (f"y ~ {IV} - 1 | cell", BASE),
        (f"y ~ 0 + state + {IV}", BASE),
        (f"y ~ factor(cell) + {IV}", BASE),
        (f"y ~ i(cell, ref=3) + {IV}", BASE),
        ("y~[t0~C(cell):z]|cell", BASE),
        ("y ~ 1 | cell | t0 ~ z:C(cell)", BASE),
        ("y ~ 1 | t0 ~ i(cell, z) | cell", BASE),
        ("y ~ 1 | cell | (t0 ~ z:state)", BASE),
        ("y ~ [t0 ~ z*C(cell)] | cell", BASE),
        ("y ~ x0 | t0 ~ C(cell)", JUDGES | {"controls": "x0"}),
        ("y ~ C(year, Treatment(1991)) + [t0 ~ state]", JUDGES | {"absorb": "year"}),
        (
            "y ~ [t0 + t1 ~ (z + w0):C(cell)] | cell",
            BASE | {"treatment": ["t0", "t1"], "instruments": ["z", "w0"]},
        ),
        ("y ~ [t0 ~ w0 + w1 + w2]", JUDGES | {"instruments": ["w0", "w1", "w2"], "cells": None}),
        (f"y ~ {IV} | cell + year^half", BASE | {"absorb": ["cell", ("year", "half")]}),
        (f"y ~ {IV} | cell + year:half", BASE | {"absorb": ["cell", ("year", "half")]}),
        (f"y ~ {IV} | cell^year^half", BASE | {"absorb": [("cell", "year", "half")]}),
        (f"y ~ C(year)*C(half) + {IV}", BASE | {"absorb": [("year", "half")]}),
    ],
)
def test_a_formula_is_the_keyword_model(formula, roles):
    assert_same(fit(formula), ebgmm.iv(FRAME, **roles))


def test_it_serves_the_other_estimators_too():
    formula, roles = f"y ~ d + {IV} | cell", BASE | {"controls": "d"}
    options = {"weights": "weight", "cluster": "firm"}
    for estimator in (ebgmm.ols, ebgmm.ujive):
        found = estimator(FRAME, formula=formula, **options)
        assert found.to_dict() == estimator(FRAME, **roles, **options).to_dict()
    shards = (ebgmm.cell_stats(FRAME[k::2], formula=formula, **options) for k in (0, 1))
    assert_same(sum(shards).fit(), ebgmm.iv(FRAME, **roles, **options))


def test_ols_without_instruments_reports_every_numeric_term():
    found = ebgmm.ols(FRAME, formula="y ~ t0 + x0*d + C(year) | cell")
    expected = pyfixest.feols("y ~ t0 + x0*d | cell + year", FRAME).coef()
    assert found.param_names == ("t0", "x0", "d", "x0:d")
    np.testing.assert_allclose(found.params, expected[list(found.param_names)], 1e-6)


@pytest.mark.parametrize(
    ("controls", "treatments"),
    [
        ("x0 + I(x0**2) + flag*d + np.log(weight)", "t0"),
        ("x0*C(year) + C(cell)", "t0"),
        ("x0:C(year):C(half) + x1:state", "t0"),
        ("poly(x0, 3) + bs(x1, df=4):flag + scale(x2)", "t0"),
        ("C(half)", "t0:C(half)"),
        ("C(half)", "t0 + t0:C(half) + I(t0**2)"),
    ],
)
def test_gmm_equals_linearmodels_on_the_dummies_that_formulaic_builds(controls, treatments):
    found = fit(f"y ~ {controls} + [{treatments} ~ (z + w0):C(cell)]")
    exog = model_matrix(controls, FRAME).astype(float)
    endog = model_matrix(f"0 + {treatments}", FRAME)
    instruments = model_matrix("0 + (z + w0):C(cell)", FRAME.astype({"z": float}))
    expected = IV2SLS(
        FRAME["y"], pd.DataFrame(exog), pd.DataFrame(endog), pd.DataFrame(instruments)
    ).fit()
    names = [name.replace(":half", ":C(half)") for name in found.moments.param_names]
    np.testing.assert_allclose(found.gmm.params, expected.params[names], 1e-7)
    np.testing.assert_allclose(found.gmm.std_errors, expected.std_errors[names], 1e-7)


def test_a_categorical_treatment_is_measured_from_its_first_level_among_the_rows_kept():
    arm = np.array(["a", "b", "c"])[np.digitize(FRAME["t0"], FRAME["t0"].quantile([0.3, 0.7]))]
    data = FRAME.assign(arm=arm, b=arm == "b", c=arm == "c")
    data.loc[:5, ["arm", "y"]] = "A", np.nan
    found = fit("y ~ [arm ~ z:C(cell)] | cell", data)
    assert found.moments.param_names == ("arm[T.b]", "arm[T.c]")
    assert_same(found, ebgmm.iv(data, **BASE | {"treatment": ["b", "c"]}))


@pytest.mark.parametrize(
    "library",
    [pd.DataFrame, pa.table, lambda d: pl.from_pandas(d).cast({"level": pl.Enum(LEVELS)})],
)
def test_a_categorical_keeps_its_own_order(library):
    data = library(FRAME.assign(level=pd.Categorical.from_codes(FRAME["d"], LEVELS, ordered=True)))
    found = ebgmm.ols(data, formula="y ~ x0*level + I(level > 'low'):x1")
    assert found.param_names[:3] == ("x0", "x0:level[T.mid]", "x0:level[T.high]")
    np.testing.assert_allclose(
        found.params, ebgmm.ols(FRAME, formula="y ~ x0*C(d) + I(d > 0):x1").params
    )
    named = ebgmm.ols(data, formula="y ~ x0*C(level, Treatment('mid'))")
    assert named.param_names == ("x0", "x0:level[T.low]", "x0:level[T.high]")


def test_shards_whose_dummies_have_different_base_levels_do_not_add(tmp_path):
    formula = f"y ~ half*C(d) + {IV}"
    one, other = (ebgmm.cell_stats(FRAME[FRAME["d"] != k], formula=formula) for k in (0, 1))
    one.save(tmp_path / "one")
    with pytest.raises(ebgmm.InputError, match=r"base levels is \['d\[1\]'\] in one"):
        ebgmm.CellStats.load(tmp_path / "one") + other


def test_a_control_made_from_the_treatment_draws_a_warning():
    with pytest.warns(ebgmm.InferenceWarning, match="t0:half is made from the treatment t0"):
        fit(f"y ~ t0:half + {IV}")


def test_stata_codes_with_value_labels_are_numbers_with_a_note(tmp_path):
    FRAME.astype({"state": "category"}).to_stata(path := tmp_path / "a.dta")
    assert "'state' has value labels, but is used as a number" in notes(
        fit(f"y ~ state + {IV}", path)
    )
    assert "value labels" not in notes(fit(f"y ~ C(state) + {IV}", path))


class TestExpressions:
    @pytest.mark.parametrize(
        ("term", "values"),
        [
            ("I(age**2)", FRAME["age"].astype(float) ** 2),  # overflows an int8
            ("age:age2", FRAME["age"].astype(float) ** 2),
            ("I(flag + z)", FRAME["half"] + FRAME["z"]),  # NumPy would give their `or`
            ("I(half & ~z)", FRAME["flag"] & ~FRAME["z"]),
            ("{(age > 40) | (state == 'B')}", (FRAME["age"] > 40) | (FRAME["cell"] == 1)),
            ("I(state.isin(['A', 'C']) * x0)", FRAME["cell"].isin([0, 2]) * FRAME["x0"]),
            ("exp10(x0 / 9)", 10 ** (FRAME["x0"] / 9)),
            ("log(log)", np.log(FRAME["weight"])),
            ("Q('log')", FRAME["weight"]),
            ("I(x0 - x0.mean())", FRAME["x0"]),
            ("lag(x0)", FRAME["x0"].shift()),
        ],
        ids=lambda each: each if isinstance(each, str) else "",
    )
    def test_values(self, term, values):
        data = FRAME.assign(age2=FRAME["age"], log=FRAME["weight"])
        assert_same(fit(f"y ~ {term} + {IV} | cell", data), with_control(values))

    @pytest.mark.parametrize("term", ["C(age // 10)", "np.where(age < 30, '2', 'x')"])
    def test_labels(self, term):
        labels = FRAME["age"] // 10 if "C" in term else FRAME["age"] < 30
        expected = ebgmm.iv(FRAME.assign(made=labels), **BASE | {"absorb": ["cell", "made"]})
        assert_same(fit(f"y ~ {term} + {IV} | cell"), expected)

    @pytest.mark.parametrize("term", ["log(x0)", "scale(log(x0))"])
    def test_a_value_that_a_transform_makes_missing_is_dropped_and_counted(self, term):
        found = fit(f"y ~ {term} + {IV} | cell")
        assert_same(found, with_control(np.log(FRAME["x0"].where(FRAME["x0"] > 0))))
        assert f"({term}: {np.sum(FRAME['x0'] < 0):,})" in notes(found)

    @pytest.mark.parametrize("term", ["log(d)", "center(log(d))", "flag:wild"])
    def test_one_that_is_infinite_is_refused(self, term):
        data = FRAME.assign(wild=np.where(FRAME["flag"], 1, np.inf))
        with pytest.raises(ebgmm.InputError, match=r"(log\(d\)\)?|wild)' holds an infinite value"):
            fit(f"y ~ {term} + {IV}", data)

    @pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, pa.table])
    @pytest.mark.parametrize(
        "term",
        [
            "I(gaps > 0)",
            "I(gaps > gaps.median())",
            "C(gaps > gaps.mean())",
            "I(x0.fillna(0) * (gaps > 0))",
            "I(text == 'A')",
            "C(text.str.lower())",
            "I(~maybe)",
            "maybe:x0",
            "x0:text",
        ],
    )
    def test_a_missing_input_gives_a_missing_value(self, term, library):
        is_there = FRAME["row"] % 7 > 0
        data = FRAME.assign(gaps=FRAME["x0"], text=FRAME["state"][::-1].to_numpy())
        data["maybe"] = FRAME["flag"].astype("boolean")
        data[["gaps", "text", "maybe"]] = data[["gaps", "text", "maybe"]].where(is_there, axis=0)
        found = fit(f"y ~ {term} + {IV} | cell", library(data))
        assert found.n_dropped == np.sum(~is_there)
        assert_same(found, fit(f"y ~ {term} + {IV} | cell", data[is_there]))

    @pytest.mark.parametrize(
        ("term", "dropped"),
        [
            ("I(log(x0) > 0)", np.sum(FRAME["x0"] < 0)),
            ("I(lag(x0) > 0)", 1),
            ("np.where(x0 > 0, log(x0) > 0, False)", 0),
        ],
    )
    def test_so_does_comparing_what_is_missing(self, term, dropped):
        assert fit(f"y ~ {term} + {IV}").n_dropped == dropped

    def test_unless_the_expression_fills_it(self):
        gaps = FRAME["x0"].where(FRAME["row"] % 7 > 0)
        found = fit(f"y ~ I(gaps.fillna(0)) + {IV} | cell", FRAME.assign(gaps=gaps))
        assert_same(found, with_control(gaps.fillna(0)))

    @pytest.mark.parametrize(
        "name",
        [
            "a b",
            "x",
            "1",
            ".",
            'it\'s "so"',
            "log(x0)",
            "a~b|c^2]",
            "class",
            "\\",
            "__import__('os').abort()",
        ],
    )
    def test_a_name_in_backticks_is_never_code(self, name):
        data = FRAME.assign(**{name: FRAME["x1"], f"{name} 2": FRAME["year"]})
        found = fit(f"y ~ `{name}` + exp(`{name}`) + {IV} | cell + `{name} 2`", data)
        roles = {"controls": ["x1", "made"], "absorb": ["cell", "year"]}
        assert_same(found, with_control(np.exp(FRAME["x1"]), **roles))


FORMULA = (
    "np.log(weight) ~ x0 + I(age**2) + flag*d + x1:C(year) + poly(x2, 2, raw=True)"
    " + [t0 + t0:flag ~ I(state != 'A'):w0 + z:state + C(age // 20):C(half)] | state + year^half"
)


@pytest.fixture
def sources(tmp_path):
    data = FRAME.sort_values("year").reset_index(
        drop=True
    )  # so that batches differ in their levels
    data.loc[1000:1020, "age"] = np.nan
    parts = [data[:0], *(data[k : k + 400] for k in range(0, 1500, 400))]
    data.to_parquet(tmp_path / "a.parquet")
    data.to_stata(tmp_path / "a.dta")
    data.to_feather(tmp_path / "a.arrow")
    data[:700].to_csv(tmp_path / "a.csv", index=False)
    data[700:].astype({"year": float}).to_csv(tmp_path / "b.csv", index=False)
    files = [tmp_path / name for name in ("a.parquet", "a.dta", "a.arrow", "*.csv")]
    dataset = pyarrow.dataset.dataset(files[0])
    return data, [
        *files,
        parts,
        lambda: map(pl.from_pandas, parts),
        dataset,
        dd.from_pandas(data, 4),
    ]


@pytest.mark.slow
@pytest.mark.usefixtures("short_chunks")
def test_every_source_gives_the_same_fit(sources):
    data, others = sources
    expected = fit(FORMULA, data)
    assert expected.n_dropped == 21
    for source in others:
        found = fit(FORMULA, source)
        assert_same(found, expected, 1e-7)
        assert found.to_dict()["model"] == expected.to_dict()["model"]


def test_a_batch_in_which_a_text_column_has_no_value_is_dropped():
    formula = f"y ~ I(state == 'A'):x0 + {IV}"
    found = fit(formula, [FRAME[100:], FRAME[:100].assign(state=np.nan)])
    assert found.n_dropped == 100
    assert_same(found, fit(formula, FRAME[100:]))


def test_an_iterator_is_read_once():
    formula = f"y ~ I(d**2) + flag:d + state + {IV}"
    assert_same(fit(formula, iter([FRAME[:700], FRAME[700:]])), fit(formula))
    with pytest.raises(ebgmm.InputError, match=r"levels of d:C\(year\).*An iterator"):
        fit(f"y ~ d:C(year) + {IV}", iter([FRAME]))


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("scale(x0)", "scale(x0)"),
        ("poly(x0, 2)", "poly(x0, 2)"),
        ("bs(x0, df=4)", "bs(x0, df=4)"),
        ("lag(x0)", "lag(x0)"),
        ("I(x0 > x0.median())", "x0.median()"),
        ("I(x0 / np.std(x0))", "np.std(x0)"),
        ("I(x0 - x0[0])", "x0[0]"),
        ("I(d.isin(half))", "d.isin(half)"),
        ("np.add.accumulate(x0)", "np.add.accumulate(x0)"),
        ("I(state.astype('category').cat.codes)", "state.astype('category').cat.codes"),
    ],
)
def test_a_transform_that_may_learn_from_other_rows_is_refused_by_name(term, cause):
    formula = f"y ~ {term} + {IV}"
    for call in (lambda: fit(formula, [FRAME]), lambda: ebgmm.cell_stats(FRAME, formula=formula)):
        with pytest.raises(ebgmm.InputError, match="may learn from other rows") as caught:
            call()
        assert f": {cause} may" in str(caught.value)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        (f"y ~ agee + {IV}", "no column 'agee'. Did you mean 'age'"),
        (f"y ~ I(agee**2) + {IV}", "no column 'agee'"),
        (f"y ~ age^2 + {IV}", "write I(age**2)"),
        (f"y ~ age**2 + {IV}", "write I(age**2)"),
        (f"y ~ I(age^2) + {IV}", "I(age ^ 2) cannot be computed"),
        (f"y ~ year^half + {IV}", "put year^half after a |"),
        (f"y ~ sqrt(age) + {IV}", "sqrt(age) calls sqrt, which a formula does not know"),
        (f"y ~ np.log(state) + {IV}", "np.log(state) cannot be computed"),
        (f"y ~ I(age +) + {IV}", "I(age +) is not valid Python"),
        (f"y ~ np.mean(age) + {IV}", "np.mean(age) does not give a value for each row"),
        (f"y ~ I(age.sort_values()) + {IV}", "reorders or drops rows"),
        (f"y ~ 2:age + {IV}", "The term 2 is a bare value"),
        (f"y ~ age `x 1` + {IV}", "`x 1`"),
        (f"y ~ (age + {IV}", "cannot be read"),
        (f"y ~ . + {IV}", "cannot be read"),
        (f"y ~ x0 + {IV} - 1", "leaves out the constant"),
        (f"y ~ x0:{IV}", "~ out of place"),
        (f"y ~ {IV} + [t1 ~ w0]", "too many parts"),
        (f"y ~ {IV} | cell[x0]", "slopes of cell[x0]"),
        (f"y ~ x0:C(row) + {IV}", "row has over 500 levels"),
        (f"y ~ t0 + {IV}", "'t0' is listed under both controls and treatment"),
        (f"y + x0 ~ {IV}", "one outcome"),
        (f"y - x0 ~ {IV}", "one outcome"),
        (f"y ~ {IV} | cell + C(year):x0", "every factor of C(year):x0 is a label"),
        (f"y ~ {IV} | cell | firm", "Clusters are a keyword"),
        (f"y ~ I(cell == 'A') + {IV}", "numbers are compared with text"),
        (f"y ~ x0^(1-1) + {IV}", "a power that is no number"),
        (f"y ~ C(class) + {IV}", "in backticks"),
        ("y ~ [C(d, Treatment(7)) ~ z:C(cell)]", "d has no level 7"),
        (f"state ~ {IV}", "The outcome state must be numeric"),
        (IV, "no outcome"),
        ("y ~ t0 | cell", "no instruments"),
        ("y ~ t0 ~ z", "a ~ too many"),
        ("y ~ [t0 ~ i(cell, z, ref=1)]", "the ref in z:C(cell) cannot be followed"),
        ("y ~ [t0 ~ z:C(cell, levels=[1, 2])]", "levels=[1, 2]) has options"),
        ("", "no outcome"),
    ],
)
def test_a_mistake_points_at_its_term(formula, cause):
    with pytest.raises((ebgmm.InputError, ebgmm.InputTypeError)) as caught:
        fit(formula)
    assert cause in str(caught.value)
    assert not {"\x1b", "_column"} & {
        part for part in ("\x1b", "_column") if part in str(caught.value)
    }


def test_a_formula_and_roles_are_not_mixed():
    with pytest.raises(ebgmm.InputError, match="a formula or 'absorb', not both"):
        fit(f"y ~ {IV}", absorb="cell")


def test_only_a_formula_needs_formulaic():
    code = """if True:
        import sys
        sys.modules["formulaic"] = None
        import numpy as np, ebgmm_fast as ebgmm
        rng = np.random.default_rng(0)
        data = {k: rng.normal(size=500) for k in "yt"}
        data |= {k: rng.choice(list("abcd"), 500) for k in "qgh"}
        sets = [ebgmm.InstrumentSet("q", "g"), ebgmm.InstrumentSet("q", "h")]
        fit = ebgmm.iv(data, outcome="y", treatment="t", instruments=sets, absorb=[("g", "h")])
        print(fit.nobs)
        ebgmm.iv(data, formula="y ~ [t ~ q]")
    """
    result = run("-c", code)
    assert result.stdout == "500\n"
    assert "A formula needs formulaic" in result.stderr
