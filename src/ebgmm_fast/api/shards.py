"""Sufficient statistics as users hold them: add them across shards, save them, fit them."""

from __future__ import annotations  # so that help() shows types by their short names

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..covariance.choice import covariance_of, refuse_hac
from ..data.spec import Spec
from ..groups.compression import sufficient_statistics
from ..groups.merging import merge
from ..groups.plan import Plan
from ..groups.storage import load_table, save_table
from ..groups.table import GroupTable
from ..inference.fit import Fit
from ..inference.repair import fit_moments
from ..models.linear_iv.assembly import iv_moments
from ..products.from_groups import FromGroups
from ..products.terms import Terms
from ..stating.keywords import Effects, Instruments, Roles, stated
from ..stating.roles import open_model
from ..support.arrays import Array, Floats, Ints, read_only
from ..support.errors import InputError
from ..support.memory import refuses_out_of_memory
from ..support.tabular import Names
from .options import check_options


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
    @refuses_out_of_memory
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
    @refuses_out_of_memory
    def comoments(self) -> Floats:
        """Weighted sums of squares and products about `means`: (groups, 1 + p, 1 + p)."""
        return self._table.sums.unpack(self._table.sums.packed_comoments)

    @refuses_out_of_memory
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
        dispersion : {"moments", "j", "reml", "robust"}
            The estimator of σ², the variance of the moments' errors: the paper's main one, its
            J-based one, or restricted maximum likelihood, with which BC and EB get t intervals.
            "robust" is REML too, with standard errors that hold if effects differ between cells.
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
        covariance = covariance_of(self._table.spec.dependence)
        moments = iv_moments(first_pass, covariance, weighting, differenced, debias)
        return fit_moments(moments, dispersion)

    @refuses_out_of_memory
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
    @refuses_out_of_memory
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

    @refuses_out_of_memory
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


@refuses_out_of_memory
def cell_stats(
    data: Any,
    *,
    formula: str | None = None,
    outcome: Names = None,
    treatment: Names = None,
    instruments: Instruments = None,
    cells: Names = None,
    controls: Names = None,
    absorb: Effects = None,
    weights: str | None = None,
    weight_type: str = "sampling",
    cluster: Names = None,
    hac: None = None,
    threads: int | None = None,
) -> CellStats:
    """Reduce the rows of a linear IV model to sufficient statistics, in one pass.

    Instruments and controls must be discrete, since the moment covariance otherwise needs the rows
    a second time.

    Parameters
    ----------
    data : table, path, batches or Dask DataFrame
        A mapping of arrays or a pandas, Polars or Arrow table; Parquet, CSV, Stata or Arrow files;
        or any other source that `iv` reads. Rows with a missing value are dropped and counted.
    formula : str, optional
        The model as text, such as "y ~ x + [t ~ z:C(cell)] | effect", in place of the next six
        arguments. It needs formulaic. It is code: do not build one from text that you do not trust.
    outcome : str
        The dependent variable.
    treatment : str or list of str
        The p endogenous regressors.
    instruments : str, InstrumentSet or list of them, optional
        The excluded instruments. If omitted, the cell indicators are the instruments.
    cells : str or list of str, optional
        Label columns, whose combinations the instruments are interacted with.
    controls : str or list of str, optional
        Exogenous regressors. A text or categorical one is absorbed. A constant is always included.
    absorb : str or list, optional
        Label columns, each a set of fixed effects. A tuple in the list stands for their
        combinations. Cells are not absorbed unless they are listed here.
    weights : str, optional
        A column of weights. Negative ones are refused, and rows with a zero are dropped.
    weight_type : {"sampling", "frequency"}
        A sampling weight is a row's inverse chance of being drawn, on any scale. A frequency weight
        is the number of times that the row is repeated.
    cluster : str or list of two, optional
        Label columns, within which the rows' errors may be correlated. Two give two-way clusters
        (Cameron, Gelbach and Miller 2011).
    hac : None
        Refused. `iv` takes it, from the same sources.
    threads : int, optional
        By default every core. The result is bit-identical for any number.

    Returns
    -------
    CellStats
        Add those of several shards with `+`, store them with `save`, and estimate with `fit`.

    Raises
    ------
    InputError
        If a column is absent or holds an infinity, an instrument or control is continuous, or the
        groups are too many for memory. `iv` fits the last two.
    InputTypeError
        If an argument or a column is of a type that cannot play its role.

    Examples
    --------
    >>> import ebgmm_fast as ebgmm
    >>> shards = [ebgmm.simulation.Design().sample(seed).data for seed in range(3)]
    >>> roles = dict(outcome="y", treatment="t", instruments="z", cells="cell")
    >>> stats = sum(ebgmm.cell_stats(shard, **roles) for shard in shards)
    >>> print(stats.nobs, stats.fit().eb.params.round(2))
    30000 [1.25]
    """
    refuse_hac(hac, "cell_stats", "Use iv, which reads the same sources.")
    roles = Roles(outcome, treatment, instruments, cells, controls, absorb)
    statement = stated(formula, roles, weights, weight_type, covariance_of(cluster).columns)
    return CellStats(sufficient_statistics(open_model(data, statement, threads, is_shard=True)))


def _as_arguments(spec: Spec) -> dict[str, object]:
    """Describe a design by the arguments that made it, so that a mismatch can be named."""
    roles = ("outcome", "treatment", "instruments", "cells", "controls", "weights")
    return {role: list(getattr(spec, role)) for role in roles} | {
        "cluster": list(spec.dependence),
        "absorb": [key[0] if len(key) == 1 else key for key in spec.effects],
        "the list of instrument sets": list(spec.sets),
        "the list of base levels": list(spec.base_levels),
        "weight_type": spec.weight_type,
    }
