"""Nonlinear GMM: from a moment function to its moments at the minimum of ĝ′Wĝ."""

from __future__ import annotations  # so that help() shows types by their short names

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ...inference.checks import check_layout
from ...inference.diagnostics.doubts import steps_left
from ...inference.estimators import gmm_estimate
from ...inference.moments import Moments
from ...inference.provenance import Provenance, SampleFacts
from ...inference.repair_maps import RepairMaps, weight_root
from ...linalg.implicit import as_dense
from ...linalg.operators import operator_of
from ...support.errors import ConvergenceError, InputError, Note, require_choice, require_count
from ..differencing import differenced_moments
from ..reduced import efficient_weight
from .dependent_rows import DependentRows
from .moment_function import MomentFunction
from .search import search

_CONVERGED = 1e-3  # the most standard errors that one more step may move an estimate
_UNEVEN = 1e3


@np.errstate(all="ignore")  # a trial outside the domain is part of the search
def gmm_moments(
    function: MomentFunction,
    rows: DependentRows,
    weight: ArrayLike | None,
    steps: int,
    max_evaluations: int,
    differenced: bool,
) -> Moments:
    """Minimise ĝ′Wĝ, and gather the moments at the estimate: Kline (2026), section 1.

    `weight` (m, m) is the first step's W, and None is the identity. If `steps` is 2, a second step
    uses W = V⁻¹ from the first. Differencing follows a first search in levels, and each search has
    its own `max_evaluations`. It raises `ConvergenceError` if a search ends away from a minimum, or
    numerical derivatives are unreliable.
    """
    require_choice("steps", steps, [1, 2])
    require_count("max_evaluations", max_evaluations)
    m, p = function.count, len(function.start)
    first = "identity" if weight is None else "a given matrix"
    meat = rows.meat(function.contributions(function.start))  # bad labels need no search to show
    description = (
        *meat.description,
        ("Weighting", f"efficient two-step, from {first}" if steps == 2 else first),
        ("Jacobian", "analytic" if function.is_analytic else "numerical"),
    )
    moments = Moments(  # stand-ins for g, G and V let the arguments be checked before any search
        function.start,
        np.zeros(m),
        np.zeros((m, p)),
        np.eye(m) if weight is None else weight,
        np.eye(m),
        function.nobs,
        param_names=function.param_names,
        labels=function.labels,
        source=Provenance(description, sample=SampleFacts(n_clusters=meat.n_clusters)),
    )
    check_layout(moments)

    def with_new_cov(before: Moments) -> tuple[RepairMaps, list[Note]]:
        moved, ran_out = _minimise(function, before, max_evaluations)
        moved, notes = rows.with_cov(moved, function.contributions(moved.params), steps == 2)
        return _converged(function, moved, ran_out), notes

    maps, notes = with_new_cov(moments)
    if differenced:
        moments = differenced_moments(_with_noise(function, rows, maps))
        maps, notes = with_new_cov(replace(moments, params=maps.moments.params))
    if steps == 2:
        if reason := maps.moments.source.limits.why_no_inverse(len(maps.moments.values)):
            raise InputError(f"Efficient weighting is not available: {reason}. Use steps=1.")
        moments = maps.moments._replace(weight=efficient_weight(maps.cov, "steps=1"))
        maps = _converged(function, *_minimise(function, moments, max_evaluations))

    moments = _with_noise(function, rows, maps)._with_source(*notes)
    if not (fault := function.derivative_fault(moments.params)):
        return moments
    if not function.is_analytic:
        raise ConvergenceError(fault)
    return moments._with_source(Note(fault, is_doubt=True))


def _minimise(
    function: MomentFunction, before: Moments, max_evaluations: int
) -> tuple[Moments, bool]:
    """One step of GMM from `before`, whose W and V are kept; and whether evaluations ran out."""
    basis = np.eye(function.count) if before.basis is None else before.basis
    whitener = weight_root(operator_of(before.weight)).mT @ basis
    params, ran_out = search(function, whitener, before.params, max_evaluations)
    values, jacobian = basis @ function.values(params), basis @ function.jacobian(params)
    return replace(before, params=params, values=values, jacobian=jacobian), ran_out


def _converged(function: MomentFunction, moments: Moments, ran_out: bool) -> RepairMaps:
    """The maps of the moments where a search ended, or `ConvergenceError` if that is no minimum."""
    params = moments.params
    stopped = f"GMM did not converge: it stopped at θ = {params}"
    try:
        check_layout(moments)
        maps = RepairMaps(moments)
        left = steps_left(maps, gmm_estimate(maps))
    except InputError as error:
        cause = function.derivative_fault(params) or f"There, {error} Or start elsewhere."
        raise ConvergenceError(f"{stopped}. {_uneven_scales(moments)}{cause}") from error
    if not left.max() <= _CONVERGED:
        remedy = "Raise max_evaluations, which ran out. " if ran_out else ""
        remedy += "Start elsewhere, and check that the objective has a minimum at a finite θ."
        raise ConvergenceError(
            f"{stopped}, where one more step would move {moments.param_names[left.argmax()]!r} "
            f"by {left.max():.3g} standard errors. {_uneven_scales(moments)}"
            f"{function.derivative_fault(params) or remedy}"
        )
    return maps


def _uneven_scales(moments: Moments) -> str:
    sizes = np.sqrt(moments.cov.diagonal() * moments.weight.diagonal())
    if not _UNEVEN < (ratio := sizes.max() / sizes.min()) < np.inf:
        return ""
    return (
        f"Under this weight the moments differ in scale by a factor of {ratio:.0e}, which is the "
        "likely cause: rescale them, or pass a weight such as the inverse of Z′Z/n. Failing that: "
    )


def _with_noise(function: MomentFunction, rows: DependentRows, maps: RepairMaps) -> Moments:
    """The moments, with the κ̂ that noise in Ĝ would give if μ were not identified.

    In that case 1 = Gc for some c, which is about -Λ1. So M̂1 = -M̂(Ĝ - G)c, whose expected squared
    length follows from the spread of the rows' derivatives along c. This check is the package's
    own.
    """
    moments = maps.moments
    if not maps.mu_identified or not maps.bias_per_mu.any():
        return moments
    slopes = function.row_slopes_along(moments.params, maps.bias_per_mu)
    masked = maps.mask((slopes - slopes.mean(axis=0)).T)
    spread = as_dense(rows.meat(masked.T).structural).trace()
    noise = float(spread) / function.nobs**2 / maps.n_original
    return moments._with_source(kappa_noise=noise)
