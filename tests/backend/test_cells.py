"""`cell_moments`, from Python and from compiled code."""

import numba
import numpy as np
import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast import backend
from ebgmm_fast.kernels.cell_moments import serial_cell_moments
from ebgmm_fast.support import memory
from support import BASE, sample

pytestmark = pytest.mark.usefixtures("short_chunks")

RNG = np.random.default_rng(0)
CODES = 2 * RNG.integers(1, 8, 3000)
X, W = RNG.normal(size=(3000, 6)), RNG.random(3000) * (CODES != 4)


@numba.njit
def compiled(codes, columns, weights, n_cells):
    return backend.cell_moments(codes, columns, weights, n_cells=n_cells)


def assert_right(found, codes, x, weights, count, rtol=1e-10):
    weights = np.ones(len(x)) if weights is None else weights
    assert found.comoments.shape == (count, x.shape[1], x.shape[1])
    for cell in range(count):
        rows, w = x[codes == cell].astype(np.longdouble), weights[codes == cell]
        mean = w @ rows / w.sum() if w.any() else np.full(x.shape[1], np.nan)
        centred = np.nan_to_num(rows - mean)
        expected = w.sum(), mean, centred.T * w @ centred
        for value, truth in zip(found, expected, strict=True):
            np.testing.assert_allclose(value[cell], np.asarray(truth, float), rtol, 1e-12)


@pytest.mark.parametrize("weights", [None, W], ids=["plain", "weighted"])
@pytest.mark.parametrize("width", [1, 2, 6])
def test_it_equals_a_loop_over_cells_in_any_layout_and_on_any_threads(width, weights):
    x = X[:, :width]
    found = backend.cell_moments(CODES, x, weights, n_cells=20)
    assert_right(found, CODES, x, weights, 20)
    for layout, threads in [(list(x.T), 1), (np.asfortranarray(x), 3)]:
        np.testing.assert_equal(backend.cell_moments(CODES, layout, weights, 20, threads), found)


def test_a_large_mean_costs_no_digits():
    x = X[:, :2] + 1e9
    assert_right(backend.cell_moments(CODES, x), CODES, x, None, 15, rtol=1e-7)


@pytest.mark.parametrize("dtype", ["?", "i1", "u2", ">i4", "u8"])
def test_any_dtype_and_no_input_is_changed(dtype):
    codes, x = CODES.astype(dtype), np.abs(9 * X[:, :2]).astype(dtype)
    codes.flags.writeable = x.flags.writeable = False
    assert_right(backend.cell_moments(codes, x), codes, x, None, int(codes.max()) + 1)


def test_no_rows_and_many_cells():
    assert backend.cell_moments([], np.zeros((0, 2)), n_cells=3).weights.tolist() == [0, 0, 0]
    found = backend.cell_moments(CODES * 50_000, X[:, 0])
    np.testing.assert_array_equal(found.weights, np.bincount(CODES * 50_000))


def test_it_gives_the_statistics_that_a_fit_uses():
    data = sample()
    stats = ebgmm.cell_stats(data, **BASE)
    found = backend.cell_moments(2 * data["cell"] + data["z"], [data["y"], data["t0"]])
    at = (2 * stats.groups["cell"] + stats.groups["z"]).astype(int)
    np.testing.assert_allclose(found.comoments[at], stats.comoments, rtol=1e-12)


def test_compiled_code_can_call_it():
    assert_right(compiled(CODES, X[:, ::2], W, 20), CODES, X[:, ::2], W, 20)


def spoiled(array, value):
    array = array.copy()
    array[CODES.tolist().index(4)] = value  # where the weight is zero
    return array


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"codes": spoiled(CODES, -1)}, "codes holds -1 at row"),
        ({"codes": spoiled(CODES, 20)}, "less than n_cells"),
        ({"codes": spoiled(CODES, 2**32 + 1), "n_cells": 2**33}, "the limit is"),
        ({"codes": CODES[1:].copy()}, r"must have shape \(2999,\)"),
        ({"columns": spoiled(X, np.nan)[:, ::2]}, "column 0 of columns holds nan at row"),
        ({"columns": (X * 1e200)[:, ::2]}, "overflow"),
        ({"columns": X[:, ::2][:, :0]}, "at least one column"),
        ({"weights": W[1:]}, "weights must have shape"),
        ({"weights": spoiled(W, -1)}, "must not be negative"),
        ({"weights": spoiled(W, np.inf)}, "weights holds inf"),
        ({"n_cells": -1}, "n_cells must be at least 0"),
    ],
)
def test_bad_values_are_refused_in_both(changes, message):
    arguments = {"codes": CODES, "columns": X[:, ::2], "weights": W, "n_cells": 20} | changes
    with pytest.raises(ebgmm.InputError, match=message):
        backend.cell_moments(**arguments)
    if arguments["columns"].size:  # an empty array is of another type, and would compile again
        with pytest.raises(ValueError, match="must"):
            compiled(**arguments)


@pytest.mark.parametrize(
    ("codes", "columns", "message"),
    [
        (CODES * 1.0, X, "codes must hold integers"),
        (CODES, X * 1j, "real numbers"),
        (CODES, X.astype(str), "real numbers"),
        (CODES, X.T, "must have shape"),
        (CODES, X[:, :, None], "a vector, a matrix or a list"),
        (CODES, [X[:, 0], [1, [2]]], "is not an array"),
        (CODES, np.ma.masked_less(X, 0), "masked"),
        (CODES[:, None], X, "codes must have shape"),
    ],
)
def test_bad_shapes_and_types_are_refused(codes, columns, message):
    with pytest.raises((ebgmm.InputError, ebgmm.InputTypeError), match=message):
        backend.cell_moments(codes, columns)


@pytest.mark.parametrize("rows", [1, 2000])
def test_rows_without_weight_may_hold_anything(rows):
    x, weights = X[:, ::2].copy(), W.copy()
    x[:rows], weights[:rows] = 1e15, 0
    assert_right(backend.cell_moments(CODES, x, weights, 20), CODES, x, weights, 20)
    x = np.repeat(x, 2, axis=1)[:, ::2]  # the layout that is compiled already
    assert_right(compiled(CODES, x, weights, 20), CODES, x, weights, 20)


def test_more_cells_than_memory_holds(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e6)
    with pytest.raises(ebgmm.InputError, match="Number the cells from 0"):
        backend.cell_moments(CODES, X, n_cells=10**5)
    with pytest.raises(ValueError, match="would not fit in memory"):
        serial_cell_moments(CODES, X[:, ::2], W, 10**5, 1e6)
