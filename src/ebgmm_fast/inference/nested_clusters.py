"""BC when the cells nest inside the clusters, so that V cannot tell errors from noise.

This variance is the package's own, and is not in Kline (2026). The moments of different clusters
are independent, errors and noise together, and their residuals u = Rĝ, with R = MM_μ, measure both.
With ℓ the sensitivity of BC,

    Var θ̂_BC = Σ_g c_g c_g′,    c_g = ℓ_g R_gg⁻¹ u_g,

over the clusters g. R_gg⁻¹ undoes the pull of a cluster on its own fit, as a jackknife does.
"""

import numpy as np

from ..linalg.implicit import Matrix, gram_entries
from ..linalg.stacks import diagonal
from ..support.arrays import Floats, Ints
from ..support.errors import counted
from ..support.memory import require_memory
from .repair_maps import NEGLIGIBLE, RepairMaps, common_error_cancels
from .results import Estimate, estimate_where

_LEAST_EIGENVALUE = 1e-8  # of R_gg; below it, a cluster is fitted exactly


def nested_bc(maps: RepairMaps, clusters: Ints) -> Estimate:
    """Compute BC with a variance from the clusters' moment residuals, which needs no σ².

    `clusters` (m₀,) numbers the cluster of each original moment from 0. Intervals come from t on
    min(clusters - 1, m₀ - p - 1) degrees of freedom. The estimate is withheld if there are under 3
    clusters, one alone decides a parameter, or the residuals are all zero.
    """
    params, count = maps.bc_params, int(clusters.max()) + 1
    p = len(params)

    def withheld(reason: str) -> Estimate:
        return estimate_where(np.False_, params, np.zeros((p, p)), reason)

    if count < 3:
        return withheld(f"the cells lie in only {counted(count, 'cluster')}, and it takes 3")

    # In the original moments, R = N + left · right′, where N projects on the span of the basis.
    masked = maps.mask(maps.direction[:, None])
    parts = [
        np.vstack([maps.jacobian.T, -masked.T]),
        np.vstack([maps.sensitivity, maps.mean_weights]),
        maps.centred_residuals[None] / maps.root_n,
        maps.bc_sensitivity,
    ]
    left, right, residuals, sensitivity = (maps.in_original_moments(x).T for x in parts)
    lost = maps.n_original - len(maps.residuals)
    if lost == 1 and common_error_cancels(maps.direction, maps.n_original):
        # N = I - 11′/m, and the mean counts as fitted, as it does when μ is estimated.
        mean = np.full((maps.n_original, 1), maps.n_original**-0.5)
        left, right = np.hstack([left, -mean]), np.hstack([right, mean])
    elif maps.basis is not None and lost:
        columns = _standardised(maps.basis, clusters, np.hstack([left, right, residuals]))
        left, right, residuals = np.split(columns, [p + 1, 2 * p + 2], axis=1)

    def by_cluster(a: Floats, b: Floats) -> Floats:
        sums = np.zeros((count, a.shape[1], b.shape[1]))
        np.add.at(sums, clusters, a[:, :, None] * b[:, None, :])
        return sums

    core = np.eye(left.shape[1]) + by_cluster(right, left)  # of Woodbury's identity for each R_gg
    if np.abs(np.linalg.eigvals(core)).min() <= _LEAST_EIGENVALUE:
        return withheld("one cluster alone decides a parameter, so its error cannot be measured")
    pull = np.linalg.solve(core, by_cluster(right, residuals))
    changes = (by_cluster(sensitivity, residuals) - by_cluster(sensitivity, left) @ pull)[..., 0]
    cov = changes.T @ changes
    rounding = NEGLIGIBLE**2 * ((maps.bc_sensitivity @ maps.jacobian) ** 2) @ params**2
    if (diagonal(cov) <= rounding).any():
        return withheld("the moments lie exactly on a line, so there is no error to measure")
    return Estimate(params, cov, df=np.full(p, min(count - 1.0, maps.n_original - p - 1.0)))


def _standardised(basis: Matrix, clusters: Ints, columns: Floats) -> Floats:
    """Multiply each cluster's rows of `columns` (m₀, k) by N_gg^(-1/2), where N = D′D.

    Taking out each court's mean shrinks the residuals of its judges, and this root restores their
    variance. The jackknife's whole inverse would overcorrect, doubling the variance in courts of
    two.
    """
    result = np.empty_like(columns)
    order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
    require_memory(
        8 * int(sizes @ sizes), "BC with so many moments in a cluster", "Cluster by cell."
    )
    for size in np.unique(sizes):
        members = order[sizes[clusters[order]] == size].reshape(-1, size)
        values, vectors = np.linalg.eigh(gram_entries(basis, members[..., None], members[:, None]))
        roots = np.where(values > _LEAST_EIGENVALUE, values, np.inf)[..., None] ** -0.5
        result[members] = vectors @ (roots * (vectors.mT @ columns[members]))
    return result
