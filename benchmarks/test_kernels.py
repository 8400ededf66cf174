"""A pytest-benchmark case for each kernel: `make bench-kernels`. Each also checks its result."""

import importlib
import os
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest
from numba.extending import is_jitted

import ebgmm_fast as ebgmm
from ebgmm_fast import kernels
from ebgmm_fast.arrays import read_only
from ebgmm_fast.kernels import draws, keys, products, shuffle, sums

N, GROUPS = 10**4 if os.environ.get("EBGMM_BENCH_SMALL") else 10**6, 102
RNG = np.random.default_rng(0)
CODES = RNG.integers(GROUPS, size=N, dtype=np.int32)
COUNTS, VALUES, ONES = np.bincount(CODES), RNG.normal(size=(8, N)), np.ones(N)
ORDERS = {"shuffled": CODES, "sorted": np.sort(CODES)}


def test_whole_numbers(benchmark):
    assert benchmark(keys.whole_numbers, CODES.astype(float), np.empty(N, np.int32))


def test_value_range(benchmark):
    assert benchmark(keys.value_range, CODES) == (0, GROUPS - 1)


def test_append_digit(benchmark):
    packed = benchmark(keys.append_digit, CODES // 2, 0, CODES % 2, 0, 2)
    np.testing.assert_array_equal(packed, CODES)


def test_number_small_keys(benchmark):
    assert benchmark(keys.number_small_keys, CODES.copy(), GROUPS) == GROUPS


@pytest.mark.parametrize("distinct", [GROUPS, N // 10])
def test_number_hashed_keys(benchmark, distinct):
    given, groups = RNG.permutation(np.arange(N) % distinct)[:, None], np.empty(N, np.int32)

    def number():
        slots = np.full(1 << (4 * distinct).bit_length(), -1, np.int32)
        known = np.empty((distinct, 1), np.int64)
        return keys.number_hashed_keys(given, None, slots, known, 0, distinct, groups)

    assert benchmark(number) == (N, distinct)


@pytest.mark.parametrize("order", ORDERS)
def test_first_rows(benchmark, order):
    found = benchmark(keys.first_rows, ORDERS[order], GROUPS)
    np.testing.assert_array_equal(found, np.unique(ORDERS[order], return_index=True)[1])


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    ("width", "weights"), [(2, None), (2, ONES), (8, None)], ids=["2", "2w", "8"]
)
def test_summarise_groups(benchmark, order, width, weights):
    groups = ORDERS[order], keys.first_rows(ORDERS[order], GROUPS), np.arange(GROUPS)
    columns, origin = tuple(map(read_only, VALUES[:width])), read_only(np.zeros(width))
    records = benchmark(sums.summarise_groups, *groups, columns, weights, origin)
    np.testing.assert_allclose(records[:, 1], np.bincount(ORDERS[order], VALUES[0]) / COUNTS)


def test_merge_records(benchmark):
    def merge(records):
        sums.merge_records(totals := np.zeros((GROUPS, 6)), CODES, records, 2)
        return totals

    np.testing.assert_array_equal(benchmark(merge, np.ones((N, 6)))[:, 0], COUNTS)


def test_squared_residuals(benchmark):
    line = np.zeros(2), np.array([1.0, -1.0]), np.zeros(GROUPS)
    squares = benchmark(sums.squared_residuals, CODES, tuple(VALUES[:2]), *line)
    np.testing.assert_allclose(squares, (VALUES[0] - VALUES[1]) ** 2)


def test_cross_products(benchmark):
    right = np.zeros(N, np.int32), VALUES.T.copy()
    found = benchmark(products.cross_products, (GROUPS, 8), ONES, CODES, ONES, *right)
    np.testing.assert_allclose(found[:, 0], np.bincount(CODES, VALUES[0]))


def test_subtract_level_means(benchmark):
    benchmark(products.subtract_level_means, values := VALUES.T.copy(), ONES, CODES, GROUPS)
    np.testing.assert_allclose(np.bincount(CODES, values[:, 0]), 0, atol=1e-8)


def test_permuted_forms(benchmark):
    forms = np.column_stack([np.ones(100), np.arange(100.0)])
    found = benchmark(shuffle.permuted_forms, RNG, VALUES[0, :100], forms, N // 100)
    np.testing.assert_allclose(found[:, 0], VALUES[0, :100].sum())


@pytest.mark.parametrize("kernel", ["draw_rows", "draw_records"])
def test_draw_rows_and_draw_records(benchmark, kernel):
    design = ebgmm.simulation.Design(n=N)
    assert benchmark(design._draw, RNG, getattr(draws, kernel))[1].sum() == N


def test_every_kernel_has_a_case():
    cases = " ".join(re.findall(r"def test_(\w+)", Path(__file__).read_text(encoding="utf-8")))
    for module in pkgutil.iter_modules(kernels.__path__):
        members = vars(importlib.import_module(f"{kernels.__name__}.{module.name}"))
        for name, member in members.items():
            # Private kernels and those of `blocks` run only inside the others.
            if is_jitted(member) and name[0] != "_" and not member.__module__.endswith("blocks"):
                assert name in cases
