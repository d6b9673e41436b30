"""Time stamps and intervals, as numbers in a model's unit of time."""

import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._arrays import Floats, as_floats, as_number, is_pandas

TIME_UNITS = ("ns", "us", "ms", "s", "m", "h", "D", "W")


def _plain(stamp: Any) -> Any:
    if is_pandas(stamp, "Timestamp", "Timedelta"):
        return stamp.to_numpy()
    if isinstance(stamp, datetime.datetime) and stamp.tzinfo is not None:
        stamp = stamp.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(stamp, datetime.date):
        return np.datetime64(None if stamp != stamp else stamp)
    return np.timedelta64(stamp) if isinstance(stamp, datetime.timedelta) else stamp


def _temporal(value: Any) -> NDArray[Any] | None:
    """`value` as datetime64 (in UTC) or timedelta64, or None if it holds neither."""
    if is_pandas(value, "Series", "Index"):
        value = value.array
        if hasattr(value, "to_timestamp"):
            value = value.to_timestamp()
        if getattr(value, "tz", None) is not None:
            value = value.tz_convert(None)
    try:
        array = np.asarray(value)
        if array.dtype == object:
            array = np.array([_plain(stamp) for stamp in array.flat]).reshape(array.shape)
    except ValueError:
        return None
    if array.dtype.kind == "M" and np.datetime_data(array.dtype)[0] in "YM":
        return array.astype("datetime64[D]")
    return array if array.dtype.kind in "Mm" else None


def _in_units(name: str, elapsed: NDArray[Any], unit: str) -> Floats:
    if np.datetime_data(elapsed.dtype)[0] in ("Y", "M"):
        raise ValueError(f"{name} is in months or years; expected a unit of fixed length")
    return np.asarray(elapsed / np.array(1, f"timedelta64[{unit}]"), dtype=np.float64)


def as_times(
    value: Any, unit: str, origin: np.datetime64 | None
) -> tuple[Floats, np.datetime64 | None]:
    """Stamps as numbers, and for datetimes the origin that they count from.

    That is `origin`, or else the first stamp, which keeps the digits of the intervals.
    """
    stamps = _temporal(value)
    if stamps is None:
        return as_floats("t", value), None
    if stamps.dtype.kind == "m":
        return _in_units("t", stamps, unit), None
    if origin is None and stamps.size:
        origin = stamps.flat[0]
    return _in_units("t", stamps - origin, unit) if stamps.size else np.empty(0), origin


def as_interval(name: str, value: Any, unit: str) -> float:
    elapsed = _temporal(value)
    if elapsed is not None and elapsed.dtype.kind == "m":
        value = _in_units(name, elapsed, unit)
    return as_number(name, value)


def as_stamps(times: Floats, unit: str, origin: np.datetime64 | None) -> NDArray[Any]:
    """The inverse of `as_times`, to the microsecond unless the origin is finer."""
    if origin is None:
        return times
    tick = np.array(1, np.result_type(origin - origin, "timedelta64[us]"))
    ticks = np.round(times * (np.array(1, f"timedelta64[{unit}]") / tick))
    return np.asarray(origin + ticks * tick)


def require_same_kind(origin: np.datetime64 | None, earlier: np.datetime64 | None) -> None:
    if (origin is None) != (earlier is None):
        given, expected = ("numbers", "datetimes") if origin is None else ("datetimes", "numbers")
        raise TypeError(f"t holds {given}; expected {expected}, as for the earlier samples")
