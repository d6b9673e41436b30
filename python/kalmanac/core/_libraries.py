"""Recognises the objects of pandas, polars and Arrow, without importing any of them.

An object of a library can exist only once that library has been imported by the caller.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray


def _is_of(library: str, value: object, kinds: tuple[str, ...]) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple([getattr(module, k, ()) for k in kinds]))


def is_pandas(value: object, *kinds: str) -> bool:
    """Whether `value` is of one of the named pandas classes."""
    return _is_of("pandas", value, kinds)


def is_polars(value: object, *kinds: str) -> bool:
    return _is_of("polars", value, kinds)


def is_arrow(value: object, *kinds: str) -> bool:
    return _is_of("pyarrow", value, kinds)


def is_blank(cell: object) -> bool:
    """Whether a cell holds one of the marks of a missing value."""
    if cell is None or (isinstance(cell, float) and cell != cell):
        return True
    pandas = sys.modules.get("pandas")
    return pandas is not None and (cell is pandas.NA or cell is pandas.NaT)


def column_array(column: Any) -> NDArray[Any]:
    """One column of any library. Zoned stamps of polars and Arrow come in UTC."""
    if is_arrow(column, "Array", "ChunkedArray"):
        if hasattr(column.type, "index_type"):  # dictionary-encoded
            column = column.cast(column.type.value_type)
        return np.asarray(column.to_numpy(zero_copy_only=False))
    return np.asarray(column.to_numpy() if is_polars(column, "Series") else column)


def optional_module(name: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        raise ImportError(f"{purpose} needs {package}: pip install {package}") from error
