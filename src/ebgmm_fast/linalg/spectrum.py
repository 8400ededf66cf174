"""The spectrum of a symmetric matrix on the complement of a few directions."""

import numpy as np
from scipy import linalg

from ..arrays import Floats
from .dense import Complement


def restricted_spectrum(matrix: Floats, directions: Floats) -> tuple[Floats, Floats]:
    """λ (ascending) and K with K′K = I, K′directions = 0 and K′ matrix K = diag(λ)."""
    complement = Complement(directions)
    restricted = complement.restrict(matrix)
    if restricted.ndim > 2:  # NumPy runs a whole stack without the GIL
        values, vectors = np.linalg.eigh(restricted)
    else:
        values, vectors = linalg.eigh(
            restricted.T, driver="evd", overwrite_a=True, check_finite=False
        )
    return values, complement.combine(vectors)
