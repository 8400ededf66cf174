"""Text that is read from Arrow's buffers."""

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

from ebgmm_fast.data.arrow import arrow_column
from rows import STATES, assert_same_fit, shards


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize("kind", [pa.string(), pa.large_string()])
@pytest.mark.parametrize("count", [60, 5000])
def test_strings_are_told_apart_by_every_byte(kind, count):
    rng, texts = np.random.default_rng(0), ["", "\0"]
    while len(texts) < count:  # long and short ones that differ in one place, or only in length
        text = ["a"] * rng.integers(1, 60)
        text[rng.integers(len(text))] = rng.choice(["a", "b", "\0", "é"])
        texts.append("".join(text))
    labels = [None if k < 0 else texts[k] for k in rng.integers(-9, count, 20_000)]
    column = arrow_column("text", pa.array(["unused", *labels], kind)[1:], numeric=False)
    codes, missing = column.read(slice(0, 20_000))
    assert list(np.where(missing, None, column.decode(codes))) == labels
    assert len(set(codes)) == len(set(labels))


@pytest.mark.usefixtures("short_batches")
def test_dictionaries_of_string_views_in_several_chunks():
    parts = [pl.from_pandas(each).cast({"state": pl.Categorical}) for each in shards()]
    tables = [part.to_arrow(compat_level=pl.CompatLevel.newest()) for part in parts]
    assert_same_fit(pa.concat_tables(tables), STATES)
