"""`from_summary`: fits from each instrument's estimates and standard errors."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast.linalg.low_rank import SparsePlusLowRank
from support import assert_same, notes

NAMES = ("reduced_form", "first_stage", "reduced_form_se", "first_stage_se")


def summaries(m=15, p=1, seed=0):
    rng = np.random.default_rng(seed)
    errors, first_stage = rng.uniform(0.05, 0.2, (m, 1 + p)), rng.normal(0.5, 1, (m, p))
    reduced_form = first_stage.sum(axis=1) + rng.normal(0.2, 0.4, m)
    parts = reduced_form, first_stage.squeeze(), errors[:, 0], errors[:, 1:].squeeze()
    return dict(zip(NAMES, parts, strict=True))


def correlation_of(m):
    return 0.6 ** np.abs(np.subtract.outer(np.arange(m), np.arange(m)))


GIVEN, SNPS = summaries(), [f"rs{k}" for k in range(15)]
SERIES = {name: pd.Series(values, SNPS) for name, values in GIVEN.items()}


@pytest.mark.parametrize(
    ("m", "p", "is_correlated"), [(15, 1, False), (15, 2, False), (15, 2, True), (320, 2, False)]
)
@pytest.mark.parametrize("n", [1, 10_000])
def test_it_equals_the_reference_at_any_sample_size(m, p, is_correlated, n):
    given, R = summaries(m, p), correlation_of(m) if is_correlated else np.eye(m)
    fit = ebgmm.from_summary(**given, correlation=R if is_correlated else None, debias=True)
    delta, pi = given["reduced_form"], given["first_stage"].reshape(m, p)
    C = np.zeros((1 + p, 1 + p, m, m))
    for u, errors in enumerate(np.c_[given["reduced_form_se"], given["first_stage_se"]].T):
        C[u, u] = R * np.outer(errors, errors)
    W = np.linalg.inv(C[0, 0])
    theta = np.linalg.solve(pi.T @ W @ pi, pi.T @ W @ delta)
    V = n * np.einsum("u,uuij->ij", np.append(1, theta**2), C)
    expected = reference.repair(theta, delta - pi @ theta, -pi, W, V, n)
    for name, power in {
        "mu": 0.5,
        "sigma2": 1,
        "sigma2_raw": 1,
        "leverage_bc": -1,
        "leverage_eb": -1,
    }.items():
        expected[name] /= n**power
    assert_same(fit, expected, rtol=1e-7)

    debiased = reference.debiased(np.c_[delta, pi], C, C[0, 0], np.ones(m))
    np.testing.assert_allclose(fit.debiased.params, debiased.params, 1e-7)
    np.testing.assert_allclose(fit.debiased.cov, debiased.cov, 1e-7)
    assert fit.debiased.score_test(theta).statistic == pytest.approx(debiased.score(theta))
    assert isinstance(fit.moments._matrices.cov, SparsePlusLowRank) == (m > 300)


def test_gmm_and_visual_iv_are_weighted_least_squares():
    fit, weights = ebgmm.from_summary(**GIVEN), GIVEN["reduced_form_se"] ** -2
    y, x = GIVEN["reduced_form"], GIVEN["first_stage"]
    egger, line = sm.WLS(y, sm.add_constant(x), weights).fit(), fit.visual_iv()
    np.testing.assert_allclose(fit.gmm.params, sm.WLS(y, x, weights).fit().params)
    np.testing.assert_allclose([*line.intercept.params, *line.slope.params], egger.params)
    np.testing.assert_allclose([*line.intercept.std_errors, *line.slope.std_errors], egger.bse)


def test_orienting_undoes_any_choice_of_signs():
    signs, R = np.random.default_rng(1).choice([-1, 1], 15), correlation_of(15)
    flipped = GIVEN | {name: GIVEN[name] * signs for name in NAMES[:2]}
    expected = ebgmm.from_summary(**GIVEN, correlation=R, orient=True, debias=True)
    found = ebgmm.from_summary(
        **flipped, correlation=R * np.outer(signs, signs), orient=True, debias=True
    )
    assert_same(found, expected)
    np.testing.assert_allclose(found.debiased.cov, expected.debiased.cov)
    assert (found.visual_iv().first_stage > 0).all()
    assert (
        ebgmm.from_summary(**flipped).visual_iv().first_stage[:, 0] == flipped["first_stage"]
    ).all()


def test_orienting_several_treatments_says_that_their_order_matters():
    given = summaries(p=2)
    swapped = {name: each[:, ::-1] if each.ndim > 1 else each for name, each in given.items()}
    one, other = (ebgmm.from_summary(**each, orient=True) for each in (given, swapped))
    np.testing.assert_allclose(one.gmm.params, other.gmm.params[::-1])
    assert not np.allclose(one.eb.params, other.eb.params[::-1])
    assert "the order of the treatments" in notes(one)
    assert "order" not in notes(ebgmm.from_summary(**given))
    assert "order" not in notes(ebgmm.from_summary(**GIVEN, orient=True))


def test_orienting_by_first_stages_near_zero_draws_a_warning():
    noisy = GIVEN | {"first_stage_se": np.where(np.arange(15) < 2, 10, 1e-6)}
    with pytest.warns(ebgmm.InferenceWarning, match="the sign of 2 first stages"):
        ebgmm.from_summary(**noisy, orient=True)


def test_nothing_speaks_of_a_sample_size():
    fit = ebgmm.from_summary(**summaries(m=100), dispersion="reml", debias=True)
    assert fit.nobs is None
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["nobs"] is None
    assert not fit.notes
    labels = " ".join(axes.get_ylabel() for axes in fit.plot().axes)
    pyplot.close("all")
    for text in (
        str(fit),
        str(ebgmm.table([fit])),
        str(fit.visual_iv()),
        str(fit.predicted_errors()),
        labels,
    ):
        assert not any(part in text for part in ("√n", "n = ", "m²/n", "Rows"))
    with pytest.raises(ebgmm.InputError, match="LIML needs the sums"):
        fit.liml()


def test_the_first_stage_f_and_its_warning():
    fit = ebgmm.from_summary(**GIVEN | {"first_stage_se": np.abs(GIVEN["first_stage"]) / 2})
    assert fit.first_stage_f == pytest.approx(4)
    assert "debias=True" in notes(fit)
    equal = ebgmm.from_summary(**GIVEN | {"first_stage_se": GIVEN["reduced_form_se"]})
    assert equal.effective_f == pytest.approx(equal.first_stage_f)


def test_labels_and_names_come_from_pandas():
    fit = ebgmm.from_summary(**SERIES | {"first_stage": SERIES["first_stage"].rename("ldl")})
    assert (list(fit.moments.labels), fit.moments.param_names) == (SNPS, ("ldl",))
    assert list(ebgmm.from_summary(**GIVEN, labels=pd.Series(SNPS)).moments.labels) == SNPS
    assert fit.feature_test({"odd": {snp: k % 2 for k, snp in enumerate(SNPS)}}).df == 1


def changed(matrix, *entries):
    matrix = matrix.copy()
    for at, value in entries:
        matrix[at] = value
    return matrix


TWO = summaries(p=2)
BAD = {
    "first_stage has 14": {"first_stage": GIVEN["first_stage"][1:]},
    "reduced_form_se must be a vector": {"reduced_form_se": 0.1},
    "reduced_form must be a vector": {"reduced_form": np.ones((15, 2))},
    "2 columns and first_stage_se has 1": {"first_stage": TWO["first_stage"]},
    "must be positive, but entry 3 is 0": {"first_stage_se": changed(np.ones(15), (3, 0))},
    "must be positive, but entry 0 is -1": {"reduced_form_se": -np.ones(15)},
    "reduced_form holds NaN": {"reduced_form": changed(np.ones(15), (3, np.nan))},
    "first_stage is zero": {"first_stage": np.zeros(15)},
    "m - p ≥ 2": {name: values[:2] for name, values in GIVEN.items()},
    "labels has 3 entries for 15": {"labels": SNPS[:3]},
    "labels repeat 'rs1'": {"labels": ["rs1", *SNPS[1:]]},
    "entry 0 is 'rs0' in reduced_form and 'rs14' in first_stage": SERIES
    | {"first_stage": SERIES["first_stage"][::-1]},
    "entry 0 is 'rs14' in labels": SERIES | {"labels": SNPS[::-1]},
    "rows of correlation lack 'rs14'": SERIES
    | {"correlation": pd.DataFrame(np.eye(15), *2 * [[*SNPS[:-1], "rs99"]])},
    "and correlation has 'a', 'b'": SERIES
    | {"correlation": pd.DataFrame(np.eye(15), *2 * [list("abcdefghijklmno")])},
    "a row and a column for each of the 15": {"correlation": np.eye(14)},
    "be symmetric": {"correlation": changed(np.eye(15), ((0, 1), 0.5))},
    "ones on its diagonal": {"correlation": np.eye(15) * 0.01},
    "between -1 and 1": {"correlation": changed(np.eye(15), ((0, 1), 2), ((1, 0), 2))},
    "positive definite": {"correlation": np.ones((15, 15))},
    "negative eigenvalue": {"correlation": 1.5 * np.eye(15) - 0.5},
    "orient must be one of": {"orient": "yes"},
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_input(cause):
    with pytest.raises(ebgmm.InputError, match=cause):
        ebgmm.from_summary(**GIVEN | BAD[cause])


def test_row_numbers_in_another_order_do_not_match_a_correlation_matrix():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(1, 2, (8, 4)))
    correlation = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(8), range(8))))
    for rows, matrix in ((frame[::-1], correlation), (frame, correlation.iloc[::-1, ::-1])):
        with pytest.raises(ebgmm.InputError, match="The labels differ"):
            ebgmm.from_summary(*(rows[k] for k in range(4)), matrix)


@pytest.mark.parametrize(
    "labels", [set("abcdef"), np.arange(6)[:, None], [*"abcde", None], [*"abcde", pd.NA]]
)
def test_labels_that_name_no_instrument_are_refused(labels):
    columns = np.random.default_rng(0).uniform(1, 2, (4, 6))
    with pytest.raises((ebgmm.InputError, ebgmm.InputTypeError), match="labels"):
        ebgmm.from_summary(*columns, labels=labels)
