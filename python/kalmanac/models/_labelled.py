"""Puts labelled vectors and matrices in the order of a model's names."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..core._columns import Names, in_order, names_in
from ..core._libraries import is_pandas
from ..core._options import listed
from ._coefficients import PerRun

# What the rows and the columns of each argument stand for.
_AXES = {
    **dict.fromkeys(("F", "G", "Q", "P0", "x0", "offset"), ("states", "states")),
    **dict.fromkeys(("R", "R_density", "measurement_offset"), ("measurements", "measurements")),
    "H": ("measurements", "states"),
    "B": ("states", "inputs"),
    "D": ("measurements", "inputs"),
}
_PLAIN = {np.ndarray, float, int, str, list, tuple, type(None)}


def by_name(**arguments: Any) -> dict[str, Any]:
    """A model's arguments, in the order given, with the labelled ones matched to its names."""
    if _PLAIN.issuperset(map(type, arguments.values())):
        return arguments
    names: dict[str, Names] = {}
    for axis in ("states", "measurements", "inputs"):
        if isinstance(given := arguments.get(axis), Iterator):
            given = arguments[axis] = list(given)
        names[axis] = names_in(listed(given))
    for name, (rows, columns) in _AXES.items():
        if name in arguments:
            arguments[name] = _matched(name, arguments[name], names[rows], names[columns])
    return arguments


def _matched(name: str, value: Any, rows: Names, columns: Names) -> Any:
    along = columns if name == "H" else rows  # the names of a vector's entries
    if not isinstance(value, PerRun):
        return in_order(name, value, along if is_pandas(value, "Series") else rows, columns)
    if isinstance(value.values, list | tuple):
        return PerRun([_matched(name, one, rows, columns) for one in value.values])
    return PerRun(in_order(name, value.values, None, along))
