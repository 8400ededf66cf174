"""What OLS and IV share: a first pass with its effects and controls partialled out, precisely.

Cross-products square a design's condition number. Where that has cost too many digits, the columns
at fault are replaced by their residuals as they are read, and the rows are summed once more.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import numpy as np

from ..linalg.dense import COLLINEAR, PivotedCholesky
from ..products.cross_products import cross_products, with_instruments
from ..products.first_pass import FirstPass
from ..products.tables import Tables
from ..products.terms import LinearFunction, Rows, Terms
from ..support.arrays import Floats
from ..support.errors import InputError, Note, counted, listing
from ..support.threads import serial_blas
from .absorber import Absorber
from .block_layout import MOST_DENSE_LEVELS, BlockLayout
from .partialled import Partialled

_MOST_REFINEMENTS = 2
_FLOPS_PER_ROW = 500  # that BLAS could do in the time of a pass
# On matrices of these sizes NumPy's and SciPy's BLAS each wake threads, which then get in the way.
_BETTER_SERIAL = range(100, 400)
# A column is redundant too if all that is left is the last digits of the values themselves.
_LAST_DIGITS = 1e-29
# An instrument is centred and summed again if its cells' effects leave less than this share of
# its sum of squares, since its rank is judged on what they leave.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class Refinement:
    """The changes that rows go through as they are read, before they are summed.

    First `reweigh`, if there is one, changes the rows' weights. Then each of the `rounds` replaces
    some entries of v by functions of the row, such as their residuals.
    """

    reweigh: Callable[[Rows], Rows] | None = None
    rounds: tuple[dict[int, LinearFunction], ...] = ()

    def tables(self, first_pass: FirstPass, terms: Terms) -> Tables:
        """Sum the tables of `terms` again, from the refined rows."""
        (tables,) = first_pass.sum_again(terms, self._as_one_weighting)
        return tables

    def _as_one_weighting(self, rows: Rows) -> list[Rows]:
        return [self(rows)]

    def __call__(self, rows: Rows) -> Rows:
        """The rows with their weights changed and their values replaced."""
        rows = self.reweigh(rows) if self.reweigh else rows
        for lines in self.rounds:
            rows = rows.with_values({j: line.at(rows) for j, line in lines.items()})
        return rows


@dataclass(frozen=True)
class Regression:
    """A linear model whose effects and controls have been partialled out."""

    first_pass: FirstPass  # the raw sums, and the means to read the rows again
    layout: BlockLayout
    refinement: Refinement  # what rows go through before a residual of `partial` applies to them
    partial: Partialled  # the residuals' cross-products

    @classmethod
    def of(cls, first_pass: FirstPass, may_iterate: bool = True) -> "Regression":
        """Partial out the effects and controls, and check that y and T still vary.

        It raises `InputError` if the outcome or a treatment has no variation left, or the
        treatments are collinear. `may_iterate` lets effects with many levels be solved by
        iteration.
        """
        return cls.unchecked(first_pass, may_iterate)._with_variation()

    @classmethod
    def unchecked(cls, first_pass: FirstPass, may_iterate: bool = True) -> "Regression":
        """Partial out the effects and controls as `of` does, even if nothing is left of y or T."""
        return cls._refined(first_pass, BlockLayout.of(first_pass, may_iterate), Refinement())

    def reweighted(self, reweigh: Callable[[Rows], Rows]) -> "Regression":
        """This model fitted under the weights that `reweigh` gives, which must be positive."""
        return self._refined(self.first_pass, self.layout, Refinement(reweigh))._with_variation()

    def _with_variation(self) -> "Regression":
        _require_variation(self.first_pass, self.partial)
        return self

    @classmethod
    def _refined(
        cls, first_pass: FirstPass, layout: BlockLayout, refinement: Refinement
    ) -> "Regression":
        """Absorb and partial out; then sum imprecise columns again as residuals, up to twice."""
        tables = (
            refinement.tables(first_pass, layout.terms) if refinement.reweigh else first_pass.tables
        )
        terms, floors = layout.terms, first_pass.magnitudes**2 * (_LAST_DIGITS / COLLINEAR)
        z_floor = np.concatenate(
            [np.outer(tables.by_level(s.cells)[0, :, 0], floors[s.at]).ravel() for s in terms.sets]
        )
        x_floor = first_pass.total_weight * floors[terms.first_column :]
        while True:
            absorber = Absorber(
                cross_products(tables, terms, layout.effect_sets), layout, first_pass.threads
            )
            partialled = Partialled(absorber, z_floor, x_floor)
            imprecise = np.flatnonzero(partialled.is_imprecise).tolist()
            lines = {terms.first_column + j: partialled.residual_of_column(j) for j in imprecise}
            if not refinement.rounds:
                lines |= _imprecise_instruments(first_pass, layout, absorber.absorbed.z_squares)
            # In OLS a treatment is also an instrument, and the meat is made from that copy.
            for j, name in enumerate(terms.instruments, 1):
                if name in terms.columns and (k := terms.columns.index(name)) in imprecise:
                    lines[j] = lines[terms.first_column + k]
            if not lines or len(refinement.rounds) == _MOST_REFINEMENTS:
                break
            refinement = replace(refinement, rounds=(*refinement.rounds, lines))
            tables, x_floor = refinement.tables(first_pass, terms), partialled.x_scale
        return cls(first_pass, layout, refinement, partialled)

    def require_instruments(self, least: int) -> None:
        """Raise InputError if under `least` instruments are independent, or they fit every row."""
        spec, n, partialled = self.first_pass.spec, self.first_pass.summary.nobs, self.partial
        if not partialled.varies.any():
            raise InputError(
                f"The instruments ({listing(spec.instruments or spec.cells)}) have no variation "
                "once the constant, controls and absorbed effects are removed."
                + (
                    ""
                    if spec.instruments
                    else " Cells that are the instruments cannot be absorbed."
                )
            )
        if (rank := partialled.instrument_rank) < least:
            raise InputError(
                f"{counted(rank, 'independent instrument')} cannot identify the effects of "
                f"{least} treatments. Add instruments or cells."
            )
        if n <= partialled.rank + rank:
            raise InputError(
                f"The {rank:,} instruments, with the effects and controls, use up all "
                f"{n:,} rows. Use coarser cells, and check that none is a row identifier."
            )

    def notes(self, more_on_reading: Sequence[Note]) -> list[Note]:
        """Notes on how the rows were read, and on the rows and controls that were dropped.

        `more_on_reading` holds the notes of later passes. Repeats are left out.
        """
        summary, controls = self.first_pass.summary, self.first_pass.spec.controls
        dropped, notes = summary.dropped, list(dict.fromkeys([*summary.notes, *more_on_reading]))
        if dropped.incomplete:
            where = ", ".join(f"{name}: {count:,}" for name, count in dropped.missing.items())
            rows = counted(dropped.incomplete, "row")
            notes.append(Note(f"Dropped {rows} with missing values ({where})."))
        if dropped.zero_weight:
            notes.append(
                Note(f"Dropped {counted(dropped.zero_weight, 'row')} with a weight of zero.")
            )
        if redundant := [controls[j] for j in np.flatnonzero(self.partial.is_redundant)]:
            text = (
                "Dropped as collinear with the other controls and effects: "
                f"{listing(redundant, most=len(redundant))}. (To keep high powers of a variable "
                "such as a year, centre it first.)"
            )
            notes.append(Note(text))
        return notes


def blas_beside_passes(first_pass: FirstPass) -> AbstractContextManager[None]:
    """A context that limits BLAS to one thread where more would slow the fit.

    BLAS's threads spin for a tenth of a second after each call, and take cores from the pass that
    follows. So it gets one where the rows are most of the work, or the matrices are of middling
    size.
    """
    tables, terms = first_pass.tables, first_pass.terms
    levels = sorted(map(tables.count, terms.effects))[:-1]
    size = sum(tables.count(each.cells) * len(each.entries) for each in terms.sets)
    size += len(terms.columns)
    size += sum(count for count in levels if count <= MOST_DENSE_LEVELS)
    is_mostly_rows = size**3 < _FLOPS_PER_ROW * first_pass.rows_per_pass
    return serial_blas() if is_mostly_rows or size in _BETTER_SERIAL else nullcontext()


def centred_instruments(tables: Tables, layout: BlockLayout) -> dict[int, LinearFunction]:
    """Each instrument minus its means by an effect that lies within its cells.

    `tables` are those of the first pass. The result is keyed by entry of v, and leaves out the
    instruments whose cells have no such effect.
    """
    units, lines = (
        np.eye(layout.terms.first_column, layout.terms.width),
        dict[int, LinearFunction](),
    )
    for each in layout.terms.sets:
        if (effect := layout.effect_within.get(each.cells)) is not None:
            sums = tables.by_level(effect)[0]
            lines |= {
                j: LinearFunction(units[j], {effect: -sums[:, j] / sums[:, 0]})
                for j in each.instruments
            }
    return lines


def _imprecise_instruments(
    first_pass: FirstPass, layout: BlockLayout, all_squares: Floats
) -> dict[int, LinearFunction]:
    """The centred form of each instrument that, in some cell, lies far from its origin."""
    tables, imprecise = first_pass.tables, []
    for each, at in layout.places.items():
        if (effect := layout.effect_within.get(each.cells)) is None or not each.instruments:
            continue
        sums = with_instruments(tables, replace(layout.terms, sets=(each,)), effect)
        left = all_squares[at] - (sums * sums).T @ (1 / tables.by_level(effect)[0, :, 0])
        for k, j in enumerate(each.instruments):
            own, squares = (a[k :: len(each.entries)] for a in (left, all_squares[at]))
            is_imprecise = own < _LEAST_SHARE * squares
            values = first_pass.summary.instrument_values[j - 1]
            if values and first_pass.origin[j] in values:  # a dummy that seems constant is so
                is_imprecise &= own > COLLINEAR * squares
            if is_imprecise.any():
                imprecise.append(j)
    lines = centred_instruments(tables, layout) if imprecise else {}
    return {j: lines[j] for j in imprecise}


def _require_variation(first_pass: FirstPass, partialled: Partialled) -> None:
    spec, nobs = first_pass.spec, first_pass.summary.nobs
    if nobs <= partialled.rank:
        raise InputError(
            f"The effects and controls use up all {counted(nobs, 'row')}. "
            "Absorb fewer levels, or use fewer controls."
        )
    for j, name in enumerate(spec.outcome + spec.treatment):
        if partialled.yy[j, j] <= COLLINEAR * partialled.yy_scale[j]:
            raise InputError(
                f"The {'treatment' if j else 'outcome'} {name!r} has no variation once the "
                "constant, controls and absorbed effects are removed. Check the column, or leave "
                "out the control or effect that determines it."
            )
    dependent = PivotedCholesky(partialled.yy[1:, 1:], partialled.yy_scale[1:], COLLINEAR).dependent
    if len(dependent):
        raise InputError(
            f"The treatment {spec.treatment[dependent[0]]!r} is collinear with the other "
            "treatments and the controls. Leave one of them out."
        )
