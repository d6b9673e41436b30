"""The baseline controller."""

from typing import Any

from ..core._arrays import as_number
from ._arguments import as_entries, count_of, input_parts
from ._base import Controller


class PID(Controller):
    """u = kp e + ki (integral of e) - kd (derivative of y), for the error e = setpoint - y.

    It adds increments to its last move, so it starts smoothly from `u0` and cannot wind up at a
    limit. With vectors of gains there is one loop for each output. A missing measurement holds
    the move.

    Args:
        dt: The sampling interval. With the default, `ki` and `kd` are per sample.
        filter_time: The time constant that smooths the derivative.
        input_limits: (lower, upper), or such a pair for each input, with None for no limit.
        rate_limits: The largest change of each input in one step.
        u0: The input before the first step; by default midway between its limits, or zero.
    """

    __slots__ = ()

    def __init__(
        self,
        kp: Any,
        ki: Any = 0.0,
        kd: Any = 0.0,
        *,
        setpoint: Any,
        dt: float = 1.0,
        filter_time: float = 0.0,
        input_limits: Any = None,
        rate_limits: Any = None,
        u0: Any = None,
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name != "self"}
        loops = count_of(kp, ki, kd, u0, limits=input_limits)
        interval, lag = as_number("dt", dt), as_number("filter_time", filter_time)
        if interval <= 0 or lag < 0:
            raise ValueError(
                f"dt is {dt} and filter_time is {filter_time}; expected positive times"
            )
        parts = {
            name: as_entries(name, arguments[name], loops, "loops") * factor
            for name, factor in (("kp", 1), ("ki", interval), ("kd", 1 / interval))
        }
        self._open(
            arguments,
            parts | input_parts(arguments, loops, loops) | {"smoothing": lag / (lag + interval)},
        )
