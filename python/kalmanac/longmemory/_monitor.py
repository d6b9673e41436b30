"""A monitor for a sensor whose healthy signal is a stationary process."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .. import _core
from ..core._aligned import as_consecutive
from ..core._arrays import Floats, Immutable, as_count, as_floats, as_number, read_only
from ..core._libraries import optional_module
from ..core._options import as_flag
from ..core._progress import Progress
from ..core._stamps import Stamps
from ..core._tables import as_table
from ..results import _plots
from ._limits import calibrate
from ._processes import Process
from ._results import SeriesFit

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

ALARMS = ("", "spike", "bias", "stuck", "variance")  # in the order of `kalmanac::Alarm`
_LONGEST = 1024
_READINGS_BETWEEN_SIGNALS = 1 << 11


class Check(NamedTuple):
    """What the monitor made of one reading.

    Attributes:
        forecast, std: What it expects from the readings that it trusts, after any alarm.
        residual: (reading - forecast) / std; NaN if the reading was missing.
        value: The reading, or the forecast if the reading was missing or raised an alarm.
        alarm: "spike", "bias", "stuck" or "variance", or "" for none.
    """

    forecast: float
    std: float
    residual: float
    value: float
    alarm: str


class Checks(Immutable):
    """The fields of `Check` for a whole log, and `flagged`, which is true wherever there is an
    alarm."""

    forecast: Floats
    std: Floats
    residual: Floats
    value: Floats
    _codes: NDArray[np.int8]
    _readings: Floats
    _index: Any

    @property
    def alarm(self) -> NDArray[np.str_]:
        return read_only(np.array(ALARMS)[self._codes])

    @property
    def flagged(self) -> NDArray[np.bool_]:
        return read_only(self._codes.astype(bool))

    def to_frame(self) -> "pd.DataFrame":
        """A pandas table with a row for each reading."""
        columns = {name: getattr(self, name) for name in Check._fields}
        table: pd.DataFrame = optional_module("pandas", "to_frame()").DataFrame(
            columns, self._index.to_index() if isinstance(self._index, Stamps) else self._index
        )
        return table

    def plot(self, *, ax: Any = None) -> "Figure":
        """Draw the readings with their alarms and replacements, and the residuals."""
        index = self._index
        x = _plots.index_of(index, len(self._codes))
        upper, lower = axes = _plots.panels(2, ax)
        upper.plot(x, self._readings, color="0.7", lw=0.5, label="reading")
        for code, name in enumerate(ALARMS[1:], 1):
            if (at := self._codes == code).any():
                upper.plot(x[at], self._readings[at], ".", color=f"C{code}", ms=3, label=name)
        replaced = self.flagged | np.isnan(self._readings)
        upper.plot(x, np.where(replaced, self.value, np.nan), color="k", lw=1, label="replacement")
        lower.plot(x, self.residual, color="0.3", lw=0.5)
        lower.set(
            xlabel=_plots.as_text(getattr(index, "name", None) or "sample"), ylabel="residual"
        )
        figure: Figure = _plots.finish(axes)
        return figure

    def __repr__(self) -> str:
        counts = np.bincount(self._codes, minlength=len(ALARMS))
        listed = ", ".join(
            f"{name} {count}" for name, count in zip(ALARMS[1:], counts[1:], strict=True)
        )
        return f"Checks of {len(self._codes)} readings: {listed}"


def _resolution_of(x: Floats) -> float:
    """The step of a quantised record, which shows as many repeated values."""
    levels = np.unique(x)
    return float(np.median(np.diff(levels))) if len(levels) < 0.99 * len(x) else 0.0


class SensorMonitor:
    """Forecasts a sensor, and raises named alarms when its readings stop fitting their model.

    Readings that are missing or flagged stay out of the forecasts, and so do those that an alarm
    shows to have been faulty already. A step's cost does not grow with time.

    Args:
        model: A fit to healthy readings, or an `FGN` or `ARFIMA`.
        false_alarm: The share of healthy readings that may be flagged, by all the tests together.
        memory: How many past samples a forecast uses.
        window: How many residuals the tests of bias and variance use. A longer one finds smaller
            faults, and takes longer to clear.
        resolution: The step of a quantised sensor, whose readings may repeat when it is not stuck.
            By default it is read from the fitted record.
    """

    __slots__ = ("_core", "_parts", "_process", "_rate")

    def __init__(
        self,
        model: SeriesFit | Process,
        false_alarm: float = 1e-3,
        *,
        memory: int = 128,
        window: int = 64,
        resolution: float | None = None,
    ) -> None:
        process, doubt = model, 0.0
        if isinstance(model, SeriesFit):
            if model._fits or model._path:
                raise ValueError(
                    "model is the fit of a batch or of a path; expected that of one stationary "
                    "series. "
                    "Take fit[k], or monitor the increments"
                )
            process, doubt = model.process, model.mean_stderr
            resolution = _resolution_of(model._x) if resolution is None else resolution
        if not isinstance(process, Process):
            raise TypeError(
                f"model is a {type(model).__name__}; expected a fit, an FGN or an ARFIMA"
            )
        if not 1e-15 <= (rate := as_number("false_alarm", false_alarm)) <= 0.1:
            raise ValueError(f"false_alarm is {rate}; expected a share from 1e-15 to 0.1")
        if (step := as_number("resolution", 0 if resolution is None else resolution)) < 0:
            raise ValueError(f"resolution is {step}; expected a step that is not negative")
        sizes = as_count("memory", memory, 1, _LONGEST), as_count("window", window, 4, _LONGEST)
        self._adopt(process, rate, calibrate(process, doubt, rate, *sizes, step), None)

    def _adopt(self, process: Process, rate: float, parts: dict[str, Any], state: Any) -> None:
        self._process, self._rate, self._parts = process, rate, parts
        self._core = _core.Monitor(parts)
        if state is not None:
            self._core.restore(state)

    @classmethod
    def _rebuilt(cls, process: Process, rate: float, parts: dict[str, Any], state: Any) -> Self:
        sizes = (*parts["reflections"].shape, *parts["signatures"].shape)
        fits = len(sizes) == 3 and all(1 <= size <= _LONGEST for size in sizes)
        if not fits or not (np.abs(parts["reflections"]) <= 1).all():
            raise ValueError("the monitor's settings are malformed")
        monitor = cls.__new__(cls)
        monitor._adopt(process, rate, parts, state)
        return monitor

    def _contents(self) -> tuple[Process, float, dict[str, Any], dict[str, Floats]]:
        return self._process, self._rate, self._parts, self._core.state()

    def __reduce__(self) -> tuple[Any, ...]:
        return self._rebuilt, self._contents()

    @property
    def process(self) -> Any:
        return self._process

    @property
    def false_alarm(self) -> float:
        return self._rate

    @property
    def forecast(self) -> float:
        """Of the next reading."""
        return self._core.expected()[0]

    @property
    def std(self) -> float:
        """The deviation of the next reading from `forecast`."""
        return self._core.expected()[1]

    def reset(self) -> None:
        """Forget every reading."""
        self._core = _core.Monitor(self._parts)

    def step(self, reading: Any) -> Check:
        """Check the next reading, which is NaN or None if it is missing."""
        if not isinstance(reading, float):
            if (array := as_floats("reading", reading)).size != 1:
                raise ValueError(f"reading has shape {array.shape}; expected one number")
            reading = array.item()
        if math.isinf(reading):
            raise ValueError("reading is infinite; expected a number, or NaN if it is missing")
        forecast, std, residual, value, code = self._core.step(reading)
        return tuple.__new__(Check, (forecast, std, residual, value, ALARMS[code]))  # much faster

    def check(self, readings: Any, *, carry_on: bool = False, progress: bool = True) -> Checks:
        """Check a whole log, as a loop of `step` would.

        It starts afresh and leaves the stream alone, unless it is to `carry_on` the stream.
        """
        table = as_table(readings)
        log = np.array(as_consecutive("readings", table or readings), order="C")
        if log.ndim not in (1, 2) or log.shape[1:] not in ((), (1,)):
            raise ValueError(f"readings has shape {log.shape}; expected (T,), from one sensor")
        log = log.ravel()
        if np.isinf(log).any():
            raise ValueError(
                f"readings[{np.isinf(log).argmax()}] is infinite; expected a number, or NaN if it "
                "is missing"
            )
        core = self._core if as_flag("carry_on", carry_on) else _core.Monitor(self._parts)
        numbers, codes = np.empty((4, len(log))), np.empty(len(log), np.int8)
        with Progress("checking", progress) as report:
            for first in range(0, len(log), _READINGS_BETWEEN_SIGNALS):
                core.check(
                    log, numbers, codes, first, min(first + _READINGS_BETWEEN_SIGNALS, len(log))
                )
                report(first / len(log))
        checks = Checks()
        checks._set(**dict(zip(Check._fields, numbers, strict=False)), _codes=codes, _readings=log)
        checks._set(_index=table and table.row_labels)
        return checks

    def __repr__(self) -> str:
        memory, window = len(self._parts["reflections"]), self._parts["signatures"].shape[1]
        settings = f"false_alarm={self._rate}, memory={memory}, window={window}"
        return f"SensorMonitor({self._process}, {settings})"
