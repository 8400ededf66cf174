"""Bias-corrected and empirical Bayes estimates for locally misspecified GMM and IV models."""

from . import permutation
from .api import CellStats, cell_stats, iv, repair
from .errors import InferenceWarning, InputError, InputTypeError
from .inference.fit import Fit
from .inference.moments import Moments

__version__ = "0.1.0"

__all__ = [
    "CellStats",
    "Fit",
    "InferenceWarning",
    "InputError",
    "InputTypeError",
    "Moments",
    "cell_stats",
    "iv",
    "permutation",
    "repair",
]
