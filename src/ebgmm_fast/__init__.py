"""Bias-corrected and empirical Bayes estimates for locally misspecified GMM and IV models."""

from . import permutation, simulation
from .api import CellStats, cell_stats, gmm, iv, ols, repair
from .errors import ConvergenceError, InferenceWarning, InputError, InputTypeError
from .inference.fit import Fit
from .inference.moments import Moments

__version__ = "0.2.0"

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
