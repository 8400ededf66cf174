"""How the rows of a moment function depend on each other, and the V that follows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...covariance.assumption import Meat, ScoreSums
from ...covariance.choice import covariance_of
from ...covariance.clusters.identification import number_moment_clusters
from ...covariance.hac.settings import HAC
from ...data.chunks import read_checked
from ...data.columns import Column
from ...data.frames import open_column
from ...data.numbering import number_groups
from ...data.text_labels import text_twins
from ...inference.moments import Moments
from ...linalg.dense import symmetrised
from ...linalg.implicit import as_dense, sparse_module
from ...products.pair_tables import listed
from ...support.arrays import Array, Floats
from ...support.errors import InputError, InputTypeError, Note, counted
from ...support.tabular import as_frame, native, require_one_index


class DependentRows:
    """The clusters or times of n rows, as `gmm` takes them. With neither, rows are independent.

    `first_moment` is a column of the moment function's result, whose index any pandas labels must
    share.
    """

    def __init__(self, cluster: Any, hac: HAC | None, first_moment: Any) -> None:
        self._nobs, given = len(first_moment), _ways(cluster)
        names = list(given)
        if isinstance(hac, HAC):
            given["time"] = np.arange(self._nobs) if hac.time is None else hac.time
            given |= {} if hac.unit is None else {"unit": hac.unit}
            hac = replace(hac, time="time", unit=None if hac.unit is None else "unit")
        self._covariance = covariance_of(names, hac)
        read = {name: self._read(name, values) for name, values in given.items()}
        require_one_index({"moment_function": first_moment} | given)
        self._levels, self._notes = [], list[Note]()
        for key in self._covariance.keys:
            codes, first = number_groups([read[name][1] for name in key], self._nobs)
            labels = [column.decode(raw[first]) for column, raw in map(read.__getitem__, key)]
            ones = np.ones(self._nobs), (codes, np.arange(self._nobs))
            self._levels.append((labels, sparse_module().csr_array(ones)))
            self._notes += [n for pair in zip(key, labels, strict=True) for n in text_twins(*pair)]

    def meat(self, scores: Floats) -> Meat:
        """The meat of the rows' (n, k) scores."""
        return self._covariance.meat_of_sums(self._summed(scores))

    def with_cov(
        self, moments: Moments, contributions: Floats, is_efficient: bool
    ) -> tuple[Moments, list[Note]]:
        """The moments with the V of these (n, m₀) contributions and its limits; and any doubts.

        V is uncentred, as for linear IV. `is_efficient` says that its inverse will be the weight.
        """
        by_key, basis = self._summed(contributions), moments.basis
        meat, varies = self._covariance.meat_of_sums(by_key), np.ones(len(moments.labels), bool)
        cov = as_dense(meat.structural) / self._nobs
        cov = symmetrised(cov if basis is None else basis @ cov @ basis.T)
        weighting = "efficient" if is_efficient else "given"
        limits, doubts = meat.support(list(moments.labels), varies, len(cov), weighting)
        doubts = [n._replace(text=n.text.replace("weighting='2sls'", "steps=1")) for n in doubts]
        if limits.why_no_dispersion and meat.n_clusters and len(by_key) == 1:
            squares = listed(np.array([by_key[0].squares]))
            limits = replace(limits, moment_pieces=number_moment_clusters(squares, 1, varies))
        lacking, repairs = meat.negative_part(cov)
        if lacking.size:
            limits = replace(limits, excess=lacking if basis is None else basis.T @ lacking)
        source = replace(moments.source, limits=limits)
        notes = [*dict.fromkeys(self._notes), *meat.notes, *doubts, *repairs]
        return moments._replace(cov=cov + lacking @ lacking.T, source=source), notes

    def _summed(self, scores: Floats) -> list[ScoreSums]:
        return [
            ScoreSums(labels, members @ scores, members @ scores**2, self._nobs)
            for labels, members in self._levels
        ] or [ScoreSums([], scores)]

    def _read(self, name: str, values: Any) -> tuple[Column, Array]:
        """The column of labels, and the values or codes that it reads as."""
        if isinstance(values, str):
            raise InputTypeError(
                f"gmm has no table in which to find {values!r}. Pass the column itself."
            )
        column = open_column(name, native(values), numeric=False)
        if column.size != self._nobs:
            raise InputError(
                f"{name!r} has {counted(column.size, 'label')}, but moment_function returns "
                f"{self._nobs:,} rows. Give one for each row."
            )
        raw, missing = read_checked(column, slice(0, column.size))
        if missing is not None:
            raise InputError(
                f"{name!r} is missing in {counted(int(missing.sum()), 'row')}, first in row "
                f"{missing.argmax()}. Drop those rows, from moment_function too."
            )
        return column, raw


def _ways(cluster: Any) -> dict[str, Any]:
    """The labels of each way of clustering, by name: one column, or a list or table of them."""
    if cluster is None:
        return {}
    if isinstance(cluster, np.ndarray) and cluster.ndim == 2:
        ways: Sequence[Any] = list(cluster.T)
    elif isinstance(cluster, list | tuple):
        is_one = len(cluster) > 2 and np.ndim(cluster[0]) == 0
        ways = [cluster] if is_one else cluster
    else:
        frame = as_frame(cluster)
        ways = [cluster] if frame is None else [each.to_native() for each in frame.iter_columns()]
    if not 1 <= len(ways) <= 2:
        raise InputError(f"cluster must hold one column of labels or two, not {len(ways):,}.")
    names = [getattr(each, "name", None) for each in ways]
    if not all(name and isinstance(name, str) for name in names) or len(set(names)) < len(names):
        names = ["cluster"] if len(ways) == 1 else ["first cluster", "second cluster"]
    return dict(zip(map(str, names), ways, strict=True))
