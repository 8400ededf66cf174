"""BC when errors are clustered by the instrument's own cell."""

import numpy as np
import pytest

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast.simulation.weak_designs import CellDesign
from support import BASE, JUDGES, notes, sample

DATA = sample(cells=21)
DUMMIES = {f"z{k}": DATA["z"] * (DATA["cell"] == k) for k in range(21)}
EACH, REGIONS = np.arange(21), np.arange(21) // 3
# The roles, and each moment's cluster.
NESTED = {
    "by cell": (BASE, EACH),
    "weights and two treatments": (BASE | {"weights": "weight", "treatment": ["t0", "t1"]}, EACH),
    "differenced": (BASE | {"differenced": True}, EACH),
    "by region": (BASE | {"cluster": "region", "controls": "x0"}, REGIONS),
    "two instruments": (BASE | {"instruments": ["z", "w0"]}, EACH.repeat(2)),
    "by judge": (JUDGES | {"absorb": "year"}, EACH),
    "judges by region": (JUDGES | {"cluster": "region"}, REGIONS),
    "dummies made by hand": (BASE | {"instruments": list(DUMMIES), "cells": None}, EACH),
}


@pytest.mark.parametrize(("roles", "clusters"), NESTED.values(), ids=NESTED)
@pytest.mark.usefixtures("short_chunks")
def test_it_equals_the_reference(roles, clusters):
    data, roles = DATA | DUMMIES, {"cluster": "cell"} | roles
    fit, moments = ebgmm.iv(data, **roles), reference.iv_moments(data, **roles)
    np.testing.assert_allclose(fit.bc.params, ebgmm.iv(data, **roles | {"cluster": None}).bc.params)
    np.testing.assert_allclose(fit.bc.cov, reference.nested_bc_cov(moments, clusters), 1e-7)
    assert (fit.bc.df == min(clusters.max(), len(clusters) - len(fit.bc.params) - 1)).all()
    assert "σ² is not identified" in fit.eb.withheld


def test_many_moments_in_a_few_clusters():
    data = sample(n=6000, cells=320)
    data["state"] = data["cell"] // 40
    fit = ebgmm.iv(data, **BASE, cluster="state")
    moments = reference.iv_moments(data, **BASE, cluster="state")
    expected = reference.nested_bc_cov(moments, np.array(fit.moments.labels) // 40)
    np.testing.assert_allclose(fit.bc.cov, expected, 1e-7)


def test_a_cell_that_straddles_two_clusters_joins_them():
    data = DATA | {"group": np.where(DATA["cell"] == 20, DATA["half"], DATA["cell"])}
    moments = reference.iv_moments(data, **BASE, cluster="group")
    expected = reference.nested_bc_cov(moments, np.where(np.isin(EACH, [1, 20]), 0, EACH))
    np.testing.assert_allclose(ebgmm.iv(data, **BASE, cluster="group").bc.cov, expected, 1e-7)


@pytest.mark.parametrize("cells", [20, 320])
def test_judges_in_courts_of_two_are_no_different_from_their_courts(cells):
    """Each court has one difference, so clustering by judge can say no more than by court."""
    data = sample(n=6000, cells=cells)
    data["court"] = data["cell"] // 2
    by_judge, by_court = (
        ebgmm.iv(data, **JUDGES, absorb="court", cluster=name).bc for name in ("cell", "court")
    )
    assert by_judge.std_errors == pytest.approx(by_court.std_errors, rel=2 / cells)


def test_too_few_clusters_withhold_it():
    fit = ebgmm.iv(DATA | {"side": DATA["cell"] % 2}, **BASE, cluster="side")
    assert "only 2 clusters" in fit.bc.withheld
    assert "BC is withheld" in notes(fit)


def test_a_cluster_that_alone_decides_a_parameter_withholds_it():
    data = DATA | {"t1": DATA["t1"] * (DATA["cell"] == 4)}
    fit = ebgmm.iv(data, **BASE | {"treatment": ["t0", "t1"]}, cluster="cell", weighting="identity")
    assert "one cluster alone" in fit.bc.withheld


@pytest.mark.slow
@pytest.mark.parametrize("judges", [False, True])
def test_the_interval_covers_with_few_and_unequal_cells(judges):
    scenario = CellDesign(
        m=12, by_cell=1, judges=judges, size_spread=1, first_stage=5, error_spread=2
    )
    fits = (ebgmm.iv(scenario.data(0, draw), **scenario.roles) for draw in range(400))
    low, high = np.transpose([fit.bc.conf_int()[0] for fit in fits])
    assert 0.02 < np.mean((scenario.effects < low) | (scenario.effects > high)) < 0.09
