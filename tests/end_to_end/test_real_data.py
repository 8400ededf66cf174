"""Stored and published results on real data."""

import json

import numpy as np
import pandas as pd
import pytest

import ebgmm_fast as ebgmm
import reference
from support import assert_same, notes, numbers, repair

SOB = {
    "outcome": "lwage",
    "treatment": "education",
    "instruments": "late",
    "cells": "sob",
    "absorb": "sob",
}
AGE, COV = ["age", "age2"], ["black", "married", "smsa"]
SPECIFICATIONS = {
    "ak80/sob": SOB,
    "ak80/sob+age": SOB | {"controls": AGE},
    "ak80/sob+cov": SOB | {"controls": COV, "absorb": ["sob", "division"]},
    "ak80/sob+cov+age": SOB | {"controls": COV + AGE, "absorb": ["sob", "division"]},
    "ak80/married": SOB | {"outcome": "married"},
    "stevenson": {
        "outcome": "guilt",
        "treatment": "jail3",
        "cells": [f"judge_pre_{j}" for j in range(1, 9)],
        "controls": ["black", "white"],
        "absorb": "bailDate",
    },
}


@pytest.fixture(scope="module")
def ak80(data_folder):
    frame = pd.read_parquet(data_folder / "ak80.parquet")
    return frame.assign(late=frame["qob"] != "Q1", age2=frame["age"].astype(float) ** 2)


def test_every_expected_result(data_folder, ak80):
    expected = json.loads((data_folder / "expected.json").read_text())
    frames = {"ak80": ak80, "stevenson": pd.read_parquet(data_folder / "stevenson.parquet")}
    assert expected.keys() == SPECIFICATIONS.keys()
    for key, roles in SPECIFICATIONS.items():
        fit = ebgmm.iv(frames[key.split("/")[0]], **roles)
        errors = {f"se_{name}": getattr(fit, name).std_errors for name in ("gmm", "bc", "eb")}
        found = numbers(fit) | errors
        for name, value in expected[key].items():
            np.testing.assert_allclose(found[name], value, rtol=1e-6, err_msg=f"{key} {name}")
        assert "m²/n" not in notes(fit)


def test_published_estimates_for_ak80(ak80):
    quarters = {name: ak80["qob"] == name for name in ("Q2", "Q3", "Q4")}
    roles = SOB | {"instruments": list(quarters), "cells": "yob", "absorb": "yob"}
    fit = ebgmm.iv(ak80.assign(**quarters), **roles)
    assert fit.gmm.params[0] == pytest.approx(0.0891154613, rel=1e-7)
    assert fit.gmm.std_errors[0] == pytest.approx(0.0162120317, rel=1e-7)
    assert fit.mbtsls().params[0] == pytest.approx(0.0937333665, rel=1e-7)
    ols = ebgmm.ols(ak80.assign(**quarters), **roles)
    assert ols.params[0] == pytest.approx(0.0710810458, rel=1e-7)
    stata_factor = (ols.nobs / (ols.nobs - 11)) ** 0.5
    assert ols.std_errors[0] * stata_factor == pytest.approx(0.0003814625, rel=2e-7)


def test_published_2sls_for_patent_examiners(data_folder):
    frame = pd.read_parquet(data_folder / "fhl.parquet").iloc[:1000]
    roles = {"outcome": "ln_total_patents_appl", "treatment": "dallowed"}
    with pytest.warns(ebgmm.InferenceWarning, match="m²/n"):
        fit = ebgmm.iv(frame, **roles, cells="examiner", absorb="ind_year")
    assert fit.gmm.params[0] == pytest.approx(0.432675896, rel=1e-7)


def test_all_patent_examiners(data_folder):
    roles = {"outcome": "ln_total_patents_appl", "treatment": "dallowed"}
    with pytest.warns(ebgmm.InferenceWarning, match=r"m²/n = 970.* far outside"):
        fit = ebgmm.iv(data_folder / "fhl.parquet", **roles, cells="examiner", absorb="ind_year")
    assert len(fit.moments.values) == 5780
    assert fit.gmm.params[0] == pytest.approx(0.37753023, abs=1e-8)
    assert fit.gmm.std_errors[0] == pytest.approx(0.01996097, abs=1e-8)
    assert fit.sigma2 == pytest.approx(15346.76641, abs=1e-5)
    assert [*fit.eb.params, *fit.eb.std_errors] == pytest.approx([0.38207578, 0.03034941], abs=1e-8)
    assert "Fit with debias=True, which is meant for this" in notes(fit)

    roles |= {"cells": "examiner", "absorb": "ind_year", "debias": True}
    with pytest.warns(ebgmm.InferenceWarning) as caught:
        debiased = ebgmm.iv(data_folder / "fhl.parquet", **roles)
    found = [*debiased.debiased.params, *debiased.debiased.std_errors]
    assert found == pytest.approx([0.34914546, 0.04887268], abs=1e-8)
    assert "Report the debiased estimate" in notes(debiased)
    assert not any("m²/n" in str(each.message) for each in caught)


def test_a_billion_added_to_log_wages(ak80):
    roles = SPECIFICATIONS["ak80/sob+cov+age"]
    shifted = ak80["lwage"].astype(float) + 1e9
    expected = ebgmm.iv(ak80.assign(lwage=shifted - 1e9), **roles)
    assert_same(ebgmm.iv(ak80.assign(lwage=shifted), **roles), expected, rtol=1e-10)


def test_a_fitted_nonlinear_model(data_folder):
    blp = json.loads((data_folder / "blp_gmm.json").read_text())
    names = {"values": "g_init", "jacobian": "G", "weight": "W", "cov": "Sig"}
    parts = {ours: np.squeeze(blp[theirs]) for ours, theirs in names.items()}
    parts |= {"params": np.zeros(17), "nobs": int(np.squeeze(blp["n"]))}
    fit = repair(parts)
    assert_same(fit, reference.repair(**parts), rtol=1e-6)
    assert "first-order condition" not in notes(fit)


def test_the_debiased_estimate_for_ak80(ak80):
    found = ebgmm.iv(ak80, **SOB, debias=True).debiased
    figures = [
        *found.params,
        *found.std_errors,
        found.strength,
        found.score_test(0).statistic ** 0.5,
    ]
    assert figures == pytest.approx([0.0757015035, 0.0552667477, 0.7106765618, 1.195271089], 1e-8)


def test_published_liml_and_ujive(data_folder, ak80):
    quarters = {name: ak80["qob"] == name for name in ("Q2", "Q3", "Q4")}
    frame = ak80.assign(**quarters)
    roles = SOB | {"instruments": list(quarters), "cells": "yob", "absorb": "yob"}
    patents = pd.read_parquet(data_folder / "fhl.parquet").iloc[:1000]
    examiners = {"outcome": "ln_total_patents_appl", "treatment": "dallowed", "cells": "examiner"}
    for found, published in (
        (ebgmm.iv(frame, **roles).liml(), [0.0928764165, 0.0177441446]),
        (ebgmm.ujive(frame[frame["sob"] == "AK"], **roles), [0.090491169, 0.211386425]),
        (ebgmm.ujive(patents, **examiners, absorb="ind_year"), [2.452386784, 2.151379876]),
    ):
        assert [*found.params, *found.std_errors] == pytest.approx(published, rel=1e-7)


def test_published_figures_for_table_vii(ak80):
    formula = "lwage ~ C(yob) + [education ~ C(qob):C(yob) + C(qob):C(sob)] | sob"
    sets = [ebgmm.InstrumentSet("qob", "yob"), ebgmm.InstrumentSet("qob", "sob")]
    roles = SOB | {"instruments": sets, "cells": None, "absorb": ["yob", "sob"]}
    for fit in (ebgmm.iv(ak80, formula=formula), ebgmm.iv(ak80, **roles)):
        found = [*fit.gmm.params, *fit.gmm.std_errors, *fit.liml().params, *fit.liml().std_errors]
        published = [0.0928180625, 0.0096641481, 0.1063979834, 0.0116383738, 0.1089429483]
        assert [*found, *fit.mbtsls().params] == pytest.approx(published, 1e-7)
        assert (len(fit.moments.values), fit.eb.withheld) == (180, None)


def test_published_estimates_from_summary_statistics(data_folder):
    lipids = pd.read_csv(data_folder / "lipids.csv")
    columns = (lipids[name] for name in ("chdlodds", "ldlc", "chdloddsse", "ldlcse"))
    fit = ebgmm.from_summary(*columns, orient=True, debias=True)
    egger, debiased = fit.visual_iv(), fit.debiased
    published = [*fit.gmm.params, *egger.slope.params, *egger.slope.std_errors]
    published += [*egger.intercept.params, *egger.intercept.std_errors]
    assert np.round(published, 3).tolist() == [2.834, 3.253, 0.770, -0.011, 0.015]
    assert [*fit.eb.params, *fit.eb.std_errors] == pytest.approx([3.34132677, 0.79554238], 1e-8)
    figures = [*debiased.params, *debiased.std_errors, debiased.strength]
    assert figures == pytest.approx([3.602243965, 0.818069539, 13.14845093], 1e-8)
    assert debiased.score_test(0).statistic == pytest.approx(3.358221210**2, 1e-8)
