"""What no pass accepts: too many cells, and numbers whose products float64 cannot hold."""

from collections.abc import Mapping

from ..support.errors import InputError, listing
from .spec import Key, Spec

# The theory needs m²/n to be small, which here would take 1e11 rows.
MOST_CELLS = 250_000
# The variance of the estimate multiplies up to six columns.
_SMALLEST, _LARGEST = 1e-45, 1e45


def too_many_cells(key: Key, found: str) -> InputError:
    """Build the error for a set of instruments with too many cells.

    `found` says how many there are, in words that follow "There are".
    """
    return InputError(
        f"There are {found} in {listing(key)}. The limit is {MOST_CELLS:,} cells, and fewer "
        "cells than rows. Use coarser cells, and check that none of them is a row identifier."
    )


def check_cells(key: Key, count: int) -> None:
    """Raise InputError if `count`, the number of cells of `key` so far, is over `MOST_CELLS`."""
    if count > MOST_CELLS:
        raise too_many_cells(key, f"at least {count:,} cells")


def check_magnitudes(spec: Spec, nobs: float, weight: float, sizes: Mapping[str, float]) -> None:
    """Raise InputError for data whose row count or products float64 cannot hold.

    `nobs` is n, which with frequency weights is their sum. `weight` is the sum of the rows'
    weights, and `sizes` has the typical absolute value of each numeric column.
    """
    if nobs > 2**53:
        raise InputError(
            f"The frequency weights in {spec.weights[0]!r} add up to more rows than can "
            "be counted exactly. Check them, or pass them as sampling weights."
        )
    for name, size in (*dict.fromkeys(spec.weights, weight / nobs).items(), *sizes.items()):
        if size != 0 and not _SMALLEST < size < _LARGEST:
            raise InputError(
                f"Column {name!r} is too {'small' if size < 1 else 'large'} in magnitude for "
                "products of its values to be held in float64. Rescale it."
            )
