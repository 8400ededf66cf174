"""The simulation design of Kline (2026), and Monte Carlo studies of it.

`python -m ebgmm_fast.simulation` regenerates the paper's tables.
"""

from ..api import pickles
from .design import Design
from .driver import monte_carlo

pickles.register_loaded_classes()

__all__ = ["Design", "monte_carlo"]
