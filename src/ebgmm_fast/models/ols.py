"""Ordinary least squares, to set beside the IV estimates, and the sandwich that 2SLS shares."""

from collections.abc import Sequence

import numpy as np

from ..covariance.assumption import Covariance
from ..inference.repair_maps import NEGLIGIBLE
from ..inference.sample_estimate import SampleEstimate
from ..linalg.dense import symmetrised
from ..products.first_pass import FirstPass
from ..regression.refinement import Regression
from ..regression.residuals import Residuals
from ..support.arrays import Floats
from ..support.errors import InputError, Note, announce
from .linear_iv.description import description
from .reduced import minimiser


def ols_fit(first_pass: FirstPass, covariance: Covariance) -> SampleEstimate:
    """OLS, from a first pass in which the treatments are their own instruments.

    It raises `InputError` if a treatment is collinear, or there is no sampling error to measure.
    """
    regression, identity = Regression.of(first_pass), np.eye(len(first_pass.spec.treatment))
    return least_squares("OLS", regression, covariance, regression.partial.yy, identity)


def least_squares(
    title: str,
    regression: Regression,
    covariance: Covariance,
    explained: Floats,
    first_stage: Floats,
    first_stage_f: float | None = None,
    doubts: Sequence[Note] = (),
) -> SampleEstimate:
    """Regress ỹ on T̂ = Z̃π, with the covariance (T̂′T̂)⁻¹·π′·meat·π·(T̂′T̂)⁻¹.

    π is `first_stage` (m, p), and `explained` (1 + p, 1 + p) is Ỹ′P_Z̃Ỹ. Only 2SLS has a
    `first_stage_f`. There is no small-sample factor.
    """
    first_pass, partialled, params = regression.first_pass, regression.partial, minimiser(explained)
    spec, summary, is_iv = first_pass.spec, first_pass.summary, first_stage_f is not None
    meat = covariance.meat(regression, Residuals(partialled.residual(params)))
    bread, line = np.linalg.inv(explained[1:, 1:]), np.append(1.0, -params)
    sensitivity = first_stage @ bread
    cov, few = meat.checked(symmetrised(sensitivity.T @ (meat.structural @ sensitivity)))
    homoscedastic = bread.diagonal() * (line @ partialled.yy @ line) / summary.nobs
    if (is_zero := cov.diagonal() <= NEGLIGIBLE * homoscedastic).any():
        raise InputError(
            f"The {'first stage of' if is_iv else 'treatment'} "
            f"{spec.treatment[is_zero.argmax()]!r} varies only in rows that are fitted "
            f"exactly{', or in one cluster' if meat.n_clusters else ''}, so there is no sampling "
            "error to measure."
        )
    roles = (each for each in description(first_pass) if is_iv or each[0] != "Instruments")
    return SampleEstimate(
        params,
        cov,
        param_names=spec.treatment,
        nobs=summary.nobs,
        n_dropped=summary.dropped.total,
        n_clusters=meat.n_clusters,
        first_stage_f=first_stage_f,
        notes=announce([*regression.notes(meat.notes), *doubts, *few]),
        _title=title,
        _errors=meat.title,
        _model=(*roles, *meat.description),
    )
