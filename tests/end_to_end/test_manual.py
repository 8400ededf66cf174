"""The manual's examples run, its links lead somewhere, and it names everything public."""

import doctest
import inspect
import re
import shlex
import sys
from pathlib import Path
from subprocess import check_output

import pytest
from matplotlib import pyplot

import ebgmm_fast as ebgmm
from stored_results import every_result
from support import ROOT

README = ROOT / "README.md"
PAGES = {
    path: path.read_text(encoding="utf-8")
    for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
}
MODULES = ebgmm, ebgmm.backend, ebgmm.simulation, ebgmm.permutation
NAMED = [getattr(module, name) for module in MODULES for name in module.__all__]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


def test_the_readme_example_prints_what_the_readme_shows(capsys):
    found = dict(blocks(README))
    exec(found["python"], {})
    assert capsys.readouterr().out == found["text"]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page.parent.name == "docs" and "python" in dict(blocks(page))],
    ids=lambda page: page.name,
)
def test_the_examples_of_each_page_run_by_themselves(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "sh" else []:
            program, *arguments = shlex.split(line)
            assert (
                b"GMM"
                in check_output([Path(sys.executable).with_name(program), *arguments]).upper()
            )
    pyplot.close("all")
    assert names.keys() & {"fit", "frame", "study", "absorbed"}


def test_every_link_leads_to_a_file_and_a_heading():
    for page, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            path = (page.parent / target).resolve() if target else page
            assert path.exists(), f"{page.name}: {target}"
            headings = re.findall(r"^#+ (.*)", PAGES.get(path, ""), re.MULTILINE)
            anchors = {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}
            assert not anchor or anchor in anchors, f"{page.name}: {target}#{anchor}"


def test_the_reference_has_everything_public():
    listed = re.findall(r"^\.\. auto\w+:: ebgmm_fast\.([\w.]+)", PAGES[ROOT / "docs/api.md"], re.M)
    assert {*ebgmm.__all__} - {"__version__"} <= {*listed}


def public_callables():
    """Each public function and class, and the methods of those and of every kind of result."""
    classes = {each for each in NAMED if inspect.isclass(each)}
    classes |= {type(result) for result in every_result().values()}
    classes = {cls for cls in classes if cls.__module__.startswith("ebgmm_fast")}
    members = (member for cls in classes for member in inspect.getmembers(cls, inspect.isroutine))
    methods = [
        m for name, m in members if name[0] != "_" and "ebgmm" in str(getattr(m, "__module__", ""))
    ]
    return [*filter(inspect.isfunction, NAMED), *methods]


def test_help_on_anything_public_lists_its_parameters():
    found = public_callables()
    assert len(found) > 40
    for function in found:
        section = inspect.getdoc(function).partition("Parameters\n----------\n")[2]
        listed = set(re.findall(r"\w+", " ".join(re.findall(r"^\w[\w, ]*", section, re.MULTILINE))))
        assert {*inspect.signature(function).parameters} - {"self"} <= listed, function.__qualname__


def test_the_backends_page_names_its_functions():
    for name in ebgmm.backend.__all__:
        assert name[0].isupper() or f"`{name}`" in PAGES[ROOT / "docs/backend.md"]


@pytest.mark.parametrize(
    "public",
    [each for each in NAMED if callable(each) and ">>>" in each.__doc__],
    ids=lambda each: each.__name__,
)
def test_the_examples_in_docstrings_run(public):
    (example,) = doctest.DocTestFinder(recurse=False).find(public, globs=vars(ebgmm.backend).copy())
    result = doctest.DocTestRunner().run(example)
    assert result.attempted
    assert not result.failed
