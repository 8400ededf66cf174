"""Each tutorial runs by itself and prints what its page shows.

Run this file as a script, with EBGMM_DATA set, to rewrite the pages' outputs and plots. Then reread
the prose, which quotes some of the numbers.
"""

import io
import os
import re
import shutil
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

import pandas as pd
import pytest
import rdata
from matplotlib import pyplot

TUTORIALS = Path(__file__).resolve().parents[2] / "docs" / "tutorials"
PAGES = sorted(TUTORIALS.glob("*.md"))
STEP = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n.*?^```\n)?", re.DOTALL | re.MULTILINE)
DATA_FILE = re.compile(r'"(\w+\.parquet)"')


def rerun(text, folder, data_folder):
    """Run a page in `folder`, and return it with each block followed by what that block printed."""
    for name in set(DATA_FILE.findall(text)):
        shutil.copyfile(data_folder / name, folder / name)
    names = {}

    def with_output(step):
        with redirect_stdout(io.StringIO()) as output:
            exec(step[1], names)
        printed = output.getvalue()
        return f"```python\n{step[1]}```\n" + (printed and f"\n```text\n{printed}```\n")

    with chdir(folder):
        text = STEP.sub(with_output, text)
    pyplot.close("all")
    return text


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_tutorial_prints_and_plots_what_it_shows(page, tmp_path, request):
    text = page.read_text(encoding="utf-8")
    data_folder = request.getfixturevalue("data_folder") if DATA_FILE.search(text) else None
    assert rerun(text, tmp_path, data_folder) == text
    shown = set(re.findall(r"!\[.*\]\((.*)\)", text))
    assert {plot.name for plot in tmp_path.glob("*.png")} == shown
    assert all((TUTORIALS / name).exists() for name in shown)


@pytest.mark.parametrize(("page", "name"), [("schooling.md", "ak80"), ("examiners.md", "fhl")])
def test_a_tutorial_turns_the_r_file_into_ours(page, name, data_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = pd.read_parquet(data_folder / f"{name}.parquet").iloc[:100]
    # R has only 32-bit integers and 64-bit floats.
    wide = {"integer": "int32", "floating": "float64"}
    rows = rows.astype({column: wide[kind] for kind in wide for column in rows.select_dtypes(kind)})
    rdata.write_rda(f"{name}.rda", {name: rows}, compression="bzip2")
    exec(re.search(r'^python -c "(.*)"$', (TUTORIALS / page).read_text("utf-8"), re.MULTILINE)[1])
    assert pd.read_parquet(f"{name}.parquet").to_dict("list") == rows.to_dict("list")


if __name__ == "__main__":
    for page in PAGES:
        with tempfile.TemporaryDirectory() as folder:
            text = rerun(page.read_text("utf-8"), Path(folder), Path(os.environ["EBGMM_DATA"]))
            page.write_text(text, encoding="utf-8")
            for plot in Path(folder).glob("*.png"):
                shutil.copy(plot, TUTORIALS)
