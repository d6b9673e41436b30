"""Checks a log of measurements, inputs and time stamps against its model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core._aligned import NO_TAIL, Tail, align, is_list_of_tables
from ..core._arrays import Floats, as_floats, require_finite
from ..core._columns import Names, count_columns, remembered
from ..core._errors import Warn, ignore, warn_of_data
from ..core._stamps import Stamps, read_stamps
from ..core._times import Clock
from ..models._base import StateSpaceModel
from ..models._coefficients import PerRun, common_runs
from ..results._gaussian import State
from ..results._labels import Labels
from ._timeline import Timeline


@dataclass(frozen=True)
class Log:
    """Each array has shape (runs or 1, steps, entries)."""

    batch: int | None
    steps: int
    y: Floats | None
    u: Floats | None
    t: Floats | None
    lengths: NDArray[np.int64] | None
    clock: Clock | None
    labels: Labels
    tail: Tail = NO_TAIL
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


def count_inputs(u: Any, start: State | None = None, t: Any = None) -> int:
    """How many columns of inputs u has, or had before; 0 if there is none."""
    if u is None:
        return 0 if start is None else start._position["u"].shape[1]
    by_run = isinstance(u, PerRun)
    if not isinstance(u, np.ndarray) or u.dtype.names:
        names = None if start is None else start._tail.u_names
        count = count_columns(_unwrapped(u), names, t if isinstance(t, str) else None)
        if count is not None:
            return count
    shape = as_floats("u", u.values if by_run else u).shape
    return shape[-1] if len(shape) > 1 + by_run else 1


def expected_names(own: Names, earlier: Names, count: int) -> Names:
    """The model's names, or else those of an earlier log, if they fit."""
    return own or (remembered(earlier) if earlier and len(earlier) == count else None)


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
    like: Log | None = None,
    ahead: Stamps | None = None,
    absolute_time: bool = False,
    warn: Warn = warn_of_data,
) -> Log:
    """Without `y`, the length is `steps`, or else that of `t` or `u`.

    Args:
        like: Another log, whose names hold where the model has none, as those of `start` do.
        ahead: The dates of a forecast, which pick the rows of u.
        absolute_time: Whether something other than the model reads the time itself.
    """
    arrays: dict[str, Floats] = {}
    counts = {
        "runs": runs,
        "the model": model._runs,
        "start": None if start is None else start._runs,
    }
    earlier = NO_TAIL if start is None else start._tail
    named = earlier if like is None else like.tail
    y_names = expected_names(model.measurements, named.y_names, model.n_measurements)
    u_names = expected_names(model.inputs, named.u_names, model._inputs)
    if u is not None and not model._inputs:
        raise ValueError("u was given, but the model takes no inputs")
    if by_run := isinstance(t, PerRun):
        t = read_stamps("t", t.values, warn)
    given = align(_unwrapped(y), _unwrapped(u), t, y_names, u_names, warn, ahead)
    names = (
        model.measurements or given.y_names or (y_names and tuple(y_names)),
        model.inputs or given.u_names or (u_names and tuple(u_names)),
    )

    if y is not None:
        m = model.n_measurements
        arrays["y"], counts["y"] = as_rows("y", given.y, m, model._measurement_reason)
    if u is not None:
        reason = f"the model takes {model._inputs}"
        arrays["u"], counts["u"] = as_rows("u", given.u, model._inputs, reason)
    line = Timeline.of(given, isinstance(t, str), model, start, warn)
    clock, origin = None if start is None else start._clock, None
    if line.stamps is not None:
        if t is None or isinstance(t, str):  # the tables of a batch may each have their own
            by_run = line.stamps.values.ndim == 2
        arrays["t"], origin = line.times(by_run, absolute_time, model, start, warn)
        counts["t"] = len(arrays["t"]) if by_run else None

    sizes = {name: array.shape[1] for name, array in arrays.items()}
    if given.t is not None and line.stamps is None:
        sizes["t"] = len(given.t)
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
    if line.stamps is not None:
        _require_order(arrays["t"], used, start)
        clock = (
            None if origin is None else line.clock(arrays["t"], origin, model.time_unit, lengths)
        )
    elif model._needs_interval and model.dt is None and (steps > 1 or start is not None):
        raise ValueError("the model needs the time step and has no dt; expected time stamps in t=")
    first: Any = 0 if start is None else start._position["step"] + 1
    end = first + (steps if lengths is None else lengths)
    model._require_steps((end if isinstance(end, int) else int(end.max())) - 1)
    _require_inputs(model, u is not None, steps, start)

    if line.rows is not None and line.rows.is_temporal and warn is not ignore:
        longest = steps if lengths is None else int(lengths.max())
        line.check(given, model, earlier.rows, longest, warn)
    for run, dates in enumerate(given.run_dates):
        if dates is not None and not (line.stamps is not None and model._needs_interval):
            name = "y" if is_list_of_tables(_unwrapped(y)) else "u"
            line.check_steps(f"{name}[{run}]", dates, given, model, None, warn)
    shared_first = int(first[0]) if start is not None and first.min() == first.max() else 0
    labels = Labels(steps, line.index, shared_first, model, names[0], line.stamps is not None)
    tail = line.tail(earlier, names, lengths)
    y, u, t = arrays.get("y"), arrays.get("u"), arrays.get("t")
    return Log(batch, steps, y, u, t, lengths, clock, labels, tail)


def _unwrapped(value: Any) -> Any:
    """A list of tables is a batch, whether or not it is marked as one."""
    return value.values if isinstance(value, PerRun) and is_list_of_tables(value.values) else value


def _require_inputs(model: StateSpaceModel, given: bool, steps: int, start: State | None) -> None:
    needed = model._observation_uses_input or (model._transition_uses_input and steps > 1)
    if needed and not given:
        raise ValueError(f"the model takes inputs; expected u of shape ({steps}, {model._inputs})")
    if start is not None and model._transition_uses_input and start.u is None:
        raise ValueError("the model takes inputs, but the last sample before this had no u")
