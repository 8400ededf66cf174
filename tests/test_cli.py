"""The `ebgmm` command."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast import cli
from rows import FRAME
from support import BASE, run

COLUMNS = ["--outcome", "y", "--treatment", "t0", "--instruments", "z", "--cells", "cell"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    FRAME.to_parquet(path := tmp_path_factory.mktemp("command") / "rows.parquet")
    return str(path)


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.mark.slow
def test_both_ways_in_print_the_summary_in_any_locale(path):
    arguments, expected = ["fit", path, *COLUMNS, "--absorb", "cell"], f"{ebgmm.iv(path, **BASE)}\n"
    assert run("-m", "ebgmm_fast", *arguments).stdout == expected
    command, ascii_only = Path(sys.executable).with_name("ebgmm"), {"PYTHONIOENCODING": "ascii"}
    output = subprocess.check_output([command, *arguments], env=os.environ | ascii_only)
    assert output.decode() == expected


def test_json_holds_the_fit_under_every_option(path, capsys):
    options = "--controls x0,d --controls x1 --absorb cell year --weights count --weight-type "
    options += (
        "frequency --cluster family --dispersion reml --weighting identity --differenced --debias"
    )
    assert cli.main(["fit", path, *COLUMNS, *options.split(), "--threads", "1", "--json"]) == 0
    fit = ebgmm.iv(
        path,
        **BASE | {"controls": ["x0", "d", "x1"], "absorb": ["cell", "year"], "cluster": "family"},
        **{"weights": "count", "weight_type": "frequency", "dispersion": "reml"},
        **{"weighting": "identity", "differenced": True, "debias": True},
    )
    output, errors = capsys.readouterr()
    result = strict_json(output)
    assert set(result.pop("warnings")) < set(fit.notes)
    header = {"format": "ebgmm_fast.fit", "version": 1, "release": ebgmm.__version__}
    assert (result, errors) == (header | fit.to_dict(), "")


def test_the_flags_of_hac(path, capsys):
    flags = "--hac-time year --hac-unit firm --hac-lags 2 --hac-kernel parzen"
    assert cli.main(["fit", path, *COLUMNS, "--absorb", "cell", *flags.split()]) == 0
    hac = ebgmm.HAC(time="year", unit="firm", lags=2, kernel="parzen")
    assert capsys.readouterr().out == f"{ebgmm.iv(path, **BASE, hac=hac)}\n"


def test_withheld_numbers_are_null_and_doubts_are_listed(path, capsys):
    assert cli.main(["fit", path, *COLUMNS, "--cluster", "cell", "--json"]) == 0
    result = strict_json(capsys.readouterr().out)
    assert (result["sigma2"], result["eb"]["params"]) == (None, [None])
    assert "not identified" in result["warnings"][0]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["fit", "FILE", *COLUMNS, "--controls", "yeer"], 1, "Did you mean 'year'"),
        (["fit", "FILE", *COLUMNS, "--weights", "state"], 1, "'state' must be numeric"),
        (["fit", "no\nsuch.csv", *COLUMNS], 1, "No file matches"),
        (["fit", "FILE", *COLUMNS, "--dispersion", "x"], 2, "invalid choice"),
        (["fit", "FILE", "--outcome", "y"], 2, "required: --treatment"),
        (["fit", "FILE", *COLUMNS, "--hac-lags", "0"], 2, "required: --hac-time"),
        (["fit", "FILE", *COLUMNS, "--hac-lags", "1", "--hac-time", "year"], 1, "repeat"),
        ([], 2, "required"),
    ],
)
def test_an_error_is_one_line(arguments, status, message, path, capsys):
    with pytest.raises(SystemExit) as stopped:
        sys.exit(cli.main([path if each == "FILE" else each for each in arguments]))
    output, errors = capsys.readouterr()
    assert (stopped.value.code, output, errors.count("\n")) == (status, "", 1)
    assert message in errors


@pytest.mark.parametrize(("error", "status"), [(MemoryError("a\nb"), 1), (KeyboardInterrupt, 130)])
def test_so_is_anything_unforeseen(error, status, path, capsys, monkeypatch):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr(cli, "iv", fail)
    assert cli.main(["fit", path, *COLUMNS]) == status
    assert capsys.readouterr().err.count("\n") == 1


def test_warm_says_where_the_kernels_are_or_why_not(monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(cli, "warm", lambda: "/cache")
        assert cli.main(["warm"]) == 0
    assert capsys.readouterr().out == "The compiled kernels are in /cache\n"
    monkeypatch.setattr("ebgmm_fast.api.warming.writable_folder", lambda: None)
    assert cli.main(["warm"]) == 1
    assert "Set NUMBA_CACHE_DIR" in capsys.readouterr().err
