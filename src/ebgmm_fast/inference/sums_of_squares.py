"""What a linear IV model's first stage explains: the first-stage F, LIML and MBTSLS."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..linalg.dense import COLLINEAR, PivotedCholesky
from ..linalg.stacks import diagonal, outer
from ..support.arrays import Floats
from ..support.errors import InputError
from .results import Estimate, estimate_where


@dataclass(frozen=True, eq=False)
class SumsOfSquares:
    """The sums of squares of the outcome and treatments, regressed on the instruments.

    Ỹ = (ỹ, T̃) has the controls and effects partialled out. Row and column 0 of each matrix are the
    outcome's, and the others are the p treatments'.
    """

    explained: Floats  # (1 + p, 1 + p): Ỹ′P_Z̃Ỹ/n, where P_Z̃ projects on the instruments
    total: Floats  # (1 + p, 1 + p): Ỹ′Ỹ/n
    nobs: int
    instruments: int  # the rank of the instruments
    controls: int  # the rank of the constant, controls and effects

    @property
    def spare_rows(self) -> int:
        """The residual degrees of freedom of the first stage."""
        return self.nobs - self.instruments - self.controls

    def weakest_share(self) -> float:
        """The smallest partial R² of any combination of the treatments."""
        lengths = np.sqrt(self.total.diagonal()[1:])
        total, fitted = (a[1:, 1:] / outer(lengths, lengths) for a in (self.total, self.explained))
        return float(linalg.eigh(fitted, total, eigvals_only=True)[0])

    def liml(self) -> Estimate:
        """Compute LIML (Anderson and Rubin 1949), with its conventional covariance.

        With M_Z̃ = I - P_Z̃, and k the least root of det Ỹ′(I - kM_Z̃)Ỹ = 0,

            θ̂ = (T̃′(I - kM_Z̃)T̃)⁻¹T̃′(I - kM_Z̃)ỹ,    Var θ̂ = (ê′ê/n)·(T̃′(I - kM_Z̃)T̃)⁻¹.

        The estimate is withheld if T̃′(I - kM_Z̃)T̃ is singular.
        """
        lengths = np.sqrt(self.total.diagonal())
        scale = outer(lengths, lengths)
        # The least share of any combination of Ỹ that the instruments explain is 1 - 1/k.
        share = linalg.eigh(self.explained / scale, self.total / scale, eigvals_only=True)[0]
        form = (self.explained - share * self.total) / (1 - share)  # Ỹ′(I - kM_Z̃)Ỹ/n
        factor = PivotedCholesky(form[1:, 1:], self.explained.diagonal()[1:], COLLINEAR)
        params = factor.solve(form[1:, :1])[:, 0]
        combination = np.append(1.0, -params)
        cov = factor.inverse() * (combination @ self.total @ combination) / self.nobs
        reason = "the likelihood has no finite maximum"
        return estimate_where(np.bool_(factor.is_full_rank), params, cov, reason)

    def mbtsls(self) -> Estimate:
        """Compute MBTSLS, the k-class estimator of Kolesár et al. (2015), for one treatment.

        With m instruments and c controls, let a = m/n and τ = a(n - c)/(n - m - c). Ω is the
        residual cross-product of Ỹ over n - m - c, and Ξ = Ỹ′P_Z̃Ỹ/n - aΩ. Then θ̂ = Ξ₁₂/Ξ₂₂. With
        Σ and Γ the Ω and Ξ of (ỹ - T̃θ̂, T̃), and Γ₁₁ truncated at zero,

            n·Var θ̂ = [Σ₁₁Γ₂₂ + τ(Σ₁₁Σ₂₂ + Σ₁₂²) + Γ₁₁(Σ₂₂ + Γ₂₂/a)]/Γ₂₂².

        This variance is their Theorem 2, as Kolesár's software notes state it. It takes one problem
        or a stack, and raises `InputError` if there are several treatments. The estimate is
        withheld if Ξ₂₂ ≤ 0, which is a first-stage F of at most 1.
        """
        if (p := self.total.shape[-1] - 1) != 1:
            raise InputError(f"MBTSLS is defined for one treatment, and this model has {p}.")
        n, share = self.nobs, self.instruments / self.nobs
        residual = (self.total - self.explained) * n / self.spare_rows  # Ω
        signal = self.explained - share * residual  # Ξ
        is_defined = signal[..., 1, 1] > 0
        strength = np.where(is_defined, signal[..., 1, 1], np.nan)  # Ξ₂₂ = Γ₂₂
        slope = signal[..., 0, 1] / strength

        to_error = np.stack([np.ones_like(slope), -slope], axis=-1)
        with_error = np.vecdot(residual, to_error[..., None, :])
        noise = np.vecdot(with_error, to_error)  # Σ₁₁
        first_stage_noise = diagonal(residual)[..., 1]  # Σ₂₂
        covariance = with_error[..., 1]  # Σ₁₂
        direct = np.maximum(signal[..., 0, 0] - slope * signal[..., 0, 1], 0.0)  # Γ₁₁
        many = share * (n - self.controls) / self.spare_rows  # τ
        variance = noise * strength + many * (noise * first_stage_noise + covariance**2)
        variance += direct * (first_stage_noise + strength / share)
        return estimate_where(
            is_defined,
            slope[..., None],
            (variance / strength**2 / n)[..., None, None],
            "the first-stage F is at most 1, so no first stage is left once its noise is removed",
        )
