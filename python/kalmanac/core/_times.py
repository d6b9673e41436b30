"""Time stamps and intervals, as numbers in a model's unit of time."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._arrays import Floats, as_number
from ._errors import Warn
from ._stamps import NAIVE_IS_UTC, Stamps, read_dates

_SECONDS = {"s": 1, "m": 60, "h": 3600, "D": 86400, "W": 604800}
_ATTOSECONDS = {unit: 1000**k for k, unit in enumerate(("as", "fs", "ps", "ns", "us", "ms"))} | {
    unit: seconds * 10**18 for unit, seconds in _SECONDS.items()
}
TIME_UNITS = ("ns", "us", "ms", *_SECONDS)
# In seconds. The longest are a month, a quarter, a year of trading days and a year.
_USUAL_UNITS = np.array(
    [1e-9, 1e-6, 1e-3, *_SECONDS.values(), *(86400 * days for days in (30.4, 91.3, 252, 365.25))]
)
_LARGE_INTEGER = 2**52  # from here on, a float has no digit to spare
_NOT_A_TIME = -(2**63)
_NO_TIME = np.timedelta64(0, "s")


@functools.cache
def _tick_of(dtype: np.dtype[Any], unit: str) -> int:
    """The length of one tick in attoseconds. Plain integers count the model's unit."""
    own, count = np.datetime_data(dtype) if dtype.kind in "Mm" else (unit, 1)
    return 0 if own in ("Y", "M") else count * _ATTOSECONDS[unit if own == "generic" else own]


def _elapsed(name: str, values: NDArray[Any], origin: Any, unit: str) -> Floats:
    """values - origin in `unit`. It is found in integers, so only the result is rounded."""
    tick, length = _tick_of(values.dtype, unit), _ATTOSECONDS[unit]
    if not tick:
        raise ValueError(f"{name} is in months or years; expected a unit of fixed length")
    start = int(origin.view(np.int64)) * _tick_of(origin.dtype, unit)
    ticks = values.view(np.int64)
    if not ticks.ndim:
        count = int(ticks)
        return np.array(math.nan if count == _NOT_A_TIME else (count * tick - start) / length)
    whole, part = divmod(start, tick)
    # The difference of two stamps need not fit in 64 bits, but that of their upper halves does.
    upper, lower = divmod(whole, 2**32)
    counts = ((ticks >> 32) - float(upper)) * 2.0**32 + ((ticks & (2**32 - 1)) - lower)
    counts -= part / tick
    counts[ticks == _NOT_A_TIME] = np.nan
    return counts * (tick / length) if tick >= length else counts / (length / tick)


def as_interval(name: str, value: Any, unit: str) -> float:
    elapsed = None if isinstance(value, float | int | str) else read_dates(value)
    if elapsed is not None and not elapsed.is_datetime:
        value = _elapsed(name, elapsed.values, _NO_TIME, unit)
    return as_number(name, value)


def check_interval(name: str, dates: Stamps, dt: float, unit: str, warn: Warn) -> None:
    """Warns if rows that are taken to be `dt` apart have dates that are not.

    A model that keeps the default unit may well count days or years, so any usual unit will do.
    """
    steps = np.diff(dates.values)
    if not _tick_of(steps.dtype, unit):
        return
    steps = _elapsed(name, steps, _NO_TIME, unit)
    if not len(steps := steps[steps > 0]):
        return
    usual = np.median(steps)
    ratios = np.outer([usual, steps.min()], 1 / (dt * (_USUAL_UNITS if unit == "s" else 1)))
    if not (np.abs(ratios - 1) < 0.1).any():  # which allows for the lengths of months
        warn(
            f"the dates of {name} are {usual:g} {unit} apart, but the rows are taken to be the "
            f"model's dt of {dt:g} {unit} apart. Correct dt or time_unit, or pass the dates as t="
        )


@dataclass(slots=True, eq=False)
class Clock:
    """Ties a filter's time, which is a float, to stamps that a float cannot hold.

    Attributes:
        origin: The stamp at which the time is zero: a datetime64, a timedelta64 or an int64.
        unit: The model's `time_unit`.
        last: The latest stamp of each run, as it was given.
        time: The times of those stamps.
    """

    origin: Any
    unit: str
    last: Stamps
    time: Floats

    @property
    def is_dated(self) -> bool:
        return isinstance(self.origin, np.datetime64)

    @property
    def origin_matters(self) -> bool:
        """Whether a number that is given as a stamp cannot be taken for the time as it is."""
        return self.is_dated or bool(self.origin)

    def stamps_at(self, times: Floats, later: Any = 0.0) -> Stamps:
        """The stamps that lie `later` after `times`, to the microsecond unless `last` is finer."""
        last, elapsed = self.last.values, (times - self.time) + later
        if not np.any(elapsed):
            return self.last.holding(np.broadcast_to(last, elapsed.shape).copy())
        if last.dtype.kind == "f":
            return self.last.holding(last + elapsed)
        tick: Any = np.int64(1)
        if self.last.is_temporal:
            tick = np.array(1, np.result_type((last - last).dtype, "m8[us]"))
        scale = _ATTOSECONDS[self.unit] / _tick_of(tick.dtype, self.unit)
        # Digits below the rounding error of the time are noise, and are left out.
        sizes = np.maximum(np.abs(times) * (times != self.time), np.abs(later))
        grain = 10 ** np.ceil(np.log10(np.maximum(2 * np.spacing(sizes) * scale, 1)))
        ticks = np.round(elapsed * scale / grain) * grain
        if not self.last.is_temporal:
            ticks = np.nan_to_num(ticks).astype(np.int64)
        return self.last.holding(last + ticks * tick)


def as_times(
    stamps: Stamps, unit: str, earlier: Clock | None, *, first: bool, absolute: bool, warn: Warn
) -> tuple[Floats, Any]:
    """Stamps as floats, and the origin that they count from; None for numbers that need none.

    The `first` datetime or large integer of a run is its origin, which keeps the digits of the
    intervals. Integers stay as they are if the model reads the `absolute` time.
    """
    values, kind = stamps.values, stamps.values.dtype.kind
    origin = None if earlier is None or first else earlier.origin
    if not first:
        _require_same_kind(stamps, earlier, warn)
    if kind == "M":
        origin = values.flat[0] if origin is None else origin
        return _elapsed("t", values, origin, unit), origin
    if isinstance(origin, np.int64) and origin:
        if kind == "i":
            return _elapsed("t", values, origin, unit), origin
        numbers = values if kind == "f" else _elapsed("t", values, _NO_TIME, unit)
        return numbers - float(origin), origin
    if kind == "m":
        return _elapsed("t", values, _NO_TIME, unit), _NO_TIME
    if kind == "f" or -_LARGE_INTEGER < values.min() <= values.max() < _LARGE_INTEGER:
        return values.astype(np.float64, copy=False), None
    if first and not absolute:
        return _elapsed("t", values, values.flat[0], unit), values.flat[0]
    times = values.astype(np.float64)
    if (np.minimum(times, np.nextafter(2.0**63, 0)).astype(np.int64) != values).any():
        warn(
            "t holds integers with more digits than a float. They are rounded, since the time does "
            "not count from the first of them here. Subtract that from them all, or pass datetimes"
        )
    return times, np.int64(0)


def _require_same_kind(stamps: Stamps, earlier: Clock | None, warn: Warn) -> None:
    if stamps.is_datetime != (earlier is not None and earlier.is_dated):
        kinds = ["datetimes", "numbers"]
        given, expected = kinds if stamps.is_datetime else kinds[::-1]
        raise TypeError(f"t holds {given}; expected {expected}, as for the earlier samples")
    if earlier is not None:
        check_zones(stamps, earlier.last, warn)


def check_zones(stamps: Stamps, earlier: Stamps, warn: Warn) -> None:
    if (stamps.zone is None) != (earlier.zone is None):
        given = "have no time zone, but the earlier ones have"
        if earlier.zone is None:
            given = "have a time zone, but the earlier ones have none"
        warn(f"these stamps {given}, so {NAIVE_IS_UTC}")
