import os
from pathlib import Path

import pytest

from ebgmm_fast.data import batch

os.environ["MPLBACKEND"] = "agg"  # no test opens a window


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("EBGMM_DATA"):
        pytest.skip("EBGMM_DATA does not name the folder of real data")
    return Path(os.environ["EBGMM_DATA"])


@pytest.fixture
def short_chunks(monkeypatch):
    """Cut even a small sample into many chunks, so that merging and threads come into play."""
    monkeypatch.setattr(batch, "CHUNK_VALUES", 1000)
