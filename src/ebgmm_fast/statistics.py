"""Sufficient statistics as users hold them: add them across shards, save them, fit them."""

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
    """Sufficient statistics of a discrete design, made by `cell_stats`. It holds no rows.

    There is one group for each combination of labels, instruments and controls that occurs, in
    order of first appearance. `a + b` and `sum(shards)` match groups by label.
    """

    def __init__(self, table: GroupTable) -> None:
        self._table = table

    @property
    def nobs(self) -> int:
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
        """Each group's rows. Frequency weights count as repeated rows."""
        return self._table.counts.astype(np.int64)

    @property
    def weights(self) -> Floats:
        """Each group's total weight, under which the means and co-moments are taken."""
        return read_only(self._table.sums.weights)

    @property
    def means(self) -> Floats:
        """Of the outcome, then the p treatments: (groups, 1 + p)."""
        return self._table.sums.means + self._table.origin

    @property
    def comoments(self) -> Floats:
        """Their sums of squares and products about those means: (groups, 1 + p, 1 + p)."""
        return self._table.sums.unpack(self._table.sums.packed_comoments)

    def fit(
        self,
        *,
        dispersion: str = "moments",
        weighting: str = "2sls",
        differenced: bool = False,
        debias: bool = False,
    ) -> Fit:
        """The fit that `iv` gives for the same rows, columns and options."""
        check_options(dispersion, differenced, weighting, debias)
        first_pass = FromGroups(self._table, Terms.of_iv(self._table.spec))
        return fit_moments(iv_moments(first_pass, weighting, differenced, debias), dispersion)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write to exactly this path, atomically. Every later release can `load` the file."""
        save_table(self._table, Path(path).expanduser())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "CellStats":
        """Read what `save` wrote. Loading runs no code from the file."""
        return cls(load_table(Path(path).expanduser()))

    def __add__(self, other: "CellStats") -> "CellStats":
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

    def __radd__(self, other: int) -> "CellStats":
        """The 0 that `sum` starts from."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        return f"CellStats({self.nobs:,} rows in {len(self.counts):,} groups)"


def _as_arguments(spec: Spec) -> dict[str, object]:
    roles = ("outcome", "treatment", "instruments", "cells", "controls", "weights", "cluster")
    return {role: list(getattr(spec, role)) for role in roles} | {
        "absorb": [key[0] if len(key) == 1 else key for key in spec.effects],
        "the list of instrument sets": list(spec.sets),
        "the list of base levels": list(spec.base_levels),
        "weight_type": spec.weight_type,
    }
