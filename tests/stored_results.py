"""One result of each kind that users can pickle, and what can be read from it.

Run as a script under a release, it writes that release's file for `tests/stored/`.
"""

import pickle
import warnings
from pathlib import Path

import numpy as np

import ebgmm_fast as ebgmm
from leniency import ROLES, cases
from support import BASE, JUDGES, sample


def every_result():
    data = sample(n=400)
    data["y"][::90] = np.nan
    data["state"] = np.array(list("ÅBCDEFGHI"), object)[data["cell"]]
    fit = ebgmm.iv(data, **BASE, controls="x0", dispersion="reml")
    design = ebgmm.simulation.Design(n=300, m=6)
    study = ebgmm.simulation.monte_carlo(design, 5)
    weighted = BASE | {"cells": "state", "weights": "weight", "controls": "half"}
    formula = "y ~ I(d**2) + [t0 ~ z:C(cell) + z:C(year)] | cell + year^half"
    of_sets = {"formula": formula, "cluster": ["firm", "d"]}
    return {
        "fit": fit,
        "structured fit": ebgmm.iv(sample(n=9000, cells=300), **JUDGES),
        "clustered fit": ebgmm.iv(data, **BASE, weights="weight", cluster="cell"),
        "debiased fit": ebgmm.iv(data, **BASE, controls="x0", debias=True),
        "robust fit": ebgmm.iv(data, **JUDGES, dispersion="robust", debias=True),
        "structured debiased fit": ebgmm.iv(sample(n=9000, cells=300), **JUDGES, debias=True),
        "sparse fit": ebgmm.iv(cases(judges=330, per_judge=6), **ROLES, controls="x0", debias=True),
        "summary fit": ebgmm.from_summary(*np.random.default_rng(0).random((4, 9)), debias=True),
        "two-way fit of two sets": ebgmm.iv(data, **of_sets),
        "statistics of two sets": ebgmm.cell_stats(data, **of_sets),
        "HAC fit": ebgmm.iv(
            data | {"day": np.arange(400)}, **BASE, hac=ebgmm.HAC(time="day", lags=3)
        ),
        "2SLS": ebgmm.tsls(data, **BASE),
        "UJIVE": ebgmm.ujive(data, **BASE),
        "moments": fit.moments,
        "shrinkage": fit.shrinkage,
        "path": fit.path([0, 1]),
        "oracle": fit.oracle(1, 2),
        "feature test": fit.feature_test(),
        "visual IV": fit.visual_iv(),
        "predicted errors": fit.predicted_errors(),
        "permutation check": fit.permutation_check(draws=20),
        "table": ebgmm.table([fit]),
        "OLS": ebgmm.ols(data, **BASE, cluster="firm"),
        "statistics": ebgmm.cell_stats(data, **weighted),
        "clustered statistics": ebgmm.cell_stats(data, **BASE, cluster="year"),
        "design": design,
        "sample": design.sample(),
        "study": study,
        "measured": study.rmse("eb"),
        "error": ebgmm.ConvergenceError("No minimum."),
    }


def reading(result):
    """Text that takes the whole of a result to make."""
    if isinstance(result, ebgmm.CellStats):
        return str((result + result).fit())
    if isinstance(result, ebgmm.Moments):
        return str(ebgmm.repair(result))
    if hasattr(result, "matrix"):
        return str(np.round(result.matrix(2.0), 6) + 0)
    if isinstance(result, ebgmm.Fit) and not result.eb.withheld:
        return f"{result} {result.path([1.0]).params.round(6)} {result.moments.cov.trace():.6g}"
    return str(result)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ebgmm.InferenceWarning)
    stored = pickle.dumps(every_result())
    readings = {name: reading(result) for name, result in pickle.loads(stored).items()}
    path = Path(__file__).parent / "stored" / f"results-{ebgmm.__version__}.pickle"
    path.write_bytes(pickle.dumps((pickle.loads(stored), readings)))
