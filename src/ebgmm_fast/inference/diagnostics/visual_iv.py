"""Visual IV: the GLS line of reduced forms on first stages, with an intercept."""

from dataclasses import dataclass

import numpy as np

from ...linalg.operators import metric_of
from ...linalg.stacks import with_column
from ...report.pages import visual_iv_page
from ...support.arrays import Floats, read_only
from ...support.errors import InputError
from ..moments import Moments
from ..repair_maps import RepairMaps, least_squares, weight_root
from ..results import Estimate

_ON_THE_LINE = 1e-13


@dataclass(frozen=True, eq=False, repr=False)
class VisualIV:
    """The GLS line of the reduced forms on the first stages, from `Fit.visual_iv`.

    Print it for a table. Its standard errors are the conventional ones of GLS, with t intervals.
    They can be too small, so use BC or EB for inference.

    Attributes
    ----------
    slope : Estimate
        θ̂_VIV, with an entry for each of the p parameters.
    intercept, mu : Estimate
        The intercept μ̂_W/√n, and the mean error μ̂_W that it implies. Each has one entry, and is
        withheld when μ is not identified.
    reduced_form : (m₀,) array
        δ, in the order of `fit.moments.labels`.
    first_stage : (m₀, p) array
        π, in that order too. Both are centred for judge designs and differenced fits.
    """

    slope: Estimate
    intercept: Estimate
    mu: Estimate
    reduced_form: Floats
    first_stage: Floats
    _moments: Moments

    def __repr__(self) -> str:
        return visual_iv_page(self, self._moments.param_names, self._moments.source.sample.has_size)


def visual_iv(maps: RepairMaps) -> VisualIV:
    """Regress δ = ĝ + πθ̂ on X = [π, a] by GLS under W (Kline 2026, section 7.1).

    π = -G, and a is the direction of a common error, which is left out if μ is unidentified. With
    residuals e and k columns in X, the covariance is (X′WX)⁻¹·e′We/(m - k). It raises `InputError`
    if the residuals are zero.
    """
    moments, first_stage = maps.moments, -maps.jacobian
    (m, p), root = first_stage.shape, weight_root(metric_of(moments._matrices.weight))
    columns = with_column(first_stage, maps.direction) if maps.mu_identified else first_stage
    solver = least_squares(root, columns, [*moments.param_names, "the intercept"])
    steps = solver @ (root.mT @ moments.values)  # from θ̂ and a zero intercept
    residuals = root.mT @ (moments.values - columns @ steps)
    reduced_form = moments.values + first_stage @ moments.params
    if np.linalg.norm(residuals) <= _ON_THE_LINE * np.linalg.norm(root.mT @ reduced_form):
        raise InputError("The moments lie exactly on a line, so visual IV has no error to measure.")
    df = m - len(steps)
    cov = solver @ solver.T * (residuals @ residuals) / df

    def intercept(unit: float) -> Estimate:
        if not maps.mu_identified:
            return Estimate(np.full(1, np.nan), np.full((1, 1), np.nan), "μ is not identified")
        return Estimate(unit * steps[p:], unit**2 * cov[p:, p:], df=np.full(1, float(df)))

    return VisualIV(
        Estimate(moments.params + steps[:p], cov[:p, :p], df=np.full(p, float(df))),
        intercept(1.0),
        intercept(maps.root_n),
        read_only(maps.in_original_moments(reduced_form)),
        read_only(maps.in_original_moments(first_stage.T).T),
        moments,
    )
