"""Small clusters: in any order of the rows, from any source, and in bounded memory."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast.covariance.clusters import passes
from ebgmm_fast.products import routes
from support import BASE, assert_same, notes, rows_of, sample

DATA = sample()
ROLES = BASE | {"controls": "x0", "weights": "weight", "cluster": "home"}
ROW = DATA["row"]
# Each order, and the passes that it takes.
ORDERS = {
    "sorted": (ROW // 7, 2),
    "sorted floats": (ROW // 7 / 4 - 9, 2),
    "sorted, with one that spans chunks": (np.where(abs(ROW - 1500) < 400, 1500, ROW) // 2, 2),
    "descending": (-ROW // 7, 2),
    "scattered": (37 * ROW % 431, 2),
    "sorted twice over": (ROW % 1000 // 3, 3),
    "sorted but for the last row": (np.append(ROW[:-1] // 7, 100), 3),
    "sorted text": (np.char.zfill((ROW // 7).astype(str), 4), 2),
    "sorted numbers as text": ((ROW // 7).astype(str), 2),
    "sorted text, but for a word": (np.where(ROW % 1500 == 700, "x", (ROW // 7).astype(str)), 3),
}


class CountedBatches(list):
    passes = 0

    def __iter__(self):
        self.passes += 1
        return super().__iter__()


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize(("home", "passes"), ORDERS.values(), ids=ORDERS)
def test_no_cluster_is_closed_before_its_last_row(home, passes):
    data = DATA | {"home": home}
    batches = CountedBatches(rows_of(data, slice(k, k + 1000)) for k in (2000, 0, 1000))
    expected = reference.repair(**reference.iv_moments(data, **ROLES))
    for source in (data, batches):
        fit = ebgmm.iv(source, **ROLES)
        assert_same(fit, expected, 1e-7)
        assert fit.n_clusters == len(set(home))
    assert batches.passes == passes + 1  # the first look only tells batches from paths


@pytest.mark.usefixtures("short_chunks")
def test_shares_match_a_number_whatever_its_dtype(monkeypatch):
    frame = pd.DataFrame(DATA | {"home": ROW % 431 - 9})
    expected = ebgmm.iv(frame, **ROLES)
    monkeypatch.setattr(passes, "MOST_OPEN_FLOATS", 5000)
    parts = CountedBatches([frame[:1500], frame[1500:].astype({"home": np.float32})])
    fit = ebgmm.iv(parts, **ROLES)
    assert parts.passes > 5
    assert_same(fit, expected)
    assert (fit.n_clusters, fit.notes) == (431, expected.notes)


@pytest.fixture
def passes_made(monkeypatch, short_chunks):
    """The number of shares in each pass over the clusters."""
    made, one_pass = [], passes._one_pass

    def counted(regression, work, most_floats):
        made.append(work.shares)
        return one_pass(regression, work, most_floats)

    monkeypatch.setattr(passes, "_one_pass", counted)
    return made


HOMES = pd.Series(37 * ROW % 431)
NAMES = "home " + HOMES.astype(str)


@pytest.mark.parametrize(
    "home",
    [NAMES, NAMES.astype("category"), pd.to_datetime(HOMES, unit="D", utc=True)],
    ids=["text", "categories", "times"],
)
def test_other_labels_are_dealt_into_shares_alike_on_any_threads(home, passes_made, monkeypatch):
    frame = pd.DataFrame(DATA | {"home": home})
    expected = ebgmm.iv(frame, **ROLES)
    monkeypatch.setattr(passes, "MOST_OPEN_FLOATS", 15_000)
    for source in (frame, [frame[:1500], frame[1500:]]):
        passes_made.clear()
        one, three = (ebgmm.iv(source, **ROLES, threads=threads) for threads in (1, 3))
        assert passes_made[-1] > 1
        assert one.to_dict() == three.to_dict()
        assert_same(one, expected)
        assert one.n_clusters == 431


@pytest.mark.parametrize(("stray", "count"), [("7", 431), ("none", 863), ("007", 863)])
def test_shares_type_a_text_files_labels_as_one_pass_does(
    stray, count, tmp_path, passes_made, monkeypatch
):
    """6.0 is 6 unless some label keeps the column text, though it lie in another share."""
    home = HOMES.astype(str) + np.where(ROW < 1500, "", ".0")
    pd.DataFrame(DATA | {"home": home.mask(ROW == 5, stray)}).to_csv(path := tmp_path / "a.csv")
    expected = ebgmm.iv(path, **ROLES, threads=1)
    monkeypatch.setattr(passes, "MOST_OPEN_FLOATS", 15_000)
    fit = ebgmm.iv(path, **ROLES, threads=1)
    assert max(passes_made) > 1
    assert_same(fit, expected)
    assert (fit.n_clusters, fit.notes) == (count, expected.notes)


def test_labels_that_cannot_be_dealt_take_one_pass(passes_made, monkeypatch):
    monkeypatch.setattr(passes, "MOST_OPEN_FLOATS", 15_000)
    home = [frozenset([each]) for each in HOMES]
    assert ebgmm.iv(DATA | {"home": home}, **ROLES).n_clusters == 431
    assert passes_made == [1, 2, 1]


def test_a_text_file_spells_one_cluster_in_two_ways(tmp_path):
    frame = pd.DataFrame(DATA | {"home": ROW % 431})
    frame[:1500].to_csv(tmp_path / "a.csv")
    frame[1500:].astype({"home": float}).to_csv(tmp_path / "b.csv")
    assert_same(ebgmm.iv(tmp_path, **ROLES), ebgmm.iv(frame, **ROLES))
    frame[1500:].assign(home=lambda f: "0" + f["home"].astype(str)).to_csv(tmp_path / "b.csv")
    assert "'home' is read as text" in notes(ebgmm.iv(tmp_path, **ROLES))


@pytest.mark.slow
@pytest.mark.parametrize("order", ["sorted", "scattered"])
def test_memory_does_not_grow_with_the_households(order, monkeypatch):
    monkeypatch.setattr(passes, "MOST_OPEN_FLOATS", 1 << 18)
    monkeypatch.setattr(routes, "MOST_GROUPS", 0)
    part, peaks = {name: DATA[name] for name in ("y", "t0", "z", "cell", "x0", "weight")}, []

    def batches(count):
        for k in range(count):
            rows = 3000 * k + ROW
            yield part | {"home": rows // 3 if order == "sorted" else rows % (1000 * count)}

    assert ebgmm.iv(lambda: batches(20), **ROLES, threads=1).n_clusters == 20_000  # compiles
    for count in (20, 100):
        tracemalloc.start()
        assert ebgmm.iv(lambda k=count: batches(k), **ROLES, threads=1).n_clusters == 1000 * count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]
