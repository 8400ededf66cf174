"""The public entry points, which join the stages: rows, sums, moments, fit."""

from .any_moments import from_summary, gmm, repair
from .comparing import table
from .linear_models import iv, ols, tsls, ujive
from .other_packages import from_linearmodels, from_pyfixest
from .shards import CellStats, cell_stats

__all__ = [
    "CellStats",
    "cell_stats",
    "from_linearmodels",
    "from_pyfixest",
    "from_summary",
    "gmm",
    "iv",
    "ols",
    "repair",
    "table",
    "tsls",
    "ujive",
]
