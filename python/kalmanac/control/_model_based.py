"""Sets a controller up on a network, or on a model with its observer."""

import copy
import math
from typing import Any

import numpy as np

from ..core import _engine
from ..core._arrays import as_count, as_floats, as_number, as_seed, shape_of
from ..core._options import as_flag
from ..core._resources import require_memory
from ..core._size_limits import LONGEST_HORIZON
from ..filters._base import Filter, rebuild_filter
from ..filters._kalman import KalmanFilter
from ..filters._nonlinear import ExtendedKalmanFilter
from ..models._base import StateSpaceModel
from ..models._limits import as_position
from ..models._linear import LinearModel
from ..neural._narx import NARX
from ..neural._recordings import Columns
from ..neural._schedules import BATCH_TRAINERS, KALMAN_TRAINERS, Tracking
from ..neural._settings import checked, structure_of
from ..neural._trained import Trained
from ._arguments import as_sizes, count_of, input_parts
from ._base import Controller
from ._dynamics import dynamics_parts, require_steppable, with_inputs_as_states

_WARMUP, _PROBE = 50, 0.05


def as_ordered_positions(name: str, value: Any, size: int, names: Any = None) -> Any:
    entries = value if np.iterable(value) and not isinstance(value, str) else [value]
    positions = [as_position(name, entry, names, size) for entry in entries]
    if len(set(positions)) < len(positions):
        raise ValueError(f"{name} is {positions}; expected distinct positions")
    return np.array(positions, np.int32)


def _as_observer(model: Any, width: int) -> Filter:
    """A private copy."""
    if isinstance(model, StateSpaceModel):
        model = (
            KalmanFilter(model) if isinstance(model, LinearModel) else ExtendedKalmanFilter(model)
        )
    if not isinstance(model, Filter):
        raise TypeError(f"model is a {type(model).__name__}; expected a NARX, a model or a filter")
    sized = model.model._for_inputs(max(width, model.model._inputs))
    require_steppable("the model", sized)
    return rebuild_filter(type(model), sized, model._arguments(), *model._stream_state())


def _begin(network: NARX, parts: dict[str, Any], seed: int) -> None:
    """An untrained network takes the scale of each manipulated input from its limits."""
    reach, moved = parts["upper"] - parts["lower"], parts["manipulated"]
    inputs, outputs = len(moved) + len(parts["disturbances"]), len(parts["output_lower"])
    settings = checked(network.get_params() | {"feedthrough": False})
    if settings["Q"] is None and settings["trainer"] in KALMAN_TRAINERS:
        # Under feedback, a drifting offset would otherwise be taken for a change of gain.
        settings["Q"] = Tracking(bias=0.1)
    scaling = np.full((2, inputs + outputs), np.nan)
    scaling[:, moved] = parts["lower"] + reach / 2, reach / 4
    seed = seed if settings["seed"] is None else settings["seed"]
    columns = Columns(None, inputs == 1), Columns(None, outputs == 1)
    network._trained = Trained.blank(
        settings, structure_of(settings, inputs, outputs), 1, seed, scaling, *columns
    )


class ModelBased(Controller):
    """A controller that predicts. It works on its own copy of the network or filter."""

    __slots__ = ()
    _plant: Any  # a NARX or a filter

    def _prepare(self, model: Any, arguments: dict[str, Any]) -> tuple[dict[str, Any], Any]:
        """The parts that both kinds share, and the outputs' names."""
        given, learn = arguments["disturbances"], as_flag("learn", arguments["learn"])
        moved = count_of(
            arguments["u0"], arguments["rate_limits"], limits=arguments["input_limits"]
        )
        width = moved + math.prod(shape_of("disturbances", given))
        fresh = isinstance(model, NARX) and model._trained is None
        input_names = None
        if not isinstance(model, NARX):
            self._plant = _as_observer(model, width)
            own = self._plant.model
            width, outputs, names = own._inputs, own.n_measurements, own.measurements
            input_names = own.inputs
        elif (trained := copy.deepcopy(model))._trained is None:
            self._plant, names = trained, None
            setpoint = as_floats("setpoint", arguments["setpoint"])
            outputs = max(setpoint.shape[-1], 1) if setpoint.ndim else 1
        else:
            self._plant, known = trained, trained._trained
            width, outputs, names = (
                known.structure.inputs,
                known.structure.outputs,
                known.outputs.names,
            )
            input_names = known.inputs.names
        disturbances = as_ordered_positions("disturbances", given, width, input_names)
        manipulated = np.setdiff1d(np.arange(width, dtype=np.int32), disturbances)
        if not len(manipulated):
            raise ValueError("the model has no input that is left to manipulate")
        arguments |= {"disturbances": disturbances, "seed": as_seed(arguments["seed"])}
        parts = input_parts(arguments, len(manipulated), outputs)
        parts |= {
            "manipulated": manipulated,
            "disturbances": disturbances,
            "disturbance_names": input_names and tuple(input_names[i] for i in disturbances),
            "seed": arguments["seed"],
        }
        parts |= _tracking_parts(arguments, parts, fresh)
        if isinstance(model, NARX):
            parts |= self._network_parts(parts, learn)
        else:
            parts |= self._observer_parts(parts, width)
        return parts, names

    def _network_parts(self, parts: dict[str, Any], learn: bool) -> dict[str, Any]:
        if self._plant._trained is None:
            if not learn:
                raise ValueError("learn is False, but the network is untrained")
            _begin(self._plant, parts, parts["seed"])
        trained = self._plant._trained
        if learn and trained.settings["trainer"] in BATCH_TRAINERS:
            raise ValueError(
                f"the trainer {trained.settings['trainer']!r} cannot learn on-line; expected a "
                "filter, or learn=False"
            )
        if not trained.structure.input_lags:
            raise ValueError(
                "the network has no lags of u; expected at least one, for a move to act through"
            )
        trained.keep_best()
        trained.networks.rewind()
        return {"networks": trained.networks, "learn": learn}

    def _observer_parts(self, parts: dict[str, Any], width: int) -> dict[str, Any]:
        observer, (u, spread) = self._plant, np.ones((2, width))
        reach = parts["upper"] - parts["lower"]
        u[parts["manipulated"]] = parts["u0"]
        spread[parts["manipulated"]] = np.where(np.isfinite(reach), reach / 100, 0)
        spread[parts["disturbances"]] = 0
        return dynamics_parts(with_inputs_as_states(observer.model, u, spread)) | {
            "model": observer._setup.model_spec(_engine.current),
            "filter": observer._setup.spec,
            "lag": observer._lag,
            "stream": observer._stream_state()[0],
        }

    @property
    def network(self) -> NARX:
        """A copy of the network, as it has learned so far."""
        if not isinstance(self._plant, NARX):
            raise AttributeError("this controller predicts with a model, not with a network")
        return copy.deepcopy(self._plant)


def _tracking_parts(
    arguments: dict[str, Any], parts: dict[str, Any], fresh: bool
) -> dict[str, Any]:
    inputs, outputs = len(parts["u0"]), len(parts["output_lower"])
    if fresh and not np.isfinite(parts["upper"] - parts["lower"]).all():
        raise ValueError(
            "the network is untrained, so it needs finite input_limits to probe within"
        )
    arguments["warmup"] = _WARMUP * fresh if arguments["warmup"] is None else arguments["warmup"]
    if arguments["probe"] is None:
        arguments["probe"] = (
            np.minimum(_PROBE * (parts["upper"] - parts["lower"]), parts["rate"] / 2)
            if fresh
            else 0
        )
    horizon = as_count("horizon", arguments["horizon"], most=LONGEST_HORIZON)
    given = arguments.get("control_horizon", 1)
    moves = horizon if given is None else as_count("control_horizon", given, most=horizon)
    if (variables := moves * inputs) > 2000 or variables * horizon * outputs > 10**8:
        raise ValueError(
            f"the plan has {variables} free moves over {horizon} steps; expected a shorter "
            "control_horizon"
        )
    require_memory(
        8 * variables * (12 * variables + 4 * horizon * outputs), "the plan", "shorten it"
    )
    if not 0 <= (gain := as_number("offset_gain", arguments["offset_gain"])) <= 1:
        raise ValueError(f"offset_gain is {gain}; expected a share from 0 to 1")
    return {
        **{"horizon": horizon, "moves": moves, "offset_gain": gain},
        "weights": as_sizes("weights", arguments.get("weights", 1), outputs, "outputs"),
        "warmup": as_count("warmup", arguments["warmup"], 0, 2**50),
        "probe": as_sizes("probe", arguments["probe"], inputs, "inputs"),
    }
