"""UJIVE, the jackknife estimator to set beside the debiased one."""

import numpy as np
import pytest

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast.regression import block_layout
from support import BASE, DESIGNS, JUDGES, notes, rows_of, sample

DATA = sample()
each_design = pytest.mark.parametrize("roles", DESIGNS.values(), ids=DESIGNS)


def assert_ujive_equals_reference(data, roles):
    found, (params, cov, nobs) = ebgmm.ujive(data, **roles), reference.ujive(data, **roles)
    np.testing.assert_allclose(found.params, params, 1e-7)
    np.testing.assert_allclose(found.cov, cov, 1e-7)
    assert (found.nobs, found.n_dropped) == (nobs, len(data["y"]) - nobs)
    return found


class TestUjive:
    @each_design
    @pytest.mark.parametrize(
        "scheme",
        [{}, {"treatment": ["t0", "t1"], "weights": "weight"}, {"cluster": "family"}],
        ids=["plain", "two treatments and weights", "clusters"],
    )
    def test_it_equals_the_reference(self, roles, scheme):
        assert_ujive_equals_reference(DATA, roles | scheme)

    @pytest.mark.parametrize("scheme", [{}, {"weights": "weight", "cluster": "row"}], ids=str)
    @pytest.mark.parametrize("roles", [BASE, JUDGES], ids=["cells", "judges"])
    @pytest.mark.usefixtures("short_chunks")
    def test_rows_that_are_fitted_exactly_are_dropped(self, roles, scheme):
        data = sample(n=500, cells=130)
        data["only"] = data["row"] == 7  # a control for one row
        roles = roles | scheme | {"controls": ["x0", "only"]}
        found = assert_ujive_equals_reference(
            data, roles | {"absorb": [*{roles.get("absorb"), "firm"} - {None}]}
        )
        assert f"Dropped {found.n_dropped} rows that the instruments" in notes(found)
        assert found.n_clusters == (found.nobs if scheme else None)

    def test_many_moments(self):
        assert_ujive_equals_reference(sample(n=3000, cells=320), JUDGES | {"controls": "x0"})

    def test_large_effects_are_factorised_so_that_leverages_stay_exact(self, monkeypatch):
        monkeypatch.setattr(block_layout, "MOST_DENSE_LEVELS", 0)
        assert_ujive_equals_reference(DATA, BASE | {"absorb": ["family", "firm", "year"]})

    def test_effects_too_large_for_that_are_refused_at_once(self):
        rows = np.arange(600_000)
        data = rows_of(DATA, rows % 3000) | {"worker": rows // 2, "firm": rows % 200_003}
        with pytest.raises(ebgmm.InputError, match=r"needs about .* GB"):
            ebgmm.ujive(data, **BASE | {"absorb": ["worker", "firm"]})

    def test_one_instrument_will_do(self):
        assert_ujive_equals_reference(DATA, BASE | {"cells": None})

    def test_frequency_weights_are_repeated_rows(self):
        data = sample(n=500, cells=130)
        found = ebgmm.ujive(data, **JUDGES, weights="count", weight_type="frequency")
        expected = ebgmm.ujive(rows_of(data, data["row"].repeat(data["count"])), **JUDGES)
        assert str(found) == str(expected)
        assert found.n_dropped > 0
        np.testing.assert_allclose(found.cov, expected.cov)

    def test_clusters_and_a_first_stage_of_noise_draw_warnings(self):
        with pytest.warns(ebgmm.InferenceWarning, match="not its cluster"):
            ebgmm.ujive(DATA, **BASE, cluster="firm")
        found = (ebgmm.ujive(DATA, **JUDGES | {"treatment": f"w{k}"}) for k in range(6))
        assert any("no larger than its own noise" in notes(each) for each in found)

    @pytest.mark.parametrize(
        "scheme", [{}, {"treatment": ["t0", "t1"], "cluster": "firm"}], ids=str
    )
    @pytest.mark.usefixtures("short_chunks")
    def test_the_centred_estimate_is_that_of_centred_columns(self, scheme):
        data, roles = sample(n=500, cells=130), JUDGES | scheme | {"weights": "weight"}
        kept = rows_of(data, np.bincount(data["cell"])[data["cell"]] > 1)
        names = ("y", "t0", "t1")
        means = {name: np.average(kept[name], weights=kept["weight"]) for name in names}
        params, cov, _ = reference.ujive(data | {k: data[k] - means[k] for k in names}, **roles)
        found = ebgmm.ujive(data | {k: data[k] + 1e4 for k in names}, **roles, centred=True)
        np.testing.assert_allclose(found.params, params, 1e-7)
        np.testing.assert_allclose(found.cov, cov, 1e-7)
        assert found.n_dropped > 0
        assert "origin" not in notes(found)

    def test_it_warns_just_when_the_origin_matters_and_gives_the_centred_estimate(self):
        data, roles = sample(n=1000, cells=20), BASE | {"weights": "weight"}
        (centred,), warned = ebgmm.ujive(data, **roles, centred=True).params, []
        for shift in (0, 10, 30, 100, 300, 1000):
            found = assert_ujive_equals_reference(data | {"y": data["y"] + shift}, roles)
            warned.append(f"to {centred:.5g}. For that estimate, fit with" in notes(found))
            assert warned[-1] == (abs(found.params[0] - centred) >= found.std_errors[0] / 4)
        assert (warned[0], warned[-1]) == (False, True)
        with pytest.warns(ebgmm.InferenceWarning, match="centred=True"):
            ebgmm.ujive(data | {"t0": data["t0"] + 2000}, **roles)

    @pytest.mark.parametrize(
        ("cause", "data", "change"),
        [
            ("UJIVE takes a second pass", iter([DATA]), {}),
            ("centred must be one of", DATA, {"centred": "yes"}),
            ("have no variation", DATA, {"instruments": None}),
            ("cannot identify the effects of 2", DATA, {"cells": None, "treatment": ["t0", "t1"]}),
            ("do not identify", DATA | {"z": DATA["row"] == 0}, {"cells": None}),
            ("exact linear function", DATA | {"y": 2 * DATA["t0"]}, {}),
            ("one cluster", DATA | {"all": DATA["row"] * 0}, {"cluster": "all"}),
        ],
    )
    def test_bad_input(self, cause, data, change):
        with pytest.raises(ebgmm.InputError, match=cause):
            ebgmm.ujive(data, **BASE | change)
