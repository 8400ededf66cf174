"""Signs that a fit lies outside the theory.

The thresholds are this package's own conventions, and are free of the data's units.
"""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from ...linalg.dense import PivotedCholesky
from ...support.arrays import Floats
from ...support.errors import Note, counted
from ..moments import Moments
from ..provenance import CovarianceLimits
from ..repair_maps import NEGLIGIBLE, RepairMaps, common_error_cancels
from ..results import ChiSquareTest, Estimate

_MANY_MOMENTS, _FAR_TOO_MANY = 0.5, 10.0  # m²/n; the paper's simulations reach 0.18
_WEAK_KAPPA, _KAPPA_OVER_NOISE = 0.01, 4.0
_LOOSE_OPTIMUM = 0.05  # standard errors
_DOMINANT_SHARE = 0.5
_J_PER_PIECE = 0.2
WEAK_F = 10.0
_ALL_BUT_EXACT = 0.9999  # a partial R²; a copy that was rounded to three digits still reaches it


def steps_left(maps: RepairMaps, gmm: Estimate) -> Floats:
    """How far one more Gauss-Newton step would move each parameter (p,), in standard errors."""
    return np.abs(maps.sensitivity @ maps.moments.values) / gmm.std_errors


def weak_kappa(maps: RepairMaps) -> str | None:
    """The reason that μ, though identified, is only weakly so; or None if κ̂ is large enough."""
    noise = maps.moments.source.sample.kappa_noise
    if maps.kappa < _KAPPA_OVER_NOISE * noise:
        size = (
            f"noise in the Jacobian alone would give a κ of about {noise:,.3g}, so this fit's "
            f"{maps.kappa:,.3g} may be mostly noise"
        )
    elif maps.kappa < _WEAK_KAPPA:
        size = f"κ = {maps.kappa:.2g}, near zero"
    else:
        return None
    return f"{size}: an error common to all moments is hard to tell from a change in the parameters"


def weak_first_stage(
    f_statistic: float, is_debiased: bool, can_debias: bool | None = True
) -> list[Note]:
    """Raise a doubt if the first-stage F is below 10.

    The remedy that it names depends on whether the debiased estimate was asked for (`is_debiased`)
    and whether the design allows it (`can_debias`, which is None if the covariance does not).
    """
    if f_statistic >= WEAK_F:
        return []
    text = f"The first stage is weak (F = {f_statistic:.2f}, below {WEAK_F:g}). "
    if can_debias is None:
        text += "The estimates may carry weak-instrument bias."
    elif not can_debias:
        text += (
            "The estimates may carry weak-instrument bias. The debiased estimate (debias=True) "
            "removes it, but only in a design that has EB."
        )
    elif is_debiased:
        text += (
            "GMM, BC and EB may carry weak-instrument bias, which only the debiased estimate "
            "removes."
        )
    else:
        text += (
            "All three estimates may carry weak-instrument bias, which BC and EB do not remove. "
            "The debiased estimate does: fit with debias=True."
        )
    return [Note(text, is_doubt=True)]


def reproduced_treatments(names: Sequence[str], shares: Floats) -> list[Note]:
    """Raise a doubt for each treatment that the instruments fit almost exactly.

    `shares` (p,) holds the partial R² of each treatment's first stage.
    """
    is_ols = " and its estimate is that of OLS" * bool((shares > _ALL_BUT_EXACT).all())
    return [
        Note(
            f"The instruments reproduce the treatment {name!r} (partial R² = {share:.4f}), so it "
            f"is taken as exogenous{is_ols}. Check that no instrument is a copy of it.",
            is_doubt=True,
        )
        for name, share in zip(names, shares, strict=True)
        if share > _ALL_BUT_EXACT
    ]


def design_notes(maps: RepairMaps, gmm: Estimate, has_score_test: bool) -> Iterator[Note]:
    """Note an estimate short of its optimum, a large m²/n, and a weak or unidentified μ."""
    moments = maps.moments
    steps = steps_left(maps, gmm)
    if steps.max() > _LOOSE_OPTIMUM:
        yield Note(
            f"The first-order condition G′Wg = 0 does not hold: one more step would move "
            f"{moments.param_names[steps.argmax()]!r} by {steps.max():.3g} standard errors. Check "
            "that the optimiser converged and that weight is the matrix it used.",
            is_doubt=True,
        )
    yield from _crowding_notes(moments, has_score_test)
    if moments.source.linear.not_exchangeable:
        return
    if maps.mu_identified:
        if why := weak_kappa(maps):
            yield Note(f"μ is weakly identified ({why}), so BC and EB are unreliable.", True)
        return
    then = "BC is GMM with a standard error that allows for σ², and EB is pure shrinkage."
    if moments.source.why_no_dispersion:
        then = "So there is no bias for BC to correct."
    if common_error_cancels(maps.direction, maps.n_original):
        why = (
            ", since the constant, controls and effects already hold the sum of the instruments"
            * moments.source.linear.absorbs_common_error
        )
        text = f"μ is not identified, and need not be: an error common to all moments cancels{why}."
        yield Note(f"{text} {then}")
    else:
        yield Note(
            "μ is not identified: an error common to all moments looks just like a change in the "
            "parameters, and any bias from it remains. μ is set to 0"
            + ("." if moments.source.why_no_dispersion else f", {then}"),
            is_doubt=True,
        )


def _crowding_notes(moments: Moments, has_score_test: bool) -> Iterator[Note]:
    """Note a large m²/n. It is no doubt if the fit has the debiased estimator, which allows it."""
    crowding, source = len(moments.values) ** 2 / moments.nobs, moments.source
    if not (source.sample.has_size and crowding > _MANY_MOMENTS):
        return
    far = ": the fit is far outside it" if crowding > _FAR_TOO_MANY else ""
    text = (
        f"m²/n = {crowding:,.2f} is not small, as the paper's theory requires{far}. GMM, BC and EB "
        "may carry many-moment bias, and their tests may reject far too often."
    )
    if has_score_test:
        yield Note(f"{text} Report the debiased estimate or its score test, which allow for that.")
    elif source.linear.can_debias and not source.linear.joint:
        yield Note(f"{text} Fit with debias=True, which is meant for this.", is_doubt=True)
    else:
        yield Note(f"{text} Use fewer moments.", is_doubt=True)


def few_pieces_notes(
    limits: CovarianceLimits, j_test: ChiSquareTest, dispersion: str
) -> Iterator[Note]:
    """Raise doubts if J is over a fifth of the number of independent pieces that V is summed over.

    V is uncentred, so it holds rr′ divided by that number, which r′V⁻¹r therefore cannot exceed.
    Near this cap J understates misfit, and the "j" and "reml" estimates of σ² fall toward zero.
    """
    count, size = limits.pieces, j_test.df if j_test.withheld else j_test.statistic
    if count is None or limits.why_no_dispersion or size < _J_PER_PIECE * count:
        return
    pieces = counted(count, limits.piece)
    if not j_test.withheld:
        yield Note(
            f"J = {size:,.1f} is over a fifth of the number of {limits.piece}s, {count:,}. V then "
            "holds a sizeable part of any misfit, which J therefore understates.",
            is_doubt=True,
        )
    if dispersion != "moments":
        yield Note(
            f"With only {pieces}, dispersion={dispersion!r} is biased toward zero, and "
            "the standard errors of BC and EB may be far too small. Use dispersion='moments'.",
            is_doubt=True,
        )


def withheld_notes(results: dict[str, Estimate | ChiSquareTest]) -> list[Note]:
    """A doubt, with its reason, for each of the named results that is withheld."""
    reasons = {name: result.withheld for name, result in results.items()}
    return [Note(f"{k} is withheld: {why}.", is_doubt=True) for k, why in reasons.items() if why]


def dominance_notes(maps: RepairMaps, sensitivities: dict[str, Floats]) -> Iterator[Note]:
    """Raise a doubt for a moment that gives over half of an estimate's variance from b.

    That share is the Lindeberg leverage with LQL′ in place of L(V + σ²Q)L′, which frees it of
    units. `sensitivities` has each estimator's L (p, m), by its name.
    """
    found: dict[Hashable, list[str]] = {}
    for name, sensitivity in sensitivities.items():
        spread = maps.dispersion_variance(sensitivity)
        factor = PivotedCholesky(spread, (sensitivity**2).sum(axis=1), NEGLIGIBLE)
        shares = (factor.whiten(maps.contrasts(sensitivity)) ** 2).sum(axis=0)
        if shares.max() > _DOMINANT_SHARE:
            label = maps.moments.labels[shares.argmax()]
            found.setdefault(label, []).append(f"{shares.max():.0%} for {name}")
    advice = "" if maps.moments.source.why_no_dispersion else "; see permutation_check()"
    for label, described in found.items():
        yield Note(
            f"Moment {label!r} dominates: its share of the Lindeberg leverage is "
            f"{' and '.join(described)}. Normal intervals may mislead{advice}.",
            is_doubt=True,
        )
