"""Compiles a function whose stencil is worth evaluating in lanes, and remembers it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core._arrays import Floats
from ..models._signature import as_entries
from ..tracing._assembly import Layout, stencil_memory
from ..tracing._compiler import compiled
from ..tracing._graph import Graph
from ..tracing._trace import trace

_LEAST_POINTS = 500  # evaluated so far, at which compiling starts to pay
_MOST_REMEMBERED = 32
_Call = Callable[[Any], Any]


@dataclass
class _Known:
    owners: tuple[Any, ...]  # which keeps their ids from being reused
    points: int = 0
    graph: Graph | None = None
    code: tuple[dict[str, Any], int] | None = None
    probe: tuple[Floats, bytes] | None = None  # a point, and the answer there when it was traced
    refused: bool = False


_known: dict[tuple[int, ...], _Known] = {}


def _answer(call: _Call, x: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.asarray(call(x.copy()), dtype=float).ravel()


def _trace(call: _Call, size: int) -> Graph:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return trace(
            lambda leaves: as_entries("fun", call(leaves["x"].copy())).ravel(), {"x": size}
        )


def _is_current(known: _Known, call: _Call, x: Floats, box: Floats, bounded: bool) -> bool:
    """Whether no variable that the function captures has changed."""
    if known.graph is None or known.probe is None:
        return False
    point, answer = known.probe
    if bounded and ((point < box[0]) | (point > box[1])).any():
        return False
    if known.graph.branches:
        return _trace(call, len(x)) == known.graph
    return _answer(call, point).tobytes() == answer


def _learn(known: _Known, call: _Call, x: Floats, box: Floats, lanes: int) -> None:
    graph = _trace(call, len(x))
    shares = np.random.default_rng(0).uniform(0.01, 0.02, len(x))
    step = np.minimum(shares * np.where(x == 0, 1, np.abs(x)), (box[1] - box[0]) / 2)
    point = np.where(x + step <= box[1], x + step, x - step)
    answer = _answer(call, point)
    repeatable = _answer(call, point).tobytes() == answer.tobytes()
    if not repeatable or not np.isfinite(answer).all() or not graph.agrees({"x": point}, answer):
        raise ValueError("the trace does not match the function")
    code = compiled(graph, [(i, None) for i in range(len(answer))], Layout(lanes, stencil=True))
    known.code = {"compiled": code, "memory": stencil_memory(graph, lanes)}, len(answer)
    known.graph, known.probe = graph, (point, answer.tobytes())


def compile_for(
    fun: Any, args: tuple[Any, ...], x: Floats, box: Floats, bounded: bool, points: int, lanes: int
) -> tuple[dict[str, Any], int] | None:
    """The code's parts and its number of outputs, or None to call the function as it is."""
    owners = (getattr(fun, "__self__", None), getattr(fun, "__func__", fun), *args)
    key = (len(x), lanes, *map(id, owners))
    if key not in _known and len(_known) >= _MOST_REMEMBERED:
        _known.clear()
    known = _known.setdefault(key, _Known(owners))
    known.points += points
    if known.refused or known.points < _LEAST_POINTS:
        return None
    try:
        if not _is_current(known, lambda x: fun(x, *args), x, box, bounded):
            _learn(known, lambda x: fun(x, *args), x, box, lanes)
    except Exception:  # whatever stops a trace, the function itself still works
        known.refused = True
        return None
    return known.code
