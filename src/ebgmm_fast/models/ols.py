"""Ordinary least squares with robust standard errors, to set beside the IV estimates."""

import numpy as np

from ..covariance.assumption import Covariance
from ..inference.repair_maps import NEGLIGIBLE
from ..linalg.dense import symmetrised
from ..linalg.implicit import as_dense
from ..products.first_pass import FirstPass
from ..regression.refinement import Regression
from ..regression.residuals import Residuals
from ..support.errors import InputError, announce
from .reduced import minimiser
from .sample_estimate import SampleEstimate


def least_squares_fit(first_pass: FirstPass, covariance: Covariance) -> SampleEstimate:
    """OLS, with the covariance (T̃′T̃)⁻¹·meat·(T̃′T̃)⁻¹ and no small-sample factor.

    In `first_pass` the treatments must be their own instruments. It raises `InputError` if a
    treatment is collinear, or there is no sampling error to measure.
    """
    regression, spec, summary = Regression.of(first_pass), first_pass.spec, first_pass.summary
    partialled = regression.partial
    params = minimiser(partialled.yy)
    meat = covariance.meat(regression, Residuals(partialled.residual(params)))
    bread, line = np.linalg.inv(partialled.yy[1:, 1:]), np.append(1.0, -params)
    cov = symmetrised(bread @ as_dense(meat.structural) @ bread)
    cov, doubts = meat.checked(cov)
    homoscedastic = bread.diagonal() * (line @ partialled.yy @ line) / summary.nobs
    if (is_zero := cov.diagonal() <= NEGLIGIBLE * homoscedastic).any():
        raise InputError(
            f"The treatment {spec.treatment[is_zero.argmax()]!r} varies only in rows that "
            f"are fitted exactly{', or in one cluster' if meat.n_clusters else ''}, so there "
            "is no sampling error to measure."
        )
    return SampleEstimate(
        params,
        cov,
        param_names=spec.treatment,
        nobs=summary.nobs,
        n_dropped=summary.dropped.total,
        n_clusters=meat.n_clusters,
        notes=announce(regression.notes(meat.notes) + doubts, depth=2),
        _errors=meat.title,
    )
