"""How well the normal approximation describes the part of BC and EB that the errors b drive."""

from __future__ import annotations  # so that help() shows types by their short names

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ... import permutation
from ...linalg.implicit import as_dense
from ...report.pages import permutation_page
from ...support.arrays import Floats, as_floats
from ...support.errors import InputError, require_count
from ...support.memory import require_memory
from ..repair_maps import EQUAL_WEIGHTS, RepairMaps
from ..results import critical_value


@dataclass(frozen=True)
class FormCheck:
    """The distribution of one linear or quadratic form under permutation of the errors.

    Attributes
    ----------
    exact, simulated : FormMoments
        Its `mean` and `variance` over all permutations, and over the draws.
    noether_ratio : float
        max a²/Σa² for a linear form's centred weights a. The normal approximation needs it small.
    miss_rate : float
        The share of draws outside the normal interval, which should be near 1 - level. This and the
        ratio are NaN for the quadratic form, and for a linear form whose weights are all equal.
    """

    exact: permutation.FormMoments
    simulated: permutation.FormMoments
    noether_ratio: float = np.nan
    miss_rate: float = np.nan


@dataclass(frozen=True, repr=False)
class PermutationCheck:
    """A check of the normal approximation, from `Fit.permutation_check`.

    Print it for a table. The forms are in the permuted errors c = b - mean(b).

    Attributes
    ----------
    quadratic : FormCheck
        For c′M′Mc, which drives σ̂².
    bc, eb : dict from str to FormCheck
        For each parameter by name, its row of Λ_BC or Λ_EB times c. Empty for a withheld estimate.
    noether_ratio : float
        max c²/Σc². The normal approximation needs it small.
    draws : int
        The number of permutations drawn.
    level : float
        The coverage of the normal interval whose misses were counted.
    """

    quadratic: FormCheck
    bc: dict[str, FormCheck]
    eb: dict[str, FormCheck]
    noether_ratio: float
    draws: int
    level: float

    def __repr__(self) -> str:
        return permutation_page(self)


def check_permutations(
    maps: RepairMaps,
    sensitivities: dict[str, Floats],
    b: ArrayLike | None,
    *,
    draws: int,
    seed: int,
    level: float,
    threads: int | None,
) -> PermutationCheck:
    """Permute errors through M′M and the sensitivities, exactly and by simulation.

    These are the forms whose limits give the normal approximation of Kline (2026), section 8.1, and
    the consistency of σ̂² in section 6.2.

    `sensitivities` maps "BC" and "EB" to (p, m) arrays, leaving out an estimate that is withheld.
    The other arguments are those of `Fit.permutation_check`: a `b` of None stands for the centred
    residuals r - μ̂M1.
    """
    require_count("draws", draws, least=2)
    critical = float(critical_value(level))
    values = maps.in_original_moments(maps.centred_residuals) if b is None else as_floats("b", b)
    if values.shape != (maps.n_original,):
        raise InputError(
            f"b must have {maps.n_original} values, one for each of fit.moments.labels, not shape "
            f"{values.shape}."
        )
    rounding = 1e-12 * np.abs(maps.residuals).max() if b is None else 0.0
    if np.ptp(values) <= rounding:
        raise InputError("b is constant, so permuting it changes nothing. Pass values that vary.")

    subject = f"The permutation check of {maps.n_original:,} moments"
    require_memory(8 * maps.n_original**2, subject, "Use fewer cells.")
    masked = maps.mask(np.eye(maps.n_original) if maps.basis is None else as_dense(maps.basis))
    square = masked.T @ masked
    sample = permutation.sample_quadratic(square, values, draws=draws, seed=seed, threads=threads)
    quadratic = FormCheck(permutation.quadratic_moments(square, values), _observed(sample))

    linear: dict[str, dict[str, FormCheck]] = {"BC": {}, "EB": {}}
    for estimator, sensitivity in sensitivities.items():
        rows = maps.in_original_moments(sensitivity)
        samples = permutation.sample_linear(rows, values, draws=draws, seed=seed, threads=threads)
        for name, row, sample in zip(maps.moments.param_names, rows, samples.T, strict=True):
            linear[estimator][name] = _linear_check(row, values, sample, critical)
    return PermutationCheck(
        quadratic, linear["BC"], linear["EB"], _noether_ratio(values), draws, level
    )


def _linear_check(weights: Floats, values: Floats, sample: Floats, critical: float) -> FormCheck:
    if weights.var() <= EQUAL_WEIGHTS * np.mean(weights**2):  # equal weights, up to rounding
        still = permutation.FormMoments(0.0, 0.0)
        return FormCheck(still, still)
    exact = permutation.linear_moments(weights, values)
    misses = np.abs(sample) > critical * np.sqrt(exact.variance)
    return FormCheck(exact, _observed(sample), _noether_ratio(weights), float(misses.mean()))


def _observed(sample: Floats) -> permutation.FormMoments:
    return permutation.FormMoments(float(sample.mean()), float(sample.var(ddof=1)))


def _noether_ratio(values: Floats) -> float:
    squares = (values - values.mean()) ** 2
    return float(squares.max() / squares.sum())
