"""Turns what users pass into checked numbers and float arrays."""

import math
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.typing import NDArray

from ._libraries import is_blank, is_polars
from ._resources import available_cores, require_memory
from ._size_limits import MOST_THREADS

Floats = NDArray[np.float64]
_Array = TypeVar("_Array", bound=NDArray[Any])


def as_floats(name: str, value: Any) -> Floats:
    """`value` as float64, with NaN for each missing entry. It may share the caller's memory."""
    if type(value) is np.ndarray and value.dtype == np.float64 and value.flags.aligned:
        return value
    if type(value) is float:
        return np.array(value)
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, as_floats(name, value.filled(0)))
    if not isinstance(value, np.ndarray | np.generic | list | tuple | int | None):
        from ._tables import as_table  # which reads its columns with this function

        if (table := as_table(value)) is not None:
            return table.numbers(name)
    try:
        array = np.asarray(_unmasked(name, value))
    except ValueError as error:
        raise ValueError(f"{name} is ragged; expected rows of equal length") from error
    if array.dtype == object:
        return cells_as_floats(name, array, _place)
    if array.dtype.kind in "UT":
        raise _not_numbers(name, "str values, such as", array, range(array.size), _place)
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


def _place(at: tuple[int, ...]) -> str:
    return f"column {at[1]}, row {at[0]}" if len(at) == 2 else f"entry {list(at)}"


def cells_as_floats(
    name: str, cells: NDArray[Any], place: Callable[[tuple[int, ...]], str]
) -> Floats:
    """From Python objects or text. `place` says where the cell with some indices is."""
    found = [_as_float(name, cell) for cell in cells.flat]
    if bad := [k for k, number in enumerate(found) if number is None]:
        raise _not_numbers(name, f"a {type(cells.flat[bad[0]]).__name__},", cells, bad, place)
    return np.array(found, np.float64).reshape(cells.shape)


def _not_numbers(
    name: str,
    kind: str,
    cells: NDArray[Any],
    bad: Sequence[int],
    place: Callable[[tuple[int, ...]], str],
) -> TypeError:
    """One word makes text of a whole column or list, so that word is the cell to show."""
    k = next((k for k in bad if not _reads_as_number(cells.flat[k])), None)
    advice = ". Convert the text to numbers first" if k is None else ""
    k = (bad[0] if bad else 0) if k is None else k
    cell = cells.flat[k] if cells.size else ""
    shown = f"{repr(str(cell)) if isinstance(cell, str) else str(cell):.80}"
    if cells.ndim and cells.size:
        shown += f", in {place(tuple(map(int, np.unravel_index(k, cells.shape))))}"
    elif not isinstance(cell, str):
        advice = ". Call its collect() first" * is_polars(cell, "LazyFrame")
        if isinstance(cell, Mapping) and any(map(np.iterable, cell.values())):
            advice = ". Make a table of its columns first, as pandas.DataFrame does"
        return TypeError(f"{name} holds a {type(cell).__name__}; expected real numbers{advice}")
    return TypeError(f"{name} holds {kind} {shown}; expected real numbers{advice}")


def _reads_as_number(entry: Any) -> bool:
    try:
        return isinstance(entry, str) and float(entry.strip() or "nan") is not None
    except ValueError:
        return False


def _as_float(name: str, entry: Any) -> float | None:
    """None if it is not a number."""
    if isinstance(entry, np.timedelta64):  # which NumPy counts among the integers
        return None
    if not isinstance(entry, float | numbers.Real | Decimal | np.bool_):
        return np.nan if is_blank(entry) or entry is np.ma.masked else None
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
