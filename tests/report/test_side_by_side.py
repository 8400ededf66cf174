"""Tables of several fits."""

import pickle
import re

import pytest

import ebgmm_fast as ebgmm
from fits import DATA, FIT, NESTED, ODD, ODDLY_NAMED, TWO
from support import BASE, ROOT, cells_of, kinds_of_fit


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


def test_single_estimates_stand_beside_their_parameter():
    singles = {
        "OLS": ebgmm.ols(DATA, **BASE, cluster="firm"),
        "2SLS": ebgmm.tsls(DATA, **BASE | {"cells": None}),
        "UJIVE": ebgmm.ujive(DATA, **BASE),
        "LIML": FIT.liml(),
        "MBTSLS": FIT.mbtsls(),
    }
    table = ebgmm.table([*pickle.loads(pickle.dumps(singles)).values(), FIT])
    rows = cells_of(table.to_html())
    assert rows[1] == ["Estimator", *singles, ""]
    (name, *estimates, blank), (_, *errors, _) = rows[2:4]
    assert (name, blank, rows[4][:6]) == ("t0", "", ["\u2003GMM", *[""] * 5])
    found = [float(cell.strip("()")) for cell in (*estimates, *errors)]
    expected = [getattr(e, part)[0] for part in ("params", "std_errors") for e in singles.values()]
    assert found == pytest.approx(expected, rel=5e-3)
    assert [row[0] for row in rows[-4:]] == ["Outcome", "Instruments", "Absorbed", "Clusters"]
    assert rows[-3][1:4] == ["", "z", "z by cell"]
    for form in (str(table), table.to_markdown(), table.to_latex()):
        assert re.search(r"[^\n]*".join(map(re.escape, estimates)), form)
        assert "LIML and MBTSLS assume equal variances" in " ".join(form.split())
    assert not re.search("Estimator|GMM|μ", str(ebgmm.table(singles)))


def test_a_withheld_estimate_and_those_of_old_pickles_go_into_a_table():
    fits = (ebgmm.iv(DATA, **BASE | {"treatment": f"w{k}"}) for k in range(6))
    withheld = next(each for fit in fits if (each := fit.mbtsls()).withheld)
    assert "MBTSLS is withheld" in str(withheld)
    stored, _ = pickle.loads((ROOT / "tests/stored/results-0.5.0.pickle").read_bytes())
    columns = [withheld, stored["OLS"], stored["UJIVE"], stored["fit"].liml()]
    rows = cells_of(ebgmm.table(columns).to_html())
    assert rows[1:3] == [
        ["Estimator", "MBTSLS", "OLS", "UJIVE", "LIML"],
        [*withheld.param_names, "withheld", "", "", ""],
    ]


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
