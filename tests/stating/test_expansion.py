"""A formula's operators give formulaic's terms, within limits."""

import numpy as np
import pytest
from formulaic.parser import DefaultFormulaParser

import ebgmm_fast as ebgmm
from ebgmm_fast.stating.formula import parse_formula
from ebgmm_fast.stating.statement import term_title


def random_formula(rng, depth):
    if not depth:
        return f"C({rng.choice(list('abcdef'))})"
    left, right = (random_formula(rng, rng.integers(depth)) for _ in range(2))
    symbol = rng.choice(["+", "+", "*", ":", "/", "%in%", "**"])
    return (
        f"({left} + C(g) + C(h))**{rng.integers(1, 4)}"
        if symbol == "**"
        else f"({left} {symbol} {right})"
    )


def test_random_formulas_give_the_terms_of_formulaic_in_its_order():
    rng, parser = np.random.default_rng(0), DefaultFormulaParser(include_intercept=False)
    for _ in range(60):
        text = f"{random_formula(rng, 4)} - {random_formula(rng, 1)}"
        found = parse_formula(f"y ~ {text}", False).controls
        assert list(map(term_title, found)) == list(map(str, parser.get_ast(text).to_terms())), text


@pytest.mark.parametrize("term", ["x*x", "x:w:x", "x:(x + w)", "x*`x`", "x/x", "i(g, x):x"])
def test_a_column_times_itself_is_refused(term):
    with pytest.raises(ebgmm.InputError, match=r"write I\(x\*\*2\)"):
        parse_formula(f"y ~ {term}", False)


def test_unless_other_products_may_be_meant():
    assert "x times itself" in parse_formula("y ~ (x + w)*(x + v)", False).notes[0].text
    assert not parse_formula("y ~ (x + w)**2 + C(g)*C(g) | g^g", False).notes


def joined(count, symbol):
    return symbol.join(f"x{k}" for k in range(count))


TOO_LARGE = {
    "2,000 interactions": [joined(11, "*"), f"({joined(25, '+')})**25", f"({joined(99, '+')})**2"],
    "32 factors": [joined(2000, "/")],
    "5,000 factors": [joined(5001, "+")],
    "200,000 characters": ["x + " * 60_000 + "x"],
    "50 brackets": ["(" * 3000 + "x" + ")" * 3000],
    "2,000 operations": [f"I({joined(count, '+')})" for count in (2001, 9000)]
    + ["I(x" + ".abs()" * 1500 + ")", "I(" + "-" * 1500 + "x)"],
    "too many parts": ["x" + " | g" * 2000],
}


@pytest.mark.parametrize("limit", TOO_LARGE)
def test_a_formula_over_a_limit_is_refused_without_the_data(limit):
    for terms in TOO_LARGE[limit]:
        with pytest.raises(ebgmm.InputError, match=limit):
            ebgmm.ols("no such file.csv", formula=f"y ~ {terms}")


def test_one_within_them_is_read():
    assert len(parse_formula(f"y ~ {joined(10, '*')}", False).controls) == 1023
