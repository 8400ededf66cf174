"""The spectrum of a symmetric matrix on the complement of a few directions."""

import numpy as np

from ..arrays import Floats
from .dense import Complement


def restricted_spectrum(matrix: Floats, directions: Floats) -> tuple[Floats, Floats]:
    """λ (ascending) and K with K′K = I, K′directions = 0 and K′ matrix K = diag(λ)."""
    complement = Complement(directions)
    values, vectors = np.linalg.eigh(complement.coordinates(complement.coordinates(matrix).T))
    return values, complement.combine(vectors)
