"""The scripts in examples/, run as a user would run them."""

import json
import re

import pandas as pd
import pytest

from support import run

SCRIPT = "examples/angrist_krueger.py"


@pytest.fixture(scope="module")
def printed(data_folder):
    return run(SCRIPT, data_folder / "ak80.parquet").stdout


@pytest.fixture(scope="module")
def archive(data_folder):
    """ak80 in the layout that public replication code gives for NEW7080.dta."""
    ak80 = pd.read_parquet(data_folder / "ak80.parquet")
    fips = [code for code in range(1, 57) if code not in (3, 7, 14, 43, 52)]
    columns = {2: ak80["age"] + 1900, 4: ak80["education"], 9: ak80["lwage"], 16: 80}
    columns |= {10: ak80["married"], 19: ak80["black"], 20: ak80["smsa"], 27: ak80["yob"] - 1900}
    columns |= {17: ak80["sob"].cat.rename_categories(fips), 18: ak80["qob"].cat.codes + 1}
    numbers = (13, 11, 5, 24, 21, 6, 25, 12, 15)
    columns |= {v: ak80["division"].cat.codes == k for k, v in enumerate(numbers)}
    return pd.DataFrame({f"v{k}": columns.get(k, 0) for k in range(1, 28)}).astype("float32")


def test_the_demo_shows_the_repair_working():
    verdicts = re.findall(r"its 95% interval (\w+)", run("examples/demo.py").stdout)
    assert verdicts == ["misses", "covers", "covers"]


def test_the_nonlinear_examples_say_whether_mu_is_identified():
    assert "* μ is not identified" in run("examples/equal_means.py").stdout
    logit, probit = run("examples/binary_choice.py").stdout.split("PROBIT")
    assert "μ is not identified" in logit
    assert "* μ is weakly identified" in logit
    assert "μ is identified" in probit


def test_the_census_example_prints_four_specifications(data_folder, printed):
    expected = json.loads((data_folder / "expected.json").read_text())
    keys = [f"ak80/sob{suffix}" for suffix in ("", "+age", "+cov", "+cov+age")]
    row = next(line for line in printed.splitlines() if line.startswith("EB "))
    assert row.split()[1:] == [f"{expected[key]['eb']:.4f}" for key in keys]
    for title in ("OLS", "Cell noise", "Northeast", "West", "Implied μ_W", "Slope"):
        assert re.search(rf"^{title}( +-?\d+\.\d+( \[\d+%\])?){{4}}$", printed, re.MULTILINE)
    assert printed.count(" [4]") == 4


def test_the_archive_layout_gives_the_same_tables(archive, printed, tmp_path):
    few = archive.iloc[::100]
    others = [few, few.assign(v16=70, v27=1925)]
    pd.concat([archive.assign(v27=archive["v27"] + 10), *others]).to_stata(tmp_path / "NEW7080.dta")
    first, rest = run(SCRIPT, tmp_path / "NEW7080.dta").stdout.split("\n", 1)
    assert first.startswith("Men born in 1940-49: 329,509 rows")
    assert rest == printed
    other_cohort = run(SCRIPT, tmp_path / "NEW7080.dta", "--cohort", "1930-39").stdout
    assert other_cohort.startswith(f"Men born in 1930-39: {len(few):,} rows")


def test_an_unknown_state_code_is_refused(archive, tmp_path):
    archive.iloc[:100].assign(v17=3, v27=45).to_stata(tmp_path / "odd.dta")
    assert "sob holds 3" in run(SCRIPT, tmp_path / "odd.dta").stderr


def test_the_census_example_names_a_file_it_cannot_read():
    result = run(SCRIPT, "absent.parquet")
    assert result.returncode == 2
    assert "cannot use absent.parquet" in result.stderr
