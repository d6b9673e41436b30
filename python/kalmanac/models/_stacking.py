"""Joins models that differ only in their numbers into one, with a run for each."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core._arrays import Floats
from ._base import StateSpaceModel
from ._coefficients import PerRun
from ._nonlinear import Model

_SHARED = ("bounds", "dt", "rtol", "max_step")  # numbers that cannot differ by run


def skeleton(model: StateSpaceModel) -> Any:
    """All of a model but its `numbers`, or None if it cannot share lanes with others."""
    if model._runs is not None or model._calls_back:
        return None
    shapes = {name: (part.values.shape, part.by_step) for name, part in model._parts.items()}
    clock = model.is_continuous, model.dt, model.time_unit, model._observed_continuously
    names = model.states, model.measurements, model.inputs
    common = type(model), shapes, clock, names, model._inputs, model._start
    if not isinstance(model, Model):
        return common
    graphs = {name: function._graph for name, function in model._functions.items()}
    limits = [None if a is None else a.tolist() for a in (model._bounds, *model._angles.values())]
    return common, graphs, limits, model._settings, list(model._table.shapes.items())


def numbers(model: StateSpaceModel) -> dict[str, Floats]:
    """The arrays that the compiled code reads, of shape (runs, steps, rows, columns)."""
    parts = model._parts | {"Q": model._noise}
    return {name: part.values for name, part in parts.items() if name != "G"}


def stack(models: Sequence[StateSpaceModel]) -> StateSpaceModel | None:
    """None unless they have the same skeleton."""
    shared = skeleton(models[0])
    if shared is None or any(skeleton(model) != shared for model in models[1:]):
        return None

    def merged(name: str, values: list[Any]) -> Any:
        if isinstance(values[0], dict):
            return {key: merged("", [value[key] for value in values]) for key in values[0]}
        if not isinstance(values[0], np.ndarray | float) or name in _SHARED:
            return values[0]
        rows = np.array(values)
        return values[0] if name != "x0" and (rows == rows[0]).all() else PerRun(rows)

    every = [model._arguments() for model in models]
    arguments = {name: merged(name, [given[name] for given in every]) for name in every[0]}
    return models[0]._rebuilt(arguments)._for_inputs(models[0]._inputs)
