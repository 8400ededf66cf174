"""`python -m ebgmm_fast.simulation`."""

import pytest

from ebgmm_fast.simulation import Design, monte_carlo
from support import run


@pytest.mark.slow
def test_one_command_prints_every_table_and_draws_the_figure(tmp_path):
    result = run("-m", "ebgmm_fast.simulation", "--draws", 20, "--seed", 5, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    for title in ("1", "2", "3", "4", "B.1", "C.1", "C.2"):
        assert f"### Table {title}:" in result.stdout
    assert f"{monte_carlo(Design(), 20, seed=5).rmse('eb').text()} / 0.242" in result.stdout
    assert "- Table B.1, Squared trace: n = 5,000" in result.stdout
    assert (tmp_path / "rejection_rates.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_study_of_weak_instruments_prints_its_tables_and_draws_its_figure(tmp_path):
    result = run("-m", "ebgmm_fast.simulation", "--only", "weak", "--draws", 3, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("###") == 7
    assert "Power, UJIVE" in result.stdout
    assert (tmp_path / "weak_instruments.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_study_of_varying_effects_prints_its_tables(tmp_path):
    result = run("-m", "ebgmm_fast.simulation", "--only", "robust", "--draws", 2, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("###") == 2
    assert "| Two treatments" in result.stdout
