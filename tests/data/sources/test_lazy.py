"""Lazy frames are streamed, and only for the columns needed."""

import duckdb
import narwhals
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import dataset, parquet

import ebgmm_fast as ebgmm
from rows import FRAME, STATES, assert_same_fit, each_model
from support import assert_same

ODD = FRAME.rename(columns={"x0": '^x."0$'})
QUERIES = {  # each has a column that fails if it is computed
    "polars": lambda: pl.from_pandas(ODD).lazy().with_columns(bad=pl.col("state").cast(int)),
    "duckdb": lambda: duckdb.connect().from_df(ODD).select("*, state::INTEGER AS bad"),
    "narwhals": lambda: narwhals.from_native(QUERIES["polars"]()),
}


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize("library", QUERIES)
@pytest.mark.parametrize("controls", ["d", '^x."0$'])
def test_a_query_gives_the_fit_of_its_rows(library, controls):
    query, roles = QUERIES[library](), STATES | {"controls": controls}
    fit = assert_same_fit(query, roles, ODD)
    assert ebgmm.iv(query, **roles, threads=1).to_dict() == fit.to_dict()
    with pytest.raises(ebgmm.InputError, match="no column 'dosee'"):
        ebgmm.iv(query, **STATES, controls="dosee")


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize("library", QUERIES)
def test_a_formula_on_a_query(library):
    formula = "y ~ I(x1**2) + x1:C(half) + [t0 ~ z:C(state)] | state"
    assert_same(ebgmm.iv(QUERIES[library](), formula=formula), ebgmm.iv(ODD, formula=formula))


@pytest.mark.usefixtures("short_batches")
@each_model
def test_a_partitioned_arrow_data_set(roles, tmp_path):
    parquet.write_to_dataset(pa.table(FRAME), tmp_path, partition_cols=["year"])
    assert_same_fit(dataset.dataset(tmp_path, partitioning="hive"), roles)
