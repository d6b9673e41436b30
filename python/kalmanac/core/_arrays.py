"""Turns what users pass into checked numbers and float arrays."""

import math
import numbers
import os
import sys
from decimal import Decimal
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.typing import NDArray

from ._resources import available_cores, require_memory
from ._size_limits import MOST_THREADS

Floats = NDArray[np.float64]
_Array = TypeVar("_Array", bound=NDArray[Any])


def is_pandas(value: object, *kinds: str) -> bool:
    """Whether `value` is of one of the named pandas classes, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, k) for k in kinds))


def as_floats(name: str, value: Any) -> Floats:
    """`value` as float64, with NaN for each missing entry. It may share the caller's memory."""
    if type(value) is np.ndarray and value.dtype == np.float64 and value.flags.aligned:
        return value
    if type(value) is float:
        return np.array(value)
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, as_floats(name, value.filled(0)))
    if is_pandas(value, "Series", "DataFrame"):
        dtypes = [value.dtype] if value.ndim == 1 else value.dtypes
        if all(dtype.kind in "fiub" for dtype in dtypes):
            value = value.to_numpy(dtype=np.float64, na_value=np.nan)
    try:
        array = np.asarray(_unmasked(name, value))
    except ValueError as error:
        raise ValueError(f"{name} is ragged; expected rows of equal length") from error
    if array.dtype == object:
        return np.array([_as_float(name, entry) for entry in array.flat]).reshape(array.shape)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} holds {array.dtype.name} values; expected real numbers")
    if array.dtype != np.float64:
        require_memory(8 * array.size, f"{name} as float64", "pass it in pieces")
    return np.require(array, np.float64, "A")


def shape_of(name: str, value: Any) -> tuple[int, ...]:
    try:
        return tuple(np.shape(value))
    except ValueError as error:
        raise ValueError(f"{name} is ragged; expected rows of equal length") from error


def _unmasked(name: str, value: Any) -> Any:
    """NumPy drops the masks of arrays inside a list."""
    if isinstance(value, np.ma.MaskedArray):
        return as_floats(name, value)
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int, np.ndarray}:
        return [_unmasked(name, entry) for entry in value]
    return value


def _as_float(name: str, entry: Any) -> float:
    if entry is None or entry is getattr(sys.modules.get("pandas"), "NA", None):
        return np.nan
    if not isinstance(entry, numbers.Real | Decimal | np.bool_):
        raise TypeError(f"{name} holds a {type(entry).__name__}; expected real numbers")
    try:
        return float(entry)
    except OverflowError as error:
        raise ValueError(f"{name} holds a number too large for a float") from error


def as_finite(name: str, value: Any) -> Floats:
    array = as_floats(name, value)
    if array.size > 32 or not math.isfinite(sum(array.ravel().tolist())):  # quicker than NumPy
        require_finite(name, array)
    return array


def require_finite(name: str, array: Floats, where: NDArray[np.bool_] | None = None) -> None:
    bad = ~np.isfinite(array) if where is None else ~np.isfinite(array) & where
    if bad.any():
        index = tuple(np.argwhere(bad)[0].tolist())
        entry = np.broadcast_to(array, bad.shape)[index]
        given = "missing (NaN)" if np.isnan(entry) else "infinite"
        raise ValueError(f"{name}{list(index) or ''} is {given}; expected a finite number")


def require_order(name: str, labels: tuple[Any, ...] | None, names: tuple[str, ...] | None) -> None:
    """Columns are matched by position, so the expected names in another order are a mistake."""
    if labels and names and labels != names and set(labels) == set(names):
        raise ValueError(f"{name} has the columns {list(labels)}; expected the order {list(names)}")


def as_row(name: str, row: Any, names: tuple[str, ...] | None) -> Floats:
    """`as_floats` for one sample, which may be a pandas row with labels."""
    if is_pandas(row, "Series"):
        require_order(name, tuple(row.index), names)
    return as_floats(name, row)


def as_count(name: str, value: Any, least: int = 1, most: int = 2**63 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} is {value!r}; expected an integer")
    if not least <= int(value) <= most:
        expected = f"at least {least}" if int(value) < least else f"at most {most}"
        raise ValueError(f"{name} is {value}; expected {expected}")
    return int(value)


def as_seed(seed: Any) -> int:
    return (
        int.from_bytes(os.urandom(8)) >> 1 if seed is None else as_count("seed", seed, 0, 2**64 - 1)
    )


def as_threads(threads: Any) -> int:
    return available_cores() if threads is None else as_count("threads", threads, most=MOST_THREADS)


def as_number(name: str, value: Any) -> float:
    if type(value) is float and math.isfinite(value):
        return value
    array = as_finite(name, value)
    if array.ndim != 0:
        raise ValueError(f"{name} has shape {array.shape}; expected one number")
    return float(array)


def as_probability(name: str, value: Any) -> float:
    number = as_number(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{name} is {value}; expected a probability between 0 and 1, such as 0.99")
    return number


def read_only(array: _Array) -> _Array:
    array.flags.writeable = False
    return array


class Immutable:
    """Attributes are set once, through `_set`, and the arrays among them are read-only."""

    def _set(self, **attributes: Any) -> None:
        for value in attributes.values():
            if isinstance(value, np.ndarray):
                read_only(value)
        self.__dict__.update(attributes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} is immutable, so {name} cannot be changed")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)
