"""The two matrix operations of the repair: a solve with S, and the shrinkage operator."""

from __future__ import annotations  # so that help() shows types by their short names

import numpy as np
from numpy.typing import ArrayLike

from ..inference.checks import check_layout
from ..inference.moments import Moments
from ..inference.repair_maps import RepairMaps
from ..inference.shrinkage import Shrinkage, Spectrum
from ..linalg.woodbury import BlocksMinusLowRank
from ..support.arrays import Floats, as_floats, require_finite
from ..support.errors import InputError
from ..support.memory import refuses_out_of_memory

_SINGULAR = 1e-14  # the least eigenvalue of S, once it is scaled by the diagonal


@refuses_out_of_memory
def woodbury_solve(diagonal: ArrayLike, low_rank: ArrayLike, rhs: ArrayLike) -> Floats:
    """Solve Sx = rhs for a positive definite S = diag(d) - UU′, without forming S.

    With D = diag(d), Woodbury's identity gives

        S⁻¹ = D⁻¹ + D⁻¹U(I - U′D⁻¹U)⁻¹U′D⁻¹,

    which costs O(mk²). If U is a vector, it is the formula of Sherman and Morrison. The covariance
    of cell indicators has this form, with the cells' shares as both d and U.

    Parameters
    ----------
    diagonal : (m,) array
        d, all positive.
    low_rank : (m,) or (m, k) array
        U.
    rhs : (m,) or (m, j) array
        One right-hand side, or j of them.

    Returns
    -------
    array
        x, in the shape of `rhs`.

    Raises
    ------
    InputError
        If S is singular to working precision, or indefinite.

    Examples
    --------
    >>> woodbury_solve([2.0, 4.0], [1.0, 0.0], [3.0, 8.0]).round(9).tolist()
    [3.0, 2.0]
    """
    d = require_finite("diagonal", as_floats("diagonal", diagonal))
    if d.ndim != 1 or not d.size:
        raise InputError(f"diagonal must be a non-empty vector, but its shape is {d.shape}.")
    if d.min() <= 0:
        raise InputError(f"diagonal must be positive, but entry {d.argmin():,} is {d.min():g}.")
    factor, given = _with_rows("low_rank", low_rank, len(d)), _with_rows("rhs", rhs, len(d))
    factor, columns = (each if each.ndim == 2 else each[:, None] for each in (factor, given))
    with np.errstate(over="ignore", invalid="ignore"):
        has_positive_diagonal = bool((np.vecdot(factor, factor) < d).all())
        no_noise = np.zeros((len(d), 0))
        if has_positive_diagonal:  # which also keeps what follows from overflowing
            matrix = BlocksMinusLowRank(d[:, None, None], factor, _SINGULAR, no_noise)
        if not has_positive_diagonal or matrix.nullity:
            raise InputError(
                "diag(diagonal) - low_rank · low_rank′ must be positive definite, but it is "
                "singular or indefinite."
            )
        solved = matrix.solve(columns)
    if not np.isfinite(solved).all():
        raise InputError("The solution overflows float64. Rescale rhs.")
    return solved.reshape(given.shape)


@refuses_out_of_memory
def shrinkage(jacobian: ArrayLike, weight: ArrayLike, cov: ArrayLike) -> Shrinkage:
    """The operator Π(s) of Kline (2026), which predicts the moments' errors from their residuals.

    s is the variance of the errors. With Λ = -(G′WG)⁻¹G′W and residuals r = √n·ĝ(θ̂), the empirical
    Bayes estimate is θ̂ - Λ(μ̂1 + Π(s)r)/√n. The first use makes one eigendecomposition, at O(m³),
    and each s then costs O(m²). `Shrinkage` gives the formula.

    Parameters
    ----------
    jacobian : (m, p) or (m,) array
        G = ∂ĝ/∂θ, of full column rank, with m - p ≥ 2.
    weight : (m, m) array
        The positive definite W of the objective ĝ′Wĝ.
    cov : (m, m) array
        V, the positive semidefinite covariance of √n·ĝ.

    Returns
    -------
    Shrinkage
        `matrix(s)` gives Π(s), and `apply(s, x)` gives Π(s)x without forming it.
    """
    slopes = as_floats("jacobian", jacobian)
    if slopes.ndim not in (1, 2) or not slopes.size:
        raise InputError(f"jacobian must have shape (m, p), but its shape is {slopes.shape}.")
    m, p = slopes.reshape(len(slopes), -1).shape
    moments = Moments(np.zeros(p), np.zeros(m), slopes, weight, cov, 1)  # Π needs no estimate
    check_layout(moments)
    return Shrinkage(Spectrum(RepairMaps(moments)))


def _with_rows(name: str, given: ArrayLike, rows: int) -> Floats:
    array = require_finite(name, as_floats(name, given))
    if array.ndim not in (1, 2) or len(array) != rows:
        raise InputError(
            f"{name} must be a vector or a matrix with {rows:,} rows, as diagonal has, but its "
            f"shape is {array.shape}."
        )
    return array
