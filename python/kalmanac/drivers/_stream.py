"""The Python half of a streaming filter: everything but the plain, fast calls."""

from typing import Any, NoReturn

import numpy as np

from .. import _core
from ..core import _engine
from ..core._arrays import Floats, as_count, as_finite, as_floats, as_number, as_row
from ..core._errors import error_for
from ..core._resources import require_memory
from ..core._times import as_interval, as_stamps, as_times, require_same_kind
from ..models._coefficients import as_covariance, as_matrix
from ..results._gaussian import deviations
from ._log import count_inputs
from ._setup import Setup

_MOST_REMEMBERED_SENSORS = 32


def _sized_row(name: str, row: Floats, size: int, reason: str) -> Floats:
    if row.size != size or row.shape not in ((), (size,), (size, 1), (1, size)):
        raise ValueError(f"{name} has shape {row.shape}, but {reason}; expected shape ({size},)")
    return row.reshape(size)


class StreamingFilter(_core.Stream):
    """`step`, `predict`, `update`, `mean` and `cov` come from the compiled base class."""

    # Without a __dict__, `kf.Q = ...` is an error rather than an attribute that nothing reads.
    __slots__ = ("__weakref__", "_lag", "_opened", "_origin", "_sensors", "_setup")

    def __init__(self, setup: Setup, lag: int) -> None:
        self._setup, self._lag = setup, as_count("lag", lag, least=0, most=2**31 - 2)
        self._origin: np.datetime64 | None = None
        self._sensors: dict[object, dict[str, Any]] = {}
        size = 16 * self._lag * (setup.model.n_states + 8) ** 2
        require_memory(size, f"lag={lag}", "choose a shorter one")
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
        self._open(setup, setup.start_parts(state, 1), None if state is None else state._origin)

    def _open(self, setup: Setup, start: dict[str, Any], origin: np.datetime64 | None) -> None:
        engine, timed = _engine.current, setup.model._takes_interval
        spec = setup.model_spec(engine)
        _core.open_stream(self, engine.capsule, spec, setup.spec, self._lag, timed, start)
        self._setup, self._opened = setup, True
        self._set_origin(origin)

    def _stream_state(self) -> tuple[dict[str, Floats] | None, np.datetime64 | None]:
        return (_core.save_stream(self) if self._opened else None), self._origin

    @property
    def std(self) -> Floats:
        """The stream's current standard deviations."""
        return deviations(self.cov)

    @property
    def t(self) -> Any:
        """The time of the stream's current estimate."""
        time = np.array(_core.stream_report(self)["t"])
        return as_stamps(time, self._setup.model.time_unit, self._origin)[()]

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

    def _set_origin(self, origin: np.datetime64 | None) -> None:
        self._origin = origin
        _core.set_dated(self, origin is not None)

    # The compiled methods call the ones below.

    def _open_stream(self) -> None:
        self.reset()

    def _raise(self, status: int, sample: int) -> NoReturn:
        raise error_for(status, sample)

    def _plain_step(self, y: Any, u: Any, t: Any) -> tuple[Floats, Floats | None, float | None]:
        y, u = self._plain_measurement(y), self._plain_input(u)
        if t is not None:
            anchored = self._origin is not None and self._anchored()
            times, origin = as_times(
                t, self._setup.model.time_unit, self._origin if anchored else None
            )
            t = as_number("t", times)
            if anchored or self._anchored():
                require_same_kind(origin, self._origin)
            elif origin is not None and _core.save_stream(self)["measured"][0]:
                raise ValueError(
                    "t is a datetime, but there is none to count from; begin with step(y, t=)"
                )
            else:
                self._set_origin(origin)
        return y, u, t

    def _anchored(self) -> bool:
        return bool(_core.stream_report(self)["anchored"])

    def _plain_predict(self, u: Any, dt: Any) -> tuple[Floats | None, float | None]:
        model = self._setup.model
        if dt is not None and not model._takes_interval:
            raise ValueError("dt was given, but the model is discrete and does not depend on it")
        return self._plain_input(u), None if dt is None else as_interval("dt", dt, model.time_unit)

    def _plain_update(self, y: Any, H: Any, R: Any, u: Any) -> tuple[Any, ...]:
        sensor = None if H is None and R is None else self._sensor(H, R)
        if sensor is None or H is None:
            row = self._plain_measurement(y)
        else:
            row = self._filled_row(y, sensor["size"], f"H has shape {sensor['H'].shape}")
        return row, None, sensor, self._plain_input(u)

    def _plain_measurement(self, y: Any) -> Floats:
        model = self._setup.model
        row = as_row("y", y, model.measurements)
        return self._filled_row(row, model.n_measurements, model._measurement_reason)

    @staticmethod
    def _filled_row(y: Any, size: int, reason: str) -> Floats:
        row = as_floats("y", y)
        if row.ndim == 0 and np.isnan(row):
            return np.full(size, np.nan)
        return _sized_row("y", row, size, reason)

    def _plain_input(self, u: Any) -> Floats | None:
        if u is None:
            return None
        values = as_finite("u", u)
        if values.size != self._setup.model._inputs:
            self._adopt_inputs(values.size)
        inputs = self._setup.model._inputs
        if not inputs:
            raise ValueError("u was given, but the model takes no inputs")
        return _sized_row("u", values, inputs, f"the model takes {inputs}")

    def _adopt_inputs(self, count: int) -> None:
        """A model that leaves the length of u open takes it from the stream's first input."""
        saved = _core.save_stream(self)
        if saved["has_input"][0] or (
            saved["sample"][0] and self._setup.model._transition_uses_input
        ):
            return
        setup = self._setup.for_inputs(count)
        if setup is not self._setup:
            rows = int(saved.get("window", [0])[0])
            saved |= {"u": np.zeros(count), "window_u": np.zeros(rows * count)}
            if setup.rules:  # a rule may keep room for u, among what it has not yet used
                saved["learned"] = np.pad(saved["learned"], (0, count))[: setup.learned_size]
            self._open(setup, {"saved": saved}, self._origin)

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
