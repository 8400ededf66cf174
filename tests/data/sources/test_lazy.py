"""Lazy frames are streamed, and only for the columns needed."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import duckdb
import narwhals
import numpy as np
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


@pytest.fixture
def connection():
    with duckdb.connect() as opened:
        opened.from_df(FRAME.assign(wild=FRAME["x0"].where(FRAME.index != 2900, np.inf))).create(
            "t"
        )
        yield opened


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize(
    "refused",
    [
        partial(ebgmm.iv, **STATES, controls="wild"),  # within a pass
        partial(ebgmm.iv, **STATES, controls="y"),  # after the sample
        partial(ebgmm.iv, formula="y ~ scale(x0) + [t0 ~ z:state]"),
        partial(ebgmm.iv, **STATES | {"weights": "x0"}),  # in the preview
        partial(ebgmm.cell_stats, **STATES | {"weights": "x0"}),
        partial(ebgmm.cell_stats, **STATES, controls="x0"),
    ],
)
def test_a_duckdb_connection_works_while_a_refusal_is_kept(refused, connection):
    with pytest.raises(ebgmm.InputError) as kept:
        refused(connection.table("t"))
    assert connection.sql("select count(*) from t").fetchall() == [(len(FRAME),)], kept
    with ThreadPoolExecutor(1) as pool:
        pool.submit(assert_same_fit, connection.table("t"), STATES).result(60)


@pytest.mark.usefixtures("short_chunks")
def test_fits_that_share_a_duckdb_connection_take_turns(connection):
    relation, roles = connection.table("t"), STATES | {"controls": "x0"}
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: assert_same_fit(relation, roles), range(4)))
    assert connection.sql("select count(*) from t").fetchall() == [(len(FRAME),)]


def test_duckdb_columns_are_matched_exactly(connection):
    assert_same_fit(connection.sql('select x0 as "T0", y, t0, z, state, year from t'), STATES)
    renamed = connection.from_df(FRAME.assign(T0=0.0)[["T0", *FRAME]])
    with pytest.raises(ebgmm.InputError, match="did you mean 't0_1'"):
        ebgmm.iv(renamed, **STATES)
