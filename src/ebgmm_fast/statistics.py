"""Sufficient statistics as users hold them: add them across shards, save them, fit them."""

from __future__ import annotations  # so that help() shows types by their short names

import os
from pathlib import Path

import numpy as np

from .arrays import Array, Floats, Ints, read_only
from .data.spec import Spec
from .errors import InputError
from .groups.merging import merge
from .groups.plan import Plan
from .groups.storage import load_table, save_table
from .groups.table import GroupTable
from .inference.fit import Fit
from .inference.repair import fit_moments
from .models.linear import iv_moments
from .options import check_options
from .products.from_groups import FromGroups
from .products.terms import Terms


class CellStats:
    """Sufficient statistics of a discrete design, made by `cell_stats`.

    It holds no rows. There is one group for each combination of labels, instruments and controls
    that occurs, in order of first appearance. `a + b` and `sum(shards)` match groups by label,
    `save` and `load` store the statistics, and `fit` estimates the model.

    Attributes
    ----------
    nobs, n_dropped : int
        The rows used, and those dropped for a missing value or a weight of zero.
    groups : dict from column name to (groups,) array
        The values that define each group.
    counts, weights : (groups,) arrays
        Each group's rows, and their total weight.
    means : (groups, 1 + p) array
        Weighted means of the outcome and the p treatments.
    comoments : (groups, 1 + p, 1 + p) array
        Weighted sums of squares and products about those means.
    """

    def __init__(self, table: GroupTable) -> None:
        self._table = table

    @property
    def nobs(self) -> int:
        """The number of rows used. Frequency weights count as repeated rows."""
        return self._table.nobs

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for missing values or a weight of zero."""
        return self._table.dropped.total

    @property
    def groups(self) -> dict[str, Array]:
        """Each group's labels, instruments and controls, by column name."""
        discrete = {name: read_only(values) for name, values in self._table.discrete.items()}
        return discrete | {name: f.levels[f.codes] for name, f in self._table.labels.items()}

    @property
    def counts(self) -> Ints:
        """The number of rows in each group, with frequency weights counted as repeats."""
        return self._table.counts.astype(np.int64)

    @property
    def weights(self) -> Floats:
        """Each group's total weight, under which the means and co-moments are taken."""
        return read_only(self._table.sums.weights)

    @property
    def means(self) -> Floats:
        """Weighted means of the outcome, then the p treatments: (groups, 1 + p)."""
        return self._table.sums.means + self._table.origin

    @property
    def comoments(self) -> Floats:
        """Weighted sums of squares and products about `means`: (groups, 1 + p, 1 + p)."""
        return self._table.sums.unpack(self._table.sums.packed_comoments)

    def fit(
        self,
        *,
        dispersion: str = "moments",
        weighting: str = "2sls",
        differenced: bool = False,
        debias: bool = False,
    ) -> Fit:
        """Estimate the model, with the result that `iv` gives for the same rows and options.

        Parameters
        ----------
        dispersion : {"moments", "j", "reml"}
            The estimator of σ², the variance of the moments' errors: the paper's main one, its
            J-based one, or restricted maximum likelihood, with which BC and EB get t intervals.
        weighting : {"2sls", "efficient", "identity"}
            The weight matrix W: the instruments' second moment S, the inverse of the moment
            covariance V from a first step by 2SLS, or I.
        differenced : bool
            Remove the mean error by differencing the moments, rather than estimate it. `fit.gmm`
            and `fit.bc` are then differenced GMM, with conventional standard errors and with ones
            that allow for σ².
        debias : bool
            Add `fit.debiased`, an estimate that allows for many weak instruments as well. That
            estimator is this package's own, and not the paper's.

        Returns
        -------
        Fit
            The GMM, bias-corrected and empirical Bayes estimates as `gmm`, `bc` and `eb`, with
            their tests. Print it for a summary.

        Raises
        ------
        InputError
            If an option is unknown, the instruments do not identify the treatments, or there are
            fewer than p + 2 independent moments.

        Warns
        -----
        InferenceWarning
            For each statistical doubt, such as a weak first stage or a withheld result. The result
            keeps these in `notes`.
        """
        check_options(dispersion, differenced, weighting, debias)
        first_pass = FromGroups(self._table, Terms.of_iv(self._table.spec))
        return fit_moments(iv_moments(first_pass, weighting, differenced, debias), dispersion)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the statistics to a file that this and every later release can `load`.

        Parameters
        ----------
        path : str or path
            No suffix is added. The file appears whole or not at all, and replaces any that is
            there.

        Raises
        ------
        InputTypeError
            If a label is of a type that cannot be stored exactly.
        OSError
            If the file cannot be written.
        """
        save_table(self._table, Path(path).expanduser())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> CellStats:
        """Read statistics that `save` wrote, without running any code from the file.

        Parameters
        ----------
        path : str or path
            The file that `save` wrote.

        Returns
        -------
        CellStats

        Raises
        ------
        InputError
            If the file is damaged, is of another kind, or has the format of a later release.
        OSError
            If the file cannot be opened.
        """
        return cls(load_table(Path(path).expanduser()))

    def __add__(self, other: CellStats) -> CellStats:
        """Combine the statistics of two shards, matching their groups by label.

        Parameters
        ----------
        other : CellStats
            The statistics of other rows, under the same model.

        Returns
        -------
        CellStats
            The statistics of both shards' rows together.

        Raises
        ------
        InputError
            If the two were made with different columns or arguments.
        """
        if not isinstance(other, CellStats):
            return NotImplemented
        first, second = self._table, other._table
        ours, theirs = _as_arguments(first.spec), _as_arguments(second.spec)
        for role in ours:
            if (one := ours[role]) != (two := theirs[role]):
                raise InputError(
                    f"These statistics are of different designs: {role} is {one!r} in one and "
                    f"{two!r} in the other. Reduce every shard with the same arguments; a term "
                    "with a column for each level needs the same levels in each."
                )
        plan = Plan(first.spec, tuple(first.discrete), first.origin, "Use iv on all the rows.")
        return CellStats(merge(plan, [first, second]))

    def __radd__(self, other: int) -> CellStats:
        """Accept the 0 that `sum` starts from, so that `sum(shards)` works."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        return f"CellStats({self.nobs:,} rows in {len(self.counts):,} groups)"


def _as_arguments(spec: Spec) -> dict[str, object]:
    """Describe a design by the arguments that made it, so that a mismatch can be named."""
    roles = ("outcome", "treatment", "instruments", "cells", "controls", "weights", "cluster")
    return {role: list(getattr(spec, role)) for role in roles} | {
        "absorb": [key[0] if len(key) == 1 else key for key in spec.effects],
        "the list of instrument sets": list(spec.sets),
        "the list of base levels": list(spec.base_levels),
        "weight_type": spec.weight_type,
    }
