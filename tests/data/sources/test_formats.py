"""Formats that are not read get the line that loads them."""

import re

import pytest

import ebgmm_fast as ebgmm
from support import BASE


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("a.xlsx", "pandas.read_excel({})"),
        ("a.XLS", "pandas.read_excel({})"),
        ("a.sas7bdat", "pandas.read_sas({})"),
        ("a.xpt.gz", "pandas.read_sas({})"),
        ("a.sav", "pandas.read_spss({})"),
        ("a.rds", "pyreadr.read_r({})[None]"),
        ("a.RData", "pyreadr.read_r({})["),
        ("a.dta.zip", "Unpack {} first"),
    ],
)
def test_the_error_says_how_to_load_it(name, line, tmp_path):
    (path := tmp_path / name).touch()
    with pytest.raises(ebgmm.InputError, match=re.escape(line.format(repr(str(path))))):
        ebgmm.iv(path, **BASE)
