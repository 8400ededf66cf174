"""What users see: the summary, the examples and the README."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast.kernels.options import kernel
from support import BASE, random_moments, repair, sample

ROOT = Path(__file__).parents[1]


def run(*arguments):
    environment = os.environ | {"PYTHONUTF8": "1"}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", env=environment, cwd=ROOT)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e5, 1e12])
def test_the_summary_shows_each_estimate_in_any_units(unit):
    data = sample()
    fit = ebgmm.iv(data | {"y": data["y"] * unit}, **BASE | {"treatment": ["t0", "t1"]})
    titles = {"GMM": fit.gmm, "Bias-corrected": fit.bc, "Empirical Bayes": fit.eb}
    for title, estimate in titles.items():
        rows = re.findall(rf"^  {title} +(\S+) +(\S+)", str(fit), re.MULTILINE)
        for (value, error), *truth in zip(rows, estimate.params, estimate.std_errors, strict=True):
            assert [float(value), float(error)] == pytest.approx(truth, abs=truth[1] / 50)


def test_to_dict_is_valid_json_even_when_numbers_are_withheld():
    root = 5 * random_moments()["cov"][:, :4]
    fit = repair(random_moments(cov=root @ root.T))
    result = json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    assert result["eb"]["params"] == [None, None]
    assert result["gmm"]["params"] == fit.gmm.params.tolist()


def test_kernels_still_run_where_no_cache_can_be_written():
    def sourceless(x):
        return x + 1

    sourceless.__code__ = sourceless.__code__.replace(co_filename="no-such-file.py")
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(sourceless)
    assert kernel(sourceless)(1) == 2


def test_the_demo_shows_the_repair_working():
    verdicts = re.findall(r"its 95% interval (\w+)", run("examples/demo.py").stdout)
    assert verdicts == ["misses", "covers", "covers"]


def test_the_census_example_prints_four_specifications(data_folder):
    printed = run("examples/angrist_krueger.py", data_folder / "ak80.parquet").stdout
    expected = json.loads((data_folder / "expected.json").read_text())
    keys = [f"ak80/sob{suffix}" for suffix in ("", "+age", "+cov", "+cov+age")]
    row = next(line for line in printed.splitlines() if line.startswith("EB "))
    assert row.split()[1:] == [f"{expected[key]['eb']:.4f}" for key in keys]


def test_the_census_example_names_a_file_it_cannot_read():
    result = run("examples/angrist_krueger.py", "absent.parquet")
    assert result.returncode == 2
    assert "cannot use absent.parquet" in result.stderr


def test_the_readme_example_prints_what_the_readme_shows():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    code, shown = re.search(r"```python\n(.*?)```\s+```text\n(.*?)```", readme, re.DOTALL).groups()
    assert run("-c", code).stdout == shown
