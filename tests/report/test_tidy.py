"""Tidy frames, and the form that maketables asks for."""

import maketables
import numpy as np

from fits import FIT, NESTED, TWO


def test_tidy():
    frame = TWO.tidy(level=0.9).set_index(["estimator", "term"])
    assert list(frame.loc["EB"].index) == ["t1", "t0"]
    for name in ("gmm", "bc", "eb"):
        e = getattr(TWO, name)
        expected = np.column_stack([e.params, e.std_errors, e.tstats, e.pvalues, e.conf_int(0.9)])
        np.testing.assert_array_equal(frame.loc[name.upper()], expected)
    assert NESTED.tidy()["estimate"].isna().tolist() == [False, False, True]


def test_maketables_takes_a_fit():
    frame = maketables.ETable([FIT, TWO], coef_fmt="b:.4f").df
    assert frame.loc["coef", "t0 (EB)"].tolist() == [
        f"{FIT.eb.params[0]:.4f}",
        f"{TWO.eb.params[1]:.4f}",
    ]
    assert frame.loc["stats", "Observations"].tolist() == ["3,000"] * 2
    assert ("fe", "cell") in frame.index
