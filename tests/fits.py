"""Fits that the tests of several modules read. None can be changed."""

import numpy as np
import pytest

import ebgmm_fast as ebgmm
from support import BASE, JUDGES, kinds_of_fit, sample

KINDS = kinds_of_fit()
each_kind = pytest.mark.parametrize("fit", KINDS.values(), ids=KINDS)

DATA, ODD = sample(), r"<b>a_1 & 5% $x^{2}$ | *~#\input</b>"
FIT, NESTED = ebgmm.iv(DATA, **BASE), ebgmm.iv(DATA, **BASE, cluster="cell")
TWO = ebgmm.iv(DATA, **BASE | {"treatment": ["t1", "t0"]}, controls="x0", dispersion="reml")
ODDLY_NAMED = ebgmm.iv(
    DATA | {ODD: DATA["t0"], "$_$": np.array([f"${k}^_$" for k in range(9)])[DATA["cell"]]},
    **JUDGES | {"treatment": ODD, "cells": "$_$"},
)
