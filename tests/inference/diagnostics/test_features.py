"""The moment-feature test, and the forms that features may take."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast.products import routes
from support import BASE, JUDGES, kinds_of_fit, parts_of, random_moments, repair, sample

KINDS = kinds_of_fit()
NAMES = np.array(list("kcjaebgdlhfi"))  # so that sorted labels are in another order than the cells
DATA = sample(cells=12)
DATA |= {"cell": NAMES[DATA["cell"]]}
FIT = ebgmm.iv(DATA, **BASE)
TABLE = pd.DataFrame({"cell": NAMES, "size": np.arange(12.0) ** 2, "area": list("NSW") * 4})
BY_CELL = TABLE.set_index("cell")


def in_moment_order(frame):
    return frame.loc[list(FIT.moments.labels)].to_numpy(float)


@pytest.mark.parametrize("fit", KINDS.values(), ids=KINDS)
def test_against_the_papers_formulas(fit):
    labels = fit.moments.labels
    features = np.random.default_rng(1).normal(5, [1, 1e-6, 1e6], (len(labels), 3))
    test = fit.feature_test(
        {k: dict(zip(labels, x, strict=True)) for k, x in enumerate(features.T)}
    )
    joint, tstats, shares = reference.feature_test(parts_of(fit), features)
    assert (test.names, test.df) == (("0", "1", "2"), 3)
    assert_allclose([test.statistic, test.pvalue], [joint, stats.chi2.sf(joint, 3)], rtol=1e-6)
    assert_allclose([test.tstats, test.visible_shares], [tstats, shares], rtol=1e-6)
    assert_allclose(test.pvalues, 2 * stats.norm.sf(np.abs(tstats)), rtol=1e-6)


def test_regions_get_a_t_each_and_lose_one_degree_of_freedom():
    test, columns = FIT.feature_test(TABLE), in_moment_order(pd.get_dummies(BY_CELL))
    assert (test.names, test.df) == (("size", "area=N", "area=S", "area=W"), 3)
    assert "4 features are collinear: together they count as 3" in " ".join(test.notes)
    for omitted in (1, 3):
        joint, tstats, _ = reference.feature_test(parts_of(FIT), np.delete(columns, omitted, 1))
        assert test.statistic == pytest.approx(joint)
        assert_allclose(np.delete(test.tstats, omitted), tstats)


FORMS = {
    "shuffled": TABLE.sample(frac=1, random_state=0),
    "indexed": BY_CELL,
    "unnamed index": BY_CELL.rename_axis(None),
    "polars": pl.from_pandas(TABLE),
    "arrow": pa.table(TABLE),
    "arrow with row numbers": pa.table(TABLE.sample(frac=1, random_state=0)),
    "labels beside series": {"cell": sorted(NAMES), **dict(BY_CELL.items())},
    "lists": TABLE.to_dict("list"),
    "arrays": {name: column.to_numpy() for name, column in TABLE.items()},
    "dicts": BY_CELL.to_dict(),
    "series": {"size": BY_CELL["size"], "area": BY_CELL["area"][::-1]},
    "one row per person": pd.DataFrame(DATA)[["cell"]].merge(TABLE),
    "other cells too": pd.concat(
        [TABLE, pd.DataFrame({"cell": ["z"], "size": [1], "area": ["E"]})]
    ),
    "unused category": TABLE.astype({"area": pd.CategoricalDtype(list("ENSW"))}),
    "shifted and scaled": TABLE.assign(size=1e9 + 4 * TABLE["size"]),
}


@pytest.mark.parametrize("features", FORMS.values(), ids=FORMS)
def test_every_form_is_matched_by_label(features):
    test, expected = FIT.feature_test(features), FIT.feature_test(TABLE)
    assert test.names == expected.names
    assert_allclose([test.statistic, *test.tstats], [expected.statistic, *expected.tstats])


def test_a_single_feature_needs_no_name():
    expected = FIT.feature_test(TABLE[["cell", "size"]]).tstats
    for feature, name in ((BY_CELL["size"], "size"), (BY_CELL["size"].to_dict(), "feature")):
        test = FIT.feature_test(feature)
        assert (test.names, test.tstats) == ((name,), expected)


def test_numeric_codes_are_categorical_if_declared_or_typed_so():
    codes, expected = TABLE.assign(area=[2, 9, 10] * 4), FIT.feature_test(TABLE)
    assert FIT.feature_test(codes).df == 2
    for test in (
        FIT.feature_test(codes, categorical="area"),
        FIT.feature_test(codes.astype({"area": "category"})),
    ):
        assert test.names[1:] == ("area=2", "area=9", "area=10")
        assert_allclose(test.tstats, expected.tstats)


def test_a_cells_features_serve_all_of_its_moments():
    fit = ebgmm.iv(DATA, **BASE | {"instruments": ["z", "dose"], "cells": ["cell", "half"]})
    table = TABLE[["cell", "size"]].merge(pd.DataFrame({"half": [0, 1]}), how="cross")
    table["size"] += 9 * table["half"]
    own = {label: BY_CELL["size"][label[0]] + 9 * label[1] for label in fit.moments.labels}
    for features in (table, table.set_index(["cell", "half"]), table.set_index(["half", "cell"])):
        assert_allclose(fit.feature_test(features).tstats, fit.feature_test(own).tstats)


@pytest.mark.parametrize("unit", ["D", "ns"])
def test_dates_match_across_libraries(unit):
    data = sample(cells=12)
    days = np.datetime64("2020-01-01") + np.arange(12)
    fit = ebgmm.iv(data | {"cell": days.astype(f"datetime64[{unit}]")[data["cell"]]}, **BASE)
    expected = KINDS["levels"].feature_test({j: j**2 for j in range(12)}).tstats
    for keys in (days, pd.to_datetime(days), days.tolist()):
        test = fit.feature_test(dict(zip(keys, np.arange(12) ** 2, strict=True)))
        assert_allclose(test.tstats, expected)


@pytest.mark.parametrize(
    ("roles", "counted"),
    [
        (BASE, DATA["z"]),
        (JUDGES, True),
        (BASE | {"instruments": "dose"}, True),
        (BASE | {"instruments": "w0"}, True),
    ],
)
@pytest.mark.parametrize("most_groups", [1, 10**6])
def test_cell_noise_is_the_inverse_root_of_a_cells_share(roles, counted, most_groups, monkeypatch):
    monkeypatch.setattr(routes, "MOST_GROUPS", most_groups)
    fit = ebgmm.iv(DATA, **roles)
    noise = {label: np.mean((DATA["cell"] == label) & counted) ** -0.5 for label in NAMES}
    assert fit.feature_test().names == ("cell noise",)
    assert_allclose(fit.feature_test().tstats, fit.feature_test(noise).tstats)
    assert fit.feature_test(TABLE, cell_noise=True).names[:2] == ("cell noise", "size")


def test_a_feature_that_follows_the_first_stage_draws_a_warning():
    first_stage = dict(zip(FIT.moments.labels, FIT.moments.jacobian[:, 0], strict=True))
    with pytest.warns(ebgmm.InferenceWarning, match="Under 10% of the variance") as caught:
        assert FIT.feature_test(first_stage).visible_shares[0] < 1e-20
    assert caught[0].filename == __file__


def test_features_with_nothing_to_test_are_withheld():
    parts = random_moments(weight=np.eye(12))
    blind = {"flat": np.full(12, 0.1), "fitted": 3 + parts["jacobian"][:, 0]}
    with pytest.warns(ebgmm.InferenceWarning, match="Not tested"):
        test = repair(parts).feature_test(blind | {"seen": np.arange(12)})
    assert (test.df, test.statistic) == (1, pytest.approx(test.tstats[2] ** 2))
    assert np.isnan(test.tstats[:2]).all()
    nothing = repair(parts).feature_test(blind)
    assert nothing.withheld
    assert np.isnan(nothing.pvalue)
    assert "nan" not in str(nothing)


def test_a_feature_that_the_absorbed_effects_remove_is_not_tested():
    fit = KINDS["judges in courts"]
    test = fit.feature_test({label: label[0] // 3 for label in fit.moments.labels})
    assert test.df == 0


def test_an_indicator_for_every_moment_uses_all_the_freedom_there_is():
    assert FIT.feature_test({name: name for name in NAMES}).df == 12 - 1 - 1


REFUSED = {
    "position is not used": [np.arange(12), {"x": list(range(12))}, TABLE[["size"]]],
    "has no value for 'k'": [TABLE[1:], TABLE.assign(size=[np.nan, *range(11)])],
    "more than one value for": [pd.DataFrame(DATA)[["cell", "y"]]],
    "mixes numbers with 'n/a'": [TABLE.assign(size=["n/a", *range(11)])],
    "infinite": [TABLE.assign(size=np.inf)],
    "holds no feature": [TABLE[["cell"]], {}],
    "11 values for 12 labels": [{"cell": NAMES, "x": np.arange(11)}],
    "cell_noise=True": ["area"],
    "must be a dict": [3.0, np.array(3.0)],
    "Pass the table itself": [TABLE.to_dict()],
    "must hold numbers or labels": [{"x": dict.fromkeys(NAMES, (1, 2))}],
    "different indexes": [{"cell": TABLE["cell"], "size": TABLE["size"][::-1]}],
}


@pytest.mark.parametrize(("cause", "forms"), REFUSED.items(), ids=REFUSED)
def test_bad_features_are_refused(cause, forms):
    for features in forms:
        with pytest.raises((ebgmm.InputError, ebgmm.InputTypeError), match=cause):
            FIT.feature_test(features)


def test_row_numbers_are_not_taken_for_integer_labels():
    rows, few = pd.DataFrame(sample(cells=12))[["region"]], {"x": np.arange(12.0) ** 2}
    people = [rows, rows.sample(frac=1, random_state=0), rows.rename_axis("person")]
    for features in (*people, few, few["x"], pl.DataFrame(few)):
        with pytest.raises(ebgmm.InputError, match="position is not used"):
            KINDS["levels"].feature_test(features)
    shuffled = repair(random_moments() | {"labels": range(11, -1, -1)})
    for features in (few, pd.DataFrame(few)):
        with pytest.raises(ebgmm.InputError, match="position is not used"):
            shuffled.feature_test(features)


def test_an_integer_index_is_matched_and_doubted_unless_it_is_plainly_the_labels():
    fit, series = KINDS["levels"], pd.Series(np.arange(12.0) ** 2)
    expected = fit.feature_test(series.to_dict()).tstats
    for plain in (series.sample(frac=1, random_state=0), series.rename_axis("cell")):
        test = fit.feature_test(plain)
        assert (test.tstats, test.notes) == (expected, ())
    for doubtful in (series, series.rename_axis("row")):
        with pytest.warns(ebgmm.InferenceWarning, match="taken to hold the cells' labels"):
            assert fit.feature_test(doubtful).tstats == expected


def test_a_column_of_names_draws_a_warning():
    with pytest.warns(ebgmm.InferenceWarning, match="'name' is not numeric, and enters as 12"):
        FIT.feature_test(TABLE.assign(name=TABLE["cell"].str.upper()))


def test_bad_options_are_refused():
    with pytest.raises(ebgmm.InputError, match="needs a model with cells"):
        KINDS["dense"].feature_test()
    with pytest.raises(ebgmm.InputError, match="cell_noise must be one of"):
        FIT.feature_test(cell_noise="no")
    with pytest.raises(ebgmm.InputError, match="none were passed"):
        FIT.feature_test(categorical="area")
    with pytest.raises(ebgmm.InputError, match="nothing to test"):
        FIT.feature_test(cell_noise=False)
    with pytest.raises(ebgmm.InputError, match="'zone', which is not among"):
        FIT.feature_test(TABLE, categorical="zone")
