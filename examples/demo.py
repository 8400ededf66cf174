"""Simulate a census in which the instrument is slightly invalid, fit it, and show the truth."""

import time

import numpy as np

import ebgmm_fast as ebgmm

ROWS, STATES = 5_000_000, 51
TRUE_RETURN = 0.08
MEAN_ERROR, ERROR_SPREAD = 25.0, 12.0  # μ and σ: the direct effects on wages, times √n


def simulate(rng: np.random.Generator) -> tuple[dict[str, np.ndarray], np.ndarray]:
    sizes = rng.lognormal(0, 0.5, STATES)
    first_stage = rng.uniform(0.02, 0.5, STATES)
    errors = rng.normal(MEAN_ERROR, ERROR_SPREAD, STATES)

    state = rng.choice(STATES, ROWS, p=sizes / sizes.sum())
    born_late = rng.random(ROWS) < 0.75
    ability = rng.standard_normal(ROWS)
    education = 12 + first_stage[state] * born_late + ability + 2 * rng.standard_normal(ROWS)
    log_wage = 5 + TRUE_RETURN * education + 0.1 * ability + 0.5 * rng.standard_normal(ROWS)
    log_wage += errors[state] / np.sqrt(ROWS) * born_late  # violates the exclusion restriction
    data = {"log_wage": log_wage, "education": education, "born_late": born_late, "state": state}
    return data, errors


def fit_census(data: dict[str, np.ndarray]) -> ebgmm.Fit:
    return ebgmm.iv(
        data,
        outcome="log_wage",
        treatment="education",
        instruments="born_late",
        cells="state",
        absorb="state",
    )


def main() -> None:
    print(f"Simulating and fitting {ROWS:,} rows. The first run also compiles the kernels.\n")
    data, errors = simulate(np.random.default_rng(0))
    fit_census(data)
    start = time.perf_counter()
    fit = fit_census(data)
    seconds = time.perf_counter() - start

    print(fit)
    print(f"\nTrue return to education: {TRUE_RETURN}")
    for name, estimate in (("GMM", fit.gmm), ("BC", fit.bc), ("EB", fit.eb)):
        low, high = estimate.conf_int()[0]
        verdict = "covers" if low <= TRUE_RETURN <= high else "misses"
        print(f"  {name:<4}{estimate.params[0]:.4f}   its 95% interval {verdict} the truth")
    print(f"True μ = {errors.mean():.1f} and σ² = {errors.var(ddof=1):.1f}")
    print(f"The fit took {1e3 * seconds:.0f} ms once compiled.")


if __name__ == "__main__":
    main()
