"""The design diagnostics of Kline (2026), appendix B, which check its regularity conditions."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..inference.estimators import leverage, shrunk_rows
from ..inference.repair_maps import RepairMaps
from ..inference.shrinkage import Shrinkage, Spectrum
from ..linalg.operators.spectral import restricted_spectrum
from ..support.arrays import Floats
from .design import Design, streams
from .driver import run_batches
from .summaries import Measured, mean

_GRID = np.array([0, *2.0 ** np.arange(21), np.inf])  # of s
_STEP = 1e-5  # the share of a sampling error over which Π is differentiated


class Diagnostics(NamedTuple):
    """The entries of the paper's Table B.1 that need no simulation."""

    cov_norm: float  # ‖V‖₂
    squared_trace: float  # tr((MΣ_μ(0)M′)⁺²)/m, with V scaled to ‖V‖₂ = 1
    residual_norm: float  # the largest ‖(I - Π(s))M_μ‖₂ over a grid of s
    leverage_bc: float  # the Lindeberg leverage of BC
    leverage_eb: float  # and that of EB


def exact_diagnostics(design: Design) -> Diagnostics:
    """The `Diagnostics` of a design, from its population matrices."""
    maps, m, s = RepairMaps(design.population), design.m, design.sigma**2
    spectrum, cov_norm = Spectrum(maps), _cov_norm(design)
    # MM_μ = MM_μKK′, so this is a square root of MΣ_μ(0)M′ with no null directions to discard.
    values, vectors = restricted_spectrum(design.population.cov, maps.span)
    root = maps.mask(maps.centre(vectors)) * np.sqrt(values / cov_norm)
    centring, shrinkage = maps.centre(np.eye(m)), Shrinkage(spectrum)
    residuals = np.array([centring - shrinkage.apply(each, centring) for each in _GRID])
    bc = maps.bc_sensitivity
    eb = bc - shrunk_rows(maps, maps.inverse(s))
    return Diagnostics(
        cov_norm,
        float((np.linalg.svdvals(root) ** -4).sum()) / m,
        float(np.linalg.svdvals(residuals).max()),
        leverage(maps, bc, maps.variance(bc, s)),
        leverage(maps, eb, maps.variance(eb, s)),
    )


def plug_in_error(design: Design, draws: int, seed: int, threads: int | None) -> Measured:
    """Simulate (n/m²)·E sup_s ‖(Π̂(s) - Π(s))M_μr‖² at ‖V‖₂ = 1, to first order.

    Π̂ is linearised in the cells' shares and treatment rates, whose errors are drawn jointly with r
    from their limiting normal distribution.
    """
    maps, n, m = RepairMaps(design.population), design.n, design.m
    spectrum, shares, index = Spectrum(maps), design._all_shares, design._all_index
    treated = special.ndtr(index)
    spread = np.sqrt(treated * (1 - treated))
    correlation = design.rho * np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi) / spread  # of e and t

    def work(batch: range) -> Floats:
        normals = np.stack(
            [rng.standard_normal((4, m + 1)) for rng in streams(seed, batch)], axis=1
        )
        for_shares, for_t, for_e, for_b = normals
        share_errors = np.sqrt(shares / n) * for_shares
        share_errors -= shares * share_errors.sum(axis=1, keepdims=True)
        rate_errors = spread * for_t / np.sqrt(n * shares)
        noise = (correlation * for_t + np.sqrt(1 - correlation**2) * for_e) / np.sqrt(shares)
        moments = design.sigma * for_b[:, :-1] + design.noise * (noise[:, :-1] - noise[:, -1:])
        centred = maps.centre(moments[..., None])
        moved = design._moments_at(shares + _STEP * share_errors, treated + _STEP * rate_errors)
        moved_spectrum = Spectrum(RepairMaps(moved))
        change = moved_spectrum.shrink(_GRID, centred) - spectrum.shrink(_GRID, centred)
        return ((change / _STEP) ** 2).sum(axis=1).max(axis=1)

    largest = np.concatenate(run_batches(work, design, draws, threads, None))
    return mean(largest).times(n / m**2 / _cov_norm(design))


def _cov_norm(design: Design) -> float:
    return float(np.linalg.eigvalsh(design.population.cov)[-1])
