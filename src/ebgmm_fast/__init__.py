"""Bias-corrected and empirical Bayes estimates for locally misspecified GMM and IV models."""

from . import permutation, simulation
from .api import cell_stats, gmm, iv, ols, repair
from .errors import ConvergenceError, InferenceWarning, InputError, InputTypeError
from .inference.fit import Fit
from .inference.moments import Moments
from .statistics import CellStats

__version__ = "0.3.0"

__all__ = [
    "CellStats",
    "ConvergenceError",
    "Fit",
    "InferenceWarning",
    "InputError",
    "InputTypeError",
    "Moments",
    "cell_stats",
    "gmm",
    "iv",
    "ols",
    "permutation",
    "repair",
    "simulation",
]
