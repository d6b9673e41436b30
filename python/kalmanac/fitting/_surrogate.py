"""Lays out models for `kalmanac::Surrogate`, which then writes them without calling `build`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core._arrays import Floats
from ..models._base import StateSpaceModel
from ..models._stacking import numbers, skeleton

_MOST_NUMBERS = 1 << 22  # in all the rows


def _flattened(model: StateSpaceModel) -> Floats:
    return np.concatenate(list(numbers(model).values()), axis=None)


class Surrogate:
    """`probes[i]` is the model in which parameter i alone has moved.

    Attributes:
        arrays: Those of the model's `numbers` that vary, as views of a row for each run.
    """

    def __init__(
        self, model: StateSpaceModel, probes: Sequence[StateSpaceModel], runs: int
    ) -> None:
        self._model = model
        models = np.array([_flattened(each) for each in (model, *probes)])
        self.runs = max(1, min(runs, _MOST_NUMBERS // models.shape[1]))
        self._rows = models[:1].repeat(self.runs, axis=0)
        self.arrays: dict[str, Floats] = {}
        varies, covariances, last = (models != models[0]).any(axis=0).tolist(), [], 0
        for name, array in numbers(model).items():
            first, last = last, last + array.size
            if any(varies[first:last]):
                self.arrays[name] = self._rows[:, first:last].reshape(self.runs, *array.shape[1:])
                covariances += [(first, *array.shape[1:3])] * (name in ("Q", "R", "P0"))
        self.parts: dict[str, Any] = {
            "models": models,
            "rows": self._rows,
            "covariances": covariances,
        }

    def matches(self, model: StateSpaceModel) -> bool:
        """Whether the first row, which holds the search's result, is this model."""
        if skeleton(model) != skeleton(self._model):
            return False
        actual = _flattened(model)
        return bool((np.abs(actual - self._rows[0]) <= 1e-11 * np.abs(actual)).all())
