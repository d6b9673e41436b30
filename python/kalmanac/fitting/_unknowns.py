"""The parameters of a fit as one vector, with their bounds."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _core
from ..core._arrays import Floats, as_finite, as_floats, read_only
from ..core._bounds import inside


class Unknowns:
    def __init__(self, guess: Any, bounds: Any) -> None:
        if (
            not isinstance(guess, Mapping)
            or not guess
            or not all(isinstance(k, str) for k in guess)
        ):
            raise TypeError(f"guess is {guess!r}; expected a dict of starting values by name")
        arrays = {name: as_finite(f"guess[{name!r}]", value) for name, value in guess.items()}
        self.shapes = {name: array.shape for name, array in arrays.items()}
        self.labels = [
            f"{name}{list(index) or ''}"
            for name, shape in self.shapes.items()
            for index in itertools.product(*map(range, shape))
        ]
        if not self.labels:
            raise ValueError("guess holds no numbers; expected at least one")
        if not isinstance(bounds, Mapping | None) or (bounds and bounds.keys() - guess.keys()):
            raise ValueError(
                f"bounds is {bounds!r}; expected a dict of pairs for any of {list(guess)}"
            )
        pairs = [self._as_pair(name, (bounds or {}).get(name), a) for name, a in arrays.items()]
        self.box = np.concatenate(pairs, axis=1)
        self.start = inside(np.concatenate([array.ravel() for array in arrays.values()]), self.box)

    @staticmethod
    def _as_pair(name: str, pair: Any, guess: Floats) -> Floats:
        limits = np.empty((2, *guess.shape))
        try:
            low, high = (None, None) if pair is None else pair
            limits[0] = -math.inf if low is None else as_floats("bounds", low)
            limits[1] = math.inf if high is None else as_floats("bounds", high)
        except (TypeError, ValueError) as error:
            raise ValueError(f"bounds[{name!r}] is {pair!r}; expected (lower, upper)") from error
        limits = limits.reshape(2, -1)
        for low, high, value in zip(*limits.tolist(), guess.ravel().tolist(), strict=True):
            if not low < high:
                raise ValueError(f"bounds[{name!r}] is {pair}; expected lower < upper")
            if not low <= value <= high:
                raise ValueError(f"guess[{name!r}] is {value:g}, outside its bounds {pair}")
        return limits

    def named(self, vector: Floats) -> dict[str, Any]:
        values, first = {}, 0
        for name, shape in self.shapes.items():
            entries = vector[first : (first := first + math.prod(shape))]
            values[name] = read_only(entries.reshape(shape).copy()) if shape else float(entries[0])
        return values

    def at_coordinates(self, z: Floats) -> Floats:
        """The values for rows of the search's own coordinates; see `kalmanac::Interval`."""
        return _core.values_at({"box": self.box, "start": self.start, "z": z.ravel()}).reshape(
            z.shape
        )
