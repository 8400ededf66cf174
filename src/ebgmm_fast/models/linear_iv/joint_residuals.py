"""The joint covariance of the reduced form and the first stages, for the debiased estimator.

With e_u the residual of column u on the instruments, controls and effects, and h a row's leverage
there,

    C_uv = (Z̃′Z̃)⁻¹ [Σ e_u e_v z̃z̃′/(1 - h)] (Z̃′Z̃)⁻¹.

The meat of e_u + e_v, less those of e_u and of e_v, is twice the symmetric part of the mixed one.
So every meat that is summed is that of one residual, as V's is.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...covariance.assumption import Meat
from ...inference.joint import JointEstimates, symmetric_blocks
from ...inference.provenance import Provenance
from ...inference.repair_maps import mean_direction
from ...linalg.implicit import Matrix
from ...linalg.low_rank import added
from ...products.quadratic import Quadratic
from ...products.terms import LinearFunction, Rows
from ...regression.leverage import FITTED_EXACTLY, leverage
from ...regression.refinement import Regression
from ...regression.residuals import meat_pairs
from ...support.arrays import Floats
from ..reduced import ReducedForm
from .freedom import lost_freedom, unmeasured_noise

_MOST_LOST = 0.9  # the largest lost share of the noise that rescaling is trusted to restore


@dataclass(frozen=True)
class JointResiduals:
    """The reduced-form residuals of ỹ - T̃·origin and of each treatment, scaled alike.

    `leverage` is None with dependent rows, sampling weights or effects solved by iteration, for
    which `lost_freedom` gives one factor for all rows.
    """

    origin: Floats  # (p,): a first estimate of θ
    scales: Floats  # (1 + p,): the length of each column, by which its residual is divided
    lines: list[LinearFunction]  # the 1 + p scaled residuals, as functions of a row
    leverage: Quadratic | None  # a row's h

    @classmethod
    def of(cls, regression: Regression, origin: Floats) -> "JointResiduals":
        """The residuals of a regression, about the (p,) estimate `origin`."""
        partialled, spec = regression.partial, regression.first_pass.spec
        columns = np.eye(1 + len(origin))
        columns[1:, 0] = -origin
        scales = np.sqrt(
            np.maximum(np.vecdot(columns.T, columns.T @ partialled.yy), partialled.yy_scale * 1e-12)
        )
        lines = [partialled.reduced_form_residual(column) for column in (columns / scales).T]
        is_exact = not (
            spec.dependence or spec.has_sampling_weights or regression.layout.is_iterated
        )
        return cls(origin, scales, lines, leverage(partialled) if is_exact else None)

    def __call__(self, rows: Rows) -> list[Floats]:
        """Each residual at some refined rows, divided by √(1 - h) if h is known."""
        residuals = [line.at(rows) for line in self.lines]
        if self.leverage:
            left = self.leverage.at(rows)
            left[left > FITTED_EXACTLY] = -np.inf  # such a row adds nothing
            np.sqrt(np.subtract(1.0, left, out=left), out=left)
            for each in residuals:
                each /= left
        return residuals

    def added_to(
        self, source: Provenance, regression: Regression, form: ReducedForm, meat: Meat
    ) -> Provenance:
        """Add the joint estimates and effective F to `source`, or the reason that there are none.

        `meat` holds the meat of ê, then those of these residuals and of their pairs.
        """
        if source.why_no_dispersion:
            return _with_joint(source, source.why_no_dispersion)
        if self.leverage:
            lost = 0.0
            unmeasured, doubts = unmeasured_noise(regression, self.leverage)
        else:
            unmeasured = 0.0
            lost, doubts = lost_freedom(regression, meat.pieces)
        if max(lost, unmeasured) > _MOST_LOST:
            return _with_joint(source, "too few independent rows lie behind each moment")
        joint = self._estimates(regression, form, meat, lost)
        effective_f = joint.effective_f(form.second_moment)
        return _with_joint(replace(source, notes=(*source.notes, *doubts)), joint, effective_f)

    def _estimates(
        self, regression: Regression, form: ReducedForm, meat: Meat, lost: float
    ) -> JointEstimates:
        """The coefficients and their covariances C_uv, divided by 1 - `lost`."""
        zz, count = regression.partial.zz, len(self.lines)
        own = meat.matrices[1 : 1 + count]
        of_sums = dict(zip(meat_pairs(1 + count), meat.matrices[1 + count :], strict=True))

        def block(u: int, v: int) -> Matrix:
            factor, middle = self.scales[u] * self.scales[v] / (1 - lost), own[u]
            if u != v:
                middle = added(of_sums[1 + u, 1 + v], added(own[u], own[v]) * -1) * 0.5
            return form.in_basis(zz.sandwich(middle)) * factor

        cov = symmetric_blocks(count, block)
        columns = form.coefficients.copy()
        columns[:, 0] -= columns[:, 1:] @ self.origin
        is_dense = regression.layout.is_sparse and isinstance(own[0], np.ndarray)
        pooled = zz.inverse(regression.layout.is_low_rank and not is_dense)
        direction = mean_direction(form.basis, len(form.labels))
        return JointEstimates(self.origin, columns, cov, form.in_basis(pooled), direction)


def _with_joint(
    source: Provenance, joint: JointEstimates | str, effective_f: float | None = None
) -> Provenance:
    return replace(source, linear=replace(source.linear, joint=joint, effective_f=effective_f))
