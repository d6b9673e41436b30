"""Runs a filter over a whole log, or a batch of them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from ..core import _buffers, _engine
from ..core._errors import NumericalError, error_for, warn
from ..core._progress import Progress
from ..core._resources import require_memory
from ..results._gaussian import State
from ._log import Log
from ._setup import Setup, threads_for
from ._signal import signal_spec

# Each field's axes after the sample's, as n for states and m for measurements, q and r for those
# that noise rules act on, and k for the members of a mixture.
FIELDS = {
    "mean": "n",
    "cov": "nn",
    "std": "n",
    "innovation": "m",
    "whitened": "m",
    "nis": "",
    "rejected": "",
    "y_mean": "m",
    "y_cov": "mm",
    "ess": "",
    "log_weights": "k",
    "Q": "qq",
    "R": "r",
}
_DEFAULT_FIELDS = ("mean", "cov", "innovation", "whitened", "nis", "rejected")

# Past these a run fills the SIMD registers by itself, and lanes would only overflow the cache.
_MOST_STATES_IN_LANES = 16
_MOST_MEASUREMENTS_IN_LANES = 64


@dataclass(frozen=True)
class Outcome:
    """Arrays have a leading axis of runs only for a batch."""

    records: dict[str, NDArray[Any]]
    final: State
    loglik: Any
    failed: Any
    errors: dict[int, Exception]


def as_fields(keep: Any, setup: Setup) -> tuple[str, ...]:
    special = {"log_weights": "k", "Q": "q", "R": "r"}
    own = ("ess",) * (setup.method == "particles")
    own += tuple(name for name, axis in special.items() if axis in setup.field_sizes)
    if keep is None:
        return _DEFAULT_FIELDS + own
    known = tuple(name for name in FIELDS if name not in ("ess", *special)) + own
    names = tuple(keep) if isinstance(keep, Iterable) and not isinstance(keep, str) else (keep,)
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise ValueError(f"keep holds {name!r}; expected names among {known}")
        setup.require_discrete(name, name in ("y_mean", "y_cov"))
    return names


def suits_lanes(setup: Setup, runs: int) -> bool:
    return (
        runs > _engine.current.lanes // 8 + 1
        and not (setup.members or setup.model._calls_back)
        and setup.model.n_states <= _MOST_STATES_IN_LANES
        and setup.model.n_measurements <= _MOST_MEASUREMENTS_IN_LANES
    )


def shapes_of_final(
    setup: Setup, runs: int, start: State | None = None
) -> dict[str, tuple[int, ...]]:
    n = setup.model.n_states
    diffuse = setup.model._diffuse if start is None else "diffuse" in start._position
    optional = {"learned": setup.learned_size, "diffuse": setup.start_size * bool(diffuse)}
    return {
        "snapshot": (runs, setup.snapshot_size),
        "u": (runs, setup.model._inputs),
        "t": (runs,),
        "mean": (runs, n),
        "cov": (runs, n, n),
        "loglik": (runs,),
    } | {name: (runs, size) for name, size in optional.items() if size}


def working_size(setup: Setup) -> int:
    """About how many numbers the engine needs for one run, apart from what it records."""
    n, m = setup.model.n_states, setup.model.n_measurements
    beliefs = setup.members if setup.method == "mixture" else 1
    return (
        40 * n * n * beliefs + 5 * m * m + setup.learned_size + setup.members * (3 * n + 2 * m + 3)
    )


def empty_final(shapes: dict[str, tuple[int, ...]]) -> dict[str, Any]:
    (runs,) = shapes["t"]
    final = {name: np.zeros(shape) for name, shape in shapes.items()}
    return final | {"step": np.zeros(runs, np.int64)} | empty_verdicts(runs)


def run_series(
    setup: Setup,
    log: Log,
    fields: tuple[str, ...],
    start: State | None,
    *,
    smooth: bool = False,
    threads: Any = None,
    progress: bool = True,
    warns: bool = True,
    advice: str = 'store less with keep=, such as keep=("mean",) or keep=()',
) -> Outcome:
    model, engine, runs = setup.model, _engine.current, log.runs
    n, threads = model.n_states, threads_for(model, threads)
    model._require_unchanged()
    calls_back = model._calls_back or log.signal is not None
    threads = 1 if calls_back else threads
    in_lanes = not calls_back and suits_lanes(setup, runs)
    sizes = setup.field_sizes
    shapes = {name: (runs, log.steps, *(sizes[axis] for axis in FIELDS[name])) for name in fields}
    final_shapes = shapes_of_final(setup, runs, start)
    history = (
        log.steps * ((n + 3) ** 2 + sizes.get("q", 0) ** 2)
        if smooth and {"mean", "cov", "std"} & set(fields)
        else 0
    )
    if history and "diffuse" in final_shapes:  # it takes n samples or more to resolve the start
        history += min(log.steps, 2 * n) * setup.start_size
    lanes = engine.lanes if in_lanes else 1
    working = min(threads, -(-runs // lanes)) * lanes * (working_size(setup) + history)
    stored = sum(math.prod(shape) for shape in (*shapes.values(), *final_shapes.values()))
    require_memory(8 * (stored + working), "the result", advice)

    records = {
        name: np.zeros(shape, bool) if name == "rejected" else _buffers.empty(shape)
        for name, shape in shapes.items()
    }
    final = empty_final(final_shapes)
    if log.signal is None:
        spec = setup.model_spec(engine, in_lanes)
    else:
        spec = signal_spec(model, setup.needs(engine), log.signal)
    with Progress("smoothing" if smooth else "filtering", progress) as report:
        _core.run_series(
            engine.capsule,
            spec,
            setup.spec,
            log.parts(),
            setup.start_parts(start, runs),
            records | ({} if setup.gate else {"rejected": None}),
            final,
            smooth,
            in_lanes,
            threads,
            report,
        )
    if log.u is None:
        final["u"][:] = np.nan
    errors = judge(final, log, warns)
    state = State._from_arrays(final, setup.representation, log.batch, log.clock, log.tail)
    if setup.rules:
        state._set(_rules=setup.rules)
    if log.batch is None:
        single = {name: array[0] for name, array in records.items()}
        return Outcome(single, state, float(final["loglik"][0]), False, errors)
    return Outcome(records, state, final["loglik"], final["status"] != 0, errors)


def empty_verdicts(runs: int) -> dict[str, NDArray[Any]]:
    return {"status": np.zeros(runs, np.int32), "sample": np.zeros(runs, np.int64)}


def judge(verdicts: dict[str, Any], log: Log, warns: bool = True) -> dict[int, Exception]:
    """Raises for bad input or a failed single run; warns once for failed runs of a batch."""
    status, sample = verdicts["status"], verdicts["sample"]
    errors = {
        run: error_for(status[run], int(sample[run]), None if log.batch is None else run)
        for run in status.nonzero()[0].tolist()
    }
    for error in errors.values():
        if log.batch is None or not isinstance(error, NumericalError):
            raise error
    if errors and warns:
        first = next(iter(errors.values()))
        warn(
            f"{len(errors)} of {log.batch} runs failed, and are flagged in .failed; first, {first}"
        )
    return errors
