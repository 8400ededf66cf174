"""A pytest-benchmark case for each kernel: `make bench-kernels`. Each also checks its result."""

import importlib
import os
import pkgutil
import re
from math import isqrt
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numba.extending import is_jitted
from scipy.sparse import csr_array

import ebgmm_fast as ebgmm
from ebgmm_fast import kernels
from ebgmm_fast.kernels import (
    cell_moments,
    draws,
    forms,
    keys,
    laplacian,
    products,
    quotes,
    shuffle,
    sparse,
    strings,
    sums,
)
from ebgmm_fast.linalg.blocks import compressed, cross, product_at, round_trip
from ebgmm_fast.linalg.sparse_factor import Elimination, SparseFactor
from ebgmm_fast.products.pair_tables import Entries, summed
from ebgmm_fast.products.quadratic import Quadratic, Term
from ebgmm_fast.products.tables import level_sums
from ebgmm_fast.products.terms import Coding, LinearFunction, Rows
from ebgmm_fast.support.arrays import read_only

from .backend_cases import CASES

N, GROUPS = 10**4 if os.environ.get("EBGMM_BENCH_SMALL") else 10**6, 102
RNG = np.random.default_rng(0)
CODES = RNG.integers(GROUPS, size=N, dtype=np.int32)
COUNTS, VALUES, ONES = np.bincount(CODES), RNG.normal(size=(8, N)), np.ones(N)
ORDERS = {"shuffled": CODES, "sorted": np.sort(CODES)}
WORKERS, FIRMS = np.arange(N, dtype=np.int32) // 10, RNG.integers(N // 100, size=N, dtype=np.int32)
LINKS = csr_array((ONES, (WORKERS, FIRMS)))
PANEL = RNG.normal(size=(N // 100, sparse.PANEL))


def test_whole_numbers(benchmark):
    assert benchmark(keys.whole_numbers, CODES.astype(float), np.empty(N, np.int32))


def test_value_range(benchmark):
    assert benchmark(keys.value_range, CODES) == (0, GROUPS - 1)


def test_append_digit(benchmark):
    packed = benchmark(keys.append_digit, CODES // 2, 0, CODES % 2, 0, 2)
    np.testing.assert_array_equal(packed, CODES)


def test_look_up(benchmark):
    doubled = 2 * np.arange(GROUPS, dtype=np.int32)
    np.testing.assert_array_equal(benchmark(keys.look_up, doubled, CODES), 2 * CODES)


@pytest.mark.parametrize("length", [12, 40])
def test_number_strings(benchmark, length):
    octets = np.zeros(N * length + strings.SLACK, np.uint8)
    octets[length - 1 :: length][:N] = CODES
    offsets, codes = np.arange(N + 1) * length, np.empty_like(CODES)
    assert len(benchmark(strings.number_strings, offsets, octets, 512, codes)) == GROUPS


def test_number_small_keys(benchmark):
    assert len(benchmark(keys.number_small_keys, CODES, 0, GROUPS, np.empty_like(CODES))) == GROUPS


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
    ("width", "weights"), [(2, None), (2, ONES), (4, None)], ids=["2", "2w", "4"]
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


def test_comoment_roots(benchmark):
    records = np.tile([2.0, 0, 0, 8, 4, 4], (N // 10, 1))
    root = benchmark(sums.comoment_roots, records, 2)[-1]
    np.testing.assert_allclose(root @ root.T, [[4, 2], [2, 2]])


def rows_of(codes, width):
    coding = Coding(codes, [np.arange(GROUPS)], np.arange(GROUPS))
    return Rows(N, (None, *VALUES[: width - 1]), np.zeros(width), None, {("a",): coding})


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("width", [4, 9])
def test_add_level_sums_with_add_gram_and_read_column_and_read_codes(benchmark, order, width):
    rows = rows_of(ORDERS[order], width)
    (gram,), (table,) = benchmark(level_sums, [rows], width, [rows.codings["a",]], [1])
    np.testing.assert_allclose(table[0, :, 1], np.bincount(ORDERS[order], VALUES[0]))
    np.testing.assert_allclose(gram[2, 1], VALUES[0] @ VALUES[1])


def test_line_values(benchmark):
    line = LinearFunction(np.array([0.0, 1.0, -1.0]), {("a",): np.arange(GROUPS) / 2})
    found = benchmark(line.at, rows_of(CODES, 3))
    np.testing.assert_allclose(found, VALUES[0] - VALUES[1] + CODES / 2, atol=1e-12)


@pytest.mark.parametrize("width", [4, 9])
def test_level_forms(benchmark, width):
    levels, values = Term(("a",), GROUPS, range(1)), Term((), 1, range(1, width))
    blocks = [(levels, values, np.ones((GROUPS, width - 1))), (values, values, np.eye(width - 1))]
    found = benchmark(Quadratic(blocks, width).at, rows_of(CODES, width))
    np.testing.assert_allclose(found, (VALUES + VALUES**2)[: width - 1].sum(axis=0), atol=1e-12)


@pytest.mark.parametrize("is_listed", [False, True])
def test_add_from_pairs_and_add_from_listed_pairs(benchmark, is_listed):
    table, columns = RNG.random((GROUPS, 30)), FIRMS % 30
    add = forms.add_from_listed_pairs if is_listed else forms.add_from_pairs
    held = compressed(table) if is_listed else table

    def look_up():
        add(out := np.zeros(N), CODES, columns, held, None)
        return out

    np.testing.assert_array_equal(benchmark(look_up), table[CODES, columns])


def test_add_sampled_product(benchmark):
    narrow = LINKS[:, :500]
    square = RNG.random((narrow.shape[1],) * 2)
    found = benchmark(product_at, narrow, [(narrow, square)])[:100].toarray()
    np.testing.assert_allclose(found, (narrow[:100] @ square) * (narrow[:100].toarray() != 0))


@pytest.mark.parametrize("width", [30, 20_000])
def test_add_pairs(benchmark, width):
    def add(columns):
        products.add_pairs(table := np.zeros((GROUPS, width)), CODES, columns, None)
        return table

    np.testing.assert_array_equal(benchmark(add, FIRMS % width).sum(axis=1), COUNTS)


def test_take_places_and_merge_pairs(benchmark):
    entries = Entries((N // 10, 10**6), WORKERS, FIRMS, [ONES])
    assert benchmark(summed, entries).layers[0].sum() == N


def test_add_at(benchmark):
    def add():
        products.add_at(totals := np.zeros(N // 100), FIRMS, None)
        return totals

    np.testing.assert_array_equal(benchmark(add), np.bincount(FIRMS, minlength=N // 100))


def test_combine_columns(benchmark):
    factors = np.arange(sparse.PANEL, dtype=float)

    def combine():
        sparse.combine_columns(out := PANEL.copy(), factors, PANEL, 2 * factors)
        return out

    np.testing.assert_allclose(benchmark(combine), 3 * factors * PANEL)


def test_add_table(benchmark):
    table, places = VALUES[0].reshape(100, -1), np.arange(N // 100, dtype=np.int32)[::-1].copy()

    def add():
        products.add_table(totals := np.zeros_like(table), places[-100:], places, table)
        return totals

    np.testing.assert_array_equal(benchmark(add), table[::-1, ::-1])


def test_row_starts(benchmark):
    np.testing.assert_array_equal(
        benchmark(sparse.row_starts, WORKERS, N // 10), np.arange(0, N + 1, 10)
    )


def test_add_product(benchmark):
    def multiply():
        sparse.add_product(out := np.zeros((N // 10, sparse.PANEL)), compressed(LINKS), 0, PANEL)
        return out

    np.testing.assert_allclose(benchmark(multiply), LINKS @ PANEL, atol=1e-9)


def test_add_round_trip(benchmark):
    found = benchmark(round_trip, LINKS, LINKS, PANEL)
    np.testing.assert_allclose(found, LINKS.T @ (LINKS @ PANEL), atol=1e-9)


def test_add_cross(benchmark):
    narrow = LINKS[:, :51]
    np.testing.assert_allclose(benchmark(cross, LINKS, narrow), (LINKS.T @ narrow).toarray())


def test_count_components(benchmark):
    assert benchmark(sparse.count_components, compressed(LINKS), 0, N // 100) == 1


def test_approximate_cholesky_and_solve_factored(benchmark):
    def precondition(x):
        factor, pivots = laplacian.approximate_cholesky(compressed(LINKS), N // 100)
        laplacian.solve_factored(factor, np.append(1 / pivots[:-1], 0.0), x := x.copy())
        return x

    x = PANEL - PANEL[-1]
    targets = LINKS.sum(axis=0)[:, None] * x - LINKS.T @ (LINKS @ x) / 10
    errors = benchmark(precondition, targets) - x
    assert errors.std(axis=0).max() < 0.5


def test_permuted_forms(benchmark):
    linear = np.column_stack([np.ones(100), np.arange(100.0)])
    found = benchmark(shuffle.permuted_forms, RNG, VALUES[0, :100], linear, N // 100)
    np.testing.assert_allclose(found[:, 0], VALUES[0, :100].sum())


@pytest.mark.parametrize("kernel", ["draw_rows", "draw_records"])
def test_draw_rows_and_draw_records(benchmark, kernel):
    design = ebgmm.simulation.Design(n=N)
    assert benchmark(design._draw, RNG, getattr(draws, kernel))[1].sum() == N


def test_settle_quotes(benchmark):
    octets = np.frombuffer(bytearray(b'0.25,"a, b",17\n' * N), np.uint8)
    end, faults, _ = benchmark(quotes.settle_quotes, octets, ord(","), 3, 1000, True, False)
    assert (end, faults) == (len(octets), 0)


def test_squeeze_spaces(benchmark):
    octets = np.frombuffer(b"  0.25   17\n" * N, np.uint8)
    assert benchmark(lambda: quotes.squeeze_spaces(octets.copy())) == len(b"0.25 17\n") * N


def test_serial_cell_moments_with_first_weighted_rows_and_unpack_records(benchmark):
    found = benchmark(cell_moments.serial_cell_moments, CODES, VALUES[:2].T, None, None, np.inf)
    np.testing.assert_array_equal(found.weights, COUNTS)


@pytest.fixture(scope="module")
def grid():
    line = scipy.sparse.diags_array(
        [-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(isqrt(N // 50),) * 2
    )
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))


def test_minimum_degree_elimination_tree_and_factor_rows(benchmark, grid):
    assert sorted(benchmark(Elimination.of, grid).order) == list(range(grid.shape[0]))


def test_find_entries_factorise_and_solve(benchmark, grid):
    analysis, x = Elimination.of(grid), np.ones((grid.shape[0], 8))
    found = benchmark(lambda: SparseFactor(analysis, analysis.values_of(grid)).solve(grid @ x))
    np.testing.assert_allclose(found, x)


def test_invert_selected(benchmark, grid):
    analysis = Elimination.of(grid)
    values = analysis.values_of(grid)
    inverse = benchmark(SparseFactor(analysis, values.copy()).selected_inverse)
    assert analysis.trace_of_product(inverse[0, 0], values) == pytest.approx(grid.shape[0])


@pytest.mark.parametrize("contender", ["backend", "equivalent"])
@pytest.mark.parametrize("name", CASES)
def test_the_backend_beside_numpy_and_scipy(benchmark, name, contender):
    case = CASES[name](N)
    benchmark.group = name
    np.testing.assert_allclose(benchmark(getattr(case, contender)), case.equivalent(), rtol=1e-6)


def test_every_kernel_has_a_case():
    cases = " ".join(re.findall(r"def test_(\w+)", Path(__file__).read_text(encoding="utf-8")))
    for module in pkgutil.iter_modules(kernels.__path__):
        members = vars(importlib.import_module(f"{kernels.__name__}.{module.name}"))
        for name, member in members.items():
            # Private kernels and those of `long_sums` run only inside the others.
            if is_jitted(member) and name[0] != "_" and not member.__module__.endswith("long_sums"):
                assert name in cases
