"""Taking the effects out of the cross-products."""

import numpy as np
import pytest

import reference
from ebgmm_fast.linalg.implicit import as_dense
from ebgmm_fast.products.cross_products import cross_products
from ebgmm_fast.regression import block_layout
from ebgmm_fast.regression.absorber import Absorber
from first_passes import CROSSED, first_pass
from support import sample

DATA = sample()


@pytest.mark.parametrize(("dense", "small"), [(2000, 0), (0, 0), (0, 5)])
def test_the_absorber_leaves_what_least_squares_does(dense, small, monkeypatch):
    monkeypatch.setattr(block_layout, "MOST_DENSE_LEVELS", dense)
    monkeypatch.setattr(block_layout, "MOST_SMALL_LEVELS", small)
    first = first_pass(CROSSED)
    structure = block_layout.BlockLayout.of(first)
    products = cross_products(first.tables, structure.terms, structure.effect_sets)
    absorber = Absorber(products, structure, 1)
    y, T, Z, effects = reference.design(DATA, **CROSSED | {"controls": None})
    both = np.c_[Z, DATA["d"], y, T]
    both -= effects @ np.linalg.lstsq(effects, both, rcond=1e-10)[0]
    found, expected = absorber.absorbed, both.T @ both
    unweighted = as_dense(found.zz) - found.root @ found.root.T
    for zz, zx, xx in [(unweighted, found.zx, found.xx), absorber.reweighted(products, False)]:
        np.testing.assert_allclose(np.block([[zz, zx], [zx.T, xx]]), expected, 1e-9, 1e-7)
    assert found.rank == np.linalg.matrix_rank(effects)
