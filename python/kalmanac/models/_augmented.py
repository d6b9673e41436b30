"""Turns a model's parameters into states."""

import inspect
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core._arrays import as_finite
from ._base import StateSpaceModel
from ._coefficients import Coefficient, aligned, as_covariance, common_runs, derived
from ._function import ModelFunction
from ._nonlinear import Model
from ._parameters import Parameters
from ._signature import Signature, as_entries, shaped, taking_x_and

Shapes = dict[str, tuple[int, ...]]


@dataclass(frozen=True, eq=False)
class OfLongerState:
    """One of a model's functions, reading some of its parameters from the end of x."""

    name: str
    function: Any
    signature: Signature
    states: int
    moved: Shapes
    continuous: bool
    noise: Any  # of the new states

    @property
    def __signature__(self) -> inspect.Signature:
        return taking_x_and(self.signature.keywords)

    def __call__(self, x: Any, **named: Any) -> Any:
        n = self.states
        constants = x[n:].copy()
        if "p" in named:
            values, first = dict(named["p"]), 0
            for name, shape in self.moved.items():
                entries = constants[first : (first := first + math.prod(shape))]
                values[name] = entries.reshape(shape) if shape else entries[0]
            named["p"] = Parameters(values)
        result = self.function(*[x[:n]] * self.signature.takes_x, **named)
        if self.name == "f":
            rest = [0.0] * len(constants) if self.continuous else constants
            return [*as_entries("f", result).ravel(), *rest]
        if self.name == "Q":
            whole = np.full((len(x), len(x)), 0.0, dtype=object)
            whole[:n, :n], whole[n:, n:] = shaped("Q", result, (n, n), True), self.noise
            return whole
        return result


def _joined(first: Coefficient, second: Coefficient, diagonal: bool = True) -> Any:
    """The second below the first, and to its right if `diagonal`, as a constructor takes it."""
    common_runs({first.name: first.runs, "its new part": second.runs})
    a, b = aligned(first, second)
    rows, columns = first.shape
    lead = np.broadcast_shapes(a.shape[:2], b.shape[:2])
    values = np.zeros((*lead, rows + b.shape[2], columns * diagonal + b.shape[3]))
    values[..., :rows, :columns], values[..., rows:, columns * diagonal :] = a, b
    return derived(first.name, values, first, second).given()


def _as_new_covariance(name: str, value: Any, moved: Shapes) -> Coefficient:
    if isinstance(value, Mapping):
        if value.keys() - moved.keys() or (name == "P0" and moved.keys() - value.keys()):
            raise ValueError(f"{name} names {list(value)}; expected {list(moved)}")
        variances = {key: as_finite(f"{name}[{key!r}]", value.get(key, 0)) for key in moved}
        for key, shape in moved.items():
            if variances[key].shape not in ((), shape):
                raise ValueError(
                    f"{name}[{key!r}] has shape {variances[key].shape}; expected {shape}"
                )
        value = np.concatenate([np.broadcast_to(variances[k], s).ravel() for k, s in moved.items()])
    size = sum(map(math.prod, moved.values()))
    return as_covariance(name, value, size, f"{list(moved)} add {size} to the states")[0]


def _as_moved(model: StateSpaceModel, names: tuple[Any, ...]) -> Shapes:
    if len(names) == 1 and isinstance(names[0], Iterable) and not isinstance(names[0], str):
        names = tuple(names[0])
    known = list(getattr(model, "params", ()))
    if not isinstance(model, Model) or not known:
        raise ValueError(
            "the model has no named parameters; expected a Model or ContinuousModel with params="
        )
    listed = all(isinstance(name, str) and name in known for name in names)
    if not names or not listed or len(set(names)) < len(names):
        raise ValueError(f"augment got {list(names)}; expected distinct names among {known}")
    return {name: model._table.shapes[name] for name in names}


def state_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}{list(index) or ''}" for index in np.ndindex(shape)]


def augment(model: StateSpaceModel, names: tuple[Any, ...], P0: Any, Q: Any, bounds: Any) -> Model:
    moved = _as_moved(model, names)
    assert isinstance(model, Model)
    model._require_unchanged()
    n, parts, table = model.n_states, model._parts, model._table
    noise = _as_new_covariance("Q", Q, moved)
    if "Q" in model._functions and (noise.by_run or noise.by_step):
        raise ValueError(
            "Q varies by run or step, but the model's is a function; expected one matrix"
        )
    values = np.concatenate([parts["params"].values[:, :, table.columns(k)] for k in moved], axis=2)
    old_names = model.states or [f"x{i}" for i in range(n)]
    new_names = {name: state_names(name, shape) for name, shape in moved.items()}

    if not isinstance(bounds, Mapping | None) or (bounds and bounds.keys() - moved.keys()):
        raise ValueError(f"bounds is {bounds!r}; expected a dict of pairs for any of {list(moved)}")
    limits: dict[Any, Any] = {} if model._bounds is None else dict(enumerate(model._bounds.T))
    limits |= {state: pair for name, pair in (bounds or {}).items() for state in new_names[name]}

    def lengthened(name: str, old: ModelFunction) -> OfLongerState:
        given = old._function, old._signature
        return OfLongerState(name, *given, n, moved, model.is_continuous, noise.values[0, 0])

    changes = {
        "x0": _joined(parts["x0"], derived("x0", values, parts["params"]), diagonal=False),
        "P0": _joined(parts["P0"], _as_new_covariance("P0", P0, moved)),
        "Q": _joined(model._noise, noise),
        "states": [*old_names, *(state for states in new_names.values() for state in states)],
        "params": {name: value for name, value in table.given.items() if name not in moved},
        "bounds": limits,
        **{name: lengthened(name, old) for name, old in model._functions.items()},
        # A Jacobian that was given has no columns for the new states.
        **dict.fromkeys(["G", "f_jacobian", "h_jacobian"]),
    }
    return model._rebuilt(model._with_noise_named(model._arguments() | changes))
