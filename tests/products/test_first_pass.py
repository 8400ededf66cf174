"""The tables of a first pass by either route, and the passes that follow it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast.linalg.implicit import as_dense
from ebgmm_fast.products.cross_products import cross_products
from ebgmm_fast.products.from_groups import FromGroups
from ebgmm_fast.products.from_rows import FromRows
from first_passes import CROSSED, first_pass
from support import BASE, sample

DATA = sample()


def passes_over(data, **roles):
    calls = []
    ebgmm.iv(lambda: calls.append(1) or [data], **roles)
    return len(calls)


class TestFirstPass:
    @pytest.mark.usefixtures("short_chunks")
    def test_its_tables_are_the_cross_products_of_the_indicators(self, route):
        first = first_pass(CROSSED | {"weights": "weight"})
        assert isinstance(first, route)
        found = cross_products(first.tables, first.terms, [[("year",)], [("cell",)]])
        y, T, Z, _ = reference.design(DATA, **CROSSED)
        shifts = np.repeat(reference.dummies(pd.DataFrame(DATA), ["cell"]), 2, axis=1)
        Z, X = Z - shifts * np.tile(first.origin[1:3], 9), np.c_[DATA["d"], y, T] - first.origin[3:]

        def indicators(name):  # in order of appearance
            return np.eye(len(set(DATA[name])))[pd.factorize(DATA[name])[0]]

        F, E, C = indicators("firm"), indicators("year"), shifts[:, ::2]
        years = found.effect_sets[0]
        for block, left, right in [
            *[(found.zz, Z, Z), (found.zx, Z, X), (found.xx, X, X), (np.diag(found.ff), F, F)],
            *[(found.fz, F, Z), (found.fx, F, X), (years.fe, F, E), (years.ez, E, Z)],
            *[(years.ex, E, X), (years.ee, E, E), (found.between_sets, E, C)],
        ]:
            np.testing.assert_allclose(as_dense(block), left.T * DATA["weight"] @ right, atol=1e-6)

    def test_a_later_pass_is_the_same_sums_under_other_weights(self, route):
        first = first_pass(CROSSED)
        each = first.sum_again(
            first.terms, lambda rows: [replace(rows, weights=rows.weighted(0) * k) for k in (3, 5)]
        )
        for factor, again in zip((3, 5), each, strict=True):
            for sides, table in first.tables.sums.items():
                np.testing.assert_allclose(again.sums[sides], factor * table, atol=1e-8)

    def test_the_route_follows_from_the_data(self):
        many = sample(n=20_000)
        assert isinstance(first_pass(BASE | {"controls": "d"}, many), FromGroups)
        for finer in ({"controls": "x0"}, {"cluster": "row"}, {"absorb": ["family", "firm"]}):
            assert isinstance(first_pass(BASE | finer, many), FromRows)

    @pytest.mark.parametrize(
        ("control", "passes"),
        [
            (DATA["x1"] + 1e6, 2),
            (DATA["x0"] * 2 + 1, 2),  # plainly redundant
            (DATA["x0"] + 1e-3 * DATA["x1"], 3),
            (DATA["x1"] + 1e6 * DATA["cell"], 3),
        ],
    )
    def test_only_lost_digits_cost_another_pass(self, control, passes):
        assert passes_over(DATA | {"more": control}, **BASE, controls=["x0", "more"]) == passes

    def test_a_dummy_that_is_constant_in_a_cell_costs_none(self):
        z = np.where(DATA["cell"] < 2, DATA["cell"], DATA["z"])
        assert passes_over(DATA | {"z": z}, **BASE, controls="x0") == 2
