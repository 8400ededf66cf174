"""Tidy frames, HTML, tables of several fits, and plots."""

import io
import re
from xml.etree import ElementTree

import maketables
import numpy as np
import pytest
from matplotlib import pyplot

import ebgmm_fast as ebgmm
from support import BASE, JUDGES, kinds_of_fit, sample

DATA, ODD = sample(), r"<b>a_1 & 5% $x^{2}$ | *~#\input</b>"
FIT, NESTED = ebgmm.iv(DATA, **BASE), ebgmm.iv(DATA, **BASE, cluster="cell")
TWO = ebgmm.iv(DATA, **BASE | {"treatment": ["t1", "t0"]}, controls="x0", dispersion="reml")
ODDLY_NAMED = ebgmm.iv(
    DATA | {ODD: DATA["t0"], "$_$": np.array([f"${k}^_$" for k in range(9)])[DATA["cell"]]},
    **JUDGES | {"treatment": ODD, "cells": "$_$"},
)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def cells_of(html):
    """Parsing it as XML shows too that it is well formed."""
    return [[cell.text or "" for cell in row] for row in ElementTree.fromstring(html).iter("tr")]


def test_tidy():
    frame = TWO.tidy(level=0.9).set_index(["estimator", "term"])
    assert list(frame.loc["EB"].index) == ["t1", "t0"]
    for name in ("gmm", "bc", "eb"):
        e = getattr(TWO, name)
        expected = np.column_stack([e.params, e.std_errors, e.tstats, e.pvalues, e.conf_int(0.9)])
        np.testing.assert_array_equal(frame.loc[name.upper()], expected)
    assert NESTED.tidy()["estimate"].isna().tolist() == [False, False, True]


@pytest.mark.parametrize("fit", [TWO, NESTED, ODDLY_NAMED], ids=["two", "withheld", "odd"])
def test_the_html_summary_says_what_the_text_does(fit):
    text = " ".join(str(fit).split())
    for row in cells_of(fit._repr_html_()):
        assert " ".join(" ".join(row).split()) in text
    items = ElementTree.fromstring(fit._repr_html_()).iter("li")
    assert [item.text for item in items] == list(fit.notes)


def test_a_table_puts_each_number_in_its_place():
    table = ebgmm.table({"one": FIT, "two": TWO, "nested": NESTED})
    rows = cells_of(table.to_html())
    assert rows[0] == ["", "one", "two", "nested"]
    at = {row[0]: k for k, row in enumerate(rows)}
    estimates, errors = rows[at["t0"] + 5], rows[at["t0"] + 6]
    found = [float(cell.strip("()")) for cell in (*estimates[1:3], *errors[1:3])]
    expected = [FIT.eb.params[0], TWO.eb.params[1], FIT.eb.std_errors[0], TWO.eb.std_errors[1]]
    assert found == pytest.approx(expected, abs=1e-3)
    assert (estimates[3], rows[at["t1"] + 1][1]) == ("withheld", "")
    assert rows[at["Controls"]] == ["Controls", "", "x0", ""]
    for form in (str(table), table.to_markdown(), table.to_latex()):
        assert re.search(r"[^\n]*".join(map(re.escape, estimates[1:])), form)
        assert "nested: " in form  # its notes
        assert "nan" not in form


def test_every_kind_of_fit_goes_into_a_table():
    fits = kinds_of_fit()
    lines = ebgmm.table(list(fits.values())).to_markdown().split("\n\n")[0].splitlines()
    assert {line.count("|") for line in lines} == {len(fits) + 2}
    assert "(1)" in str(ebgmm.table(FIT))
    with pytest.raises(ebgmm.InputTypeError, match="given a Estimate"):
        ebgmm.table([FIT.eb])
    with pytest.raises(ebgmm.InputError, match="at least one"):
        ebgmm.table([])


def test_labels_stay_text():
    table = ebgmm.table({ODD: ODDLY_NAMED})
    assert [row[0] for row in cells_of(table.to_html())].count(ODD) == 1
    assert "<b>" not in table.to_html() + ODDLY_NAMED._repr_html_() + table.to_markdown()
    assert r"\<b\>a\_1 \& 5% \$x^{2}\$ \| \*\~\#\\input\</b\>" in table.to_markdown()
    latex = r"\textless{}b\textgreater{}a\_1 \& 5\% \$x\textasciicircum{}\{2\}\$ \textbar{} {*}"
    assert latex + r"\textasciitilde{}\#\textbackslash{}input" in table.to_latex()
    assert ebgmm.table([*kinds_of_fit().values(), NESTED]).to_latex().isascii()


def test_latex_keeps_greek_and_long_lists_within_the_page():
    dummies = {f"instrument_{k}": DATA["z"] * (DATA["firm"] % 30 == k) for k in range(30)}
    controls = {f"a_long_name_{k}": DATA[f"w{k}"] for k in range(6)}
    roles = {"outcome": "y", "treatment": "t0", "instruments": dummies, "controls": controls}
    latex = ebgmm.table({"Δλ, β": ebgmm.iv(DATA | dummies | controls, **roles)}).to_latex()
    assert r"$\Delta$$\lambda$, $\beta$" in latex
    assert "in all)" in latex
    assert max(len(line) for line in latex.splitlines() if "&" in line) < 80


def test_maketables_takes_a_fit():
    frame = maketables.ETable([FIT, TWO], coef_fmt="b:.4f").df
    assert frame.loc["coef", "t0 (EB)"].tolist() == [
        f"{FIT.eb.params[0]:.4f}",
        f"{TWO.eb.params[1]:.4f}",
    ]
    assert frame.loc["stats", "Observations"].tolist() == ["3,000"] * 2
    assert ("fe", "cell") in frame.index


def test_the_visual_iv_plot_shows_the_cells_and_both_lines():
    (ax,), line = FIT.plot("visual_iv").axes, FIT.visual_iv()
    points = ax.collections[0]
    np.testing.assert_allclose(points.get_offsets(), np.c_[line.first_stage, line.reduced_form])
    rows = np.bincount(DATA["cell"], DATA["z"])
    np.testing.assert_allclose(points.get_sizes() / points.get_sizes().max(), rows / rows.max())
    through_zero, free = (np.polyfit(*each.get_data(), 1) for each in ax.lines[:2])
    np.testing.assert_allclose(through_zero, [FIT.gmm.params[0], 0], atol=1e-9)
    np.testing.assert_allclose(free, [line.slope.params[0], line.intercept.params[0]])


def test_the_other_plots_show_the_fits_numbers():
    figure, (first, second, third) = pyplot.subplots(3)
    assert TWO.plot("estimates", param="t0", ax=first) is figure
    intervals = [each.get_xdata() for each in first.lines[::2]]
    np.testing.assert_allclose(intervals, [e.conf_int()[1] for e in (TWO.gmm, TWO.bc, TWO.eb)])
    TWO.plot("path", param="t0", ax=second)
    s, values = second.lines[0].get_data()
    np.testing.assert_allclose(values, TWO.path(s).params[:, 1])
    assert s[0] == 0 < TWO.sigma2 < s[-1]
    TWO.plot("errors", ax=third)
    shown = {
        int(t.get_text()): y
        for t, y in zip(third.get_xticklabels(), third.lines[0].get_ydata(), strict=True)
    }
    assert shown == pytest.approx(dict(enumerate(TWO.predicted_errors().values / 3000**0.5)))


def test_every_kind_of_fit_draws_what_it_can():
    for fit in [*kinds_of_fit().values(), NESTED, ODDLY_NAMED]:
        figure = fit.plot()
        figure.savefig(io.BytesIO(), format="png", dpi=30)  # a label read as math would fail here
        assert len(figure.axes) == (len(fit.gmm.params) == 1) + (1 if fit is NESTED else 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TWO.plot("visual_iv"), "this fit has several"),
        (lambda: NESTED.plot("path"), "σ² is not identified"),
        (lambda: FIT.plot("scatter"), "kind must be one of"),
        (lambda: FIT.plot(param="x"), "param must be one of"),
        (lambda: FIT.plot(ax=pyplot.gca()), "ax holds one plot"),
    ],
)
def test_plots_that_cannot_be_drawn(call, message):
    with pytest.raises(ebgmm.InputError, match=message):
        call()


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setattr("ebgmm_fast.extras.find_spec", lambda name: None)
    for call, extra in ((FIT.plot, "plots"), (FIT.tidy, "tables")):
        with pytest.raises(ModuleNotFoundError, match=rf"ebgmm_fast\[{extra}\]"):
            call()
