"""`cross_products` against least squares on dummies."""

import numpy as np
import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast import backend
from ebgmm_fast.regression import block_layout
from support import sample

pytestmark = pytest.mark.usefixtures("short_chunks")

DATA = sample()
X = np.column_stack([DATA["y"], DATA["t0"] + 1e6, DATA["z"], DATA["x0"] + 1e4 * DATA["cell"]])
EFFECTS = [[], ["cell"], ["year", "firm", "cell"], ["region", "town", "cell"], ["family", "firm"]]


@pytest.mark.parametrize("is_iterated", [False, True])
@pytest.mark.parametrize("weights", [None, DATA["weight"]], ids=["plain", "weighted"])
@pytest.mark.parametrize("names", EFFECTS, ids=str)
def test_it_equals_least_squares_on_dummies(names, weights, is_iterated, monkeypatch):
    if is_iterated:
        monkeypatch.setattr(block_layout, "MOST_DENSE_LEVELS", 0)
    effects = [DATA[name] * 10**12 for name in names]
    dummies = np.column_stack([np.ones(3000), *(e[:, None] == np.unique(e) for e in effects)])
    root = np.ones((3000, 1)) if weights is None else np.sqrt(weights)[:, None]
    fitted, _, rank, _ = np.linalg.lstsq(dummies * root, (X - X[0]) * root)
    expected = X - X[0] - dummies @ fitted
    found = backend.cross_products(X, effects, weights, residuals=True)
    lengths = np.linalg.norm(expected * root, axis=0)
    scaled = expected * root / lengths
    np.testing.assert_allclose(
        found.products / np.outer(lengths, lengths), scaled.T @ scaled, 0, 1e-8
    )
    np.testing.assert_allclose(found.residuals, expected, 0, 1e-5)
    assert found.rank == rank
    again = backend.cross_products(list(X.T), effects, weights, threads=1)
    np.testing.assert_array_equal(again.products, found.products)
    assert again.residuals is None


def test_columns_that_are_absorbed_or_collinear_are_no_error():
    columns = [np.sin(DATA["cell"]), np.ones(3000), DATA["y"], 2 * DATA["y"], np.zeros(3000)]
    products = backend.cross_products(columns, DATA["cell"]).products
    np.testing.assert_allclose(products / products[2, 2], np.outer(*[[0, 0, 1, 2, 0]] * 2))
    assert backend.cross_products(DATA["y"], DATA["row"])[:2] == ([[0.0]], 3000)


def test_rows_without_weight_count_for_nothing():
    kept = DATA["cell"] > 2
    found = backend.cross_products(X, DATA["cell"], kept)
    expected = backend.cross_products(X[kept], DATA["cell"][kept])
    np.testing.assert_allclose(found.products, expected.products)
    assert found.rank == 6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"columns": np.where(X < -1, np.nan, X)}, "of columns holds nan at row"),
        ({"columns": np.where(X > 9, np.inf, X)}, "infinite"),
        ({"columns": []}, "at least one column"),
        ({"columns": X[:0], "absorb": ()}, "no rows"),
        ({"absorb": DATA["cell"] - 1}, "holds -1 at row"),
        ({"absorb": DATA["x0"]}, "must hold integers"),
        ({"absorb": DATA["cell"][1:]}, "must have shape"),
        ({"weights": -DATA["weight"]}, "must not be negative"),
        ({"weights": np.where(DATA["z"], 1, np.nan)}, "weights holds nan"),
        ({"weights": DATA["z"], "residuals": True}, "has no residual"),
        ({"threads": 0}, "threads must be at least 1"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises((ebgmm.InputError, ebgmm.InputTypeError), match=message):
        backend.cross_products(**{"columns": X, "absorb": DATA["cell"]} | changes)
