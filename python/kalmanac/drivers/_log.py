"""Checks a log of measurements, inputs and time stamps against its model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core._arrays import Floats, as_floats, is_pandas, require_finite, require_order
from ..core._times import as_stamps, as_times, require_same_kind
from ..models._base import StateSpaceModel
from ..models._coefficients import PerRun, common_runs
from ..results._gaussian import State
from ..results._labels import Labels


@dataclass(frozen=True)
class Log:
    """Each array has shape (runs or 1, steps, entries)."""

    batch: int | None
    steps: int
    y: Floats | None
    u: Floats | None
    t: Floats | None
    lengths: NDArray[np.int64] | None
    origin: np.datetime64 | None
    labels: Labels
    signal: Any = None  # dy/dt as a function of time

    @property
    def runs(self) -> int:
        return self.batch or 1

    def parts(self) -> dict[str, Any]:
        return vars(self) | {"runs": self.runs}

    def without_measurements(self, size: int) -> "Log":
        return replace(self, y=np.broadcast_to(np.nan, (1, self.steps, size)))


def as_rows(name: str, value: Any, width: int, reason: str) -> tuple[Floats, int | None]:
    """`value` with shape (runs or 1, steps, width), and its number of runs if it has one."""
    by_run = isinstance(value, PerRun)
    array = as_floats(name, value.values if by_run else value)
    shape = array.shape
    if array.ndim == 1 + by_run:
        array = array[..., None]
    if array.ndim not in ((3,) if by_run else (2, 3)):
        raise ValueError(
            f"{name} has shape {shape}; expected (T,), (T, {width}) or (runs, T, {width})"
        )
    if 0 in array.shape[:-1]:
        raise ValueError(f"{name} is empty, with shape {shape}; expected at least one sample")
    if array.shape[-1] != width:
        columns = f"{array.shape[-1]} column" + "s" * (array.shape[-1] != 1)
        raise ValueError(
            f"{name} has {columns} (shape {shape}), but {reason}; "
            f"expected shape (T, {width}), or (runs, T, {width}) for a batch"
        )
    return (array, len(array)) if array.ndim == 3 else (array[None], None)


def count_inputs(u: Any, start: State | None = None) -> int:
    """How many columns u has, or had before; 0 if there is none."""
    if u is None:
        return 0 if start is None else start._position["u"].shape[1]
    by_run = isinstance(u, PerRun)
    shape = as_floats("u", u.values if by_run else u).shape
    return shape[-1] if len(shape) > 1 + by_run else 1


def _as_lengths(value: Any, batch: int | None, steps: int) -> NDArray[np.int64]:
    lengths = as_floats("lengths", value.values if isinstance(value, PerRun) else value)
    if batch is None or lengths.shape != (batch,):
        runs = "y is not a batch" if batch is None else f"there are {batch} runs"
        raise ValueError(
            f"lengths has shape {lengths.shape}, but {runs}; expected one for each run"
        )
    valid = (lengths >= 1) & (lengths <= steps) & (lengths == np.floor(lengths))
    if not valid.all():
        run = int(np.argmin(valid))
        raise ValueError(f"lengths[{run}] is {lengths[run]:g}; expected a count from 1 to {steps}")
    return lengths.astype(np.int64)


def _as_time_rows(
    t: Any, model: StateSpaceModel, start: State | None
) -> tuple[Floats, int | None, np.datetime64 | None]:
    by_run, earlier = isinstance(t, PerRun), None if start is None else start._origin
    times, origin = as_times(t.values if by_run else t, model.time_unit, earlier)
    if times.ndim != 1 + by_run or times.size == 0:
        raise ValueError(f"t has shape {times.shape}; expected (T,), or km.per_run of (runs, T)")
    if start is not None:
        require_same_kind(origin, earlier)
    return times.reshape(-1, times.shape[-1], 1), len(times) if by_run else None, origin


def _require_order(times: Floats, used: NDArray[np.bool_] | None, start: State | None) -> None:
    falls = times[:, 1:] < times[:, :-1]
    if used is not None:
        falls = falls & used[:, 1:]
    if falls.any():
        run, k, _ = np.argwhere(falls)[0]
        where = f"at sample {k + 1}" + f" of run {run}" * (len(falls) > 1)
        raise ValueError(f"t runs backwards {where}; expected time stamps that never fall")
    if start is not None and (times[:, 0, 0] < start._position["t"]).any():
        raise ValueError("t begins before the last sample of start; expected later time stamps")


def _require_used_finite(name: str, rows: Floats, used: NDArray[np.bool_] | None) -> None:
    if used is not None and len(rows) == 1:
        used = np.asarray(used.any(axis=0, keepdims=True))
    index = (0 if len(rows) == 1 else slice(None), slice(None), 0 if name == "t" else slice(None))
    require_finite(name, rows[index], None if used is None else used[index])


def read_log(
    model: StateSpaceModel,
    *,
    y: Any = None,
    u: Any = None,
    t: Any = None,
    steps: int | None = None,
    runs: int | None = None,
    lengths: Any = None,
    start: State | None = None,
) -> Log:
    """Without `y`, the length is `steps`, or else that of `t` or `u`."""
    arrays: dict[str, Floats] = {}
    counts = {
        "runs": runs,
        "the model": model._runs,
        "start": None if start is None else start._runs,
    }
    index, names = None, model.measurements
    if y is not None:
        m = model.n_measurements
        arrays["y"], counts["y"] = as_rows("y", y, m, model._measurement_reason)
        if is_pandas(y, "Series", "DataFrame"):
            index = y.index
            names = names or Labels.columns_of(y)
            require_order("y", Labels.columns_of(y), model.measurements)
    dated_index = is_pandas(index, "DatetimeIndex", "TimedeltaIndex", "PeriodIndex")
    if t is None and dated_index and model._takes_interval and model.dt is None:
        t = index

    origin = None if start is None else start._origin
    if t is not None:
        arrays["t"], counts["t"], origin = _as_time_rows(t, model, start)
    if u is not None:
        if not model._inputs:
            raise ValueError("u was given, but the model takes no inputs")
        reason = f"the model takes {model._inputs}"
        arrays["u"], counts["u"] = as_rows("u", u, model._inputs, reason)

    sizes = {name: array.shape[1] for name, array in arrays.items()}
    sizes = ({} if steps is None else {"steps": steps}) | sizes
    if not sizes:
        raise TypeError("steps is missing; expected it, or t or u to count the samples")
    if len(set(sizes.values())) > 1:
        listed = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise ValueError(f"the numbers of samples differ: {listed}; expected one row a sample")
    steps, batch = next(iter(sizes.values())), common_runs(counts)

    used = None
    if lengths is not None:
        lengths = _as_lengths(lengths, batch, steps)
        if arrays.keys() - {"y"}:
            used = (np.arange(steps) < lengths[:, None])[..., None]
    for name in arrays.keys() - {"y"}:
        _require_used_finite(name, arrays[name], used)
    if t is not None:
        _require_order(arrays["t"], used, start)
    elif model._needs_interval and model.dt is None and (steps > 1 or start is not None):
        raise ValueError("the model needs the time step and has no dt; expected time stamps in t=")
    first = np.zeros(1, np.int64) if start is None else start._position["step"] + 1
    model._require_steps(int(np.max(first + (steps if lengths is None else lengths))) - 1)
    _require_inputs(model, u is not None, steps, start)

    if index is None and t is not None and len(arrays["t"]) == 1:
        index = as_stamps(arrays["t"][0, :, 0].copy(), model.time_unit, origin)
    shared_first = int(first[0]) if (first == first[0]).all() else 0
    labels = Labels(steps, index, shared_first, model, names, stamped=t is not None)
    return Log(
        batch, steps, arrays.get("y"), arrays.get("u"), arrays.get("t"), lengths, origin, labels
    )


def _require_inputs(model: StateSpaceModel, given: bool, steps: int, start: State | None) -> None:
    needed = model._observation_uses_input or (model._transition_uses_input and steps > 1)
    if needed and not given:
        raise ValueError(f"the model takes inputs; expected u of shape ({steps}, {model._inputs})")
    if start is not None and model._transition_uses_input and start.u is None:
        raise ValueError("the model takes inputs, but the last sample before this had no u")
