"""What users see: the summaries."""

import json
import pickle
import re

import numba
import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast.kernels.cache import LAST_KNOWN_NUMBA
from ebgmm_fast.kernels.options import kernel
from support import BASE, kinds_of_fit, random_moments, repair, run, sample


@pytest.mark.parametrize("unit", [1e-12, 1, 1e5, 1e12])
def test_the_summary_shows_each_estimate_in_any_units(unit):
    data = sample()
    fit = ebgmm.iv(data | {"y": data["y"] * unit}, **BASE | {"treatment": ["t0", "t1"]})
    titles = {"GMM": fit.gmm, "Bias-corrected": fit.bc, "Empirical Bayes": fit.eb}
    for title, estimate in titles.items():
        rows = re.findall(rf"^  {title} +(\S+) +(\S+)", str(fit), re.MULTILINE)
        for (value, error), *truth in zip(rows, estimate.params, estimate.std_errors, strict=True):
            assert [float(value), float(error)] == pytest.approx(truth, abs=truth[1] / 50)


def test_to_dict_is_valid_json_even_when_numbers_are_withheld():
    root = 5 * random_moments()["cov"][:, :4]
    fit = repair(random_moments(cov=root @ root.T))
    result = json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    assert result["eb"]["params"] == [None, None]
    assert result["gmm"]["params"] == fit.gmm.params.tolist()


@pytest.mark.parametrize("dispersion", ["moments", "j", "reml"])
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


def test_kernels_still_run_where_no_cache_can_be_written():
    def sourceless(x):
        return x + 1

    sourceless.__code__ = sourceless.__code__.replace(co_filename="no-such-file.py")
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(sourceless)
    assert kernel(sourceless)(1) == 2


def test_a_fresh_process_runs_cached_kernels_without_the_compiler():
    script = """if True:
        import sys, warnings
        import ebgmm_fast as ebgmm, numpy as np
        warnings.simplefilter("ignore")
        rng = np.random.default_rng(0)
        data = {name: rng.normal(size=999) for name in "ytx"} | {"c": rng.integers(9, size=999)}
        fit = ebgmm.iv(data, outcome="y", treatment="t", cells="c", controls="x")
        study = ebgmm.simulation.monte_carlo(ebgmm.simulation.Design(), 2)
        print(fit, fit.permutation_check(), study.params, "numba.cpython.heapq" in sys.modules)
    """
    first, second = run("-c", script), run("-c", script)
    assert second.stdout.split()[:-1] == first.stdout.split()[:-1]
    assert second.stdout.split()[-1] == str(numba.version_info.short > LAST_KNOWN_NUMBA)
