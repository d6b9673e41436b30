"""A stream's clock as JSON: its origin, and its last stamp with every digit and its zone."""

from typing import Any

import numpy as np

from ..core._stamps import Stamps
from ..core._times import Clock
from ..core._zones import name_of, zone_named


def _encode_stamp(stamp: Any) -> list[Any]:
    return [
        stamp.dtype.name,
        float(stamp) if stamp.dtype.kind == "f" else int(stamp.view(np.int64)),
    ]


def _decode_stamp(kind: str, value: Any) -> Any:
    if kind == "float64":
        return np.float64(value)
    if kind != "int64" and not kind.startswith(("datetime64[", "timedelta64[")):
        raise ValueError(f"a stamp is of the type {kind!r}")
    return np.int64(value).view(kind)


def encode_clock(clock: Clock | None) -> dict[str, Any] | None:
    if clock is None:
        return None
    last, zone = clock.last.values[0], clock.last.zone
    return {
        "origin": _encode_stamp(clock.origin),
        "last": _encode_stamp(last),
        "time": float(clock.time[0]),
        "zone": None if zone is None else name_of(zone, int(last.astype("M8[s]").view(np.int64))),
        "period": clock.last.period,
    }


def decode_clock(record: dict[str, Any], unit: str) -> Clock | None:
    """From the record of a filter. Format 1 has only the `origin` of its datetimes."""
    if "clock" not in record:
        if record["origin"] is None:
            return None
        origin = np.datetime64(record["origin"])
        return Clock(origin, unit, Stamps(np.array([origin])), np.zeros(1))
    if (clock := record["clock"]) is None:
        return None
    zone = None if clock["zone"] is None else zone_named(clock["zone"])
    last = Stamps(np.array([_decode_stamp(*clock["last"])]), zone, clock["period"])
    return Clock(_decode_stamp(*clock["origin"]), unit, last, np.array([float(clock["time"])]))
