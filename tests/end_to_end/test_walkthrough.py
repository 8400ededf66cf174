"""The walkthrough prints the numbers that it shows, and names files that exist."""

import re

from support import ROOT

PAGE = (ROOT / "docs/walkthrough.md").read_text(encoding="utf-8")


def test_each_step_prints_what_the_page_shows(capsys):
    names, compared = {}, 0
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(block, names)
        else:
            assert capsys.readouterr().out == block
            compared += 1
    assert compared == PAGE.count("\n## ") - 1
    assert not capsys.readouterr().out


def test_the_files_that_the_contributors_pages_point_to_exist():
    text = PAGE + (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    paths = re.findall(r"`([\w/]+(?:\.py|/))`", text)
    assert len(paths) > 40
    for path in paths:
        assert (ROOT / "src/ebgmm_fast" / path).exists() or (ROOT / path).exists(), path
