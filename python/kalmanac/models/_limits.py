"""Reads which entries are angles, and the bounds on states."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core._arrays import Floats, as_count, as_floats


def as_position(name: str, entry: Any, names: tuple[str, ...] | None, size: int) -> int:
    if not isinstance(entry, str):
        return as_count(f"an entry of {name}", entry, -size, size - 1) % size
    if entry not in (names or ()):
        raise ValueError(
            f"{name} holds {entry!r}; expected a position, or one of the names {names}"
        )
    return (names or ()).index(entry)


def as_positions(
    name: str, value: Any, names: tuple[str, ...] | None, size: int
) -> NDArray[np.int32]:
    entries = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    return np.array(sorted({as_position(name, entry, names, size) for entry in entries}), np.int32)


def as_bounds(bounds: Any, names: tuple[str, ...] | None, x0: Floats) -> Floats | None:
    """A row of lower bounds and one of upper, or None. `x0` has a row for each run."""
    if bounds is None:
        return None
    n = x0.shape[1]
    if isinstance(bounds, Mapping):
        pairs = {as_position("bounds", key, names, n): pair for key, pair in bounds.items()}
        bounds = [pairs.get(i, (None, None)) for i in range(n)]
    table = as_floats("bounds", bounds)
    if table.shape != (n, 2) and (n, table.shape) != (1, (2,)):
        raise ValueError(
            f"bounds has shape {table.shape}; expected a (lower, upper) for each of {n} states"
        )
    table = table.reshape(n, 2)
    limits = np.ascontiguousarray(np.where(np.isnan(table), [-np.inf, np.inf], table).T)
    for i, (lower, upper) in enumerate(limits.T):
        if not lower < upper:
            raise ValueError(
                f"the bounds of state {i} are ({lower}, {upper}); expected lower < upper"
            )
        if not ((lower <= x0[:, i]) & (x0[:, i] <= upper)).all():
            raise ValueError(f"x0[{i}] is outside its bounds ({lower}, {upper})")
    return limits if np.isfinite(limits).any() else None
