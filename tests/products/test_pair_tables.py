"""Tables held as lists of entries."""

import pytest

from ebgmm_fast.linalg import blocks
from ebgmm_fast.products import pair_tables
from support import DESIGNS, assert_matches_reference, sample


@pytest.mark.parametrize("roles", DESIGNS.values(), ids=DESIGNS)
def test_sparse_products_equal_the_reference(roles, monkeypatch):
    monkeypatch.setattr(pair_tables, "DENSE_PLACES", 0)
    monkeypatch.setattr(pair_tables, "PLACES_PER_ENTRY", 0)
    monkeypatch.setattr(blocks, "JOINED_PLACES", 0)
    monkeypatch.setattr(blocks, "JOINED_PER_ENTRY", 0)
    assert_matches_reference(sample(), roles)
