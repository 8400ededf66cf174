"""A small front end, on `ebgmm_fast.backend` alone: 2SLS, BC and EB for cell instruments.

The instruments are a binary z times each cell's indicator, and the only control is a constant.
"""

import numpy as np

from ebgmm_fast import backend


def estimates(y, t, z, cell, sigma2):
    """The three estimates of the effect of t on y, if the moments' errors have variance sigma2."""
    n, m = len(y), cell.max() + 1
    # One pass over the rows. Those with z = 0 make a last group, which has no instrument.
    groups = backend.cell_moments(np.where(z, cell, m), [y, t], n_cells=m + 1)
    shares = groups.weights / n
    q, centred = shares[:m], groups.means - shares @ groups.means

    # The instruments' covariance is S = diag(q) - qq′, and 2SLS weights by it.
    reduced_form, first_stage = backend.woodbury_solve(q, q, q[:, None] * centred[:m]).T
    weight = np.diag(q) - np.outer(q, q)
    sensitivity = first_stage @ weight / (first_stage @ weight @ first_stage)  # Λ
    tsls = sensitivity @ reduced_form

    # V = S⁻¹(Σ ê²z̃z̃′/n)S⁻¹, from each group's sum of squared residuals.
    line = np.array([1.0, -tsls])
    squares = line @ groups.comoments @ line + groups.weights * (centred @ line) ** 2
    influence = backend.woodbury_solve(q, q, np.eye(m, m + 1) - q[:, None])
    cov = (influence * squares / n) @ influence.T

    # The errors' mean μ is estimated from the residuals, and Π(s) predicts the rest of them.
    residuals = np.sqrt(n) * (reduced_form - tsls * first_stage)
    common = 1 - first_stage * sensitivity.sum()  # what the residuals show of a common error
    mu = common @ residuals / (common @ common)
    errors = backend.shrinkage(-first_stage, weight, cov).apply(sigma2, residuals)
    bc = tsls - mu * sensitivity.sum() / np.sqrt(n)
    return {"2SLS": tsls, "BC": bc, "EB": bc - sensitivity @ errors / np.sqrt(n)}


if __name__ == "__main__":
    rng, n = np.random.default_rng(0), 1_000_000
    cell, z, ability = rng.integers(50, size=n), rng.random(n) < 0.5, rng.normal(size=n)
    t = z * (0.1 + cell / 50) + ability + rng.normal(size=n)
    y = 0.5 * t + rng.normal(0.03, 0.02, 50)[cell] * z + ability + rng.normal(size=n)
    for name, value in estimates(y, t, z, cell, sigma2=n * 0.02**2).items():
        print(f"{name:5}{value:.4f}   (the truth is 0.5)")
