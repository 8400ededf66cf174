"""The summary as HTML."""

from xml.etree import ElementTree

import pytest

from fits import NESTED, ODDLY_NAMED, TWO
from support import cells_of


@pytest.mark.parametrize("fit", [TWO, NESTED, ODDLY_NAMED], ids=["two", "withheld", "odd"])
def test_the_html_summary_says_what_the_text_does(fit):
    text = " ".join(str(fit).split())
    for row in cells_of(fit._repr_html_()):
        assert " ".join(" ".join(row).split()) in text
    items = ElementTree.fromstring(fit._repr_html_()).iter("li")
    assert [item.text for item in items] == list(fit.notes)
