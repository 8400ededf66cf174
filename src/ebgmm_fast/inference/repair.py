"""From moments to a fit: the estimates, their tests, and everything there is to say about them."""

import numpy as np

from ..support.errors import Note, announce, counted
from . import estimators
from .checks import check_layout
from .debiased.estimate import debiased_estimate
from .diagnostics.doubts import design_notes, dominance_notes, few_pieces_notes, withheld_notes
from .diagnostics.variance_test import variance_notes, variance_test
from .fit import Fit
from .moments import Moments
from .repair_maps import RepairMaps
from .results import ChiSquareTest

_BC_WITHOUT_DISPERSION = (
    "BC can do without σ² only if the cells of one set of instruments nest inside one-way clusters."
)


def fit_moments(moments: Moments, dispersion: str) -> Fit:
    """Check a model's moments, compute the estimates and tests, and gather the notes.

    Call it directly from a public function, so that warnings point at the user's line.
    """
    check_layout(moments)
    estimates = estimators.estimate(moments, dispersion)
    gmm, bc, eb = estimates.gmm, estimates.bc, estimates.eb
    maps, likelihood = estimates.spectrum.maps, estimates.likelihood
    j_test, hausman = _j_test(maps), _hausman_test(estimates)
    variances = variance_test(maps, None if eb.withheld else estimates.inverse)
    sensitivities = estimators.sensitivities(maps, estimates.shrinkage_rows, bc, eb)
    leverages = {
        name: estimators.leverage(maps, rows, {"BC": bc, "EB": eb}[name].cov * moments.nobs)
        for name, rows in sensitivities.items()
        if not moments.source.why_no_dispersion
    }

    joint = moments.source.linear.joint
    debiased, debiased_doubts = debiased_estimate(joint, maps, dispersion) if joint else (None, [])
    has_score_test = debiased is not None and debiased._has_score_test
    notes = [*moments.source.notes, *design_notes(maps, gmm, has_score_test)]
    at_least = "moments" if dispersion == "robust" else dispersion  # what bounds σ̂² from below
    notes += few_pieces_notes(moments.source.limits, j_test, at_least)
    notes += dominance_notes(maps, sensitivities)
    notes += variance_notes(moments, variances, dispersion)
    if likelihood and (quiet := likelihood.left_out):
        text = f"REML leaves out {counted(quiet, 'combination')} of moments with no sampling noise."
        notes.append(Note(text, is_doubt=True))
    reason, has_mean = moments.source.why_no_dispersion, not moments.source.linear.not_exchangeable
    if not has_mean:
        notes.append(Note(f"μ, σ², BC and EB are withheld: {reason}.", is_doubt=True))
        notes += withheld_notes({"The J test": j_test})
    elif reason and not moments.source.limits.moment_pieces:
        text = f"σ², BC, EB and the tests are withheld: {reason}. {_BC_WITHOUT_DISPERSION}"
        notes.append(Note(text, is_doubt=True))
    elif reason:
        notes.append(Note(f"σ², EB and the tests are withheld: {reason}.", is_doubt=True))
        text = "BC needs no σ²: its standard error is from how the clusters' moments disagree."
        notes += withheld_notes({"BC": bc}) or [Note(text)]
    else:
        notes += withheld_notes({"BC": bc, "EB": eb, "The J test": j_test})
    if hausman.withheld and not reason:
        notes.append(Note(f"The Hausman test is undefined: {hausman.withheld}."))
    notes += debiased_doubts

    return Fit(
        gmm=gmm,
        bc=bc,
        eb=eb,
        debiased=debiased,
        mu=float(maps.mu) if has_mean else np.nan,
        mu_identified=maps.mu_identified and has_mean,
        sigma2=float(estimates.sigma2),
        sigma2_raw=float(estimates.sigma2_raw),
        dispersion=dispersion,
        kappa=float(maps.kappa) if has_mean else np.nan,
        j_test=j_test,
        hausman=hausman,
        variance_test=variances,
        leverage_bc=leverages.get("BC", np.nan),
        leverage_eb=leverages.get("EB", np.nan),
        notes=announce(notes),
        moments=moments,
        _spectrum=estimates.spectrum,
    )


def _j_test(maps: RepairMaps) -> ChiSquareTest:
    m, p = maps.jacobian.shape
    if reason := maps.moments.source.limits.why_no_inverse(m):
        return ChiSquareTest(np.nan, m - p, reason)
    if not maps.cov_factor.is_full_rank:
        return ChiSquareTest(np.nan, m - p, "the moment covariance is singular")
    return ChiSquareTest(float(estimators.j_statistic(maps)), m - p)


def _hausman_test(estimates: estimators.Estimates) -> ChiSquareTest:
    if estimates.bc.withheld or estimates.eb.withheld:
        return ChiSquareTest(np.nan, 0, "it needs both BC and EB")
    statistic, rank = estimators.hausman_statistic(estimates)
    if not rank:
        return ChiSquareTest(np.nan, 0, "EB equals BC here, so there is nothing to compare")
    return ChiSquareTest(float(statistic), int(rank))
