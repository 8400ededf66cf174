"""Bias-corrected and empirical Bayes estimates for locally misspecified GMM and IV models.

This implements Kline (2026), "Repairing Locally Misspecified GMM: An Empirical Bayes Approach".
Each of these functions returns a `Fit`, which prints a summary:

iv
    Linear IV from a table or files.
gmm
    Nonlinear GMM from a moment function.
repair
    Any fitted GMM model, given as `Moments`.
from_summary
    Two-sample IV from each instrument's estimates.
from_linearmodels, from_pyfixest
    A model fitted by one of those packages.

`cell_stats` reduces rows to statistics that add across shards. `ols`, `tsls` and `ujive` are for
comparison, and `table` sets them beside fits. The modules `permutation`, `simulation` and
`backend` hold permutation moments, Monte Carlo studies and the numerical building blocks.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from . import permutation
from .api import (
    CellStats,
    cell_stats,
    from_linearmodels,
    from_pyfixest,
    from_summary,
    gmm,
    iv,
    ols,
    repair,
    table,
    tsls,
    ujive,
)
from .api.pickles import _restore as _restore
from .api.pickles import register_loaded_classes as _register_loaded_classes
from .covariance.hac.settings import HAC
from .data.spec import InstrumentSet
from .inference.fit import Fit
from .inference.moments import Moments
from .support.errors import ConvergenceError, InferenceWarning, InputError, InputTypeError

_register_loaded_classes()

if TYPE_CHECKING:
    from . import backend, simulation
else:

    def __getattr__(name):
        """Import `backend` and `simulation` on first use, since a fit needs neither."""
        if name not in ("backend", "simulation"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return import_module(f"{__name__}.{name}")


__version__ = "0.6.0"

__all__ = [
    "HAC",
    "CellStats",
    "ConvergenceError",
    "Fit",
    "InferenceWarning",
    "InputError",
    "InputTypeError",
    "InstrumentSet",
    "Moments",
    "backend",
    "cell_stats",
    "from_linearmodels",
    "from_pyfixest",
    "from_summary",
    "gmm",
    "iv",
    "ols",
    "permutation",
    "repair",
    "simulation",
    "table",
    "tsls",
    "ujive",
]
