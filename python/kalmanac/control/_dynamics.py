"""A model whose inputs are further states, so that its Jacobians cover them too."""

import inspect
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import _engine
from ..core._arrays import Floats
from ..core._errors import TracingWarning
from ..drivers._setup import Setup
from ..models._base import StateSpaceModel
from ..models._coefficients import aligned, derived
from ..models._function import ModelFunction
from ..models._linear import LinearModel
from ..models._nonlinear import ContinuousModel, Model
from ..models._signature import as_entries, taking_x_and


def require_steppable(name: str, model: StateSpaceModel) -> None:
    if not isinstance(model, Model | LinearModel):
        raise TypeError(
            f"{name} is a {type(model).__name__}; expected one linear or nonlinear model"
        )
    for fault, reason in (
        (not model._inputs, "has no inputs; expected B, or functions that take u"),
        (model._runs, "has per_run values; expected one run"),
        (model._observed_continuously, "has R_density; expected R"),
        (model._needs_interval and model.dt is None, "has no dt; expected the sampling interval"),
    ):
        if fault:
            raise ValueError(f"{name} {reason}")
    model._require_unchanged()


def dynamics_parts(model: StateSpaceModel) -> dict[str, Any]:
    """What the compiled code needs for a `kalmanac::Dynamics`."""
    setup, engine = Setup(model, "ud", None), _engine.current
    return {"engine": engine.capsule, "dynamics": setup.model_spec(engine), "tangent": setup.spec}


@dataclass(frozen=True, eq=False)
class _OfStateAndInput:
    function: ModelFunction
    model: Model

    @property
    def __signature__(self) -> inspect.Signature:
        return taking_x_and(name for name in self.function._signature.keywords if name != "u")

    def __call__(self, x: Any, **named: Any) -> Any:
        n, name = self.model.n_states, self.function._name
        held = [0.0] * self.model._inputs if self.model.is_continuous else list(x[n:])
        if "u" in self.function._signature.keywords:
            named["u"] = x[n:]
        result = as_entries(name, self.function._function(x[:n], **named)).ravel()
        return [*result, *held * (name == "f")]


def _linear(model: LinearModel) -> LinearModel:
    model = model.discretise() if model.is_continuous else model
    n, m, parts = model.n_states, model._inputs, model._parts

    def widened(name: str, beside: str, rows: int) -> Any:
        used = [parts[key] for key in (name, beside) if key in parts]
        blocks = aligned(*used)
        values = np.zeros((*np.broadcast_shapes(*(b.shape[:2] for b in blocks)), rows, n + m))
        for block, columns in zip(blocks, (slice(n), slice(n, None)), strict=False):
            values[..., : block.shape[2], columns] = block
        return derived(name, values, *used).given()

    return LinearModel(
        widened("F", "B", n + m), widened("H", "D", model.n_measurements), 0, 1, P0=0
    )


def with_inputs_as_states(model: StateSpaceModel, u: Floats, spread: Floats) -> StateSpaceModel:
    """`u` and `spread` are typical of the inputs. They set the scale of the integrator's error
    control and of any finite differences."""
    if isinstance(model, LinearModel):
        return _linear(model)
    assert isinstance(model, Model)
    if model._parts["params"].by_step:
        raise ValueError("the model has coefficients for each step; expected functions of t")
    x0 = np.concatenate([model.x0, u])
    spread = np.concatenate([np.sqrt(np.diag(model.P0)), spread]) + 1e-3 * np.abs(x0)
    settings = {
        k: v
        for k, v in model._settings.items()
        if k in ("integrator", "substeps", "rtol", "max_step", "compile")
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TracingWarning)  # it was given when the model was made
        return (ContinuousModel if model.is_continuous else Model)(
            _OfStateAndInput(model.f, model),
            _OfStateAndInput(model.h, model),
            Q=0,
            R=np.ones(model.n_measurements),
            x0=x0,
            P0=np.where(spread > 0, spread, 1e-3) ** 2,
            params=model._table.given,
            bounds=None if model._bounds is None else dict(enumerate(model._bounds.T)),
            measurement_angles=model._angles["measurement_angles"],
            dt=model.dt,
            **settings,
        )
