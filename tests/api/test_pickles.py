"""Results stored by earlier releases still open, and new ones name nothing that may move."""

import copy
import io
import pickle
import re

import numpy as np
import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast.api import pickles
from stored_results import every_result, reading
from support import ROOT, run

STORED = ROOT / "tests/stored"


def assert_refitted(text, stored):
    """Statistics are fitted anew, by a release that may add lines and reword its notes."""
    lines = [iter(map(str.split, each.split("\n* ")[0].splitlines())) for each in (text, stored)]
    assert [line for line in lines[1] if line not in lines[0]] == []


def as_before(text):
    """The summary of a new fit, without the line that earlier releases did not have."""
    return re.sub(r"(?m)^Variance test .*\n", "", str(text))


def test_a_fit_pickled_by_version_0_1_still_works():
    stored = pickle.loads((STORED / "fit-0.1.pickle").read_bytes())
    fresh = ebgmm.repair(stored.moments)
    assert str(stored) == as_before(fresh)
    assert stored.path([0, 9]).params == pytest.approx(fresh.path([0, 9]).params)
    assert stored.predicted_errors().values == pytest.approx(fresh.predicted_errors().values)


def test_results_pickled_by_version_0_2_still_work():
    stored = pickle.loads((STORED / "results-0.2.pickle").read_bytes())
    fit, stats = stored["fit"], stored["stats"]
    assert str(fit) == stored["fit_text"] == as_before(ebgmm.repair(fit.moments, dispersion="reml"))
    assert fit.variance_test is None
    assert fit.path([fit.sigma2]).params[0] == pytest.approx(fit.eb.params)
    np.testing.assert_allclose(stored["shrinkage"].matrix(2.0), stored["matrix"], atol=1e-12)
    assert_refitted(str(stats.fit()), stored["stats_text"])
    assert ((stats + stats).nobs, (stats + stats).n_dropped) == (794, 6)


@pytest.mark.parametrize("version", ["0.3.0", "0.4.0", "0.5.0", "0.6.0"])
def test_every_kind_of_result_that_a_release_pickled_still_works(version):
    results, readings = pickle.loads((STORED / f"results-{version}.pickle").read_bytes())
    assert results.keys() == readings.keys()
    for name, result in results.items():
        if isinstance(result, ebgmm.CellStats | ebgmm.Moments):
            assert_refitted(reading(result), readings[name])
        else:
            assert str(reading(result)) == str(readings[name]), name


@pytest.mark.slow
def test_a_fresh_process_opens_them_without_importing_the_package_first(tmp_path):
    (new := tmp_path / "new.pickle").write_bytes(pickle.dumps(every_result()))
    script = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb')); print('opened')"
    for path in (new, *STORED.glob("*.pickle")):
        assert run("-c", script, path).stdout == "opened\n", path.name


def test_a_new_pickle_names_nothing_that_may_move():
    named = set()

    class Watched(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    results = every_result()
    readings = {name: reading(result) for name, result in results.items()}
    for copies in (Watched(io.BytesIO(pickle.dumps(results))).load(), copy.deepcopy(results)):
        assert {name: reading(result) for name, result in copies.items()} == readings
    ours = {name for name in named if "ebgmm" in name}
    assert ours == {"ebgmm_fast._restore", "ebgmm_fast.ConvergenceError"}


def class_at(path):
    module, _, name = f"ebgmm_fast.{path}".rpartition(".")
    return pickle.loads(f"c{module}\n{name}\n.".encode())


def test_every_path_in_the_table_leads_to_its_class():
    assert ebgmm.simulation.Design  # imports the simulation's classes
    for path in pickles.PATHS.values():
        assert f"{class_at(path).__module__}.{class_at(path).__name__}" == f"ebgmm_fast.{path}"
    for path, kind in pickles.FORMER_PATHS.items():
        assert class_at(path) is class_at(pickles.PATHS[kind])


@pytest.mark.parametrize("path", ["gone.and.forgotten.Path", "cli.once_a_package.Path"])
def test_a_former_path_opens_though_its_package_is_gone(monkeypatch, path):
    monkeypatch.setitem(pickles.FORMER_PATHS, path, "Path")
    pickles.register_loaded_classes()
    assert class_at(path) is class_at(pickles.PATHS["Path"])


def test_a_kind_from_a_later_release_asks_for_an_upgrade():
    stored = pickle.dumps(every_result()["path"]).replace(b"Path", b"Next")
    with pytest.raises(ValueError, match="a Next, from a later release"):
        pickle.loads(stored)
