"""What two-way clustering needs beyond its sums: their difference need not be a covariance."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import Note

_ROUNDING = 1e-11  # of the largest eigenvalue


class Nesting(NamedTuple):
    coarser: str
    note: Note


def nesting(counts: Mapping[str, int], intersections: int) -> Nesting | None:
    """If one way's clusters lie within the other's, its meat cancels that of the intersection."""
    coarser, finer = sorted(counts, key=counts.__getitem__)
    if counts[finer] < intersections:
        return None
    text = f"Each cluster of {finer!r} lies in one of {coarser!r}, so only the latter count."
    return Nesting(coarser, Note(text))


def negative_part(cov: Floats) -> Floats:
    """U such that cov + UU′ is cov with its negative eigenvalues set to zero. It may be empty."""
    values, vectors = np.linalg.eigh(cov)
    is_negative = values < -_ROUNDING * np.abs(values).max()
    return vectors[:, is_negative] * np.sqrt(-values[is_negative])
