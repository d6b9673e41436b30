"""Bounds on variables, in the forms that SciPy takes."""

import math
from typing import Any

import numpy as np

from ._arrays import Floats, as_floats


def as_limits(name: str, lower: Any, upper: Any, size: int) -> Floats:
    """Of shape (2, size)."""
    limits = np.empty((2, size))
    for row, given in zip(limits, (lower, upper), strict=True):
        values = as_floats(name, given)
        if values.shape not in ((), (1,), (size,)):
            raise ValueError(f"{name} has limits of shape {values.shape}; expected ({size},)")
        row[:] = values
    return _ordered(name, limits)


def _ordered(name: str, limits: Floats) -> Floats:
    for i, (low, high) in enumerate(zip(*limits.tolist(), strict=True)):
        if not low <= high or low == math.inf or high == -math.inf:
            raise ValueError(
                f"{name} has the limits ({low}, {high}) at {i}; expected lower <= upper"
            )
    return limits


def as_box(bounds: Any, size: int) -> Floats:
    """From None, a `scipy.optimize.Bounds`, or a pair for each variable with None for no bound."""
    if bounds is None:
        return np.array([[-math.inf] * size, [math.inf] * size])
    if hasattr(bounds, "lb"):
        return as_limits("bounds", bounds.lb, bounds.ub, size)
    try:
        lower = [-math.inf if low is None else float(low) for low, _ in bounds]
        upper = [math.inf if high is None else float(high) for _, high in bounds]
    except (TypeError, ValueError) as error:
        raise ValueError("bounds is not a list of (lower, upper) pairs, nor a Bounds") from error
    if len(lower) not in (1, size):
        raise ValueError(f"bounds has {len(lower)} pairs; expected {size}, one for each variable")
    repeats = size // len(lower)
    return _ordered("bounds", np.array([lower * repeats, upper * repeats]))


def inside(x: Floats, box: Floats) -> Floats:
    """A point near x at which a function should be defined: off every bound, if there is room."""
    point = []
    for value, low, high in zip(x.tolist(), *box.tolist(), strict=True):
        if not low < value < high:
            edge, sign = (low, 1) if value <= low else (high, -1)
            value = edge + sign * 0.01 * min(max(1, abs(edge)), high - low)
        point.append(value)
    return np.array(point)
