"""Nonlinear GMM: from a moment function to its moments at the minimum of ĝ′Wĝ."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import ConvergenceError, InputError, Note, require_choice, require_count
from ..inference.checks import check_layout
from ..inference.doubts import steps_left
from ..inference.estimators import gmm_estimate
from ..inference.moments import Moments, Source
from ..inference.system import System, weight_root
from ..linalg.dense import symmetrised
from .differencing import DESCRIPTION, differenced_moments
from .moment_function import MomentFunction, not_smooth
from .reduced import efficient_weight

_CONVERGED = 1e-3  # the most standard errors that one more step may move an estimate
_DERIVATIVE_ERROR = 1e-3
_WIDENING = 7.0
_VANISHED = 1e-100  # of the contributions' size at the start; their squares would soon underflow


@np.errstate(all="ignore")  # a trial outside the domain is part of the search
def gmm_moments(
    function: MomentFunction,
    weight: ArrayLike | None,
    steps: int,
    max_evaluations: int,
    differenced: bool,
) -> Moments:
    require_choice("steps", steps, [1, 2])
    require_count("max_evaluations", max_evaluations)
    m, p = function.count, len(function.start)
    first = "identity" if weight is None else "as given"
    description = [("Weighting", f"efficient two-step, from {first}" if steps == 2 else first)]
    moments = Moments(  # stand-ins for g, G and V let the arguments be checked before any search
        function.start,
        np.zeros(m),
        np.zeros((m, p)),
        np.eye(m) if weight is None else weight,
        np.eye(m),
        function.nobs,
        param_names=function.param_names,
        labels=function.labels,
    )
    check_layout(moments)
    system = _minimise(function, moments, max_evaluations, keep_cov=False)
    if differenced:
        moments = replace(differenced_moments(system.moments), params=system.moments.params)
        system = _minimise(function, moments, max_evaluations, keep_cov=False)
        description.append(DESCRIPTION)
    if steps == 2:
        moments = replace(system.moments, weight=efficient_weight(system.cov, "steps=1"))
        system = _minimise(function, moments, max_evaluations, keep_cov=True)

    description.append(("Jacobian", "analytic" if function.is_analytic else "numerical"))
    fault = _derivative_fault(function, system.moments.params)
    if fault and not function.is_analytic:
        raise ConvergenceError(fault)
    notes = (Note(fault, is_doubt=True),) if fault else ()
    source = Source((*description,), notes=notes, kappa_noise=_kappa_noise(function, system))
    return replace(system.moments, source=source)


def _minimise(
    function: MomentFunction, before: Moments, max_evaluations: int, keep_cov: bool
) -> System:
    """One step of GMM from the estimate and with the weight in `before`."""
    basis = np.eye(function.count) if before.basis is None else before.basis
    whitener = weight_root(before.weight).T @ basis
    params, evaluations = _search(function, whitener, before.params, max_evaluations)
    moments = replace(
        before,
        params=params,
        values=basis @ function.values(params),
        jacobian=basis @ function.jacobian(params),
        cov=before.cov if keep_cov else symmetrised(basis @ function.cov(params) @ basis.T),
    )

    stopped = f"GMM did not converge: it stopped at θ = {params}"
    try:
        check_layout(moments)
        system = System(moments)
        left = steps_left(system, gmm_estimate(system))
    except InputError as error:
        fault = _derivative_fault(function, params)
        raise ConvergenceError(f"{stopped}. {fault or f'There, {error}'}") from error
    if not left.max() <= _CONVERGED:
        remedy = "Start elsewhere, and check that the objective has a minimum at a finite θ."
        if evaluations >= max_evaluations:
            remedy = f"Raise max_evaluations, which ran out. {remedy}"
        raise ConvergenceError(
            f"{stopped}, where one more step would move {moments.param_names[left.argmax()]!r} "
            f"by {left.max():.3g} standard errors. {_derivative_fault(function, params) or remedy}"
        )
    return system


def _search(
    function: MomentFunction, whitener: Floats, start: Floats, max_evaluations: int
) -> tuple[Floats, int]:
    """Where SciPy stops, and its count of evaluations. Its tolerances are set not to matter."""
    from scipy.optimize import least_squares  # slow to import, and most fits never need it

    # In these units the first trust region reaches about as far as a full Gauss-Newton step.
    whitener = whitener / (np.linalg.norm(whitener @ function.values(start)) or 1.0)

    floor = _VANISHED * np.abs(function.contributions(start)).max()

    def slopes(move: Floats) -> Floats:
        if np.abs(function.contributions(start + move)).max() <= floor:
            raise ConvergenceError(
                f"GMM did not converge: at θ = {start + move} every contribution has vanished. "
                "The model fits perfectly, perhaps only as θ runs to infinity."
            )
        if not (jacobian := function.jacobian(start + move)).any():
            raise ConvergenceError(
                f"GMM did not converge: at θ = {start + move} the moments do not change with any "
                "parameter. Start elsewhere."
            )
        return whitener @ jacobian

    found = least_squares(
        lambda move: whitener @ function.values(start + move),
        np.zeros_like(start),
        slopes,
        x_scale="jac",
        ftol=1e-15,
        xtol=1e-15,
        gtol=None,
        max_nfev=max_evaluations,
    )
    return start + found.x, found.nfev


def _derivative_fault(function: MomentFunction, params: Floats) -> str | None:
    """Compare the Jacobian in use with differences, or with wider ones if it is made of them."""
    used = function.jacobian(params)
    other = function.numerical_jacobian(params, 1.0 if function.is_analytic else _WIDENING)
    units = np.sqrt(function.cov(params).diagonal())[:, None]
    used, other = (a / np.where(units > 0, units, np.inf) for a in (used, other))
    gaps, sizes = np.abs(used - other), np.maximum(np.abs(used), np.abs(other)).max(axis=0)
    shares = gaps / np.where(sizes > 0, sizes, np.inf)
    if shares.max() <= _DERIVATIVE_ERROR:
        return None
    j, k = np.unravel_index(shares.argmax(), shares.shape)
    if function.is_analytic:
        return (
            f"jacobian disagrees with the differences of moment_function, most in entry ({j}, "
            f"{k}). Unless the moments are not smooth, it is wrong, and so is all that uses it."
        )
    return not_smooth(int(k))


def _kappa_noise(function: MomentFunction, system: System) -> float:
    """E κ̂ if 1 = Gc in the population. Then M̂1 = -M̂(Ĝ - G)c, and c is about -Λ1."""
    if not system.mu_identified or not system.bias_per_mu.any():
        return 0.0
    slopes = function.row_slopes_along(system.moments.params, system.bias_per_mu)
    masked = system.mask((slopes - slopes.mean(axis=0)).T)
    return float(np.sum(masked**2)) / function.nobs**2 / system.count
