"""Seeded inputs, and comparisons of whole fits."""

import os
import subprocess
import sys
import tracemalloc
import warnings
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import linalg

import ebgmm_fast as ebgmm
import reference

ROOT = Path(__file__).parents[1]
BASE = {"outcome": "y", "treatment": "t0", "instruments": "z", "cells": "cell", "absorb": "cell"}
JUDGES = {"outcome": "y", "treatment": "t0", "cells": "cell"}
DENSE = [f"w{k}" for k in range(6)]
DESIGNS = {
    "cell effects": BASE,
    "constant only": BASE | {"absorb": None},
    "discrete controls": BASE | {"controls": ["d", "dose"]},
    "continuous controls": BASE | {"controls": ["x0", "d", "x1"]},
    "controls, no effects": BASE | {"controls": ["x0", "d"], "absorb": None},
    "a larger effect": BASE | {"absorb": ["cell", "firm", "year"], "controls": "x0"},
    "a crossed effect only": BASE | {"absorb": "firm"},
    "redundant effects": BASE | {"absorb": ["region", "cell", "town", "year"]},
    "two instruments": BASE | {"instruments": ["z", "dose"]},
    "continuous instrument": BASE | {"instruments": "w0"},
    "mixed instruments": BASE | {"instruments": ["w0", "z"], "controls": "x0", "absorb": "year"},
    "two cell columns": BASE | {"cells": ["cell", "half"], "absorb": ["cell", "half"]},
    "dense instruments": BASE | {"instruments": DENSE, "cells": None, "absorb": None},
    "dense, with effects": BASE
    | {"instruments": [*DENSE, "z"], "cells": None, "absorb": ["firm", "year"], "controls": "x1"},
    "judges": JUDGES,
    "judges, with controls": JUDGES | {"controls": ["x0", "d"], "absorb": ["firm", "year"]},
    "judges within courts": JUDGES | {"absorb": "region"},
}


def sample(seed=0, n=3000, cells=9, dispersion=0.5):
    """Heteroscedastic rows with columns for every kind of design."""
    rng = np.random.default_rng(seed)
    shares = rng.uniform(1, 3, cells)
    cell = rng.choice(cells, n, p=shares / shares.sum())
    data = {
        "cell": cell,
        "half": rng.integers(2, size=n),
        "region": cell // 3,
        "town": 2 * cell + rng.integers(2, size=n),
        "year": rng.integers(1990, 1995, n),
        "firm": rng.integers(60, size=n),
        "z": rng.random(n) < 0.6,
        "dose": rng.integers(4, size=n) / 2,
        "d": rng.integers(3, size=n),
        **{f"w{k}": rng.normal(1, 1, n) for k in range(6)},
        **{f"x{k}": rng.normal(k, 1, n) for k in range(3)},
    }
    confounder = rng.normal(size=n)
    y = confounder * (1 + data["z"] + cell / cells) + data["x0"] + data["d"] + np.sin(data["firm"])
    y += (0.1 + dispersion * rng.normal(size=cells))[cell] * (1 + data["z"] + data["w0"])
    for k in range(3):
        t = confounder + rng.normal(size=n) + rng.normal(size=cells)[cell] + 0.3 * data["x1"]
        for name in ("z", "dose", "w0"):
            t += rng.normal(1, 1, cells)[cell] * data[name]
        t += sum(rng.normal() * data[f"w{j}"] for j in range(1, 6)) / 2
        data[f"t{k}"] = t
        y += t / (k + 1)
    data |= {"weight": rng.lognormal(3, 0.7, n), "count": rng.integers(1, 5, n)}
    return data | {"y": y, "family": cell * 40 + rng.integers(40, size=n), "row": np.arange(n)}


def rows_of(data, rows):
    return {name: column[rows] for name, column in data.items()}


def random_moments(seed=0, m=12, p=2, dispersion=3.0, **replaced):
    """The arguments of `Moments` for a linear model at its optimum, with dense W and V."""
    rng = np.random.default_rng(seed)

    def definite():
        root = rng.normal(size=(m, 2 * m)) * rng.lognormal(0, 0.5, (m, 1))
        return root @ root.T / m

    parts = {"jacobian": rng.normal(1, 1, (m, p)), "weight": definite(), "cov": definite()}
    parts |= replaced
    G, W, n = parts["jacobian"], parts["weight"], 10_000
    g = (2 + dispersion * rng.normal(size=m)) / np.sqrt(n)
    theta = -np.linalg.solve(G.T @ W @ G, G.T @ W @ g)
    return parts | {"params": theta, "values": g + G @ theta, "nobs": n}


def repair(parts, **options):
    return ebgmm.repair(ebgmm.Moments(**parts), **options)


def parts_of(fit):
    """A fit's moments, as the reference takes them."""
    names = ("params", "values", "jacobian", "weight", "cov", "nobs", "basis")
    return {name: getattr(fit.moments, name) for name in names}


def kinds_of_fit(**options):
    """One fit of each kind that the core tells apart, by name. Each has σ² > 0."""
    data, constant = sample(cells=12), np.column_stack([np.ones(12), np.arange(12)])
    tied = BASE | {"instruments": None, "cells": ["cell", "half"], "absorb": "region"}
    partly = data | {"z": data["z"] | (data["cell"] < 3)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ebgmm.InferenceWarning)
        return {
            "levels": ebgmm.iv(data, **BASE, **options),
            "two treatments": ebgmm.iv(data, **BASE | {"treatment": ["t0", "t1"]}, **options),
            "differenced": ebgmm.iv(data, **BASE, differenced=True, **options),
            "judges": ebgmm.iv(data, **JUDGES, **options),
            "judges in courts": ebgmm.iv(data, **tied, **options),
            "partly tied": ebgmm.iv(partly, **BASE | {"absorb": "region"}, **options),
            "dense": repair(random_moments(), **options),
            "unidentified": repair(random_moments(jacobian=constant), **options),
        }


def numbers(fit):
    """A fit's results, under the reference's names."""
    scalars = ("mu", "sigma2", "sigma2_raw", "kappa", "leverage_bc", "leverage_eb")
    return {
        **{name: getattr(fit, name).params for name in ("gmm", "bc", "eb")},
        **{f"cov_{name}": getattr(fit, name).cov for name in ("gmm", "bc", "eb")},
        **{name: getattr(fit, name) for name in scalars},
        "J": fit.j_test.statistic,
        "hausman": fit.hausman.statistic,
    }


def assert_same(fit, expected, rtol=1e-8):
    expected = numbers(expected) if isinstance(expected, ebgmm.Fit) else expected
    for name, value in numbers(fit).items():
        floor = rtol * 1e-3 * np.abs(expected[name]).max()
        np.testing.assert_allclose(value, expected[name], rtol, floor, False, err_msg=name)


def assert_matches_reference(data, roles, rtol=1e-7):
    fit = ebgmm.iv(data, **roles)
    assert_same(fit, reference.repair(**reference.iv_moments(data, **roles)), rtol)
    return fit


def notes(fit):
    return " ".join(fit.notes)


def run(*arguments, cwd=ROOT):
    """A fresh interpreter's run on these arguments."""
    environment = os.environ | {"PYTHONUTF8": "1"}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", env=environment, cwd=cwd)


PEER_DESIGNS = {
    "cells absorbed": BASE,
    "constant only": BASE | {"absorb": None},
    "two passes": BASE | {"controls": ["x0", "d"], "absorb": ["cell", "year"]},
    "continuous instruments": {
        "outcome": "y",
        "treatment": "t0",
        "instruments": [f"w{k}" for k in range(6)],
        "controls": "x1",
    },
    "judges": JUDGES | {"controls": "d"},
}
each_peer_design = pytest.mark.parametrize("roles", PEER_DESIGNS.values(), ids=PEER_DESIGNS)


def peer_arguments(data, roles):
    y, T, Z, X = reference.design(data, **roles)
    return y, linalg.orth(X), T, Z


@contextmanager
def peak_under(megabytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
    finally:
        tracemalloc.stop()


def wide_rows(n, **levels):
    rng = np.random.default_rng(0)
    data = {name: rng.permutation(np.arange(n) % count) for name, count in levels.items()}
    data |= {"z": rng.random(n) < 0.5, "x": rng.normal(size=n), "e": rng.normal(size=n)}
    t = (2 + np.sin(data["cell"])) * (1 + data["z"]) + data["e"] + rng.normal(size=n)
    effect = sum(np.cos(data[name] * 1.0) for name in levels if name != "cell")
    return data | {"t0": t, "y": t / 2 + data["e"] + data["x"] + effect}


def cells_of(html):
    """Parsing it as XML shows too that it is well formed."""
    return [[cell.text or "" for cell in row] for row in ElementTree.fromstring(html).iter("tr")]


def quadratic_forms(A, rows):
    return np.einsum("ij,jk,ik->i", rows, A, rows)


def assert_moments_of(moments, values):
    assert moments.mean == pytest.approx(values.mean(), rel=1e-9, abs=1e-11)
    assert moments.variance == pytest.approx(values.var(), rel=1e-9, abs=1e-18)


def with_ones_in_the_jacobian():
    return random_moments(jacobian=np.column_stack([np.arange(12.0), 3 - np.arange(12.0)]))


identified_or_not = pytest.mark.parametrize(
    "parts", [random_moments(), with_ones_in_the_jacobian()], ids=["identified", "unidentified"]
)
REGIONS = np.arange(40)[:, None] // 2 % 4 == np.arange(3)
