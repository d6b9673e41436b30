"""Draws runs from a model."""

from typing import Any

import numpy as np

from .. import _core
from ..core import _buffers, _engine
from ..core._arrays import as_count, as_seed
from ..core._progress import Progress
from ..core._resources import require_memory
from ..core._size_limits import LARGEST_COUNTER
from ..longmemory._processes import as_hurst, sensor_draws
from ..models._base import StateSpaceModel
from ..results._simulation import Simulation
from ._log import Log, count_inputs, read_log
from ._series import empty_verdicts, judge
from ._setup import threads_for


def read_simulation(model: StateSpaceModel, steps: Any, runs: Any, u: Any, t: Any) -> Log:
    model._refuse_diffuse("cannot be drawn from")
    steps = None if steps is None else as_count("steps", steps, most=LARGEST_COUNTER)
    runs = None if runs is None else as_count("runs", runs, most=LARGEST_COUNTER)
    model._require_unchanged()
    return read_log(model, u=u, t=t, steps=steps, runs=runs)


def as_sensor_hurst(hurst: Any, model: StateSpaceModel) -> float | None:
    if hurst is not None and model._observed_continuously:
        raise ValueError("hurst was given, but the model has R_density; expected R")
    return None if hurst is None else as_hurst(hurst)


def simulate(
    model: StateSpaceModel,
    steps: Any,
    runs: Any,
    u: Any,
    t: Any,
    seed: Any,
    hurst: Any,
    threads: Any,
    progress: bool,
) -> Simulation:
    seed, threads = as_seed(seed), threads_for(model, threads)
    model = model._for_inputs(count_inputs(u, t=t))
    log = read_simulation(model, steps, runs, u, t)
    n, m, hurst = model.n_states, model.n_measurements, as_sensor_hurst(hurst, model)
    require_memory(
        8 * log.runs * log.steps * (n + m * (1 if hurst is None else 2)),
        "the simulation",
        "ask for fewer runs or steps at a time",
    )
    x, y = _buffers.empty((log.runs, log.steps, n)), _buffers.empty((log.runs, log.steps, m))
    out = {"x": x, "y": y} | empty_verdicts(log.runs)
    with Progress("simulating", progress) as report:
        engine, shape = _engine.current, (log.runs, log.steps, m)
        draws = None if hurst is None else sensor_draws(hurst, seed, 0, shape, engine, threads)
        _core.simulate(
            engine.capsule,
            model._sampling_spec(engine.lanes),
            log.parts() | {"sensor_draws": draws},
            seed,
            out,
            threads,
            report,
        )
    for run in judge(out, log):
        x[run, out["sample"][run] :] = y[run, out["sample"][run] :] = np.nan
    if log.batch is None:
        return Simulation(x[0], y[0], seed, False, log.labels)
    return Simulation(x, y, seed, out["status"] != 0, log.labels)
