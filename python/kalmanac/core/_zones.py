"""Time zones: their names, and their offsets from UTC at many instants."""

import datetime
import re

import numpy as np
from numpy.typing import NDArray

Ticks = NDArray[np.int64]

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_SECONDS_OF_DATETIME = (-62_130_000_000, 253_400_000_000)  # within the years 1 to 9999
_SPANS = (7 * 86400, 3600, 1)  # in seconds; no zone changes its clocks and back within a week


def zone_named(name: str) -> datetime.tzinfo:
    """From a key of the time zone database, or an offset as ISO 8601 writes it."""
    if name in ("Z", "UTC"):
        return datetime.UTC
    if offset := re.fullmatch(r"([+-])(\d\d):?(\d\d)?", name):
        size = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return datetime.timezone(-size if offset[1] == "-" else size)
    import zoneinfo

    return zoneinfo.ZoneInfo(name)


def name_of(zone: datetime.tzinfo, second: int) -> str:
    """A zone without a key in the database is named by its offset at that second since 1970."""
    key = getattr(zone, "key", None) or getattr(zone, "zone", None)  # of zoneinfo, and of pytz
    path = str(getattr(zone, "_filename", ""))  # of dateutil
    if key := key or path.partition("zoneinfo/")[2]:
        return str(key)
    offset = _offset_at(zone, second)
    hours, minutes = divmod(abs(offset) // 60, 60)
    return f"{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}" if offset else "UTC"


def in_zone(zone: datetime.tzinfo, microseconds: int) -> datetime.datetime:
    """The instant that many microseconds after 1970 began."""
    return (_EPOCH + datetime.timedelta(microseconds=microseconds)).astimezone(zone)


def _offset_at(zone: datetime.tzinfo, second: int) -> int:
    first, last = _SECONDS_OF_DATETIME
    offset = in_zone(zone, 10**6 * min(max(second, first), last)).utcoffset()
    return int(offset.total_seconds()) if offset else 0


def offsets_at(zone: datetime.tzinfo, seconds: Ticks, spans: tuple[int, ...] = _SPANS) -> Ticks:
    """Local time less UTC, in seconds.

    The zone is asked about each week, and in more detail only where it changes its clocks.
    """
    if isinstance(zone, datetime.timezone):
        return np.full(len(seconds), _offset_at(zone, 0))
    span = spans[0]
    starts, which = np.unique(seconds // span * span, return_inverse=True)
    first, last = (
        np.array([_offset_at(zone, second) for second in ends.tolist()], np.int64)
        for ends in (starts, starts + span - 1)
    )
    offsets: Ticks = first[which]
    if (changing := (first != last)[which]).any():
        offsets[changing] = offsets_at(zone, seconds[changing], spans[1:])
    return offsets
