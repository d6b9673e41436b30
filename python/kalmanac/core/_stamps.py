"""Time stamps as they were given, with their zone and every digit, from any library."""

import datetime
import re
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._arrays import as_floats
from ._errors import Warn, warn_of_data
from ._libraries import column_array, is_arrow, is_blank, is_pandas, is_polars, optional_module
from ._zones import in_zone, zone_named

_ISO_8601 = re.compile(
    r"\s*(\d{4}-\d\d(?:-\d\d)?)(?:([T ]\d\d(?::\d\d(?::\d\d(?:\.\d{1,9})?)?)?)"
    r" ?(Z|UTC|[+-]\d\d(?::?\d\d)?)?)?\s*"
)
NAIVE_IS_UTC = "those without one are read as UTC. Give them all a zone, as tz_localize does"


@dataclass(slots=True, eq=False)
class Stamps:
    """Attributes:
    values: Numbers, timedelta64 or datetime64. Zoned datetimes are held in UTC.
    zone: None for naive datetimes.
    period: The pandas dtype, such as "period[M]", if each value is the start of a period.
    freq: The frequency that a pandas index declares.
    name: Of the column or the index.
    """

    values: NDArray[Any]
    zone: datetime.tzinfo | None = None
    period: str | None = None
    freq: Any = None
    name: Any = None

    @property
    def is_datetime(self) -> bool:
        return self.values.dtype.kind == "M"

    @property
    def is_temporal(self) -> bool:
        return self.values.dtype.kind in "Mm"

    def is_like(self, other: "Stamps") -> bool:
        """Whether both are datetimes, both timedeltas or both numbers."""
        return (self.is_datetime, self.is_temporal) == (other.is_datetime, other.is_temporal)

    def holding(self, values: NDArray[Any]) -> "Stamps":
        """Other stamps of the same zone and kind."""
        return Stamps(values, self.zone, self.period, None, self.name)

    def copy(self) -> "Stamps":
        return Stamps(self.values.copy(), self.zone, self.period, self.freq, self.name)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Stamps":
        return self.holding(self.values[rows])

    def to_index(self) -> Any:
        pandas = optional_module("pandas", "to_frame()")
        index = pandas.Index(self.values, name=self.name)
        if self.period is not None:
            return index.astype(self.period)
        if self.zone is not None:
            index = index.tz_localize("UTC").tz_convert(self.zone)
        return index if self.freq is None else pandas.DatetimeIndex(index, freq=self.freq)

    def as_given(self) -> NDArray[Any]:
        """NumPy has neither zones nor periods, so those are pandas objects, or else datetimes."""
        if self.zone is None and self.period is None:
            return self.values
        if sys.modules.get("pandas") is not None:
            return np.asarray(self.to_index().astype(object))
        if self.zone is None:
            return self.values
        ticks = self.values.astype("M8[us]").tolist()
        epoch, tick = datetime.datetime(1970, 1, 1), datetime.timedelta(microseconds=1)
        return np.array([at and in_zone(self.zone, (at - epoch) // tick) for at in ticks], object)

    def shown(self, row: int) -> str:
        """One stamp, for a message."""
        one = self[row, None]
        if one.is_datetime and one.zone is None and one.period is None:
            return str(np.datetime_as_string(one.values[0], "auto"))
        return str(one.as_given()[0])


def coarsest(values: NDArray[Any]) -> NDArray[Any]:
    """In the longest unit, up to seconds, that keeps every digit, and so has the widest range."""
    for unit in ("s", "ms", "us"):
        coarse = values.astype(f"{values.dtype.kind}8[{unit}]")
        if coarse.dtype == values.dtype or (coarse == values).all():
            return coarse
    return values


def in_one_unit(first: Stamps, second: Stamps) -> tuple[NDArray[Any], NDArray[Any]]:
    a, b = first.values, second.values
    if a.dtype != b.dtype and first.is_temporal:
        a, b = coarsest(a), coarsest(b)
    common = np.result_type(a, b)
    return a.astype(common, copy=False), b.astype(common, copy=False)


def read_stamps(name: str, value: Any, warn: Warn = warn_of_data) -> Stamps:
    """Datetimes, timedeltas, ISO 8601 text or numbers, in any shape. Integers stay integers."""
    if isinstance(value, Stamps):
        return value
    if isinstance(value, float) or (type(value) is np.ndarray and value.dtype.kind == "f"):
        return Stamps(as_floats(name, value))
    if (stamps := read_dates(value, warn)) is not None:
        return stamps
    cells = _cells_of(value)
    if cells is not None and cells.dtype == object and all(type(c) is int for c in cells.flat):
        cells = np.array(cells.tolist())
    if cells is not None and cells.dtype.kind in "iu" and not isinstance(value, np.ma.MaskedArray):
        if cells.dtype != np.uint64 or not cells.size or cells.max() < 2**63:
            return Stamps(cells.astype(np.int64, copy=False))
    elif cells is not None and cells.dtype.kind in "OUT":
        _refuse_text(name, cells)
    return Stamps(as_floats(name, value))


def _refuse_text(name: str, cells: NDArray[Any]) -> None:
    for row, cell in enumerate(cells.ravel().tolist()):
        if isinstance(cell, str) and cell.strip() and _from_text([cell], warn_of_data) is None:
            raise TypeError(
                f"{name} holds a str, {cell!r}{f', at row {row}' * (cells.ndim == 1)}; expected "
                "numbers, datetimes, or text such as '2024-03-01 12:00'. Parse other dates with "
                "their format first"
            )


def read_dates(value: Any, warn: Warn = warn_of_data) -> Stamps | None:
    """Datetimes, periods, timedeltas or ISO 8601 text; None if `value` holds anything else."""
    zone = None
    if isinstance(value, datetime.date):
        return Stamps(np.asarray(_plain(value, "M")), getattr(value, "tzinfo", None))
    if not isinstance(value, np.ndarray | np.generic):
        if is_pandas(value, "Series", "Index"):
            if is_pandas(value.dtype, "ArrowDtype"):
                return read_dates(value.array.__arrow_array__(), warn)
            if value.dtype.kind == "M" or is_pandas(value.dtype, "PeriodDtype"):
                return _from_pandas(
                    value.array, getattr(value, "freq", None) if is_pandas(value, "Index") else None
                )
        elif is_polars(value, "Series"):
            zone = getattr(value.dtype, "time_zone", None)
        elif is_arrow(value, "Array", "ChunkedArray"):
            zone = getattr(value.type, "tz", None)
        elif is_arrow(value, "Scalar"):
            value = value.as_py()
    cells = _cells_of(value)
    if cells is None or cells.dtype.kind not in "MmOUT":
        return None
    if cells.dtype.kind in "Mm":
        if isinstance(value, np.ma.MaskedArray):
            cells = np.where(value.mask, np.array("NaT", cells.dtype), cells)
        return Stamps(_of_fixed_unit(cells), None if zone is None else zone_named(zone))
    stamps = _from_objects(cells.ravel().tolist(), warn)
    if stamps is not None:
        stamps.values = _of_fixed_unit(stamps.values).reshape(cells.shape)
    return stamps


def _cells_of(value: Any) -> NDArray[Any] | None:
    try:
        return np.asarray(value) if isinstance(value, np.generic) else column_array(value)
    except ValueError:  # it is ragged, which as_floats reports
        return None


def _of_fixed_unit(values: NDArray[Any]) -> NDArray[Any]:
    """In native byte order, with a tick of one unit, and in days rather than months."""
    kind, (unit, count) = values.dtype.kind, np.datetime_data(values.dtype)
    if kind == "M" and unit in ("Y", "M", "W", "generic"):
        return values.astype("M8[D]")
    return values if count == 1 and values.dtype.isnative else values.astype(f"{kind}8[{unit}]")


def _from_pandas(array: Any, freq: Any) -> Stamps:
    if array.dtype.kind == "M":
        in_utc = array if array.tz is None else array.tz_convert(None)
        return Stamps(np.asarray(in_utc), array.tz, freq=freq)
    period = str(array.dtype)
    unit = period[-3:-1] if period[-3:-1] in ("ms", "us", "ns") else "s"
    return Stamps(array.asfreq(unit, "start").asi8.view(f"M8[{unit}]"), period=period)


def _from_objects(cells: list[Any], warn: Warn) -> Stamps | None:
    first = next((cell for cell in cells if not is_blank(cell)), None)
    if isinstance(first, str):
        return _from_text(cells, warn)
    if not isinstance(first, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64):
        is_period = is_pandas(first, "Period")
        return (
            read_dates(sys.modules["pandas"].Index(cells)) if is_period and _alike(cells) else None
        )
    kind = "m" if isinstance(first, datetime.timedelta | np.timedelta64) else "M"
    plain = [_plain(cell, kind) for cell in cells]
    if any(stamp is None or stamp.dtype.kind != kind for stamp in plain):
        return None
    zones = [getattr(cell, "tzinfo", None) for cell in cells if not is_blank(cell)]
    return Stamps(np.array(plain), _shared_zone(zones, warn))


def _alike(periods: list[Any]) -> bool:
    return len({getattr(cell, "freqstr", None) for cell in periods if not is_blank(cell)}) == 1


def _plain(cell: Any, kind: str) -> Any:
    """A NumPy scalar, or None if the cell holds no time."""
    if is_blank(cell):
        return np.array("NaT", f"{kind}8[s]")[()]
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return cell
    if hasattr(cell, "asm8"):  # of pandas, which may have nanoseconds
        return cell.asm8
    if isinstance(cell, datetime.datetime) and cell.tzinfo is not None:
        cell = cell.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(cell, datetime.date):
        return np.datetime64(cell)
    return np.timedelta64(cell) if isinstance(cell, datetime.timedelta) else None


def _shared_zone(zones: list[Any], warn: Warn) -> Any:
    """The last stamp's, since a forecast carries on from there."""
    known = [zone for zone in zones if zone is not None]
    if 0 < len(known) < len(zones):
        warn(f"only some of the stamps have a time zone, so {NAIVE_IS_UTC}")
    return known[-1] if known else None


def _from_text(cells: list[Any], warn: Warn) -> Stamps | None:
    """Only ISO 8601 is read, since 01/02/2024 is a different day in different countries."""
    local, zones = [], []
    for cell in cells:
        if isinstance(cell, str) and (parts := _ISO_8601.fullmatch(cell)):
            local.append(parts[1] + (parts[2] or ""))
            zones.append(parts[3])
        elif is_blank(cell) or (isinstance(cell, str) and not cell.strip()):
            local.append("NaT")
        else:
            return None
    if not zones:
        return None
    try:
        values = np.array(local, "M8")
        known = {name: zone_named(name) for name in set(zones) if name is not None}
    except ValueError:  # such as a thirteenth month
        return None
    if known:
        offsets = {name: zone.utcoffset(None) for name, zone in known.items()}
        seconds = {name: int(size.total_seconds()) for name, size in offsets.items() if size}
        shifts = np.zeros(len(values), "m8[s]")
        shifts[~np.isnat(values)] = [seconds.get(name, 0) for name in zones]
        values = values - shifts
    return Stamps(values, known.get(_shared_zone(zones, warn)))
