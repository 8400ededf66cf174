"""Two-way clustering: nested ways, and a covariance that is not positive semidefinite."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats
from ..support.errors import Note

_ROUNDING = 1e-11  # of the largest eigenvalue


class Nesting(NamedTuple):
    """The name of the coarser of two nested ways of clustering, and a note that says so."""

    coarser: str
    note: Note


def nesting(counts: Mapping[str, int], intersections: int) -> Nesting | None:
    """Find out whether one way's clusters lie within the other's.

    The finer way's meat then cancels that of the intersection, which leaves the coarser's. `counts`
    has the number of clusters in each way, and `intersections` is the number of pairs of clusters
    that occur.
    """
    coarser, finer = sorted(counts, key=counts.__getitem__)
    if counts[finer] < intersections:
        return None
    text = f"Each cluster of {finer!r} lies in one of {coarser!r}, so only the latter count."
    return Nesting(coarser, Note(text))


def negative_part(cov: Floats) -> Floats:
    """The U for which cov + UU′ is cov with its negative eigenvalues set to zero.

    That is the repair of Cameron, Gelbach and Miller (2011). U has a column for each eigenvalue of
    the symmetric `cov` that is negative by more than rounding error.
    """
    values, vectors = np.linalg.eigh(cov)
    is_negative = values < -_ROUNDING * np.abs(values).max()
    return vectors[:, is_negative] * np.sqrt(-values[is_negative])
