"""Every kernel that indexes by a code checks it first."""

import numpy as np
import pytest

from ebgmm_fast.kernels import forms, keys, laplacian, products, sparse, strings, sums
from ebgmm_fast.products.quadratic import Quadratic, Term
from ebgmm_fast.products.tables import level_sums
from ebgmm_fast.products.terms import Coding, LinearFunction, Rows
from ebgmm_fast.support.arrays import read_only

PANEL = np.ones((2, sparse.PANEL))


def one_row(columns):
    return np.array([0, 2]), columns, np.ones(2)


# An array is read-only where a fit passes it so, which saves compiling a second signature.
@pytest.mark.parametrize("bad", [-1, 2])
@pytest.mark.parametrize(
    "call",
    [
        lambda c, v: keys.number_small_keys(c, 0, 2, c.copy()),
        lambda c, v: keys.first_rows(c, 2),
        lambda c, v: sums.summarise_groups(c, np.arange(2), np.arange(2), v, None, read_only(v[0])),
        lambda c, v: sums.merge_records(np.zeros((2, 3)), c, np.ones((2, 3)), 1),
        lambda c, v: keys.look_up(c * 0, c),
        lambda c, v: level_sums([Rows(2, (None,), v[0], None, {})], 1, [Coding(c, [c])], [1]),
        lambda c, v: products.add_at(v[0], c, v[1]),
        lambda c, v: LinearFunction(v[0], {("a",): v[0]}).at(
            Rows(2, (None, v[0]), v[0], None, {("a",): Coding(c, [c], c * 0)})
        ),
        lambda c, v: products.add_pairs(v, read_only(c), read_only(c * 0), None),
        lambda c, v: products.add_pairs(v, read_only(c * 0), read_only(c), None),
        lambda c, v: products.add_table(v, c, c * 0, v.copy()),
        lambda c, v: products.add_table(v, c * 0, c, v.copy()),
        lambda c, v: sparse.row_starts(c, 2),
        lambda c, v: products.take_places(np.zeros(2, int), c, np.zeros(len(c), int)),
        lambda c, v: products.merge_pairs(np.array([2]), c * 0, c.copy(), v.copy(), np.full(2, -1)),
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
        lambda c, v: strings.number_strings(
            read_only(c), read_only(np.zeros(17, np.uint8)), 2, c[:1].copy()
        ),
    ],
)
def test_kernels_check_codes_against_their_bounds(call, bad):
    with pytest.raises(IndexError, match="out of bounds"):
        call(np.array([0, bad], np.int32), np.ones((2, 2)))
