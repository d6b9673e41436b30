"""Reads a series, or a batch of them."""

from typing import Any

import numpy as np

from ..core._aligned import as_consecutive
from ..core._arrays import Floats
from ..core._errors import Warn, warn_of_data
from ..core._options import as_flag
from ..core._tables import as_table

SHORTEST = 16


def as_series(
    x: Any, shortest: int = 1, varied: bool = False, path: bool = False, warn: Warn = warn_of_data
) -> tuple[Floats, bool]:
    """A row for each series, and whether x was a batch. A path gives its increments."""
    table, path = as_table(x), as_flag("path", path)
    array = as_consecutive("x", table or x, cure="Use a stretch without gaps", warn=warn)
    if array.ndim == 2 and ((table is not None and not table.flat) or array.shape[1] == 1):
        array = array.T if array.shape[1] > 1 else array[:, 0]
    elif array.ndim == 3 and array.shape[2] == 1:
        array = array[..., 0]
    if array.ndim not in (1, 2) or 0 in array.shape[:-1]:
        raise ValueError(f"x has shape {array.shape}; expected (n,), or (paths, n) for a batch")
    if array.shape[-1] < shortest + path:
        raise ValueError(
            f"x is too short, with {array.shape[-1]} points in a series; expected at least "
            f"{shortest + path}"
        )
    if not (finite := np.isfinite(array)).all():
        index = np.argwhere(~finite)[0].tolist()
        if np.isinf(array[tuple(index)]):
            raise ValueError(f"x{index} is infinite; expected a finite number")
        raise ValueError(
            f"x{index} is missing (NaN), and gaps are not supported here; "
            "use a stretch without any. SensorMonitor takes them"
        )
    rows = np.atleast_2d(np.diff(array) if path else array)
    if varied:
        spans = np.ptp(rows, axis=1)
        flat = spans <= 4e-16 * np.abs(array).max(axis=-1) * path
        if flat.any() or not ((spans > 1e-150) & (spans < 1e150)).all():
            which = f"series {flat.argmax()} of x" if array.ndim == 2 else "x"
            fault = "a straight line" if path else "constant"
            raise ValueError(
                f"{which} is {fault}; expected it to vary"
                if flat.any()
                else "the variance of x is beyond a float; rescale it"
            )
    return rows, array.ndim == 2
