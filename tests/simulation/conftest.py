"""One Monte Carlo study for every test that reads it."""

import pytest

from ebgmm_fast.simulation import Design, monte_carlo
from support import REGIONS


@pytest.fixture(scope="session")
def baseline():
    return monte_carlo(Design(), 2000, seed=1, comparisons=True, features=REGIONS)
