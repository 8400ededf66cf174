"""Two-stage least squares alone. Unlike the repair, it needs no more moments than treatments."""

from ..covariance.assumption import Covariance
from ..inference.diagnostics.doubts import WEAK_F, reproduced_treatments
from ..inference.sample_estimate import SampleEstimate
from ..inference.sums_of_squares import SumsOfSquares
from ..linalg.dense import symmetrised
from ..products.first_pass import FirstPass
from ..regression.refinement import Regression
from ..support.errors import Note, listing
from .linear_iv.assembly import first_stage_f
from .ols import least_squares


def tsls_fit(first_pass: FirstPass, covariance: Covariance) -> SampleEstimate:
    """2SLS. It raises `InputError` if the instruments do not identify the treatments."""
    regression, names = Regression.of(first_pass), first_pass.spec.treatment
    regression.require_instruments(len(names))
    partialled, total = regression.partial, first_pass.total_weight
    explained = symmetrised(partialled.zy.T @ partialled.coefficients)
    counts = first_pass.summary.nobs, partialled.instrument_rank, partialled.rank
    f_statistic = first_stage_f(
        SumsOfSquares(explained / total, partialled.yy / total, *counts),
        f"The instruments do not identify the effect of {listing(names)}: the first stage is "
        "zero, or collinear across treatments. Use other instruments.",
    )
    doubts = reproduced_treatments(names, explained.diagonal()[1:] / partialled.yy.diagonal()[1:])
    if f_statistic < WEAK_F:
        text = (
            f"The first stage is weak (F = {f_statistic:.2f}, below {WEAK_F:g}), so 2SLS may be "
            "biased toward OLS, and its tests may be off."
        )
        doubts.append(Note(text, is_doubt=True))
    first_stage = partialled.coefficients[:, 1:]
    return least_squares(
        "2SLS", regression, covariance, explained, first_stage, f_statistic, doubts
    )
