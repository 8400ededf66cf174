"""The columns that terms with levels get, and the models that are refused for their size."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyfixest
import pytest
from formulaic import model_matrix

import ebgmm_fast as ebgmm
from ebgmm_fast.products import routes
from support import BASE, assert_same, sample

FRAME = pd.DataFrame(sample(n=900))
FRAME["union"] = np.where(FRAME["half"] == 1, "Yes", "No")


@pytest.mark.parametrize(
    "terms",
    [
        "x0 + x0:C(d):C(half)",
        "x0:C(d) + x0:C(half)",
        "x0:C(d):C(half) + x0:C(year):C(half)",
        "x0*C(region) + x0:C(region):C(cell)",
        "cr(x0, df=4) + cc(x1, df=3)",
        "x1 + x1:bs(x0, df=4, include_intercept=True)",
    ],
)
def test_treatments_span_their_terms_with_no_column_to_spare(terms):
    found = ebgmm.ols(FRAME, formula=f"y ~ t0 + {terms}")
    matrix = model_matrix(f"t0 + {terms}", FRAME, ensure_full_rank=False).to_numpy(float)
    assert found.params[0] == pytest.approx(np.linalg.lstsq(matrix, FRAME["y"], 1e-10)[0][1])


@pytest.mark.parametrize("term", ["i(d, ref=2):x0", "i(d, x0, ref=2)"])
def test_the_reference_of_i_has_no_slope(term):
    found = ebgmm.ols(FRAME, formula=f"y ~ {term} + i(d, ref=1):x1")
    expected = pyfixest.feols("y ~ i(d, x0, ref=2) + i(d, x1, ref=1)", FRAME).coef()
    assert found.param_names == ("x0:d[T.0]", "x0:d[T.1]", "x1:d[T.0]", "x1:d[T.2]")
    np.testing.assert_allclose(found.params, expected[1:])


@pytest.mark.parametrize("order", [None, ["c", "a", "b"]])
def test_the_base_level_does_not_depend_on_the_batches(order):
    data = FRAME.assign(arm=np.array(["a", "b", "c"])[FRAME["d"]]).sort_values(
        "arm", ascending=False
    )
    if order:
        data["arm"] = pd.Categorical(data["arm"], order)
        parts = [data[data["arm"] != each] for each in "cb"]
        source = [part.assign(arm=part["arm"].cat.remove_unused_categories()) for part in parts]
    else:
        source = dd.from_pandas(data.reset_index(), 2).astype({"arm": "category"})
    names = [ebgmm.ols(each, formula="y ~ x0*arm").param_names for each in (source, data)]
    assert names[0] == names[1]


def test_a_kind_is_not_taken_from_a_batch_without_values():
    data = FRAME.assign(text=FRAME["union"].astype(object).where(FRAME.index >= 450, None))
    expected = ebgmm.iv(data, **BASE, controls="text")
    for source in ([data[:450].assign(text=np.nan), data[450:]], dd.from_pandas(data, 2)):
        assert_same(ebgmm.iv(source, **BASE, controls="text"), expected)


@pytest.mark.parametrize("terms", ["x0:union + [t0 ~ z:C(cell)]", "[t0 ~ w0:union:C(cell)]"])
def test_yes_and_no_in_a_product_are_levels_in_a_file_too(terms, tmp_path):
    FRAME.to_csv(path := tmp_path / "a.csv")
    assert_same(ebgmm.iv(path, formula=f"y ~ {terms}"), ebgmm.iv(FRAME, formula=f"y ~ {terms}"))


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ [t0 + t1 + t2 ~ z + w0]", "at most 2 moments.* 3 treatments"),
        ("y ~ [w0*w1*w2*w3*w4*w5 ~ z:C(cell)]", "at most 9 moments.* 63 treatments"),
        ("y ~ poly(x0, 20):poly(x1, 20):poly(x2, 20) + [t0 ~ z]", "over 5,000 columns"),
        ("y ~ poly(x0, 100000) + [t0 ~ z]", "over 1,000 columns"),
        ("y ~ [t0 ~ z] | cell*half*region*town*year*firm*d*dose", "over 200 effects"),
    ],
)
def test_a_model_that_is_too_large_is_refused_before_any_sums(formula, cause, monkeypatch):
    monkeypatch.delattr(routes, "_by_best_route")
    with pytest.raises(ebgmm.InputError, match=cause):
        ebgmm.iv(FRAME, formula=formula)


@pytest.mark.parametrize(
    ("column", "value", "advice"),
    [
        ("y", "#DIV/0!", "a spreadsheet's error. Correct it, .* its row.$"),
        ("y", "refused", "its row.$"),
        ("weight", "refused", "its row.$"),
        ("x0", "(31.48)", "plain numbers, .* units.$"),
        ("x0", "refused", "list it under absorb"),
        ("dose", "refused", "list it under cells"),
        ("t0", "refused", "a treatment for each level"),
    ],
)
def test_the_advice_on_a_stray_value_suits_its_role(column, value, advice, tmp_path):
    data = FRAME.astype({column: object})
    data.loc[500, column] = value
    data.to_csv(path := tmp_path / "a.csv")
    for roles in (
        BASE | {"instruments": "dose", "controls": "x0"},
        {"formula": "y ~ x0 + I(x0**2) + [t0 ~ dose:C(cell)]"},
    ):
        with pytest.raises(ebgmm.InputError, match=advice):
            ebgmm.iv(path, **roles, weights="weight")
