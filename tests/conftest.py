import gc
import os
from pathlib import Path

import pytest

from ebgmm_fast.data import batch
from ebgmm_fast.data.sources import arrow_files, data_file
from ebgmm_fast.products import routes
from ebgmm_fast.products.from_groups import FromGroups
from ebgmm_fast.products.from_rows import FromRows

os.environ["MPLBACKEND"] = "agg"  # no test opens a window
pytest.register_assert_rewrite("rows", "support")


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("EBGMM_DATA"):
        pytest.skip("EBGMM_DATA does not name the folder of real data")
    return Path(os.environ["EBGMM_DATA"])


@pytest.fixture
def short_chunks(monkeypatch):
    """Cut even a small sample into many chunks, so that merging and threads come into play."""
    monkeypatch.setattr(batch, "CHUNK_VALUES", 1000)


@pytest.fixture(params=[FromGroups, FromRows])
def route(request, monkeypatch):
    monkeypatch.setattr(routes, "MOST_GROUPS", 10**6 * (request.param is FromGroups))
    monkeypatch.setattr(routes, "FEW_GROUPS", 10**6)
    return request.param


@pytest.fixture
def short_blocks(monkeypatch):
    """Read even a small text file in many blocks."""
    monkeypatch.setattr(data_file, "BUFFER_BYTES", 1 << 16)


@pytest.fixture
def short_batches(monkeypatch, short_chunks, short_blocks):
    """Read even a small file of any format in many batches."""
    monkeypatch.setattr(arrow_files, "PART_ROWS", 400)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.get_closest_marker("first"))


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk all the libraries that the tests import
