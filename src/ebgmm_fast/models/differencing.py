"""Differenced moments Dĝ, from which an error common to all moments has cancelled.

See Kline (2026), section 5 and appendix C.
"""

from dataclasses import replace

import numpy as np

from ..inference.checks import check_layout
from ..inference.diagnostics.doubts import weak_kappa
from ..inference.moments import Moments
from ..inference.provenance import Provenance
from ..inference.repair_maps import RepairMaps, common_error_cancels
from ..linalg.dense import Complement, symmetrised
from ..linalg.implicit import Matrix
from ..linalg.low_rank import identity_like
from ..linalg.stacks import minus_square
from ..support.arrays import Floats
from ..support.errors import InputError, Note, counted

DESCRIPTION = ("Moments", "differenced")
UNIDENTIFIED = (
    "Differencing leaves a parameter unidentified, because a change in the parameters moves all "
    "moments alike. Fit in levels: EB is then pure shrinkage."
)


class Differencing:
    """The (m - 1, m) matrix D with orthonormal rows and Da = 0, applied without forming it.

    No result depends on which such D it is. `direction` (m,) is a, the direction of a common error:
    1, or its image in the moments' basis. With p parameters it raises `InputError` if m - p < 3,
    which leaves too few moments to estimate σ².
    """

    def __init__(self, direction: Floats, p: int) -> None:
        if (m := len(direction)) - p < 3:
            raise InputError(
                f"Differencing {counted(m, 'moment')} leaves {m - 1} for "
                f"{counted(p, 'parameter')}, and estimating σ² takes m - p ≥ 2. Fit in levels."
            )
        self._direction, self._complement = direction, Complement(direction[:, None])

    def basis(self, before: Matrix | None, weight: Matrix) -> Matrix:
        """The (m - 1, m₀) map from the original moments to the differenced ones.

        `before` (m, m₀) is the basis before differencing. None stands for the identity, which is
        then dense or in low-rank form as `weight` is.
        """
        return self._complement.coordinates(identity_like(weight) if before is None else before)

    def columns(self, x: Floats) -> Floats:
        """DX, for an (m, j) array X."""
        return self._complement.coordinates(x)

    def cov(self, cov: Matrix) -> Matrix:
        """DVD′, for an (m, m) matrix V."""
        return symmetrised(self._complement.restrict(cov))

    def removed(self, weight: Matrix) -> Floats:
        """The (m,) vector u = Wa/√(a′Wa), with which the differenced objective is g′Wg - (u′g)²."""
        pull = weight @ self._direction
        return pull / np.sqrt(pull @ self._direction)[..., None]

    def weight(self, weight: Matrix) -> Matrix:
        """The differenced moments' weight (DW⁻¹D′)⁻¹, computed as D(W - uu′)D′."""
        return self.cov(minus_square(weight, self.removed(weight)))


def differenced_moments(moments: Moments) -> Moments:
    """Difference fitted moments, and move the estimate by one Gauss-Newton step.

    The step is exact for linear moments. V is not estimated again at the new estimate. If a common
    error cancels already, the moments are returned as they are. It raises `InputError` if
    differencing leaves a parameter unidentified, or too few moments.
    """
    check_layout(moments)
    levels = RepairMaps(moments)
    if common_error_cancels(levels.direction, levels.n_original):
        return moments
    if not levels.mu_identified:
        raise InputError(UNIDENTIFIED)
    differencing = Differencing(levels.direction, len(moments.params))
    weight = symmetrised(moments._matrices.weight)
    unfitted = moments._replace(
        values=differencing.columns(moments.values[:, None])[:, 0],
        jacobian=differencing.columns(moments.jacobian),
        weight=differencing.weight(weight),
        cov=differencing.cov(levels.cov.matrix),
        basis=differencing.basis(levels.basis, weight),
        source=_differenced_source(levels),
    )
    step = RepairMaps(unfitted).sensitivity @ unfitted.values
    values = unfitted.values + unfitted.jacobian @ step
    return unfitted._replace(params=moments.params + step, values=values)


def _differenced_source(levels: RepairMaps) -> Provenance:
    source = levels.moments.source
    notes = list(source.notes)
    if why := weak_kappa(levels):
        text = f"Differencing leaves the parameters weakly identified (in levels {why})."
        notes.append(Note(f"{text} All three estimates are unreliable.", is_doubt=True))
    if source.linear.first_stage_f is not None:
        notes.append(
            Note(
                "V and any F above are those of the levels; iv(differenced=True) computes its own."
            )
        )
    description = (*source.description, DESCRIPTION)
    linear = replace(source.linear, first_stage_f=None, effective_f=None, sums_of_squares=None)
    sample = replace(source.sample, kappa_noise=0.0)
    return Provenance(description, tuple(notes), sample, source.limits, linear)
