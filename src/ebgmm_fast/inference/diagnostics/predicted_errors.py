"""The best linear predictor of each moment's error b_j."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from ...report.layout import number
from ...report.pages import predicted_errors_page
from ...support.arrays import Floats, read_only
from ...support.errors import InputError
from ..precision import Precision
from ..repair_maps import RepairMaps
from ..shrinkage import SINGULAR_REASON


@dataclass(frozen=True, eq=False, repr=False)
class PredictedErrors:
    """The best linear predictor of each moment's error, from `Fit.predicted_errors`.

    Print it to see the ten moments that stand out most. Predictions are in the units of b: divide
    by √n for those of the moments. Standard errors allow for estimating θ and μ, but not σ².

    Attributes
    ----------
    labels : tuple
        The m₀ original moments, in the order of the arrays.
    values, std_errors : (m₀,) arrays
        The predictor of b_j and its root mean squared error. NaN when μ is not identified.
    deviations, deviation_std_errors : (m₀,) arrays
        The predictor of b_j - μ and its root mean squared error. All are 0 if σ̂² is.
    zscores : (m₀,) array
        Each moment's GLS residual over its standard deviation under exchangeability. They rank the
        moments even when σ̂² is 0. NaN for a moment that the parameters fit exactly.
    notes : tuple of str
        Remarks on how to read these.
    """

    labels: tuple[Hashable, ...]
    values: Floats
    std_errors: Floats
    deviations: Floats
    deviation_std_errors: Floats
    zscores: Floats
    notes: tuple[str, ...]
    _has_rows: bool = True

    def __repr__(self) -> str:
        return predicted_errors_page(self, self._has_rows)


def predict_errors(maps: RepairMaps, s: float) -> PredictedErrors:
    """Compute the best linear predictor of b, which is not in Kline (2026).

    The data show b - μ1 only through the scores z = K′r, whose covariance with it is sK. So its
    predictor is sK diag(1/(λ + s))z = sR(s)r, with error covariance sQ - s²R(s). To that is added
    the GLS estimate of μ under V + sI.

    s is the variance of the moments' errors. It raises `InputError` if K′(V + sI)K is singular.
    """
    inverse = maps.inverse(s)
    if inverse.is_singular:
        raise InputError(f"The errors cannot be predicted: {SINGULAR_REASON}.")
    residuals = maps.in_original_moments(inverse.times(maps.residuals[:, None])[:, 0])
    precision = Precision.of(inverse, maps.basis, maps.span)
    zscores = residuals / np.sqrt(np.where(precision.is_seen, precision.diagonal, np.nan))
    deviations = s * residuals + 0.0  # the sum turns -0 into 0
    variances = np.maximum(s * (1 - 1 / maps.n_original - s * precision.diagonal), 0.0)

    # μ̂ gets the correction that turns BC into EB: its own error is partly predictable from z.
    weights = maps.mean_weights
    weights = weights - inverse.times((maps.cov @ weights + s * weights)[:, None])[:, 0]
    total = variances + maps.variance(weights[None], s)[0] - 2 * s * maps.contrasts(weights)
    mu, notes = float(weights @ maps.residuals), []
    values = mu + deviations
    if maps.mu_identified:
        notes.append(
            f"The predictions average {number(mu)}, the GLS estimate of μ that goes with EB. "
            f"The fit's μ, {number(float(maps.mu))}, is the unweighted one that goes with BC."
        )
    else:
        values = total = np.full(maps.n_original, np.nan)
        notes.append("μ is not identified, so only the deviations b - μ can be predicted.")
    if s == 0:
        notes.append(
            "σ² is estimated as 0, so no moment is predicted to differ from the others. The true "
            "σ² may well be larger, which the standard errors ignore."
        )
    arrays = (values, np.sqrt(np.maximum(total, 0.0)), deviations, np.sqrt(variances), zscores)
    values, errors, deviations, deviation_errors, zscores = map(read_only, arrays)
    labels = maps.moments.labels
    has_rows = maps.moments.source.sample.has_size
    return PredictedErrors(
        labels, values, errors, deviations, deviation_errors, zscores, (*notes,), has_rows
    )
