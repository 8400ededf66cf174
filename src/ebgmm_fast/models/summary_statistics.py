"""Moments from each instrument's reduced form and first stage, as published without the rows.

Nothing depends on the sample size, so the moments are given n = 1. The errors b, μ and σ² are
then in the reduced form's own units.
"""

from collections import Counter
from collections.abc import Hashable, Set, Sized
from typing import Any, NamedTuple

import numpy as np

from ..inference.diagnostics.doubts import weak_first_stage
from ..inference.joint import JointEstimates
from ..inference.moments import Moments, require_overidentified
from ..inference.provenance import LinearFacts, Provenance, SampleFacts
from ..linalg.dense import COLLINEAR, PivotedCholesky, symmetrised
from ..linalg.implicit import Matrix, as_dense
from ..linalg.low_rank import SparsePlusLowRank, added
from ..regression.block_layout import FEWEST_FOR_LOW_RANK
from ..support.alignment import Labelled, require_agreement, require_one_numbering
from ..support.arrays import Floats, as_floats, require_finite
from ..support.errors import InputError, InputTypeError, Note, counted, listing
from ..support.labels import is_missing
from ..support.tabular import is_instance, values_of
from .reduced import minimiser

_ROUNDING = 1e-6  # of a published correlation


class Summaries(NamedTuple):
    """The arguments of `from_summary` that have an entry for each instrument, unchecked."""

    reduced_form: Any  # (m,): δ
    first_stage: Any  # (m,) or (m, p): π
    reduced_form_se: Any
    first_stage_se: Any


def summary_moments(
    given: Summaries, correlation: Any, orient: bool, labels: Any, debias: bool
) -> Moments:
    """The moments ĝ(θ) = δ - πθ at the inverse-variance weighted estimate.

    With C_yy the covariance of δ and C_kk that of treatment k's π, W = C_yy⁻¹ and V = C_yy + Σ
    θ̂_k²C_kk. The samples behind the columns are taken to be independent.

    `correlation` (m, m) is that between the instruments' estimates, and None is the identity.
    `orient` turns each instrument so that its first stage for the first treatment is positive.
    `labels` are by default those of an argument, or else positions, and a labelled `correlation` is
    aligned to them. It raises `InputError` if shapes or labels disagree, a value is invalid, or the
    first stage identifies nothing.
    """
    parts = _labelled(given)
    columns, errors = _checked_columns(parts)
    m, p = len(columns), columns.shape[1] - 1
    linkage = Labelled.of("correlation", correlation, is_symmetric=True)
    labels, names = _labels(parts, linkage, labels, m), _treatment_names(parts[1], p)
    require_overidentified(m, p)
    description = _description(given, correlation is not None, orient)
    correlation, inverse = _correlation_and_inverse(linkage.aligned(labels, labels, True), m)
    signs = np.where(orient & (columns[:, 1] < 0), -1.0, 1.0)[:, None]
    columns, errors = columns * signs, errors * signs  # which turns the correlations too

    own, weight = [_scaled(correlation, e) for e in errors.T], _scaled(inverse, 1 / errors[:, 0])
    products = columns.T @ (weight @ columns)
    if not PivotedCholesky(products[1:, 1:], products.diagonal()[1:], COLLINEAR).is_full_rank:
        raise InputError(
            "first_stage is zero, or collinear across treatments: it identifies nothing."
        )
    params, nothing = minimiser(products), own[0] * 0.0
    cov = [[own[u] if u == v else nothing for v in range(1 + p)] for u in range(1 + p)]
    for k, value in enumerate(params, 1):  # of δ̂ - π̂θ̂, with the samples independent
        cov[0][0] = added(cov[0][0], own[k] * value**2)
        cov[0][k] = cov[k][0] = own[k] * -value
    columns[:, 0] -= columns[:, 1:] @ params
    joint = JointEstimates(params, columns, cov, own[0], np.ones(m))

    standardised = columns[:, 1:] / errors[:, 1:]
    f_statistic = float(np.linalg.eigvalsh(standardised.T @ (inverse @ standardised))[0] / m)
    source = Provenance(
        description,
        (*_orientation_notes(standardised) * orient, *weak_first_stage(f_statistic, debias)),
        SampleFacts(has_size=False),
        linear=LinearFacts(f_statistic, joint.effective_f(weight), joint=joint if debias else None),
    )
    return Moments(
        params,
        columns[:, 0],
        -columns[:, 1:],
        weight,
        cov[0][0],
        nobs=1,
        param_names=names,
        labels=labels,
        source=source,
    )


def _labelled(given: Summaries) -> list[Labelled]:
    """The arguments with their labels, and the first stages' errors in the treatments' order."""
    *parts, errors = (Labelled.of(name, each) for name, each in given._asdict().items())
    # Headings such as beta_ldl and se_ldl are not meant to match.
    if set(treatments := parts[1].columns) == set(errors.columns):
        errors = errors._replace(values=errors.aligned([], treatments))
    return [*parts, errors]


def _checked_columns(parts: list[Labelled]) -> tuple[Floats, Floats]:
    """The estimates and their standard errors, each (m, 1 + p)."""
    arrays = {}
    for name, value, _, _ in parts:
        array = require_finite(name, as_floats(name, value))
        is_first_stage = name.startswith("first")
        is_table = array.ndim == 2 and (is_first_stage or array.shape[1] == 1)
        if not array.size or not (array.ndim == 1 or is_table):
            shape = (
                "a vector, or have a column for each treatment" if is_first_stage else "a vector"
            )
            raise InputError(f"{name} must be {shape}, but its shape is {array.shape}.")
        arrays[name] = array.reshape(len(array), -1)
        if len(array) != (m := len(arrays["reduced_form"])):
            raise InputError(
                f"The lengths differ: reduced_form has {m:,} entries and {name} has "
                f"{len(array):,}. Give each one entry for each instrument, in the same order."
            )
        if name.endswith("_se") and (array <= 0).any():
            at = int(np.nonzero(array <= 0)[0][0])
            raise InputError(
                f"{name} holds standard errors, which must be positive, but entry {at} is "
                f"{array[at].min():g}."
            )
    outcome, treatments, outcome_se, treatments_se = arrays.values()
    if treatments.shape != treatments_se.shape:
        raise InputError(
            f"first_stage has {counted(treatments.shape[1], 'column')} and first_stage_se has "
            f"{treatments_se.shape[1]}. Give each one column for each treatment."
        )
    return np.hstack([outcome, treatments]), np.hstack([outcome_se, treatments_se])


def _labels(parts: list[Labelled], linkage: Labelled, labels: Any, m: int) -> list[Hashable]:
    """The instruments' labels. The estimates are matched by position, so theirs must agree."""
    indexes = {each.name: each.rows for each in parts if each.rows}
    axes = {"correlation's rows": linkage.rows, "correlation's columns": linkage.columns}
    of_correlation = {name: axis for name, axis in axes.items() if len(axis) == m}
    for name, index in (indexes | of_correlation).items():
        _require_usable(name, index)
    require_agreement(indexes)
    require_one_numbering(indexes | of_correlation, m)
    numbers = list[Hashable](range(m))
    named = {name: index for name, index in indexes.items() if index != numbers}
    if labels is not None:
        if isinstance(labels, str | Set) or not isinstance(labels, Sized):
            raise InputTypeError(
                f"labels must be a sequence of names, not {type(labels).__name__}."
            )
        if len(labels := values_of(labels)) != m:
            raise InputError(f"labels has {len(labels):,} entries for {m:,} instruments.")
        _require_usable("labels", labels)
        # An index of other things, such as the row numbers left by a filter, contradicts nothing.
        named = {"labels": labels} | {k: v for k, v in named.items() if set(v) & set(labels)}
    require_agreement(named)
    # A table must have headings, which may mean nothing. An index was put there on purpose.
    is_indexed = of_correlation.get("correlation's rows", numbers) != numbers
    is_indexed = is_indexed and is_instance(linkage.values, "pandas", "DataFrame")
    found = next(iter((named | of_correlation).values()), numbers)
    if found != numbers and is_indexed and {*map(str, found)}.isdisjoint(map(str, linkage.rows)):
        raise InputError(
            f"The labels differ: the instruments are {listing(found, 3)}, and correlation has "
            f"{listing(linkage.rows, 3)}. Name them alike, or pass a plain array."
        )
    if repeated := [label for label, count in Counter(found).items() if count > 1]:
        raise InputError(f"The labels repeat {listing(repeated)}. Give each instrument its own.")
    return found


def _require_usable(name: str, labels: list[Hashable]) -> None:
    for at, label in enumerate(labels):
        if not isinstance(label, Hashable) or is_missing(label):
            raise InputError(f"Entry {at} of {name} is labelled {label!r}. Give it a single name.")


def _treatment_names(first_stage: Labelled, p: int) -> list[str]:
    if first_stage.columns:
        return list(map(str, first_stage.columns))
    name = getattr(first_stage.values, "name", None)
    if p == 1:
        return [name if name and isinstance(name, str) else "treatment"]
    return [f"treatment{k}" for k in range(p)]


def _correlation_and_inverse(given: Any, m: int) -> tuple[Matrix, Matrix]:
    if given is None:
        identity = (
            SparsePlusLowRank.diagonal_of(np.ones(m)) if m >= FEWEST_FOR_LOW_RANK else np.eye(m)
        )
        return identity, identity
    matrix = require_finite("correlation", as_floats("correlation", given))
    if matrix.shape != (m, m):
        raise InputError(
            f"correlation must have a row and a column for each of the {m:,} instruments, but its "
            f"shape is {matrix.shape}."
        )
    for faults, rule in (
        (np.abs(matrix - matrix.T), "be symmetric"),
        (np.diag(np.abs(matrix.diagonal() - 1)), "have ones on its diagonal"),
        (np.abs(matrix) - 1, "lie between -1 and 1"),
    ):
        if faults.max() > _ROUNDING:
            j, k = np.unravel_index(faults.argmax(), faults.shape)
            raise InputError(f"correlation must {rule}, but entry ({j}, {k}) is {matrix[j, k]:g}.")
    matrix = symmetrised(matrix)
    factor = PivotedCholesky(matrix, np.ones(m), 1e-9)
    if not factor.is_full_rank:
        raise InputError(
            "correlation must be positive definite, but it is singular or has a negative "
            f"eigenvalue; see instrument {factor.dependent[0]}. Prune instruments that nearly "
            "repeat others."
        )
    return matrix, factor.inverse()


def _scaled(matrix: Matrix, factors: Floats) -> Matrix:
    """diag(factors) · matrix · diag(factors)."""
    if isinstance(matrix, SparsePlusLowRank):
        return SparsePlusLowRank.diagonal_of(factors**2)  # only the identity is held so
    return as_dense(matrix) * np.outer(factors, factors)


def _description(
    given: Summaries, is_correlated: bool, orient: bool
) -> tuple[tuple[str, str], ...]:
    outcome = getattr(given.reduced_form, "name", None)
    instruments = "summary statistics, " + ("correlated" if is_correlated else "independent")
    rows = {
        "Outcome": outcome if isinstance(outcome, str) else "",
        "Instruments": instruments + ", with first stages made positive" * orient,
    }
    return tuple((role, text) for role, text in rows.items() if text)


def _orientation_notes(standardised: Floats) -> list[Note]:
    """Warn of signs that rest on the order of the treatments, or on what may be noise."""
    by_first = Note(
        "orient=True signs each instrument by its first stage for the first treatment, so every "
        "estimate but GMM depends on the order of the treatments. Put first the one by whose "
        "sign the direct effects should be alike.",
        is_doubt=True,
    )
    notes = [by_first] * (standardised.shape[1] > 1)
    if not (unsure := int(np.sum(np.abs(standardised[:, 0]) < 2))):
        return notes
    text = (
        f"orient=True took the sign of {counted(unsure, 'first stage')} within two standard errors "
        "of zero. That selects on their noise, which biases BC, EB and any debiased estimate. "
        "Take the signs from a separate sample if you can."
    )
    return [*notes, Note(text, is_doubt=True)]
