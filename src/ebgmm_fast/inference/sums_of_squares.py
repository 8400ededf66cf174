"""What a linear IV model's first stage explains: the first-stage F, LIML and MBTSLS."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..arrays import Floats
from ..errors import InputError
from ..linalg.dense import COLLINEAR, PivotedCholesky
from ..linalg.stacks import diagonal, outer
from .results import Estimate, estimate_where


@dataclass(frozen=True, eq=False)
class SumsOfSquares:
    """Ỹ = (ỹ, T̃) on the instruments: `explained` is Ỹ′P_Z̃Ỹ/n and `total` is Ỹ′Ỹ/n."""

    explained: Floats
    total: Floats
    nobs: int
    instruments: int  # their rank
    controls: int  # the rank of the constant, controls and effects

    @property
    def spare_rows(self) -> int:
        return self.nobs - self.instruments - self.controls

    def weakest_share(self) -> float:
        """The smallest partial R² of any combination of the treatments."""
        lengths = np.sqrt(self.total.diagonal()[1:])
        total, fitted = (a[1:, 1:] / outer(lengths, lengths) for a in (self.total, self.explained))
        return float(linalg.eigh(fitted, total, eigvals_only=True)[0])

    def liml(self) -> Estimate:
        """With its conventional covariance, (ê′ê/n)·(T̃′(I - kM_Z̃)T̃)⁻¹."""
        scale = outer(*[np.sqrt(self.total.diagonal())] * 2)
        # The least share of any combination of Ỹ that the instruments explain is 1 - 1/k.
        share = linalg.eigh(self.explained / scale, self.total / scale, eigvals_only=True)[0]
        form = (self.explained - share * self.total) / (1 - share)  # Ỹ′(I - kM_Z̃)Ỹ/n
        factor = PivotedCholesky(form[1:, 1:], self.explained.diagonal()[1:], COLLINEAR)
        params = factor.solve(form[1:, :1])[:, 0]
        line = np.append(1.0, -params)
        cov = factor.inverse() * (line @ self.total @ line) / self.nobs
        reason = "the likelihood has no finite maximum"
        return estimate_where(np.bool_(factor.is_full_rank), params, cov, reason)

    def mbtsls(self) -> Estimate:
        """The k-class estimator of Kolesár et al. (2015), with their Theorem 2 for its variance."""
        if (p := self.total.shape[-1] - 1) != 1:
            raise InputError(f"MBTSLS is defined for one treatment, and this model has {p}.")
        n, share = self.nobs, self.instruments / self.nobs
        residual = (self.total - self.explained) * n / self.spare_rows  # Ω
        signal = self.explained - share * residual  # Ξ
        is_real = signal[..., 1, 1] > 0
        strength = np.where(is_real, signal[..., 1, 1], np.nan)  # Ξ₂₂ = Γ₂₂
        slope = signal[..., 0, 1] / strength

        to_error = np.stack([np.ones_like(slope), -slope], axis=-1)
        with_error = np.vecdot(residual, to_error[..., None, :])
        noise, first_stage_noise = np.vecdot(with_error, to_error), diagonal(residual)[..., 1]
        direct = np.maximum(signal[..., 0, 0] - slope * signal[..., 0, 1], 0.0)  # Γ₁₁
        many = share * (n - self.controls) / self.spare_rows  # τ
        variance = noise * strength + many * (noise * first_stage_noise + with_error[..., 1] ** 2)
        variance += direct * (first_stage_noise + strength / share)
        return estimate_where(
            is_real,
            slope[..., None],
            (variance / strength**2 / n)[..., None, None],
            "the first-stage F is at most 1, so no first stage is left once its noise is removed",
        )
