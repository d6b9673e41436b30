"""Models and filters as JSON and plain arrays. docs/storage.md describes the format."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from ..control import MPC, PID, AdaptiveSuppression, Controller, SelfTuningController
from ..core._columns import names_in
from ..drivers._stream import StreamLabels
from ..filters._base import Filter, rebuild_filter
from ..filters._ensemble import EnsembleKalmanFilter, ParticleFilter
from ..filters._kalman import KalmanFilter
from ..filters._kalman_bucy import KalmanBucyFilter
from ..filters._nonlinear import (
    CentralDifferenceFilter,
    ExtendedKalmanFilter,
    UnscentedKalmanFilter,
)
from ..filters._polynomial import BilinearFilter, PolynomialFilter
from ..longmemory import ARFIMA, FGN, SensorMonitor
from ..mixtures._filters import FilterBank, IMMFilter
from ..mixtures._model import MixtureModel
from ..models._bilinear import BilinearModel, ContinuousBilinearModel
from ..models._coefficients import PerRun
from ..models._linear import LinearModel
from ..models._nonlinear import ContinuousModel, Model, rebuild_model
from ..models._signature import KEYWORDS, GraphFunction, Signature
from ..neural._narx import NARX
from ..neural._schedules import SCHEDULES, Schedule
from ..noise._rules import RULES, Rule
from ..tracing._graph import Graph
from ._clocks import decode_clock, encode_clock
from ._format_1 import upgraded

_MODELS: dict[str, type[Model]] = {
    kind.__name__: kind for kind in (Model, ContinuousModel, BilinearModel, ContinuousBilinearModel)
}
_FILTERS: dict[str, type[Filter]] = {
    kind.__name__: kind
    for kind in (
        KalmanFilter,
        ExtendedKalmanFilter,
        UnscentedKalmanFilter,
        CentralDifferenceFilter,
        ParticleFilter,
        EnsembleKalmanFilter,
        PolynomialFilter,
        BilinearFilter,
        KalmanBucyFilter,
        FilterBank,
        IMMFilter,
    )
}
_PROCESSES: dict[str, Any] = {"FGN": FGN, "ARFIMA": ARFIMA}
_CONTROLLERS: dict[str, type[Controller]] = {
    kind.__name__: kind for kind in (PID, SelfTuningController, MPC)
}
_SCHEDULES: dict[str, Any] = {**SCHEDULES, "AdaptiveSuppression": AdaptiveSuppression}
Arrays = dict[str, Any]


def encode(obj: Any, arrays: Arrays) -> dict[str, Any]:
    """The JSON for `obj`, which names the arrays that it adds to `arrays`."""
    kind = type(obj).__name__
    if type(obj) is LinearModel:
        arguments = _encode_all(obj._arguments(), arrays)
        return {"type": kind, "continuous": obj.is_continuous, "arguments": arguments}
    if type(obj) in _MODELS.values():
        if not obj.compiled:
            names = [name for name, function in obj._functions.items() if function._graph is None]
            raise ValueError(
                f"cannot save a model that calls back into Python for {' and '.join(names)}: "
                "a file holds no code. Write it with NumPy so that it compiles, or use pickle"
            )
        arguments = _encode_all(obj._portable_arguments(), arrays)
        return {"type": kind, "inputs": obj._inputs, "arguments": arguments}
    if type(obj) in _FILTERS.values():
        stream, labels = obj._stream_state()
        clock, *columns = labels or StreamLabels()
        return {
            "type": kind,
            **_encode_recipe(obj, arrays),
            "stream": None if stream is None else _encode_all(stream, arrays),
            "clock": encode_clock(clock),
            "columns": columns,
        }
    if type(obj) in _PROCESSES.values():
        return {"type": kind, "arguments": asdict(obj)}
    if type(obj) is SensorMonitor:
        process, rate, limits, state = obj._contents()
        return {
            "type": kind,
            "process": encode(process, arrays),
            "false_alarm": rate,
            "limits": _encode_all(limits, arrays),
            "stream": _encode_all(state, arrays),
        }
    if type(obj) in _CONTROLLERS.values():
        plant, settings, state = obj._contents()
        return {
            "type": kind,
            "model": None if plant is None else encode(plant, arrays),
            "arguments": _encode_all(settings, arrays),
            "stream": _encode_all(state, arrays),
        }
    if type(obj) is NARX:
        return {"type": kind, "arguments": _encode_all(obj._contents(), arrays)}
    raise TypeError(
        f"cannot save a {kind}; expected one of Kalmanac's own models, filters, monitors, "
        "networks or controllers"
    )


def decode(record: dict[str, Any], arrays: Arrays, version: int) -> Any:
    kind = record["type"]
    if kind in _FILTERS:
        stream = None if record["stream"] is None else _decode_all(record["stream"], arrays)
        model, arguments = _decode_recipe(record, arrays, version)
        if stream is not None and version == 1:
            stream = upgraded(stream, _FILTERS[kind](model, **arguments)._setup)
        columns = (names_in(names or ()) for names in record.get("columns", ()))
        labels = StreamLabels(decode_clock(record, model.time_unit), *columns)
        return rebuild_filter(_FILTERS[kind], model, arguments, stream, labels)
    if kind == "SensorMonitor":
        limits, state = (_decode_all(record[name], arrays) for name in ("limits", "stream"))
        return SensorMonitor._rebuilt(
            decode(record["process"], arrays, version), record["false_alarm"], limits, state
        )
    arguments = _decode_all(record["arguments"], arrays)
    if kind in _CONTROLLERS:
        plant = None if record["model"] is None else decode(record["model"], arrays, version)
        state = _decode_all(record["stream"], arrays)
        if isinstance(plant, Filter) and version == 1:
            state = upgraded(state, plant._setup)
        return _CONTROLLERS[kind]._rebuilt(plant, arguments, state)
    if kind == "NARX":
        return NARX._rebuilt(**arguments)
    if kind in _PROCESSES:
        return _PROCESSES[kind](**arguments)
    if kind == "LinearModel":
        return (LinearModel.continuous if record["continuous"] else LinearModel)(**arguments)
    model = rebuild_model(_MODELS[kind], arguments, record["inputs"])
    if not model.compiled:
        raise ValueError("a graph does not fit its model")
    return model


def _encode_recipe(kf: Filter, arrays: Arrays) -> dict[str, Any]:
    """What a filter is made from."""
    if isinstance(kf.model, MixtureModel):
        arguments = kf.model._arguments()
        members = [encode(member, arrays) for member in arguments.pop("members")]
        return {"members": members, "arguments": _encode_all(arguments, arrays)}
    return {"model": encode(kf.model, arrays), "arguments": _encode_all(kf._arguments(), arrays)}


def _decode_recipe(
    record: dict[str, Any], arrays: Arrays, version: int
) -> tuple[Any, dict[str, Any]]:
    arguments = _decode_all(record["arguments"], arrays)
    if "members" in record:
        return MixtureModel(
            [decode(member, arrays, version) for member in record["members"]], **arguments
        ), {}
    return decode(record["model"], arrays, version), arguments


def _encode_all(values: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    return {name: _encode_value(value, arrays) for name, value in values.items()}


def _decode_all(records: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    return {name: _decode_value(record, arrays) for name, record in records.items()}


def _encode_value(value: Any, arrays: Arrays) -> Any:
    if isinstance(value, np.ndarray):
        name = f"array{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, PerRun):
        return {"per_run": _encode_value(value.values, arrays)}
    if isinstance(value, Rule):
        return {"rule": type(value).__name__, "arguments": asdict(value)}
    if isinstance(value, Schedule | AdaptiveSuppression):
        return {"schedule": type(value).__name__, "arguments": asdict(value)}
    if isinstance(value, dict):
        return {"dict": _encode_all(value, arrays)}
    if not isinstance(value, GraphFunction):
        return value
    graphs = [
        {
            "inputs": inputs,
            "nodes": [[operation, *operands] for operation, operands in graph.nodes],
            "constants": _encode_value(np.array(graph.constants), arrays),
            "outputs": graph.outputs,
        }
        for inputs, graph in value.graphs.items()
    ]
    return {
        "graphs": graphs,
        "takes_x": value.signature.takes_x,
        "keywords": value.signature.keywords,
        "shape": value.shape,
        "states": value.states,
        "parameters": value.parameters,
    }


def _decode_value(record: Any, arrays: Arrays) -> Any:
    if not isinstance(record, dict):
        return record
    if "schedule" in record:
        return _SCHEDULES[record["schedule"]](**record["arguments"])
    if "array" in record:
        return arrays[record["array"]]
    if "per_run" in record:
        return PerRun(_decode_value(record["per_run"], arrays))
    if "rule" in record:
        return RULES[record["rule"]](**record["arguments"])
    if "dict" in record:
        return _decode_all(record["dict"], arrays)
    parameters = {name: tuple(shape) for name, shape in record["parameters"].items()}
    sizes = {"x": record["states"], "p": sum(map(math.prod, parameters.values()))}
    graphs = {}
    for stored in record["graphs"]:
        nodes = tuple((operation, tuple(operands)) for operation, *operands in stored["nodes"])
        constants = tuple(_decode_value(stored["constants"], arrays).tolist())
        graph = graphs[stored["inputs"]] = Graph(nodes, constants, tuple(stored["outputs"]))
        if not graph.is_well_formed(sizes | {"u": stored["inputs"]}):
            raise ValueError("a graph is malformed")
    signature = Signature(
        bool(record["takes_x"]), tuple(k for k in record["keywords"] if k in KEYWORDS)
    )
    return GraphFunction(signature, graphs, tuple(record["shape"]), record["states"], parameters)
