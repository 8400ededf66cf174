"""Tables of several fits."""

import re

import pytest

import ebgmm_fast as ebgmm
from fits import DATA, FIT, NESTED, ODD, ODDLY_NAMED, TWO
from support import cells_of, kinds_of_fit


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
