"""The equal-means model of Kline (2026): m groups' means are restricted to one value θ.

An error common to all groups looks just like a change in θ, so μ is not identified. BC is then
GMM with a standard error that allows for the groups' errors, and EB is pure shrinkage.
"""

import warnings

import numpy as np

import ebgmm_fast as ebgmm

ROWS, GROUPS, TRUE_MEAN, ERROR_SPREAD = 100_000, 30, 2.0, 15.0


def simulate(rng: np.random.Generator, n: int = ROWS, m: int = GROUPS):
    group = rng.integers(m, size=n)
    errors, noise = rng.normal(0, ERROR_SPREAD, m), np.geomspace(0.5, 2, m)
    return group, TRUE_MEAN + errors[group] / np.sqrt(n) + noise[group] * rng.standard_normal(n)


def fit(group: np.ndarray, y: np.ndarray, **options) -> ebgmm.Fit:
    indicators = np.eye(group.max() + 1)[group]
    scaled = indicators / indicators.mean(axis=0)  # so that moment j is group j's mean less θ
    return ebgmm.gmm(
        lambda theta: scaled * (y - theta[0])[:, None],
        start=[0.0],
        jacobian=lambda theta: -np.ones((scaled.shape[1], 1)),
        param_names=["mean"],
        **options,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ebgmm.InferenceWarning)  # the summary has each as a note
    print(fit(*simulate(np.random.default_rng(0))))
    print(
        f"\nThe true mean is {TRUE_MEAN}, and the errors are drawn with σ² = {ERROR_SPREAD**2:g}."
    )
