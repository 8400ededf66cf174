"""The one-pass statistics, and the kernels and matrices beneath them."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import ebgmm_fast as ebgmm
from ebgmm_fast.data.numbering import number_groups
from ebgmm_fast.kernels import forms, keys, laplacian, products, sparse, sums, text
from ebgmm_fast.linalg.low_rank import as_dense
from ebgmm_fast.linalg.woodbury import BlocksMinusLowRank
from ebgmm_fast.products.pair_tables import Entries, summed
from ebgmm_fast.products.quadratic import Quadratic, Term
from ebgmm_fast.products.tables import level_sums
from ebgmm_fast.products.terms import Coding, Line, Rows
from support import BASE, rows_of, sample


@pytest.mark.usefixtures("short_chunks")
def test_statistics_equal_those_of_each_group_alone():
    data = sample()
    data["y"] += 1e7 * data["cell"]
    roles = BASE | {"treatment": ["t0", "t1"], "controls": "dose"}
    stats = ebgmm.cell_stats(data, **roles)
    values = np.column_stack([data["y"], data["t0"], data["t1"]])
    assert stats.counts.sum() == stats.nobs == 3000
    for g, count in enumerate(stats.counts):
        rows = values[np.all([data[k] == v[g] for k, v in stats.groups.items()], axis=0)]
        assert count == len(rows)
        np.testing.assert_allclose(stats.means[g], rows.mean(axis=0), rtol=1e-12, atol=1e-7)
        np.testing.assert_allclose(stats.comoments[g], count * np.cov(rows.T, ddof=0), atol=1e-5)
    assert stats.fit().to_dict() == ebgmm.iv(data, **roles).to_dict()


def test_recurring_values_do_not_pile_up_rounding_error():
    n = 400_000
    ones, column = np.ones(n), np.tile([0.0, 0.1], n // 2)
    stats = ebgmm.cell_stats({"y": column, "t0": column, "z": ones, "cell": ones}, **BASE)
    assert stats.comoments[0, 0, 0] == pytest.approx(n * 0.05**2, rel=5e-14)
    codes = np.zeros(n, np.int32)
    rows = Rows(n, (column,), np.zeros(1), None, {})
    gram, (by_level,) = level_sums([rows], 1, [Coding(codes, [codes[:1]])], [1])
    by_pair = summed(Entries((1, 1), codes, codes, [column**2]))
    for square in (gram, by_level, by_pair):
        assert square.item() == pytest.approx(n / 2 * 0.1**2, rel=5e-14)


def test_a_continuous_design_says_that_it_needs_two_passes():
    with pytest.raises(ebgmm.InputError, match=r"cannot be reduced in one pass.*'x0'"):
        ebgmm.cell_stats(sample(), **BASE, controls=["d", "x0"])


def test_sorting_does_not_make_a_column_discrete():
    data = sample(n=60_000) | {"income": np.arange(60_000) // 20}
    with pytest.raises(ebgmm.InputError, match="over 1,024 distinct values in 'income'"):
        ebgmm.cell_stats(data, **BASE, controls="income")


@pytest.mark.parametrize("controls", [None, "x"])
def test_no_column_is_copied_whole(controls, monkeypatch):
    n, rng = 2_000_000, np.random.default_rng(0)
    monkeypatch.setattr("ebgmm_fast.data.batch.CHUNK_VALUES", 1 << 15)
    frame = pd.DataFrame({name: rng.random(n, np.float32) for name in ("y", "t0", "x")})
    frame["z"] = frame["t0"] > 0.5
    frame["cell"] = pd.Categorical.from_codes(rng.integers(5, size=n), list("abcde"))
    ebgmm.iv(frame, **BASE, controls=controls)  # compiles
    tracemalloc.start()
    ebgmm.iv(frame, **BASE, controls=controls, threads=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n  # under a byte a row


@pytest.mark.parametrize(
    "ranges", [[3], [200, 5], [1000, 1000], [2**40], [10**5] * 5, [2**62, 2, 2**62]]
)
@pytest.mark.parametrize("offset", [0, -(2**31) - 2, 2**61])
def test_groups_are_numbered_in_order_of_appearance(ranges, offset):
    rng = np.random.default_rng(0)
    picks = rng.integers(6000, size=20_000)
    columns = [(offset + rng.integers(size, size=6000))[picks] for size in ranges]
    seen = {}
    expected = [seen.setdefault(row, len(seen)) for row in zip(*columns, strict=True)]
    groups, first_rows = number_groups(columns, len(picks))
    np.testing.assert_array_equal(groups, expected)
    np.testing.assert_array_equal(first_rows, np.unique(expected, return_index=True)[1])


PANEL = np.ones((2, sparse.PANEL))


def one_row(columns):
    return np.array([0, 2]), columns, np.ones(2)


@pytest.mark.parametrize("bad", [-1, 2])
@pytest.mark.parametrize(
    "call",
    [
        lambda c, v: keys.number_small_keys(c, 0, 2, c.copy()),
        lambda c, v: keys.first_rows(c, 2),
        lambda c, v: sums.summarise_groups(c, np.arange(2), np.arange(2), v, None, v[0]),
        lambda c, v: sums.merge_records(np.zeros((2, 3)), c, np.ones((2, 3)), 1),
        lambda c, v: keys.look_up(c * 0, c),
        lambda c, v: level_sums([Rows(2, (None,), v[0], None, {})], 1, [Coding(c, [c])], [1]),
        lambda c, v: products.add_at(v[0], c, v[1]),
        lambda c, v: Line(v[0], {("a",): v[0]}).at(
            Rows(2, (None, v[0]), v[0], None, {("a",): Coding(c, [c], c * 0)})
        ),
        lambda c, v: products.add_pairs(v, c, c * 0, None),
        lambda c, v: products.add_pairs(v, c * 0, c, None),
        lambda c, v: products.add_table(v, c, c * 0, v.copy()),
        lambda c, v: products.add_table(v, c * 0, c, v.copy()),
        lambda c, v: sparse.row_starts(c, 2),
        lambda c, v: products.number_pairs(c, c * 0, (2, 2), c.copy(), np.array([c, c])),
        lambda c, v: products.number_pairs(c * 0, c, (2, 2), c.copy(), np.array([c, c])),
        lambda c, v: sparse.add_product(np.ones((1, 8)), one_row(c), 0, np.ones((2, 8))),
        lambda c, v: sparse.add_round_trip(PANEL.copy(), one_row(c), one_row(c * 0), PANEL, 1.0),
        lambda c, v: sparse.add_round_trip(PANEL.copy(), one_row(c * 0), one_row(c), PANEL, 1.0),
        lambda c, v: sparse.add_cross(PANEL.copy(), one_row(c), one_row(c * 0), None),
        lambda c, v: sparse.add_cross(PANEL.copy(), one_row(c * 0), one_row(8 * c), None),
        lambda c, v: sparse.add_sampled_product(one_row(c), one_row(c * 0), v),
        lambda c, v: sparse.add_sampled_product(one_row(c * 0), one_row(c), v),
        lambda c, v: forms.add_from_pairs(v[0], c, c * 0, v, None),
        lambda c, v: forms.add_from_pairs(v[0], c * 0, c, v, None),
        lambda c, v: forms.add_from_listed_pairs(v[0], c, c * 0, one_row(c * 0), None),
        lambda c, v: Quadratic([(Term(("a",), 2, range(1)),) * 2 + (v,)], 1).at(
            Rows(2, (None,), v[0], None, {("a",): Coding(c * 0, [c], c[::-1] + c)})
        ),
        lambda c, v: laplacian.approximate_cholesky(one_row(c), 2),
        lambda c, v: laplacian.solve_factored((np.array([0, 2, 2]), c, v[0]), v[0], PANEL.copy()),
        lambda c, v: text.number_strings(c, np.zeros(17, np.uint8), 2, c[:1].copy()),
    ],
)
def test_kernels_check_codes_against_their_bounds(call, bad):
    with pytest.raises(IndexError, match="out of bounds"):
        call(np.array([0, bad], np.int32), np.ones((2, 2)))


@pytest.mark.parametrize("order", ["shuffled", "sorted"])
@pytest.mark.parametrize("weights", [None, "count"])
@pytest.mark.parametrize("rare", [None, 2**40])
def test_no_numbering_of_the_cells_changes_a_bit(order, weights, rare):
    """The codes of text labels depend on thread timing, so this is what makes fits repeatable."""
    data = sample(n=20_000, cells=20)
    data = rows_of(data, np.lexsort([data["z"], data["cell"]])) if order == "sorted" else data
    if rare:
        data["cell"][10_001:10_040] = rare
    roles = BASE | {"weights": weights, "weight_type": "frequency" if weights else "sampling"}
    stats = ebgmm.cell_stats(data, **roles)
    rows = np.repeat(np.arange(20_000), data["count"] if weights else 1)
    expected = pd.DataFrame(rows_of(data, rows)).groupby(["cell", "z"], sort=False)[["y", "t0"]]
    np.testing.assert_allclose(stats.means, expected.mean(), rtol=1e-11)
    squares = (
        expected.cov().fillna(0).to_numpy().reshape(-1, 2, 2) * (stats.counts - 1)[:, None, None]
    )
    np.testing.assert_allclose(stats.comoments, squares, rtol=1e-9, atol=1e-9)
    for cell in (data["cell"] * -7, data["cell"] + 0.5, data["cell"].astype(str)):
        other = ebgmm.cell_stats(data | {"cell": cell}, **roles)
        np.testing.assert_array_equal(other.comoments, stats.comoments)


def test_sherman_morrison_for_a_constant():
    q = np.array([0.1, 0.2, 0.15, 0.3])
    inverse = BlocksMinusLowRank(q[:, None, None], q[:, None], 1e-11, np.zeros((4, 0))).solve(
        np.eye(4)
    )
    np.testing.assert_allclose(inverse, np.diag(1 / q) + 1 / (1 - q.sum()))


@pytest.mark.parametrize("k", [0, 3, 20])
def test_woodbury_for_blocks_and_controls(k):
    rng = np.random.default_rng(k)
    roots, factor = rng.normal(size=(4, 2, 200)), rng.normal(size=(8, k))
    blocks = roots @ roots.mT
    dense = linalg.block_diag(*blocks) - factor @ factor.T
    matrix = BlocksMinusLowRank(blocks, factor, 1e-11, np.zeros((8, 0)))
    for is_low_rank in (False, True):
        np.testing.assert_allclose(as_dense(matrix.matrix(is_low_rank)), dense)
        np.testing.assert_allclose(matrix.inverse(is_low_rank) @ dense, np.eye(8), atol=1e-12)
    np.testing.assert_allclose(matrix.solve(dense), np.eye(8), atol=1e-12)
