"""Every route from rows to a fit equals the dense reference, on seeded random designs."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast.covariance.clusters import passes, scores
from ebgmm_fast.data import batch
from ebgmm_fast.linalg import blocks, sparse_gram
from ebgmm_fast.products import pair_tables, routes
from ebgmm_fast.regression import block_layout, large_effects

N = 1200
FROM_ROWS = {(routes, "MOST_GROUPS"): 0}
IN_CHUNKS = FROM_ROWS | {(batch, "CHUNK_VALUES"): 2000}
SPARSE = {
    (pair_tables, "DENSE_PLACES"): 0,
    (pair_tables, "PLACES_PER_ENTRY"): 0,
    (pair_tables, "LONGEST_RUN"): 200,
    (blocks, "JOINED_PLACES"): 0,
    (blocks, "JOINED_PER_ENTRY"): 0,
}
ITERATED = {(block_layout, "MOST_DENSE_LEVELS"): 0, (block_layout, "MOST_SMALL_LEVELS"): 8}
MANY_MOMENTS = {(scores, "MOST_LOOKED_UP"): 0}
LOW_RANK = SPARSE | {
    (block_layout.BlockLayout, "stays_thin"): lambda self, more: more <= self.moments
}
# The limits that push a small design down each route.
ROUTES = {
    "as chosen": {},
    "from rows": FROM_ROWS,
    "in chunks": IN_CHUNKS,
    "tables that change form": IN_CHUNKS
    | {(pair_tables, "DENSE_PLACES"): 300, (pair_tables, "LONGEST_RUN"): 200},
    "sparse": IN_CHUNKS | SPARSE,
    "iterated": ITERATED,
    "iterated, sparse, on the graph": IN_CHUNKS
    | SPARSE
    | ITERATED
    | {(large_effects, "PLAIN_ITERATIONS"): 0},
    "low-rank form": LOW_RANK,
    "sparse factor": LOW_RANK
    | {
        (block_layout, name): 0
        for name in ("FEWEST_FOR_LOW_RANK", "THINNESS", "FEWEST_SPARSE_LEVELS")
    }
    | {(sparse_gram, "_DENSE_ADVANTAGE"): 1e-3, (scores, "_FEW"): 0},
    "scores of many moments": ITERATED | MANY_MOMENTS,
    "products of clusters": SPARSE | ITERATED | MANY_MOMENTS | {(scores, "BLOCK_ENTRIES"): 50},
    "clusters in shares": IN_CHUNKS | {(passes, "MOST_OPEN_FLOATS"): 2500},
}


def random_design(seed):
    """Rows, the same rows with well-conditioned controls for the reference, and the roles."""
    rng = np.random.default_rng(seed)

    def chance(share):
        return rng.random() < share

    def some(names, most):
        return rng.choice(names, rng.integers(most + 1), replace=False).tolist()

    def labels(count):
        shares = 1 / np.arange(1, count + 1) ** rng.choice([0, 0.7])
        return rng.choice(count, N, p=shares / shares.sum())

    cell, half, firm = labels(7), labels(2), labels(40)
    rows = pd.DataFrame({"cell": cell, "half": half, "firm": firm, "year": labels(5)})
    rows["town"] = 3 * cell + labels(3)  # lies within the cells
    rows["industry"] = firm // 8  # the firms lie within it
    rows["worker"] = 60 * (firm % 2) + labels(60)  # with the firms, two groups that nothing links
    rows["plant"] = np.where(rng.random(N) < 0.03, 100 + np.arange(N), labels(20))  # singletons
    rows["household"] = np.arange(N) // 3 if chance(0.5) else rng.integers(N // 3, size=N)
    rows["family"] = 30 * cell + labels(30)
    rows["z"], rows["dose"], rows["w0"] = rng.random(N) < 0.5, labels(4), rng.normal(size=N)
    rows["d"], rows["x0"], rows["x1"] = labels(3), rng.normal(size=N), rng.normal(size=N)
    rows["weight"], rows["count"] = rng.lognormal(size=N), rng.integers(1, 4, N)
    confounder, y = rng.normal(size=N), rows["x0"] + np.sin(firm) + np.cos(rows["worker"])
    for k in range(2):
        each = (rng.normal(1, 1, 7)[cell] * rows[name] for name in ("z", "dose", "w0"))
        rows[f"t{k}"] = sum(each) + 2 * rng.normal(size=7)[cell] + confounder + rng.normal(size=N)
    rows["y"] = y + rows["t0"] + confounder * (1 + half) + rng.normal(size=7)[cell] * rows["z"]
    rows.loc[rng.random(N) < rng.choice([0, 0.05]), "y"] = np.nan

    instruments, effects = (
        some(["z", "dose", "w0"], 2),
        ["firm", "year", "industry", "worker", "plant"],
    )
    roles = {
        "outcome": "y",
        "treatment": ["t0", "t1"][: 1 + chance(0.3)],
        "instruments": instruments or None,
        "cells": ["cell", "half"][: 1 + chance(0.2)],
        "controls": some(["d", "x0", "x1"], 3) if chance(0.7) else [],
        "absorb": some(effects + ["cell", "town"] * bool(instruments), 4),
        "cluster": rng.choice([None, None, "household", "household", "family", "firm"]),
    }
    if chance(0.5):
        roles |= (
            {"weights": "weight"}
            if chance(0.6)
            else {"weights": "count", "weight_type": "frequency"}
        )

    plain = rows.dropna()
    if roles.get("weight_type"):
        plain = plain.loc[plain.index.repeat(plain["count"])]
    if "x0" in roles["controls"] and chance(0.7):
        rows["x1"] = rows["x0"] + 1e-3 * rows["x1"] * ("x1" in roles["controls"])
    for name in some(["d", "x0", "y"], 2):
        rows[name] += 1e6
    for name in some(["cell", "firm", "worker", "household"], 3):  # large and gapped ids, or text
        rows[name] = rows[name].map("id{:05}".format) if chance(0.3) else rows[name] * 10**11 + 7
    return rows, plain.reset_index(drop=True), roles


def expected_of(plain, roles):
    given = {k: v for k, v in roles.items() if k != "weight_type" and v != "count"}
    columns = {name: column.to_numpy() for name, column in plain.items()}
    return reference.repair(**reference.iv_moments(columns, **given))


def assert_close(found, params, cov, label):
    errors = np.sqrt(cov.diagonal())
    assert (np.abs([found.params - params, found.std_errors - errors]) < 1e-6 * errors).all(), label


def assert_within_a_millionth(fit, expected, route):
    for name in ("gmm", "bc", "eb"):
        assert_close(
            getattr(fit, name), expected[name], expected[f"cov_{name}"], f"{route}: {name}"
        )


@pytest.mark.parametrize("seed", range(60))
def test_every_route_equals_the_reference(seed, monkeypatch):
    rows, plain, roles = random_design(seed)
    expected, first = expected_of(plain, roles), ebgmm.iv(rows, **roles)
    ols = ebgmm.ols(plain, **{k: v for k, v in roles.items() if v not in ("count", "frequency")})
    for route, limits in ROUTES.items():
        with monkeypatch.context() as patch:
            for (module, name), value in limits.items():
                patch.setattr(module, name, value)
            fit = ebgmm.iv(rows, **roles)
            np.testing.assert_allclose(ebgmm.ols(rows, **roles).cov, ols.cov, 1e-6, err_msg=route)
        assert_within_a_millionth(fit, expected, route)
        assert fit.to_dict()["model"] == first.to_dict()["model"], route
        assert set(first.notes) <= set(fit.notes), route


@pytest.mark.parametrize("seed", range(60, 90))
def test_every_source_equals_the_reference(seed, tmp_path, monkeypatch):
    rows, plain, roles = random_design(seed)
    expected, parts = expected_of(plain, roles), [rows[k : k + 250] for k in range(0, N, 250)]
    rows.to_parquet(tmp_path / "a.parquet", row_group_size=300)
    rows.to_csv(tmp_path / "a.csv", index=False)
    sources = {"batches": parts[::-1], "Parquet": tmp_path / "a.parquet", "CSV": tmp_path / "a.csv"}
    sources["Dask"] = dd.from_pandas(rows, npartitions=10)
    is_discrete = not {"w0", "x0", "x1"} & {*roles["controls"], *(roles["instruments"] or [])}
    if is_discrete:
        shards = (ebgmm.cell_stats(part, **roles) for part in parts)
        assert_within_a_millionth(sum(shards).fit(), expected, "statistics")
    if is_discrete or roles["cluster"]:
        assert_within_a_millionth(ebgmm.iv(iter(parts), **roles), expected, "an iterator")
    for (module, name), value in (IN_CHUNKS | (SPARSE | ITERATED if seed % 2 else {})).items():
        monkeypatch.setattr(module, name, value)
    for name, source in sources.items():
        assert_within_a_millionth(ebgmm.iv(source, **roles), expected, name)


@pytest.mark.parametrize("seed", range(90, 105))
@pytest.mark.parametrize(
    "route", ["in chunks", "iterated, sparse, on the graph", "clusters in shares", "sparse factor"]
)
def test_any_thread_count_gives_the_same_bits(seed, route, monkeypatch):
    rows, _, roles = random_design(seed)
    for (module, name), value in ROUTES[route].items():
        monkeypatch.setattr(module, name, value)
    one, *others = (ebgmm.iv(rows, **roles, threads=k) for k in (1, 2, 5))
    for other in others:
        assert other.to_dict() == one.to_dict()
        assert other.moments.cov.tobytes() == one.moments.cov.tobytes()


@pytest.mark.parametrize("seed", range(105, 135))
def test_every_route_gives_the_debiased_estimate_and_ujive(seed, monkeypatch):
    rows, plain, roles = random_design(seed)
    given = {k: v for k, v in roles.items() if k != "weight_type" and v != "count"}
    rows["y"] -= 1e6 * (rows["y"].mean() > 1e5)  # UJIVE depends on the outcome's origin
    columns = {name: column.to_numpy() for name, column in plain.items()}
    (params, cov, nobs), plain_fit = reference.ujive(columns, **given), expected_of(plain, roles)
    debiased = {}
    for is_iterated in (False, True):
        is_exact = not (is_iterated or roles["cluster"] or "weights" in given)
        lost = None if is_exact else reference.lost_freedom(columns, **given)
        debiased[is_iterated] = reference.debiased(
            **reference.joint_estimates(columns, lost=lost, **given)
        )
    for route, limits in ROUTES.items():
        with monkeypatch.context() as patch:
            for (module, name), value in limits.items():
                patch.setattr(module, name, value)
            fit, ujive = ebgmm.iv(rows, **roles, debias=True), ebgmm.ujive(rows, **roles)
        assert_within_a_millionth(fit, plain_fit, route)
        assert_close(ujive, params, cov, route)
        assert ujive.nobs == nobs, route
        if "pair by pair" in " ".join(fit.notes):  # the factor then counts levels only roughly
            continue
        expected = debiased["leverages" in " ".join(fit.notes)]
        assert fit.debiased.strength == pytest.approx(expected.strength, rel=1e-5), route
        if expected.strength > 0:
            assert_close(fit.debiased, expected.params, expected.cov, route)
        statistic = fit.debiased.score_test(params).statistic
        assert statistic == pytest.approx(expected.score(params), rel=1e-5, abs=1e-9), route


@pytest.mark.parametrize("seed", range(145, 157))
def test_every_route_takes_several_sets_interacted_effects_and_two_way_clusters(seed, monkeypatch):
    rows, plain, roles = random_design(seed)
    own = roles["instruments"]
    sets = [ebgmm.InstrumentSet(own, roles["cells"]), ebgmm.InstrumentSet(own, "year")]
    roles |= {
        "instruments": sets,
        "cells": None,
        "absorb": [*roles["absorb"], ("industry", "half")],
    }
    roles["cluster"] = ["household", "worker"] if seed % 2 else None
    given = {k: v for k, v in roles.items() if k != "weight_type" and v != "count"}
    columns = {name: column.to_numpy() for name, column in plain.items()}
    moments = (reference.two_way_moments if seed % 2 else reference.iv_moments)(columns, **given)
    expected, first = reference.repair(**moments), ebgmm.iv(rows, **roles, debias=True)
    assert_close(first.gmm, expected["gmm"], expected["cov_gmm"], "gmm")
    if "semidefinite" not in " ".join(first.notes):
        assert_within_a_millionth(first, expected, "as chosen")
    # These keep many more sums for each cluster, and so need more room for a few dozen shares.
    in_shares = IN_CHUNKS | {(passes, "MOST_OPEN_FLOATS"): 40_000}
    for route, limits in (ROUTES | {"clusters in shares": in_shares}).items():
        with monkeypatch.context() as patch:
            for (module, name), value in limits.items():
                patch.setattr(module, name, value)
            fit = ebgmm.iv(rows, **roles, debias=True)
        assert_close(fit.bc, first.bc.params, first.bc.cov, route)
        if "leverages" not in " ".join(fit.notes) and "pair by pair" not in " ".join(fit.notes):
            assert fit.debiased.strength == pytest.approx(first.debiased.strength, rel=1e-6), route


@pytest.mark.parametrize("seed", range(135, 145))
def test_every_source_gives_them_too_and_any_thread_count_the_same_bits(
    seed, tmp_path, monkeypatch
):
    rows, _, roles = random_design(seed)
    parts = [rows[k : k + 250] for k in range(0, N, 250)]
    expected = ebgmm.iv(rows, **roles, debias=True).debiased, ebgmm.ujive(rows, **roles)
    rows.to_csv(tmp_path / "a.csv", index=False)
    if roles["cluster"]:
        found = ebgmm.iv(iter(parts), **roles, debias=True).debiased
        assert_close(found, expected[0].params, expected[0].cov, "an iterator")
    for (module, name), value in IN_CHUNKS.items():
        monkeypatch.setattr(module, name, value)

    def both(source, threads=None):
        fit = ebgmm.iv(source, **roles, debias=True, threads=threads)
        return fit.debiased, ebgmm.ujive(source, **roles, threads=threads)

    for source in (parts[::-1], tmp_path / "a.csv", dd.from_pandas(rows, npartitions=5)):
        for found, each in zip(both(source), expected, strict=True):
            assert_close(found, each.params, each.cov, type(source))
    for one, other in zip(both(rows, 1), both(rows, 3), strict=True):
        assert one.to_dict() == other.to_dict()
