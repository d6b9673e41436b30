"""A study's progress on disk. docs/storage.md describes the file."""

import hashlib
import time
from typing import Any

import numpy as np

from ..core._atomic import require_replaceable
from ..core._options import as_path
from ..filters._base import Filter
from ..models._base import StateSpaceModel
from ..models._bilinear import BilinearModel
from ..models._coefficients import PerRun
from ..models._nonlinear import Model
from ..models._signature import GraphFunction
from ..storage._files import read_file, write_file
from ._plan import Plan
from ._tally import Tally

_KIND = "StudyCheckpoint"
_LEAST_SECONDS = 5.0  # between saves


def _digest(value: Any) -> str:
    if isinstance(value, StateSpaceModel):
        value = [value.is_continuous, _described(value)]
    elif isinstance(value, Filter):  # a member of a mixture
        value = [type(value).__name__, value.model, value._arguments()]
    elif isinstance(value, PerRun):
        value = ["per_run", value.values]
    elif isinstance(value, dict):
        value = sorted(item for item in value.items() if item[1] is not None)
    if isinstance(value, np.ndarray):
        data = repr(value.shape).encode() + value.astype("<f8").tobytes()
    elif isinstance(value, list | tuple):
        data = " ".join(map(_digest, value)).encode()
    else:
        data = repr(value).encode()
    return hashlib.sha256(data).hexdigest()


def _described(model: StateSpaceModel) -> dict[str, Any]:
    """A function is known by its graph or, if it has none, by its answers at a few points."""
    described = {
        name: None if callable(value) and not isinstance(value, GraphFunction) else value
        for name, value in model._arguments().items()
    }
    if model.inputs:  # naming them changes no study, so they count as they do without names
        counted = isinstance(model, Model) and not isinstance(model, BilinearModel)
        described["inputs"] = len(model.inputs) if counted else None
    for name, function in model._functions.items() if isinstance(model, Model) else ():
        graph = function._graph
        if graph is None:
            described[name] = [_answer(function, at) for at in function._domain.probes]
        else:
            described[name] = repr((graph.nodes, graph.constants, graph.outputs))
        if name == "R" and model._observed_continuously:
            described["R_density"] = described.pop("R")
    return {k: v for k, v in described.items() if not isinstance(v, GraphFunction)}


def _answer(function: Any, at: Any) -> Any:
    try:
        return function._evaluate(at)
    except Exception:  # the point is made up
        return None


def _identity(plan: Plan) -> dict[str, str]:
    entrants = plan.entrants.items()
    parts = {
        "seed": plan.seed,
        "runs": plan.log.runs,
        "steps": plan.log.steps,
        "truth": plan.truth,
        "filters": [
            [
                name,
                e.setup.model,
                e.setup.form,
                e.setup.gate,
                e.setup.method,
                e.setup.settings,
                *e.setup.rules.items(),
            ]
            for name, e in entrants
        ],
        "u": plan.log.u,
        "t": plan.log.t,
        "draw": plan.drawn(0, 256),
        "pattern": plan.pattern,
        "dropout": plan.dropout,
        "diverged": [entrant.rule for _, entrant in entrants],
        "level": plan.level,
        "keep_runs": plan.keep_runs,
        "instruction set": plan.instruction_set,
    }
    parts |= {} if plan.hurst is None else {"hurst": plan.hurst}
    # Names can give a filter other columns of a table than the truth takes.
    own = {name: e.log.u for name, e in entrants if e.setup.model._inputs and plan.truth._inputs}
    own = {name: u for name, u in own.items() if _digest(u) != _digest(plan.log.u)}
    parts |= {"the filters' u": own} if own else {}
    return {name: _digest(value) for name, value in parts.items()}


def read_checkpoint(path: Any) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """The record and its arrays, or None if there is no file yet."""
    file = as_path("checkpoint", path)
    require_replaceable(file)  # before it is read, since opening a pipe waits for a writer
    if not file.exists():
        return None
    record, arrays = read_file(path, lambda record, arrays, _: (dict(record), arrays))
    if record.get("type") != _KIND:
        raise ValueError(f"{path} holds a {record.get('type')}; expected a study's checkpoint")
    return record, arrays


class Checkpoint:
    def __init__(self, path: Any, plan: Plan, tally: Tally, found: Any) -> None:
        """Loads what was `found` into the tally. Otherwise it saves at once, to fail early."""
        self._path, self._tally = path, tally
        mine = _identity(plan)
        self._record = {"type": _KIND, "seed": plan.seed, "study": mine}
        self._due, self._saved = time.monotonic() + _LEAST_SECONDS, -1
        if found is None:
            self.save()
            return
        record, arrays = found
        theirs = record.get("study", {})
        if differing := [name for name in mine | theirs if mine.get(name) != theirs.get(name)]:
            raise ValueError(
                f"{path} is the checkpoint of a different study, which differs in "
                f"{', '.join(differing)}; choose another path, or delete it to start again"
            )
        tally.extremes, tally.by_run = arrays["extremes"], arrays.get("by_run")
        tally.nodes = {(a, b): arrays[f"sums{k}"] for k, (a, b) in enumerate(record["nodes"])}
        self._saved = tally.done

    def save(self) -> None:
        tally, began = self._tally, time.monotonic()
        if tally.done == self._saved:
            return
        arrays = {f"sums{k}": sums for k, sums in enumerate(tally.nodes.values())}
        arrays |= {"extremes": tally.extremes}
        arrays |= {} if tally.by_run is None else {"by_run": tally.by_run}
        write_file(self._path, self._record | {"nodes": list(tally.nodes)}, arrays)
        self._saved = tally.done
        self._due = time.monotonic() + max(_LEAST_SECONDS, 20 * (time.monotonic() - began))

    def save_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.save()
