"""Runs a controller against a simulated plant."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .. import _core
from ..core import _engine
from ..core._arrays import Floats, as_count, as_finite, as_floats, as_seed
from ..core._errors import error_for
from ..core._options import as_choices, as_flag
from ..core._progress import Progress
from ..core._resources import require_memory
from ..longmemory._monitor import ALARMS, SensorMonitor
from ..longmemory._processes import as_hurst, sensor_draws
from ..models._base import StateSpaceModel
from ..models._linear import LinearModel
from ._arguments import as_entries, as_limits, as_timetable, by_name, input_parts
from ._base import Controller
from ._dynamics import dynamics_parts, require_steppable
from ._model_based import as_ordered_positions
from ._result import ClosedLoop


def _rows(name: str, value: Any, steps: int, width: int, gaps: bool = False) -> Floats:
    rows = as_timetable(name, value, width, gaps)
    if 1 < len(rows) < steps:
        raise ValueError(f"{name} has {len(rows)} rows; expected one, or at least {steps}")
    return np.array(np.broadcast_to(rows[:steps], (steps, width)), order="C")


def _called_back(law: Any, first: Floats, outputs: int, disturbances: int) -> dict[str, Any]:
    def checked(y: Floats, setpoint: Floats, disturbance: Floats) -> Floats:
        move = law(y, setpoint, *[disturbance] * bool(disturbances))
        return as_entries("the controller's move", move, len(first), "inputs")

    free = {"input_limits": None, "rate_limits": None, "u0": first}
    return input_parts(free, len(first), outputs) | {
        "law": checked,
        "disturbance_count": disturbances,
    }


def _monitors(monitor: Any, outputs: int) -> list[Any]:
    listed = (
        list(monitor)
        if isinstance(monitor, Iterable)
        else [monitor] * (outputs if monitor is None else 1)
    )
    if len(listed) != outputs or not all(isinstance(m, SensorMonitor | None) for m in listed):
        raise TypeError(
            f"monitor is {monitor!r}; expected a SensorMonitor or None for each of {outputs} "
            "outputs"
        )
    return [None if entry is None else copy.deepcopy(entry)._core for entry in listed]


def _noise(plant: StateSpaceModel, steps: int, seed: int, hurst: float | None) -> dict[str, Floats]:
    """The first state, and the standard draws for the plant's and the sensor's noise."""
    plant._refuse_diffuse("cannot be drawn from")
    n, p, engine = plant.n_states, plant.n_measurements, _engine.current
    white = sensor_draws(0.5, seed, 1, (1, steps + 1, n), engine, 1)[0]
    sensor = sensor_draws(
        0.5 if hurst is None else as_hurst(hurst), seed, 0, (1, steps, p), engine, 1
    )[0]
    P0 = plant._parts["P0"].shown()
    start = LinearModel(np.eye(n), np.eye(1, n), 0, 0, x0=plant.x0, P0=P0).simulate(1, seed=seed)
    x = np.empty((steps, n))
    bounds = getattr(plant, "_bounds", None)
    x[0] = start.x[0] if bounds is None else np.clip(start.x[0], *bounds)
    return {
        "x": x,
        "process_draws": np.ascontiguousarray(white),
        "sensor_draws": np.ascontiguousarray(sensor),
    }


def _wired(
    plant: Any, own: Controller | None, u: Any, manipulated: Any
) -> tuple[StateSpaceModel, Any]:
    """The plant for these inputs, and the positions of those that the controller moves."""
    if not isinstance(plant, StateSpaceModel):
        raise TypeError(f"plant is a {type(plant).__name__}; expected a Kalmanac model")
    told = own._parts.get("disturbances", ()) if own else ()
    if u is not None and len(shape := as_finite("u", u).shape) == 2:
        plant = plant._for_inputs(shape[1])
    elif own and manipulated is None:
        plant = plant._for_inputs(len(own.u) + len(told))
    require_steppable("the plant", plant)
    width, outputs = plant._inputs, plant.n_measurements
    if manipulated is None:
        manipulated = [i for i in range(width) if i not in told]
    moved = as_ordered_positions("manipulated", manipulated, width, plant.inputs)
    if u is None and len(moved) < width:
        raise ValueError("u is missing; expected the values of the inputs that are not manipulated")
    if own and (len(own.u), len(own._names)) != (len(moved), outputs):
        raise ValueError(
            f"the controller moves {len(own.u)} inputs from {len(own._names)} outputs, but the "
            f"plant has {len(moved)} to move and {outputs} outputs; see manipulated="
        )
    return plant, moved


def _as_steps(steps: Any, plant: StateSpaceModel, u: Any, setpoint: Any) -> int:
    if steps is None:
        tables = [("u", u, plant._inputs), ("setpoint", setpoint, plant.n_measurements)]
        steps = max(
            (len(as_timetable(*table)) for table in tables if table[1] is not None), default=1
        )
        if steps == 1:
            raise ValueError(
                "steps is missing; expected it, or a row of u or setpoint for each step"
            )
    count = as_count("steps", steps, most=2**28)
    plant._require_steps(count - 1)
    width = 4 * plant.n_states + 20 * plant.n_measurements + 4 * plant._inputs
    require_memory(8 * count * width, "the run", "ask for fewer steps")
    return count


def _told(own: Controller | None, disturbance: Any, inputs: Floats) -> Floats:
    """The disturbances as the controller sees them."""
    positions = list(own._parts.get("disturbances", ())) if own else []
    if disturbance is None:
        if max(positions, default=-1) >= inputs.shape[1]:
            raise ValueError("disturbance is missing, and the plant's u has no column in its place")
        return np.ascontiguousarray(inputs[:, positions])
    if own and not positions:
        raise ValueError("disturbance was given, but the controller has no disturbances=")
    shape = as_floats("disturbance", disturbance).shape
    return _rows("disturbance", disturbance, len(inputs), len(positions) or (*shape, 1, 1)[1])


def simulate(
    controller: Controller | Callable[..., Any],
    plant: StateSpaceModel,
    steps: int | None = None,
    *,
    setpoint: Any = None,
    u: Any = None,
    manipulated: Any = None,
    disturbance: Any = None,
    preview: bool = False,
    hurst: float | None = None,
    sensor_error: Any = 0.0,
    stuck: Any = False,
    monitor: Any = None,
    monitor_from: int = 0,
    withhold: Iterable[str] = ("spike", "stuck"),
    output_limits: Any = None,
    seed: int | None = None,
    progress: bool = True,
) -> ClosedLoop:
    """Run a copy of the controller against a plant, with the plant's own noise Q and R.

    Arrays have a row for each step, or one row for all.

    Args:
        controller: One from `km.control`, or a function of (y, setpoint) that returns the move. If
            `disturbance` is given, the function takes that too.
        steps: By default the length of `u` or `setpoint`.
        setpoint: In place of the controller's own.
        u: All of the plant's inputs. The controller overwrites the manipulated ones.
        manipulated: Their positions; by default all that are not the controller's `disturbances`.
        disturbance: What the controller is told of those; by default their columns of `u`.
        preview: Whether the controller sees set points and disturbances before they come.
        hurst: Makes the measurement noise fractional.
        sensor_error: Is added to the readings. NaN loses one.
        stuck: Where true, a reading repeats the one before.
        monitor: A `SensorMonitor`, or one or None for each output, from step `monitor_from` on.
        withhold: The alarms for which the controller gets no reading. A change of the plant also
            raises "bias", and withholding that would blind the controller to it.
        output_limits: Those whose violations are counted; by default the controller's.
    """
    own = copy.copy(controller) if isinstance(controller, Controller) else None
    if own is None and not callable(controller):
        raise TypeError(
            f"controller is a {type(controller).__name__}; expected one from km.control, or a "
            "function"
        )
    if own is None and setpoint is None:
        raise ValueError("setpoint is missing; expected one, since the controller is a function")
    u = by_name("u", u, getattr(plant, "inputs", None))
    plant, moved = _wired(plant, own, u, manipulated)
    setpoint = by_name("setpoint", setpoint, plant.measurements or (own._names if own else None))
    told = own._parts.get("disturbance_names") if own else None
    disturbance = by_name("disturbance", disturbance, told)
    outputs, steps = plant.n_measurements, _as_steps(steps, plant, u, setpoint)
    inputs = _rows("u", 0.0 if u is None else u, steps, plant._inputs)
    seen = _told(own, disturbance, inputs)
    settings = (
        own._parts if own else _called_back(controller, inputs[0, moved], outputs, seen.shape[1])
    )
    limits = (
        np.array([settings["output_lower"], settings["output_upper"]])
        if output_limits is None
        else as_limits("output_limits", output_limits, outputs, "outputs")
    )
    names = as_choices("withhold", withhold, ALARMS[1:])

    seed = as_seed(seed)
    parts: dict[str, Any] = {
        **dynamics_parts(plant),
        **_noise(plant, steps, seed, hurst),
        **{
            "steps": steps,
            "u": inputs,
            "manipulated": moved,
            "disturbances": seen,
            "preview": as_flag("preview", preview),
        },
        "setpoints": None if setpoint is None else _rows("setpoint", setpoint, steps, outputs),
        "sensor_error": _rows("sensor_error", sensor_error, steps, outputs, gaps=True),
        "stuck": _rows("stuck", stuck, steps, outputs) != 0,
        "monitors": _monitors(monitor, outputs),
        "monitor_from": as_count("monitor_from", monitor_from, 0),
        "withheld": sum(1 << ALARMS.index(name) for name in set(names)),
        **{name: np.empty((steps, outputs)) for name in ("y", "measured", "aims")},
        "suppression": np.empty((steps, len(moved))),
        **{"alarms": np.empty((steps, outputs), np.int8), "flags": np.empty(steps, np.int8)},
    }
    with Progress("simulating", progress) as report:
        status, sample = (own._core if own else _core.Controller(settings)).close_loop(
            parts, report
        )
    if status:
        raise error_for(status, sample)
    return ClosedLoop(parts, own or controller, plant, limits, seed)
