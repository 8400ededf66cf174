"""UJIVE: Kolesár's (2013) jackknife IV, in the form of Goldsmith-Pinkham, Hull and Kolesár (2026).

With h_X a row's leverage on the instruments, controls and effects, h_W that on the last two, and e
its first-stage residual, the constructed instrument is

    F = T̃ - e - e(h_X - h_W)/(1 - h_X),

in which the row's own treatment has no weight. Then θ̂ = (F′T)⁻¹F′y, with the sandwich of Fê.
F does not sum to zero, so θ̂ depends on the origins of y and T unless they are centred first.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..covariance.assumption import Covariance, Meat, ScoreSums, require_noise
from ..data.spec import CONSTANT, Key
from ..inference.diagnostics.doubts import reproduced_treatments
from ..inference.sample_estimate import SampleEstimate
from ..linalg.dense import symmetrised
from ..products.first_pass import FirstPass
from ..products.pair_tables import PairTable
from ..products.quadratic import Quadratic
from ..products.tables import COUNTS, VALUES, Side, Tables, level_sums, merge_tables
from ..products.terms import LinearFunction, Rows
from ..regression.leverage import FITTED_EXACTLY, leverage
from ..regression.refinement import Refinement, Regression
from ..support.arrays import Floats
from ..support.errors import InputError, Note, announce, counted, listing
from .linear_iv.description import description
from .reduced import minimiser

# A dropped row keeps this share of its weight, so that no level of an effect is left empty.
_VANISHING = 1e-100
_NO_FIRST_STAGE = 1e-11  # of F′T, as a share of T̃′T̃
_MOVED = 0.25  # standard errors
_WITH_DATA, _DROPPED = ("instruments", VALUES), ("dropped", COUNTS)


@dataclass(frozen=True)
class _FullRegression:
    """What the regression on instruments, controls and effects says of a row.

    A row with h_X = 1 has no part in any other's fit, so dropping it leaves all this as it is.
    """

    refinement: Refinement
    leverage: Quadratic
    residuals: list[LinearFunction]  # e, for each treatment
    has_sampling_weights: bool

    def leverages(self, leverage: Quadratic, rows: Rows) -> Floats:
        """Each row's h, from a `leverage` per unit of weight. A frequency weight counts rows."""
        return (
            leverage.at(rows) * rows.weighted(0) if self.has_sampling_weights else leverage.at(rows)
        )

    def without_exact_fits(self, rows: Rows) -> Rows:
        """The rows, with a vanishing weight on those that have h_X = 1."""
        is_exact = self.leverages(self.leverage, self.refinement(rows)) > FITTED_EXACTLY
        return replace(rows, weights=rows.weighted(0) * np.where(is_exact, _VANISHING, 1.0))


@dataclass(frozen=True)
class _Sums:
    """The pass that sums (1, F)′(1, y, T), and the scores F ⊗ (ỹ - T̃·start, T̃) by row or by key."""

    full: _FullRegression
    refinement: Refinement  # this and the next two are of the controls and effects alone
    leverage: Quadratic
    residuals: list[LinearFunction]
    first_outcome: int  # y's place in v
    keys: list[Key]  # by which the covariance wants the scores summed

    def __call__(self, rows: Rows) -> Tables:
        full, weights = self.full, rows.weighted(0)
        refined = full.refinement(rows)
        h_x = full.leverages(full.leverage, refined)
        errors = np.array([line.at(refined) for line in full.residuals])
        refined = replace(self.refinement(rows), weights=rows.weights)
        h_w = full.leverages(self.leverage, refined)
        columns = np.array([line.at(refined) for line in self.residuals])

        is_kept = h_x <= FITTED_EXACTLY
        instruments = np.where(is_kept, columns[1:] - errors * (1 - h_w) / (1 - h_x), 0.0)
        columns[:, ~is_kept] = 0.0
        data = [*map(rows.value, [0, *range(self.first_outcome, len(rows.columns))])]
        with_data = np.einsum("kn,un->ku", np.vstack([is_kept, instruments]) * weights, data)
        dropped = np.sum(~is_kept) if full.has_sampling_weights else weights[~is_kept].sum()

        scores = (instruments[:, None] * columns).reshape(-1, rows.count)
        values = (None, *scores)
        scored = Rows(rows.count, values, np.zeros(len(values)), weights * is_kept, {})
        sums: dict[tuple[Side, Side], PairTable] = {
            _WITH_DATA: with_data[None],
            _DROPPED: np.full((1, 1, 1), float(dropped)),
        }
        if self.keys:
            codings = {key: rows.codings[key] for key in self.keys}
            _, each = level_sums(
                [scored], len(values), [*codings.values()], [1] * len(codings), False
            )
            sums |= {(key, VALUES): table for key, table in zip(codings, each, strict=True)}
            return Tables({key: coding.labels for key, coding in codings.items()}, sums)
        if full.has_sampling_weights:
            scored = replace(scored, weights=weights**2 * is_kept)
        gram, _ = level_sums([scored], len(values), [], [])
        return Tables({}, {**sums, (VALUES, VALUES): gram})


def ujive_fit(first_pass: FirstPass, covariance: Covariance, centred: bool) -> SampleEstimate:
    """UJIVE, with robust or clustered standard errors. Rows that are fitted exactly are dropped.

    `first_pass` must be able to read the rows again. It raises `InputError` if the leave-one-out
    first stage is zero, or there is no sampling error to measure.
    """
    spec, p = first_pass.spec, len(first_pass.spec.treatment)
    regression = Regression.of(first_pass, may_iterate=False)
    regression.require_instruments(p)
    residuals = list(map(regression.partial.reduced_form_residual, np.eye(1 + p)[1:]))
    full = _FullRegression(
        regression.refinement, leverage(regression.partial), residuals, spec.has_sampling_weights
    )
    tables, start = _sum_scores(full, regression, covariance.keys)
    if dropped := round(np.asarray(tables.sums[_DROPPED]).item()):
        regression = regression.reweighted(full.without_exact_fits)
        tables, start = _sum_scores(full, regression, covariance.keys)

    sums, yy = np.asarray(tables.sums[_WITH_DATA])[0], regression.partial.yy
    # y and T were summed from the first pass's origin. Move them to their means, and to zero.
    about_means, about_zero = (
        sums[1:, 1:] - np.outer(sums[1:, 0], centre)
        for centre in (sums[0, 1:] / sums[0, 0], -first_pass.origin[-1 - p :])
    )
    with_data = about_means if centred else about_zero
    lengths = np.sqrt(yy.diagonal()[1:])
    slopes = with_data[:, 1:] / np.outer(lengths, lengths)
    if np.linalg.svdvals(slopes).min() <= _NO_FIRST_STAGE:
        raise InputError(
            f"The instruments do not identify the effect of {listing(spec.treatment)} once each "
            "row is left out of its own first stage. Use other instruments, or coarser cells."
        )
    bread = np.linalg.inv(slopes) / np.outer(lengths, lengths)
    params = bread @ with_data[:, 0]
    line = np.append(1.0, -params)
    require_noise(regression, line @ yy @ line)

    tables, reading = first_pass.with_typed_labels(tables)
    meat = _meat(tables, covariance)
    to_residual = bread @ np.kron(np.eye(p), np.append(1.0, start - params))
    cov, doubts = meat.checked(symmetrised(to_residual @ meat.structural @ to_residual.T))
    notes = [
        *regression.notes([*reading, *meat.notes]),
        *_notes(dropped, slopes, bool(meat.n_clusters)),
        *doubts,
        *([] if centred else _moved_by_centring(about_means, params, cov, spec.treatment)),
    ]
    explained = (regression.partial.zy * regression.partial.coefficients).sum(axis=0)
    notes += reproduced_treatments(spec.treatment, explained[1:] / yy.diagonal()[1:])
    return SampleEstimate(
        params,
        cov,
        param_names=spec.treatment,
        nobs=first_pass.summary.nobs - dropped,
        n_dropped=first_pass.summary.dropped.total + dropped,
        n_clusters=meat.n_clusters,
        notes=announce(notes),
        _title="Centred UJIVE" if centred else "UJIVE",
        _errors=meat.title,
        _model=(*description(first_pass), *meat.description),
    )


def _sum_scores(
    full: _FullRegression, regression: Regression, keys: list[Key]
) -> tuple[Tables, Floats]:
    """The tables of `_Sums`, and the OLS estimate that they use as `start`.

    Scores about OLS keep ỹ - T̃θ̂ from being a small difference of large sums.
    """
    first_pass, of_controls = regression.first_pass, regression.partial
    start, terms = minimiser(of_controls.yy), regression.layout.terms
    lines = [of_controls.residual(start), *map(of_controls.residual_of, np.eye(1 + len(start))[1:])]
    work = _Sums(
        full,
        regression.refinement,
        leverage(of_controls, with_instruments=False),
        lines,
        terms.first_column + regression.layout.controls,
        keys,
    )
    keys = [*terms.keys, *work.keys]
    return first_pass.reduce(work, partial(merge_tables, first_pass.threads), keys), start


def _meat(tables: Tables, covariance: Covariance) -> Meat:
    """Σ ss′ from the tables of `_Sums`, in which each level's weight comes before its scores."""
    if not covariance.keys:
        return Meat([tables.by_level(CONSTANT)[1:, 0, 1:]])
    by_key = []
    for key in covariance.keys:
        sums = tables.by_level(key)[0]
        is_kept = sums[:, 0] != 0
        by_key.append(ScoreSums([each[is_kept] for each in tables.labels[key]], sums[is_kept, 1:]))
    return covariance.meat_of_sums(by_key)


def _moved_by_centring(
    about_means: Floats, params: Floats, cov: Floats, names: tuple[str, ...]
) -> list[Note]:
    """A doubt for each estimate that depends on the origin, given the centred F′(y, T)."""
    centred = np.linalg.solve(about_means[:, 1:], about_means[:, 0])
    moves = np.abs(centred - params) / np.sqrt(cov.diagonal())
    return [
        Note(
            "UJIVE's published formula depends on the origins of the outcome and the treatment. "
            f"Centring them moves the estimate for {name!r} by {move:.2f} standard errors, to "
            f"{value:.5g}. For that estimate, fit with centred=True.",
            is_doubt=True,
        )
        for name, move, value in zip(names, moves, centred, strict=True)
        if move >= _MOVED
    ]


def _notes(dropped: int, slopes: Floats, is_clustered: bool) -> list[Note]:
    notes = []
    if dropped:
        text = "that the instruments, controls and effects fit exactly, such as singletons"
        notes.append(Note(f"Dropped {counted(dropped, 'row')} {text}."))
    if np.linalg.eigvalsh(symmetrised(slopes))[0] < 0:
        text = (
            "The first stage is no larger than its own noise, so the estimate and its standard "
            "error mean little."
        )
        notes.append(Note(text, is_doubt=True))
    if is_clustered:
        text = (
            "UJIVE leaves out one row at a time, and not its cluster. If the instruments are weak, "
            "errors that rows share in a cluster still bias it."
        )
        notes.append(Note(text, is_doubt=True))
    return notes
