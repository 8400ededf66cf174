"""The meat S′KS, where S has a row for the score of each period, or of each unit in each period.

With K = H + H′ from `half_weights` and G(A) = A′A,

    S′KS = (G(S + HS) - G(S - HS))/2.

A score is linear in its period's sums, so the rows of S ± HS are the scores of made-up clusters,
and G is their clustered meat. No N × m array is formed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...data.levels import Levels
from ...data.spec import Key
from ...linalg.blocks import Block, joined
from ...linalg.implicit import Sparse, as_dense
from ...products.pair_tables import as_block
from ...products.tables import COUNTS, Tables, merge_tables
from ...products.terms import Rows
from ...regression.refinement import Regression
from ...regression.residuals import Residuals
from ...support.arrays import Array, Floats
from ...support.errors import InputError, counted
from ..assumption import Covariance, ScoreSums, require_noise
from ..clusters.scores import LookedUpScores, meats_of_many_moments
from ..clusters.tabulator import ClusterSums, ClusterTabulator
from .few_periods import LongRunMeat
from .lag_weights import half_weights
from .periods import periods_of
from .settings import HAC, METHODS

_RESIDUAL_SQUARES = ("residual squares", COUNTS)


@dataclass(frozen=True)
class LongRun(Covariance):
    """The covariance that a `HAC` asks for, whose `time` and `unit` are the names of columns."""

    hac: HAC
    title, allows_debias = "HAC", False

    @property
    def columns(self) -> tuple[str, ...]:
        """The column of units, if there is one, and that of times."""
        return tuple(name for name in (self.hac.unit, self.hac.time) if name is not None)

    @property
    def keys(self) -> list[Key]:
        """The unit and the time, or for Driscoll-Kraay the time alone."""
        return [(self.hac.time,) if self.hac.method == "driscoll-kraay" else self.columns]

    def meat(self, regression: Regression, residuals: Residuals) -> LongRunMeat:
        """Sum ê times the raw columns by period, and weight the pairs of those sums' scores."""
        regression.layout.require_memory(is_low_rank=False)
        first_pass, (key,) = regression.first_pass, self.keys
        tabulator = _PeriodTabulator.of(regression, key, residuals)
        combine, keys = partial(merge_tables, first_pass.threads), [*tabulator.terms.keys, key]
        tables = first_pass.reduce(partial(_tables, tabulator), combine, keys)
        tables, notes = first_pass.with_typed_labels(tables)
        tables = tables.summed(first_pass.threads)
        require_noise(regression, np.asarray(tables.sums[_RESIDUAL_SQUARES]).item())

        (sums,), scores = tabulator.sums(tables), LookedUpScores.if_affordable(regression)

        def gram(mix: Sparse) -> Floats:
            effects = [mix @ each for each in sums.effects]
            mixed = [ClusterSums(mix @ sums.z, mix @ sums.controls, effects, lie_in_cells=False)]
            if scores:
                return as_dense(scores.meats(mixed, first_pass.threads)[0])
            return as_dense(meats_of_many_moments(regression, 1, mixed)[0])

        decoded = partial(first_pass.decoded, key[-1:])
        squares, nobs = _squares(tabulator, tables), first_pass.summary.nobs
        meat = self._meat(tables.labels[key], nobs, gram, squares, decoded)
        return replace(meat, notes=(*notes, *meat.notes))

    def meat_of_sums(self, by_key: Sequence[ScoreSums]) -> LongRunMeat:
        """S′KS, from the rows of S."""
        (summed,) = by_key
        assert summed.squares is not None

        def gram(mix: Sparse) -> Floats:
            scores = mix @ summed.sums
            return scores.T @ scores

        return self._meat(summed.labels, summed.nobs, gram, [summed.squares], list)

    def _meat(
        self,
        labels: list[Array],
        nobs: int,
        gram: Callable[[Sparse], Floats],
        squares: list[Block],
        decoded: Callable[[list[Array]], list[Array]],
    ) -> LongRunMeat:
        """The meat of N scores of `nobs` rows, where `gram` takes a matrix A to G(AS).

        `labels` has the scores' units, if any, and their times. Each of `squares` is (N, m), with
        one measure of the size a of each moment in each score. `decoded` gives the user's labels.
        """
        hac, count, times = self.hac, len(labels[-1]), Levels(self.hac.time)
        codes = times.add(labels[-1])
        periods = periods_of(hac.time, *decoded([times.labels()]))
        self._require_series(periods.numbers, nobs)
        units = Levels(hac.unit).add(labels[0]) if len(labels) > 1 else np.zeros(count, np.int32)

        meat, row_sums, spreads = np.zeros(()), np.zeros(count), np.zeros(())
        for own, earlier in half_weights(units, periods.numbers[codes], hac.kernel, hac.lags):
            meat = meat + (gram(own + earlier) - gram(own - earlier)) / 2
            row_sums += own.T @ earlier.sum(axis=1) + earlier.sum(axis=0)
            spreads = spreads + [2 * ((own @ a) * (earlier @ a)).sum(axis=0) for a in squares]
        totals = np.array([each.sum(axis=0) for each in squares])
        return LongRunMeat(
            [meat],
            tuple(periods.gaps(hac.time)),
            method=METHODS[hac.method],
            lags=self._lags_in_words(periods.step),
            spans=int(np.ceil(np.sum(1 / np.maximum(row_sums, 1)) - 1e-6)),
            concentration=np.max(spreads / np.where(totals > 0, totals, 1.0) ** 2, axis=0),
            unit=hac.unit if len(labels) > 1 else None,
        )

    def _require_series(self, periods: Floats, nobs: int) -> None:
        """Refuse distinct times, with these `periods`, that cannot be those of the method."""
        hac, count = self.hac, len(np.unique(periods))
        if hac.method == "newey-west" and hac.unit is None and count < nobs:
            raise InputError(
                f"The times in {hac.time!r} repeat: {nobs:,} rows lie in "
                f"{counted(count, 'period')}. For a panel, give HAC its unit, to take lags within "
                "units; or method='driscoll-kraay', to sum each period's rows first."
            )
        if count == 1:
            raise InputError(f"All rows lie in one period of {hac.time!r}, so there are no lags.")

    def _lags_in_words(self, step: str) -> str:
        hac = self.hac
        words = f"{hac.lags:g} lag{'s' * (hac.lags != 1)} of {hac.time}"
        words += "" if step in ("1", "1 period") else f" (steps of {step})"
        words += f" within {hac.unit}" * (len(self.keys[0]) > 1)
        return words + f", {hac.kernel} kernel" * (hac.kernel != "bartlett")


class _PeriodTabulator(ClusterTabulator):
    """It keeps the layers of wz² for a key of two columns too."""

    def _squared(self, key: Key) -> list[tuple[int, bool]]:
        return ClusterTabulator._squared(replace(self, key=self.key[:1]), key)


def _tables(tabulator: ClusterTabulator, rows: Rows) -> Tables:
    tables, residual_squares = tabulator.tabulate(rows)
    tables.sums[_RESIDUAL_SQUARES] = np.full((1, 1, 1), residual_squares)
    return tables


def _squares(tabulator: ClusterTabulator, tables: Tables) -> list[Block]:
    """Each period's Σ wz², (N, m), for the instruments as given and, if they can be, centred."""
    given, centred = [], []
    for term in tabulator.terms.sets:
        squares, width = tabulator.squares(tables, term), len(term.entries)
        given.append(as_block(squares, slice(width)))
        centred.append(as_block(squares, slice(-width, None)))
    return [joined([given]), joined([centred])]
