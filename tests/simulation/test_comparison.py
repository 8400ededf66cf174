"""Our figures beside the paper's."""

from ebgmm_fast.simulation.comparison import Entry
from ebgmm_fast.simulation.summaries import Measured


def test_an_entry_differs_beyond_the_error_of_both_simulations():
    assert str(Entry(Measured(0.250, 0.002), "0.262", 4)) == "0.250 (0.002) / 0.262"
    assert str(Entry(Measured(0.250, 0.002), "0.265", 4)) == "0.250 (0.002) ≠ 0.265"
    assert [Entry(ours, "0.0915").differs for ours in (0.09142, 0.09138)] == [False, True]
