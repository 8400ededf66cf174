"""Errors that may covary within the clusters of either of two columns.

The meat is the sum of each way's, minus that of their intersection. This is the estimator of
Cameron, Gelbach and Miller (2011). It need not be positive semidefinite, and their repair sets its
negative eigenvalues to zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..data.spec import Key
from ..linalg.implicit import as_dense
from ..linalg.low_rank import added
from ..regression.refinement import Regression
from ..regression.residuals import Residuals
from ..support.arrays import Floats
from ..support.errors import InputError, Note
from .assumption import Covariance, ScoreSums
from .clusters.passes import Clusters, sum_over_clusters
from .one_way import ClusteredMeat, OneWay

_ROUNDING = 1e-11  # of the largest eigenvalue


class TwoWayMeat(ClusteredMeat):
    """The meat of two ways of clustering, of which neither nests in the other."""

    @property
    def may_be_indefinite(self) -> bool:
        """It may, being a difference."""
        return True

    def negative_part(self, cov: Floats) -> tuple[Floats, list[Note]]:
        """The U that sets the negative eigenvalues of V to zero, and a note if there are any."""
        lacking = _negative_part(cov)
        text = (
            f"The two-way clustered V is not positive semidefinite, so {lacking.shape[1]:,} of "
            f"its {len(cov):,} eigenvalues are set to zero. That makes EB's standard error "
            "unreliable: report BC. GMM's is from V as it was, unless that makes it negative."
        )
        return lacking, [Note(text, is_doubt=True)] if lacking.size else []

    def checked(self, cov: Floats) -> tuple[Floats, list[Note]]:
        """Warn of few clusters, and set negative eigenvalues to zero unless all are negative."""
        _, notes = super().checked(cov)
        scale = np.sqrt(np.abs(cov.diagonal()))  # so that the repair is free of the units
        lacking = _negative_part(cov / np.outer(scale, scale)) * scale[:, None]
        if lacking.shape[1] == len(cov):
            raise InputError(
                "The two-way clustered variance is negative, as it can be when clusters are few. "
                "Cluster one way."
            )
        if lacking.size:
            text = (
                "The two-way clustered covariance is not positive semidefinite, so its negative "
                "eigenvalues are set to zero."
            )
            notes.append(Note(text, is_doubt=True))
        return cov + lacking @ lacking.T, notes


@dataclass(frozen=True)
class TwoWay(Covariance):
    """The meat of the clusters in the columns `first` and `second`."""

    first: str
    second: str
    title = "clustered"

    @property
    def columns(self) -> tuple[str, ...]:
        """The two columns of clusters."""
        return self.first, self.second

    @property
    def keys(self) -> list[Key]:
        """Each way, and then their intersection."""
        return [(self.first,), (self.second,), self.columns]

    def meat(self, regression: Regression, residuals: Residuals) -> ClusteredMeat:
        """Make a pass for each way, and one for their intersection."""
        one, other = (OneWay(name).meat(regression, residuals) for name in self.columns)
        is_second_finer = other.n_clusters > one.n_clusters
        both = sum_over_clusters(regression, self.columns, residuals, int(is_second_finer))
        if regression.layout.is_sparse and not regression.layout.fits_dense:
            return _combined(one, other, both, is_dense=False)  # which is enough for GMM
        if both.count > max(one.n_clusters, other.n_clusters):
            regression.layout.require_memory(is_low_rank=False)  # the repair takes all of V
        return _combined(one, other, both)

    def meat_of_sums(self, by_key: Sequence[ScoreSums]) -> ClusteredMeat:
        """Combine Σ ss′ over the sums of each way and of their intersection."""
        one, other = (OneWay(name).meat_of_sums([by_key[k]]) for k, name in enumerate(self.columns))
        sums = by_key[2].sums
        return _combined(one, other, Clusters(len(sums), [sums.T @ sums]))


def _combined(
    one: ClusteredMeat, other: ClusteredMeat, both: Clusters, is_dense: bool = True
) -> ClusteredMeat:
    """If one way nests in the other, its meat cancels that of the intersection, `both`."""
    notes = one.notes + other.notes
    coarser, finer = sorted([one, other], key=lambda way: way.n_clusters)
    if finer.n_clusters == both.count:
        (inner,), (outer,) = finer.ways, coarser.ways
        text = f"Each cluster of {inner!r} lies in one of {outer!r}, so only the latter count."
        return replace(coarser, notes=(*notes, Note(text)))
    each = zip(one.matrices, other.matrices, both.meats, strict=True)
    meats = [added(added(as_dense(a) if is_dense else a, b), ab * -1) for a, b, ab in each]
    return TwoWayMeat(meats, notes, {**one.ways, **other.ways}, one.hold_cells + other.hold_cells)


def _negative_part(cov: Floats) -> Floats:
    """U, with a column for each eigenvalue of `cov` that is negative beyond rounding error."""
    values, vectors = np.linalg.eigh(cov)
    is_negative = values < -_ROUNDING * np.abs(values).max()
    return vectors[:, is_negative] * np.sqrt(-values[is_negative])
