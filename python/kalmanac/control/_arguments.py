"""Checks the vectors, limits and timetables that controllers take."""

from typing import Any

import numpy as np

from ..core._aligned import as_consecutive
from ..core._arrays import Floats, as_finite, as_floats
from ..core._columns import Names, as_row, entries_of
from ..core._tables import as_table


def as_entries(name: str, value: Any, size: int, kind: str, blank: float | None = None) -> Floats:
    """One number for each of the inputs or outputs. With `blank`, an entry may be None."""
    array = as_finite(name, value) if blank is None else as_floats(name, value)
    if array.shape not in ((), (size,)):
        raise ValueError(
            f"{name} has shape {array.shape}; expected a number, or one for each of {size} {kind}"
        )
    return np.where(np.isnan(array), np.nan if blank is None else blank, array) * np.ones(size)


def as_sizes(name: str, value: Any, size: int, kind: str, blank: float | None = None) -> Floats:
    if ((entries := as_entries(name, value, size, kind, blank)) < 0).any():
        raise ValueError(f"{name} is {value}; expected nothing negative")
    return entries


def as_limits(name: str, value: Any, size: int, kind: str) -> Floats:
    """A row of lower limits and one of upper, from a pair for all or a pair for each, as
    `bounds`."""
    pairs = as_floats(name, (None, None) if value is None else value)
    if pairs.shape not in ((2,), (size, 2)):
        raise ValueError(
            f"{name} has shape {pairs.shape}; expected (lower, upper), or such a pair for each of "
            f"{size} {kind}"
        )
    limits = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs) * np.ones((size, 1))
    if not (limits[:, 0] < limits[:, 1]).all():
        raise ValueError(f"{name} is {limits.tolist()}; expected lower < upper in each pair")
    return np.ascontiguousarray(limits.T)


def count_of(*values: Any, limits: Any = None) -> int:
    """The length that some vectors and pairs of limits imply."""
    sizes = [as_floats("an argument", value).shape[-1:] for value in values if value is not None]
    pairs = () if limits is None else as_floats("input_limits", limits).shape[:-1]
    return max([1, *pairs, *(length for shape in sizes for length in shape)])


def by_name(name: str, value: Any, names: Names) -> Any:
    """A table or a labelled row as numbers in the order of `names`; anything else as it is."""
    table, entries = as_table(value), entries_of(value)
    if entries is not None and (table is None or set(entries[0]) & set(names or ())):
        return as_row(name, value, names)
    return value if table is None else as_consecutive(name, table, names, "Give every step a row")


def as_timetable(name: str, value: Any, width: int, gaps: bool = False) -> Floats:
    """Rows for this sample and the next ones. For one column, a vector is such a column."""
    array = as_floats(name, value)
    as_finite(name, np.where(np.isnan(array), 0, array) if gaps else array)
    if array.ndim == 0:
        return np.full((1, width), array)
    rows = array.reshape(-1, 1) if array.ndim == 1 and width == 1 else np.atleast_2d(array)
    if rows.ndim != 2 or rows.shape[1] != width or not len(rows):
        raise ValueError(f"{name} has shape {array.shape}; expected ({width},) or (rows, {width})")
    return np.array(rows, order="C")


def input_parts(arguments: dict[str, Any], inputs: int, outputs: int) -> dict[str, Any]:
    """The limits and the first move, as the compiled code takes them."""
    lower, upper = as_limits("input_limits", arguments["input_limits"], inputs, "inputs")
    rate = as_sizes("rate_limits", arguments["rate_limits"], inputs, "inputs", np.inf)
    if not rate.all():
        raise ValueError(f"rate_limits is {arguments['rate_limits']}; expected positive changes")
    if arguments["u0"] is None:
        bounded = np.isfinite(upper - lower)
        u0 = np.clip(
            np.where(bounded, lower, 0) / 2 + np.where(bounded, upper, 0) / 2, lower, upper
        )
    else:
        u0 = as_entries("u0", arguments["u0"], inputs, "inputs")
    if ((u0 < lower) | (u0 > upper)).any():
        raise ValueError(f"u0 is {arguments['u0']}; expected it to be within input_limits")
    below, above = as_limits("output_limits", arguments.get("output_limits"), outputs, "outputs")
    return {
        "lower": lower,
        "upper": upper,
        "rate": rate,
        "u0": u0,
        "output_lower": below,
        "output_upper": above,
    }
