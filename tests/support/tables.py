"""The same columns as a table of each library."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

MAKERS = {
    "pandas": pd.DataFrame,
    "pandas on Arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda columns: pl.from_arrow(pa.table(columns)),
    "Arrow": pa.table,
    "Arrow batch": pa.RecordBatch.from_pydict,
}
each_library = pytest.mark.parametrize("table", MAKERS.values(), ids=MAKERS)
