"""The manual's examples run, its links lead somewhere, and it names everything public."""

import re
import shlex
import sys
from pathlib import Path
from subprocess import check_output

import pytest
from matplotlib import pyplot

import ebgmm_fast as ebgmm
from support import ROOT

README = ROOT / "README.md"
PAGES = {
    path: path.read_text(encoding="utf-8") for path in [README, *sorted(ROOT.glob("docs/*.md"))]
}


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


def test_the_readme_example_prints_what_the_readme_shows(capsys):
    found = dict(blocks(README))
    exec(found["python"], {})
    assert capsys.readouterr().out == found["text"]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page != README and blocks(page)], ids=lambda page: page.name
)
def test_the_examples_of_each_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in [("python", dict(blocks(README))["python"]), *blocks(page)]:
        if language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "sh" else []:
            program, *arguments = shlex.split(line)
            assert (
                b"GMM"
                in check_output([Path(sys.executable).with_name(program), *arguments]).upper()
            )
    pyplot.close("all")
    assert abs(names["fit"].eb.params[0] - 0.5) < 0.05


def test_every_link_leads_to_a_file_and_a_heading():
    for page, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            path = (page.parent / target).resolve() if target else page
            assert path.exists(), f"{page.name}: {target}"
            headings = re.findall(r"^#+ (.*)", PAGES.get(path, ""), re.MULTILINE)
            anchors = {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}
            assert not anchor or anchor in anchors, f"{page.name}: {target}#{anchor}"


def test_the_api_page_names_everything_public():
    members = [
        name for kind in (ebgmm.Fit, ebgmm.CellStats) for name in dir(kind) if name[0] != "_"
    ]
    for name in [*ebgmm.__all__, *members]:
        assert re.search(rf"[`.]{name}\b", PAGES[ROOT / "docs/api.md"]), name
