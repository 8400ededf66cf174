"""The regression that a table of groups stands for, and its cross-products."""

import copy
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, Codes, Floats, Mask
from ..data.grouping import number_groups
from ..data.table import GroupTable, Sums
from ..errors import InputError
from ..kernels.products import cross_products, subtract_level_means

_PEAK_COPIES = 12  # of the largest dense matrices, over a whole fit


@dataclass(frozen=True)
class Term:
    """Columns of values, each interacted with the indicators of one set of levels."""

    codes: Codes
    levels: int
    values: Floats  # (groups, columns)

    @property
    def size(self) -> int:
        return self.levels * int(self.values.shape[1])


@dataclass(frozen=True)
class Products:
    """Weighted cross-products of A = [instruments | effects | controls | y, T] and of P.

    P holds the indicators of the main effect, the one with the most levels, or the constant.
    """

    inner: Floats  # A′A
    by_level: Floats  # P′A
    level_weights: Floats  # the diagonal of P′P


class Design:
    """Each group as one weighted row, from which no column of length n is ever rebuilt.

    Means are subtracted wherever that leaves the model as it is, before anything is squared.
    """

    def __init__(self, table: GroupTable) -> None:
        self.table, spec = table, table.spec
        weights = table.sums.weights
        ones = np.ones((len(weights), 1))
        constant = Term(np.zeros(len(weights), np.int32), 1, ones)
        factors = [table.factors[name] for name in spec.absorb]
        effects = [Term(factor.codes, len(factor.levels), ones) for factor in factors]
        effects.sort(key=lambda effect: -effect.levels)
        self.main, *self.effects = effects or [constant]
        cell_codes, self.cell_labels = _cells(table)
        self._cell_rows = np.bincount(cell_codes, weights).astype(np.float64)

        # An effect whose levels each lie in one cell spans that level's share of an instrument.
        nested = next((e for e in [*effects, constant] if _determines(e, cell_codes)), None)
        self.is_within_cells = nested is not None
        self.main_is_nested = nested is self.main
        z = (
            self._gather(spec.instruments, centre=self.is_within_cells)
            if spec.instruments
            else ones
        )
        self.instruments = Term(cell_codes, len(self.cell_labels), z.copy())
        if nested is not None:
            subtract_level_means(self.instruments.values, weights, nested.codes, nested.levels)
        dense = self._gather(spec.controls + spec.outcome + spec.treatment, centre=True)
        subtract_level_means(dense, weights, self.main.codes, self.main.levels)
        self.dense = Term(constant.codes, 1, dense)

        self.size = sum(term.size for term in (self.instruments, *self.effects, self.dense))
        self._require_memory()
        self.gross_squares = self._gross_squares()

    def with_controls(self, replaced: dict[str, Floats]) -> "Design":
        """A copy in which some discrete controls take other values, group by group."""
        design = copy.copy(self)
        design.dense = Term(self.dense.codes, 1, self.dense.values.copy())
        design.gross_squares = self.gross_squares.copy()
        for name, values in replaced.items():
            j = self.table.spec.controls.index(name)
            design.dense.values[:, j] = values
            design.gross_squares[j - self.dense.size] = 0.0
        return design

    def products(self, sums: Sums) -> Products:
        """The cross-products under the weights that `sums` was made with."""
        instruments, dense = self.instruments, self.dense
        z_at, z_from, dense_at, dense_from = self._varying_positions()
        if sums.width and sums is not self.table.sums:  # new weights move the groups' means
            moved = sums.means - self.table.sums.means
            instruments = _moved(instruments, z_at, moved[:, z_from])
            dense = _moved(dense, dense_at, moved[:, dense_from])

        weights, m, width = sums.weights, instruments.size, instruments.values.shape[1]
        terms = [instruments, *self.effects, dense]
        edges = np.cumsum([0] + [term.size for term in terms])
        inner = np.zeros((self.size, self.size))
        for i, left in enumerate(terms):
            for j, right in enumerate(terms[i:], i):
                block = _cross(weights, left, right)
                inner[edges[j] : edges[j + 1], edges[i] : edges[i + 1]] = block.T
                inner[edges[i] : edges[i + 1], edges[j] : edges[j + 1]] = block

        if sums.width:  # add what varies within the groups
            within = Term(dense.codes, 1, np.ascontiguousarray(sums.packed_comoments))
            cells = Term(instruments.codes, instruments.levels, self.main.values)
            by_cell = sums.unpack(_cross(np.ones(len(weights)), cells, within))
            place = np.empty((cells.levels, sums.width), np.intp)
            place[:, z_from] = np.arange(0, m, width)[:, None] + z_at
            place[:, dense_from] = edges[-2] + dense_at
            np.add.at(inner, (place[:, :, None], place[:, None, :]), by_cell)

        by_level = np.hstack([_cross(weights, self.main, term) for term in terms])
        level_weights = np.bincount(self.main.codes, weights, self.main.levels).astype(np.float64)
        return Products(inner, by_level, level_weights)

    def residual_line(self, coefficients: Floats, main_effects: Floats) -> tuple[Floats, Floats]:
        """For a combination of P and of the columns after the instruments: its mean in each
        group, and its slopes on the columns that vary within groups."""
        means, start = main_effects[self.main.codes], 0
        for effect in self.effects:
            means += coefficients[start + effect.codes]
            start += effect.levels
        means += np.einsum("gj,j->g", self.dense.values, coefficients[start:])
        _, _, dense_at, dense_from = self._varying_positions()
        slopes = np.zeros(len(self.table.varying))
        slopes[dense_from] = coefficients[start + dense_at]
        return means, slopes

    def _gross_squares(self) -> Floats:
        """For each column of A, a rough bound on its sum of squares before any centring."""
        table, spec = self.table, self.table.spec
        sizes = np.array([table.magnitudes[name] for name in spec.numeric]) ** 2
        count = len(spec.instruments)
        on_z = np.outer(self._cell_rows, sizes[:count] if count else 1.0)
        on_effects = np.zeros(sum(effect.levels for effect in self.effects))
        return np.concatenate([on_z.ravel(), on_effects, table.nobs * sizes[count:]])

    def rows_behind_moments(self) -> Floats:
        """Each moment's cell size or, for a binary instrument, the rows that identify it."""
        cells, weights = self.instruments, self.table.sums.weights
        in_cell = self._cell_rows
        rows = np.repeat(in_cell[:, None], cells.values.shape[1], axis=1)
        for j, name in enumerate(self.table.spec.instruments):
            z = self.table.fixed.get(name)
            if z is None or not ((z == z.min()) | (z == z.max())).all():
                continue
            if self.is_within_cells:
                high = np.bincount(cells.codes, weights * (z == z.max()))
                rows[:, j] = np.minimum(high, in_cell - high)
            else:
                rows[:, j] = np.bincount(cells.codes, weights * (z != 0))
        return rows.ravel()

    def cell_shares(self) -> Floats:
        """Each moment's q̂: the share of rows in its cell and, for a 0/1 instrument, at 1."""
        table, cells = self.table, self.instruments
        rows = np.repeat(self._cell_rows[:, None], cells.values.shape[1], axis=1)
        weights = table.sums.weights
        for j, name in enumerate(table.spec.instruments):
            means = self._gather((name,), centre=False)[:, 0]
            excess = means * (means - 1)  # the mean of z² - z
            if name in table.varying:
                excess += table.sums.sum_of_squares(np.array(table.varying) == name) / weights
            if np.abs(excess).max() < 1e-12:
                rows[:, j] = np.bincount(cells.codes, weights * means)
        return rows.ravel() / table.nobs

    def _gather(self, names: tuple[str, ...], centre: bool) -> Floats:
        """The groups' means of some columns. With `centre`, from any origin that is handy."""
        table = self.table
        values = np.empty((len(table.sums.records), len(names)))
        for j, name in enumerate(names):
            if name in table.fixed:
                values[:, j] = table.fixed[name] - (table.fixed[name][0] if centre else 0.0)
            else:
                k = table.varying.index(name)
                values[:, j] = table.sums.means[:, k] + (0.0 if centre else table.origin[k])
        return values

    def _varying_positions(self) -> list[Array]:
        """For the instruments, then the dense columns: which vary, and their place in the sums."""
        spec, varying = self.table.spec, self.table.varying
        positions = []
        for names in (spec.instruments, spec.controls + spec.outcome + spec.treatment):
            at = [j for j, name in enumerate(names) if name in varying]
            positions += [at, [varying.index(names[j]) for j in at]]
        return [np.array(position, np.intp) for position in positions]

    def _require_memory(self) -> None:
        if not hasattr(os, "sysconf"):
            return
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        needed = 8 * self.size * (_PEAK_COPIES * self.size + 5 * self.main.levels)
        if needed > limit:
            raise InputError(
                f"This design needs about {needed / 1e9:,.0f} GB and the machine has "
                f"{limit / 1e9:,.0f} GB: it has {self.instruments.size:,} moments and absorbs "
                f"{sum(e.levels for e in (self.main, *self.effects)):,} levels. Use coarser cells "
                "or effects, and check that none of them is a row identifier."
            )


def _cross(weights: Floats, left: Term, right: Term) -> Floats:
    shape = (left.size, right.size)
    a, b = (t.values[:, 0] if t.values.shape[1] == 1 else t.values for t in (left, right))
    return cross_products(shape, weights, left.codes, a, right.codes, b)


def _moved(term: Term, columns: Array, by: Floats) -> Term:
    values = term.values.copy()
    values[:, columns] += by
    return Term(term.codes, term.levels, values)


def _determines(effect: Term, cell_codes: Codes) -> bool:
    cell_of = np.empty(effect.levels, np.int32)
    cell_of[effect.codes] = cell_codes
    same: Mask = cell_of.take(effect.codes) == cell_codes
    return bool(same.all())


def _cells(table: GroupTable) -> tuple[Codes, list[tuple[Any, ...]]]:
    """Each group's cell and each cell's labels, sorted so that row order does not show."""
    factors = [table.factors[name] for name in table.spec.cells]
    codes, first = number_groups([factor.codes for factor in factors], len(table.sums.records))
    columns = [_as_list(factor.levels[factor.codes[first]]) for factor in factors]
    labels = list(zip(*columns, strict=True)) or [()]
    try:
        order = sorted(range(len(labels)), key=labels.__getitem__)
    except TypeError:  # labels of mixed types
        order = sorted(range(len(labels)), key=lambda cell: repr(labels[cell]))
    return np.argsort(order).astype(np.int32).take(codes), [labels[cell] for cell in order]


def _as_list(levels: Array) -> list[Any]:
    # tolist() would turn nanosecond dates into integers.
    return list(levels) if levels.dtype.kind in "Mm" else list(levels.tolist())
