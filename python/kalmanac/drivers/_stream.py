"""The Python half of a streaming filter: everything but the plain, fast calls."""

import threading
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .. import _core
from ..core import _engine
from ..core._arrays import Floats, as_count, as_finite, as_floats, as_number
from ..core._columns import Names, check_sides, in_order, read_row, stamp_in
from ..core._errors import error_for, warn_of_data
from ..core._resources import require_memory
from ..core._stamps import Stamps, read_stamps
from ..core._times import Clock, as_interval, as_times
from ..models._coefficients import as_covariance, as_matrix
from ..models._labelled import by_name
from ..results._gaussian import deviations
from ._log import count_inputs, expected_names
from ._series import working_size
from ._setup import Setup
from ._timeline import reads_time

_MOST_REMEMBERED_SENSORS = 32


def _sized_row(name: str, row: Floats, size: int, reason: str) -> Floats:
    if row.size != size or row.shape not in ((), (size,), (size, 1), (1, size)):
        raise ValueError(f"{name} has shape {row.shape}, but {reason}; expected shape ({size},)")
    return row.reshape(size)


class StreamLabels(NamedTuple):
    """What a stream knows of its stamps, and the names of its first labelled y and u."""

    clock: Clock | None = None
    y_names: Names = None
    u_names: Names = None


class StreamingFilter(_core.Stream):
    """`step`, `predict`, `update`, `mean` and `cov` come from the compiled base class."""

    # Without a __dict__, `kf.Q = ...` is an error rather than an attribute that nothing reads.
    __slots__ = (
        "__weakref__",
        "_clocks",
        "_lag",
        "_last_date",
        "_lock",
        "_names",
        "_opened",
        "_sensors",
        "_setup",
    )

    def __init__(self, setup: Setup, lag: int) -> None:
        self._setup, self._lag = setup, as_count("lag", lag, least=0, most=2**31 - 2)
        # It is held while the compiled stream is opened or replaced. The compiled methods hold it
        # from the conversion of their arguments to the end of the call.
        self._lock = threading.RLock()
        # A stamp is read before its step, which may fail, so the clock before it is kept too.
        self._clocks: tuple[Clock, ...] = ()
        self._names: dict[str, Names] = {"y": None, "u": None}
        self._last_date: Stamps | None = None
        self._sensors: dict[object, dict[str, Any]] = {}
        require_memory(self._window_bytes(), f"lag={lag}", "choose a shorter one")
        reused = getattr(self, "_opened", False)
        self._opened = False  # until first use, since a whole log may need other machine code
        if reused:
            self.reset()

    def reset(self, start: Any = None) -> None:
        """Return the stream to the model's prior, or carry on from the end of an estimate."""
        state = self._setup.as_start(start)
        setup = self._setup.for_inputs(count_inputs(None, state))
        if setup.model._runs is not None or (state is not None and state._runs is not None):
            batch = "the model has per_run values" if setup.model._runs else "start is a batch"
            raise ValueError(f"a stream is one run, but {batch}; use filter() for a batch")
        setup.model._require_unchanged()
        labels = StreamLabels()
        if state is not None:
            labels = StreamLabels(state._clock, state._tail.y_names, state._tail.u_names)
        rows = None if state is None or setup.model._takes_interval else state._tail.rows
        with self._lock:
            self._open(setup, setup.start_parts(state, 1), labels)
            # The dates of that log only labelled its rows, but stamps may carry on from them.
            is_dated = rows is not None and rows.is_datetime and not np.isnat(rows.values[-1])
            self._last_date = rows[-1:] if rows and is_dated else None

    def _window_bytes(self) -> int:
        setup = self._setup
        start = setup.start_size if setup.model._diffuse else 0
        return 8 * self._lag * (2 * (setup.model.n_states + 8) ** 2 + start)

    def _open(self, setup: Setup, start: dict[str, Any], labels: StreamLabels) -> None:
        with self._lock:
            self._open_compiled(setup, start)
            self._names = {"y": labels.y_names, "u": labels.u_names}
            self._set_clocks(labels.clock)

    def _open_compiled(self, setup: Setup, start: dict[str, Any]) -> bool:
        """Returns False, having done nothing, if the stream is no longer start["replaces"]."""
        # A stream also keeps copies of its state, to undo a call that fails.
        size = working_size(setup) + setup.snapshot_size + 20 * setup.model.n_states**2
        advice = "use fewer " + ("particles or members" if setup.members else "states")
        require_memory(8 * size + self._window_bytes(), "the stream", advice)
        engine, timed = _engine.current, setup.model._takes_interval
        spec = setup.model_spec(engine)
        done = _core.open_stream(self, engine.capsule, spec, setup.spec, self._lag, timed, start)
        if done is False:
            return False
        self._setup, self._opened = setup, True
        return True

    def _stream_state(self) -> tuple[dict[str, Floats] | None, StreamLabels | None]:
        with self._lock:
            if not self._opened:
                return None, None
            clock = self._clock(_core.stream_report(self))
            return _core.save_stream(self), StreamLabels(clock, self._names["y"], self._names["u"])

    @property
    def std(self) -> Floats:
        """The stream's current standard deviations."""
        return deviations(self.cov)

    @property
    def t(self) -> Any:
        """The time of the stream's current estimate, in the form of its stamps."""
        with self._lock:
            report = _core.stream_report(self)
            times, clock = np.array([report["t"]]), self._clock(report)
        return (times if clock is None else clock.stamps_at(times).as_given())[0]

    @property
    def loglik(self) -> float:
        """The log-likelihood of all that the stream has accepted."""
        return float(_core.stream_report(self)["loglik"])

    @property
    def innovation(self) -> Floats:
        """The last measurement less its prediction; NaN where it was missing."""
        return np.asarray(_core.stream_report(self)["innovation"])

    @property
    def nis(self) -> float:
        """The normalised innovation squared of the last measurement."""
        return float(_core.stream_report(self)["nis"])

    @property
    def rejected(self) -> bool:
        """Whether the gate rejected the last measurement."""
        return bool(_core.stream_report(self)["rejected"])

    @property
    def rejections(self) -> int:
        """How many measurements the gate has rejected in this stream."""
        return int(_core.stream_report(self)["rejections"])

    def _clock(self, report: dict[str, Any]) -> Clock | None:
        """That of the last stamp which the stream accepted."""
        clocks = self._clocks if report["anchored"] else ()
        for clock in clocks:
            if clock.time[0] == report["t"]:
                return clock
        return clocks[0] if clocks else None

    def _set_clocks(self, newest: Clock | None = None, before: Clock | None = None) -> None:
        self._clocks = () if newest is None else (newest,) if before is None else (newest, before)
        _core.set_dated(self, newest is not None and newest.origin_matters)

    # The compiled methods call the ones below.

    def _open_stream(self) -> None:
        with self._lock:
            if not self._opened:  # another thread may have opened it while this one waited
                self.reset()

    def _raise(self, status: int, sample: int) -> NoReturn:
        raise error_for(status, sample)

    def _plain_step(self, y: Any, u: Any, t: Any) -> tuple[Floats, Floats | None, float | None]:
        column = None
        if isinstance(t, str) and (stamp := stamp_in(t, y, u)) is not None:
            column, t = t, stamp
        elif isinstance(t, str) and not t.lstrip()[:1].isdigit():
            raise ValueError(
                f"t is {t!r}; expected a stamp, or the name of an entry of y or u. For the index "
                "of a pandas row, pass t=row.name"
            )
        y, u = self._plain_measurement(y, column), self._plain_input(u, column)
        if t is not None:
            try:
                _core.set_dated(self, True)  # so that even a plain step waits for this one
                return y, u, self._plain_time(t)
            finally:
                self._set_clocks(*self._clocks)
        if self._clocks and not _core.stream_report(self)["anchored"]:  # its first step failed
            self._set_clocks(None)
        return y, u, None

    def _plain_time(self, t: Any) -> float:
        model, stamps, report = self._setup.model, read_stamps("t", t), _core.stream_report(self)
        if stamps.values.ndim:
            raise ValueError(f"t has shape {stamps.values.shape}; expected one number")
        clock, first = self._clock(report), not report["anchored"]
        if clock is None and stamps.is_datetime and (last := self._last_date) is not None:
            elapsed = np.array(int(report["t"]), f"m8[{model.time_unit}]")
            clock = Clock(last.values[0] - elapsed, model.time_unit, last, np.array([report["t"]]))
        has_begun = first and bool(_core.save_stream(self)["measured"][0])
        absolute = first and (has_begun or reads_time(model))
        times, origin = as_times(
            stamps, model.time_unit, clock, first=first, absolute=absolute, warn=warn_of_data
        )
        time = as_number("t", float(times))
        if has_begun and stamps.is_datetime:
            raise ValueError(
                "t is a datetime, but there is none to count from; begin with step(y, t=)"
            )
        if origin is None:
            self._set_clocks(None)
            return time
        newest = Clock(
            origin,
            model.time_unit,
            stamps.holding(stamps.values.reshape(1).copy()),
            np.array([time]),
        )
        if clock is not None and (stamps.zone is None) != (clock.last.zone is None):
            newest.last.zone = clock.last.zone
        repeats = clock is not None and stamps.is_temporal and time == clock.time[0] == report["t"]
        if repeats and not model._needs_interval:
            warn_of_data(
                "t repeats the last stamp, but each step moves this model on. Pass a second "
                "reading of the same sample to update"
            )
        self._set_clocks(newest, clock)
        return time

    def _plain_predict(self, u: Any, dt: Any) -> tuple[Floats | None, float | None]:
        model = self._setup.model
        if dt is not None and not model._takes_interval:
            raise ValueError("dt was given, but the model is discrete and does not depend on it")
        return self._plain_input(u), None if dt is None else as_interval("dt", dt, model.time_unit)

    def _plain_update(self, y: Any, H: Any, R: Any, u: Any) -> tuple[Any, ...]:
        model = self._setup.model
        if H is None:
            row, names = self._plain_measurement(y), model.measurements or self._names["y"]
            sensor = None if R is None else self._sensor(None, in_order("R", R, names, names))
        else:
            row, names = read_row("y", y, None)
            if names or (model.states and not isinstance(H, np.ndarray | list)):
                H, R, *_ = by_name(H=H, R=R, states=model.states, measurements=names).values()
            sensor = self._sensor(H, R)
            row = self._filled_row(row, sensor["size"], f"H has shape {sensor['H'].shape}")
        return row, None, sensor, self._plain_input(u)

    def _plain_measurement(self, y: Any, column: str | None = None) -> Floats:
        model = self._setup.model
        wanted = expected_names(model.measurements, self._names["y"], model.n_measurements)
        row, names = read_row("y", y, wanted, column)
        row = self._filled_row(row, model.n_measurements, model._measurement_reason)
        if names and not wanted:
            self._names["y"] = names
        elif names and names != wanted:
            check_sides((names, None), (wanted, model.inputs), warn_of_data)
        return row

    @staticmethod
    def _filled_row(row: Floats, size: int, reason: str) -> Floats:
        if row.ndim == 0 and np.isnan(row):
            return np.full(size, np.nan)
        return _sized_row("y", row, size, reason)

    def _plain_input(self, u: Any, column: str | None = None) -> Floats | None:
        if u is None:
            return None
        model = self._setup.model
        wanted = expected_names(model.inputs, self._names["u"], model._inputs)
        values, names = read_row("u", u, wanted, column)
        values = as_finite("u", values)
        if values.size != model._inputs:
            self._adopt_inputs(values.size)
        inputs = self._setup.model._inputs
        if not inputs:
            raise ValueError("u was given, but the model takes no inputs")
        values = _sized_row("u", values, inputs, f"the model takes {inputs}")
        if names and not wanted:
            self._names["u"] = names
        return values

    def _adopt_inputs(self, count: int) -> None:
        """A model that leaves the length of u open takes it from the stream's first input.

        Other threads may use the stream while the new model compiles. It then tries again.
        """
        with self._lock:
            while True:
                before = _core.save_stream(self)
                has_moved = before["sample"][0] and self._setup.model._transition_uses_input
                if before["has_input"][0] or has_moved:
                    return
                if (setup := self._setup.for_inputs(count)) is self._setup:
                    return
                rows = int(before.get("window", [0])[0])
                saved = before | {"u": np.zeros(count), "window_u": np.zeros(rows * count)}
                if setup.rules:  # a rule may keep room for u, among what it has not yet used
                    saved["learned"] = np.pad(saved["learned"], (0, count))[: setup.learned_size]
                if self._open_compiled(setup, {"saved": saved, "replaces": before}):
                    self._set_clocks(*self._clocks)
                    return

    def _sensor(self, H: Any, R: Any) -> dict[str, Any]:
        """Checking a covariance takes far longer than an update, so known sensors are kept."""
        if self._setup.rules or self._setup.method == "mixture":
            raise ValueError(
                "H or R was given, but this filter learns only from its model's sensor; "
                "put every sensor in the model, and pass NaN for those with no reading"
            )
        if R is None:
            raise ValueError("H was given without R; expected the other sensor's noise as well")
        arrays = [
            as_floats(name, value) for name, value in (("H", H), ("R", R)) if value is not None
        ]
        key = tuple((array.shape, array.tobytes()) for array in arrays)
        if key not in self._sensors:
            if len(self._sensors) >= _MOST_REMEMBERED_SENSORS:
                self._sensors.clear()
            self._sensors[key] = self._checked_sensor(H, R)
        return self._sensors[key]

    def _checked_sensor(self, H: Any, R: Any) -> dict[str, Any]:
        model = self._setup.model
        size, reason, parts = model.n_measurements, model._measurement_reason, {}
        if H is not None:
            matrix = as_matrix("H", H, "row")
            size, reason = matrix.shape[0], f"H has shape {matrix.shape}"
            parts["H"] = matrix.require_shape(size, model.n_states, "it needs a column a state")
        parts["R"] = as_covariance("R", R, size, reason)[0]
        for name, part in parts.items():
            if part.by_step:
                raise ValueError(f"{name} has 3 dimensions; expected one matrix for this update")
        arrays: dict[str, Any] = {name: part.shown().copy() for name, part in parts.items()}
        return arrays | {"size": size, "gate": self._setup.gate_limits(size)}
