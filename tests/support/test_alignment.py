"""A labelled matrix is aligned by its labels, whichever library holds it."""

import narwhals
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ebgmm_fast as ebgmm
from support import assert_same, random_moments, repair

NAMES, THETAS = [f"m{k}" for k in range(12)], ["a", "b"]
ORDER = list(np.random.default_rng(0).permutation(NAMES))
PARTS = random_moments()
LIBRARIES = {
    "pandas": lambda frame: frame,
    "pandas, rows in another order": lambda frame: frame[::-1],
    "pandas, no index": lambda frame: frame.reset_index(drop=True),
    "pandas, a column of names": lambda frame: frame[::-1].reset_index(),
    "polars": pl.from_pandas,
    "polars, a column of names": lambda frame: pl.from_pandas(frame[::-1].reset_index()),
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "arrow, a stored index": lambda frame: pa.table(frame[::-1]),
    "narwhals": lambda frame: narwhals.from_native(pl.from_pandas(frame)),
}
each_library = pytest.mark.parametrize("held", LIBRARIES.values(), ids=LIBRARIES)


def shuffled(matrix):
    return pd.DataFrame(matrix, NAMES, NAMES).loc[ORDER, ORDER]


@each_library
def test_the_matrices_of_moments(held):
    given = PARTS | {name: held(shuffled(PARTS[name])) for name in ("weight", "cov")}
    assert_same(repair(given | {"labels": pa.array(NAMES)}), repair(PARTS))
    assert_same(repair(given | {"values": pd.Series(PARTS["values"], NAMES)}), repair(PARTS))


def test_the_jacobian_the_vectors_and_the_basis():
    given = PARTS | {
        "params": pd.Series(PARTS["params"], THETAS)[::-1],
        "values": pd.Series(PARTS["values"], NAMES)[::-1],
        "jacobian": pd.DataFrame(PARTS["jacobian"], NAMES, THETAS).loc[ORDER, ::-1],
    }
    assert_same(repair(given | {"labels": NAMES, "param_names": THETAS}), repair(PARTS))
    basis, labels = np.eye(13)[1:], ["none", *NAMES]
    turned = pl.DataFrame(basis, labels).select(labels[::-1])
    np.testing.assert_array_equal(ebgmm.Moments(**PARTS, basis=turned, labels=labels).basis, basis)


def test_the_weight_of_gmm():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(rng.normal(size=12), 1, (300, 12)), columns=NAMES)
    found, expected = (
        ebgmm.gmm(lambda mean: rows - mean[0], [0], weight=weight, steps=1)
        for weight in (pl.from_pandas(shuffled(PARTS["weight"])), PARTS["weight"])
    )
    assert_same(found, expected)


def test_headings_that_name_no_moment_leave_the_order_alone():
    for headings in (None, [f"V{k}" for k in range(12)]):
        given = PARTS | {"cov": pl.DataFrame(PARTS["cov"], headings), "labels": NAMES}
        assert_same(repair(given), repair(PARTS))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"weight": pd.DataFrame(PARTS["weight"], NAMES, NAMES)}, "different orders. Give labels"),
        ({"labels": [*NAMES[1:], "other"]}, "the rows of cov lack 'other'"),
        ({"labels": NAMES[1:]}, "the rows of cov also have 'm0'"),
        ({"labels": ["m1", *NAMES[1:]]}, "The labels repeat"),
        (
            {"values": pd.Series(PARTS["values"])[::-1], "cov": pd.DataFrame(PARTS["cov"])},
            "entry 0 is 11 in values and 0 in cov",
        ),
    ],
)
def test_labels_that_cannot_be_aligned(changes, cause):
    with pytest.raises(ebgmm.InputError, match=cause):
        ebgmm.Moments(**PARTS | {"cov": shuffled(PARTS["cov"])} | changes)


@each_library
@pytest.mark.parametrize("m", [12, 9], ids=["the same variants", "more variants"])
def test_the_correlation_of_summary_statistics(held, m):
    columns = np.random.default_rng(0).uniform(1, 2, (4, m)) * [[9], [9], [1], [1]]
    matrix = 0.6 ** np.abs(np.subtract.outer(range(12), range(12)))
    found = ebgmm.from_summary(*columns, held(shuffled(matrix)), labels=pl.Series(NAMES[:m]))
    assert_same(found, ebgmm.from_summary(*columns, matrix[:m, :m]))


@pytest.mark.parametrize("held", [pd.DataFrame, pl.from_pandas, pa.table])
def test_the_errors_of_several_first_stages(held):
    rng = np.random.default_rng(0)
    first, errors = (pd.DataFrame(rng.uniform(1, k, (12, 2)), columns=THETAS) for k in (30, 2))
    outcome = rng.normal(0, 9, 12), np.ones(12)
    found = ebgmm.from_summary(outcome[0], held(first), outcome[1], held(errors[THETAS[::-1]]))
    assert_same(found, ebgmm.from_summary(outcome[0], first.values, outcome[1], errors.values))
    assert found.moments.param_names == tuple(THETAS)


@pytest.mark.parametrize("held", [pa.array, lambda x: pa.chunked_array([x]), pl.Series, np.array])
def test_labels_become_python_values(held):
    columns = np.random.default_rng(0).uniform(1, 2, (4, 12))
    fit = ebgmm.from_summary(*columns, labels=held(NAMES))
    assert fit.moments.labels == ebgmm.Moments(**PARTS, labels=held(NAMES)).labels == tuple(NAMES)
    plain, values = repair(PARTS), np.arange(12.0) ** 2
    expected = plain.feature_test(values).statistic
    assert plain.feature_test(held(values)).statistic == pytest.approx(expected)
