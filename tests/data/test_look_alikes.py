"""Labels that differ only in how they were typed stay apart, with a warning."""

import numpy as np
import pandas as pd
import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast.data import look_alikes as module
from ebgmm_fast.data.look_alikes import look_alikes
from ebgmm_fast.support.labels import object_array
from rows import FRAME, shards
from support import BASE, notes

OTHERS = ["Ohio", "Utah", "Ohio", "", "a\0b", 7, ("Idaho",)]


@pytest.mark.parametrize(
    "pair",
    [
        ("Idaho", "idaho"),
        ("Idaho", "Idaho."),
        ("Idaho", " Idaho\t"),
        ("Idaho", "Idaho\u00a0"),
        ("Idaho", "\ufeffIdaho"),
        ("Idaho", "“IDAHO”"),
        ("Idaho", "Ｉｄａｈｏ"),
        ("St. Mary's", "St Mary’s"),
        ("Wilkes–Barre", "Wilkes Barre"),
        ("Straße", "STRASSE"),
        ("Québ", "Que\u0301b"),
        ("12", " 12"),
        ("B-", "b-"),
    ],
)
@pytest.mark.parametrize("others", [OTHERS[:3], OTHERS], ids=["text", "mixed"])
def test_pairs_that_look_alike(pair, others, monkeypatch):
    monkeypatch.setattr(module, "_BLOCK", 3)
    labels = [pair[0], *others, pair[1]]
    (note,) = look_alikes("s", object_array(labels))
    assert all(repr(each) in note.text or ascii(each) in note.text for each in pair)
    assert look_alikes("s", object_array(labels[::-1])) == [note]


def test_labels_that_do_not():
    labels = ["1.1", "11", "1-11", "11-1", "-1", "1", ".1", "<1", "B", "B+", "B-", "C#", "C"]
    assert not look_alikes("s", object_array([*labels, "Québ", "Queb", *OTHERS]))


NAMES = np.array(["Ohio", "ohio", *"BCDEFGH"])
TYPED = FRAME.assign(name=NAMES[FRAME["cell"]])
DOUBT = "'name' has labels such as 'Ohio', 'ohio'"


@pytest.mark.parametrize(
    "roles",
    [
        BASE | {"cells": "name"},
        BASE | {"absorb": [("name", "half")], "controls": "x0"},
        BASE | {"cluster": "name", "controls": "x0"},
        {"formula": "y ~ x0:name + [t0 ~ z:C(cell)]"},
    ],
    ids=["cells", "effects", "clusters", "slopes"],
)
def test_every_role_and_source_warns_once(roles, tmp_path):
    TYPED.to_csv(path := tmp_path / "a.csv")
    for data in (TYPED, TYPED.astype({"name": "category"}), shards(TYPED), path):
        assert notes(ebgmm.iv(data, **roles)).count(DOUBT) == 1


def test_labels_that_meet_only_when_shards_are_added():
    parts = [
        ebgmm.cell_stats(rows, **BASE | {"cells": "name"}) for _, rows in TYPED.groupby("name")
    ]
    with pytest.warns(ebgmm.InferenceWarning, match=DOUBT):
        assert len(sum(parts).fit().moments.labels) == len(pd.unique(NAMES))
