"""Lists, functions and iterators of batches give the fit of the same rows in one table."""

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

import ebgmm_fast as ebgmm
from rows import FRAME, MODELS, assert_same_fit, each_model, shards
from support import BASE, rows_of, sample

pytestmark = pytest.mark.usefixtures("short_batches")


def mixed_batches():
    first, second, third, fourth = shards(count=4)
    return [
        FRAME[:0],
        first.astype({"state": "category", "year": float}),
        pl.from_pandas(second).cast({"state": pl.Categorical, "cell": pl.UInt8}),
        pa.RecordBatch.from_pandas(third.astype({"year": "category"})),
        {name: column.tolist() for name, column in fourth.items()},
        FRAME[:0],
    ]


@each_model
def test_batches_of_any_library_and_dtype(roles):
    assert_same_fit(mixed_batches(), roles)
    assert_same_fit(lambda: iter(mixed_batches()), roles)


def test_a_bad_batch_is_named():
    with pytest.raises(ebgmm.InputError, match="In batch 1: The data has no column 'z'"):
        ebgmm.iv([FRAME, FRAME.drop(columns="z")], **BASE)
    with pytest.raises(ebgmm.InputTypeError, match=r"In batch 0: .* not int"):
        ebgmm.iv([1, 2], **BASE)
    with pytest.raises(ebgmm.InputTypeError, match="must return batches, not DataFrame"):
        ebgmm.iv(lambda: FRAME, **BASE)


def test_a_source_may_reuse_its_buffers():
    data = sample()

    def batches():
        buffer = rows_of(data, np.arange(500))
        for start in range(0, 3000, 500):
            for name, column in buffer.items():
                column[:] = data[name][start : start + 500]
            yield buffer

    assert_same_fit(batches, BASE | {"controls": "x0"}, data)


@pytest.mark.parametrize("model", ["one pass", "clusters"])
def test_an_iterator_serves_a_design_that_needs_one_pass(model):
    assert_same_fit(iter(shards(count=40)), MODELS[model])
    assert_same_fit(pa.table(FRAME).to_reader(700), MODELS[model])


@pytest.mark.parametrize("rows", [20, 1000])
def test_an_iterator_is_refused_for_two_passes_after_one_batch(rows):
    batches = iter(shards(count=3000 // rows))
    with pytest.raises(ebgmm.InputError, match=r"OLS take a second pass\. An iterator"):
        ebgmm.ols(batches, **BASE)
    with pytest.raises(
        ebgmm.InputError, match=r"one pass.*'x0'.*An iterator can be read only once"
    ):
        ebgmm.iv(batches, **BASE, controls="x0")
    assert len(list(batches)) == 3000 // rows - 1


@pytest.mark.parametrize("roles", [MODELS["clusters"], BASE | {"absorb": ["family", "firm"]}])
def test_a_function_that_works_only_once_serves_a_design_that_one_pass_can_reduce(roles):
    spent = iter(shards())
    assert_same_fit(lambda: spent, roles)
