"""The spectrum of a symmetric matrix on the complement of a few directions."""

from scipy import linalg

from ..arrays import Floats
from .dense import Complement


def restricted_spectrum(matrix: Floats, directions: Floats) -> tuple[Floats, Floats]:
    """λ (ascending) and K with K′K = I, K′directions = 0 and K′ matrix K = diag(λ)."""
    complement = Complement(directions)
    restricted = complement.coordinates(complement.coordinates(matrix).T)
    values, vectors = linalg.eigh(restricted, driver="evd", overwrite_a=True, check_finite=False)
    return values, complement.combine(vectors)
