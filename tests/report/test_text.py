"""Summaries as plain text."""

import json
import pickle
import re

import pytest

import ebgmm_fast as ebgmm
from support import BASE, kinds_of_fit, random_moments, repair, sample


@pytest.mark.parametrize("unit", [1e-12, 1, 1e5, 1e12])
def test_the_summary_shows_each_estimate_in_any_units(unit):
    data = sample()
    fit = ebgmm.iv(data | {"y": data["y"] * unit}, **BASE | {"treatment": ["t0", "t1"]})
    titles = {"GMM": fit.gmm, "Bias-corrected": fit.bc, "Empirical Bayes": fit.eb}
    for title, estimate in titles.items():
        rows = re.findall(rf"^  {title} +(\S+) +(\S+)", str(fit), re.MULTILINE)
        for (value, error), *truth in zip(rows, estimate.params, estimate.std_errors, strict=True):
            assert [float(value), float(error)] == pytest.approx(truth, abs=truth[1] / 50)


@pytest.mark.parametrize("dispersion", ["moments", "j", "reml", "robust"])
def test_every_result_prints_within_the_page_and_survives_pickling(dispersion):
    for fit in kinds_of_fit(dispersion=dispersion).values():
        json.dumps(fit.to_dict(), allow_nan=False)
        test = fit.feature_test({label: k for k, label in enumerate(fit.moments.labels)})
        for result in (fit, fit.visual_iv(), fit.predicted_errors(), test):
            text = str(result)
            assert "nan" not in text
            assert max(map(len, text.splitlines())) <= 80
            assert str(pickle.loads(pickle.dumps(result))) == text


def test_the_summary_says_which_options_were_used():
    fit = ebgmm.iv(sample(), **BASE, dispersion="reml", weighting="efficient", differenced=True)
    low, high = re.search(r"95% interval +\[(\S+), (\S+)\]", str(fit)).groups()
    shown = [float(end.replace(",", "")) for end in (low, high)]
    assert shown == pytest.approx(fit.sigma2_interval(), rel=1e-3)
    for words in ("REML", "efficient two-step", "differenced", "P>|t|", "t degrees of freedom"):
        assert words in str(fit)


def test_any_parameter_names_print():
    assert "(1, 2)" in str(repair(random_moments() | {"param_names": [0, (1, 2)]}))
