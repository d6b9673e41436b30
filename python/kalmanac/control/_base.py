"""What every controller offers."""

import copy
import dataclasses
import math
from typing import Any, Self

import numpy as np

from .. import _core
from ..core._arrays import Floats, require_finite
from ..core._columns import as_row
from ._arguments import as_timetable, by_name

# In the order of `kalmanac::control::Flag`.
FLAGS = ("missing", "warming_up", "infeasible", "exhausted", "failed")


@dataclasses.dataclass(frozen=True)
class Status:
    """How a step went. Its move was within the input limits in any case.

    Attributes:
        missing: A measurement or a disturbance was missing.
        warming_up: The controller only probed about its first move.
        infeasible: No plan keeps the outputs within their limits; this one breaks them least.
        exhausted: The optimiser stopped before it had converged; this is its best plan so far.
        failed: The model or its observer gave no finite answer, so the last move was held.
        violated: Each limit that the plan breaks, such as "D >= 30", and by how much at worst.
        iterations, cost: Of the optimiser.
    """

    missing: bool
    warming_up: bool
    infeasible: bool
    exhausted: bool
    failed: bool
    violated: dict[str, float]
    iterations: int
    cost: float

    @property
    def ok(self) -> bool:
        """Whether none of the five flags is set."""
        return not any(getattr(self, flag) for flag in FLAGS)

    def __repr__(self) -> str:
        words = [flag for flag in FLAGS if getattr(self, flag)] or ["ok"]
        words += [f"{limit} broken by {amount:.3g}" for limit, amount in self.violated.items()]
        return f"Status({', '.join(words)})"


def _plain(value: Any) -> Any:
    """A copy that can be saved."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float) or dataclasses.is_dataclass(value):
        return value
    return (
        [_plain(entry) for entry in (value.to_numpy() if hasattr(value, "to_numpy") else value)]
        if np.iterable(value)
        else float(value)
    )


class Controller:
    """The base of `PID`, `SelfTuningController` and `MPC`."""

    __slots__ = ("_arguments", "_core", "_disturbed", "_names", "_parts", "_plant")

    def _open(self, arguments: dict[str, Any], parts: dict[str, Any], names: Any = None) -> None:
        outputs = len(parts["output_lower"])
        arguments = arguments | {"setpoint": by_name("setpoint", arguments["setpoint"], names)}
        setpoints = as_timetable("setpoint", arguments["setpoint"], outputs)
        self._arguments = {name: _plain(value) for name, value in arguments.items()}
        self._names = tuple(names or (f"y{j}" for j in range(outputs)))
        self._parts, self._core = parts, _core.Controller(parts)
        self._core.schedule(True, setpoints)
        self._disturbed = len(parts.get("disturbances", ()))

    def step(self, y: Any, setpoint: Any = None, disturbance: Any = None) -> Floats:
        """The move to apply, given the measurement that was taken just before it.

        Args:
            y: One row, in which NaN is missing.
            setpoint: A new one, or a trajectory with a row for this sample and each after it. It
                plays out over the next steps, and its last row holds.
            disturbance: The measured disturbances, likewise. Where NaN, the last value holds.
        """
        missing = False
        if setpoint is not None or disturbance is not None or self._disturbed:
            y = self._as_row(y)
            setpoint = by_name("setpoint", setpoint, self._names)
            aims = None if setpoint is None else as_timetable("setpoint", setpoint, len(y))
            missing = self._expect(disturbance)
            if aims is not None:
                self._core.schedule(True, aims)
        move = self._core.step(y, missing)
        if move is None:
            move = self._core.step(self._as_row(y), missing)
            assert move is not None
        return move

    def _as_row(self, y: Any) -> Floats:
        row, size = as_row("y", y, self._names), len(self._names)
        if row.ndim == 0 and math.isnan(row):
            return np.full(size, np.nan)
        if row.ndim > 1 or row.size != size:
            raise ValueError(f"y has shape {row.shape}; expected one row of {size}")
        require_finite("y", row, np.isinf(row))
        return row.reshape(size)

    def _expect(self, disturbance: Any) -> bool:
        """Returns whether any of this sample's disturbances is missing."""
        if not self._disturbed:
            if disturbance is not None:
                raise ValueError("disturbance was given, but the controller has no disturbances=")
            return False
        disturbance = by_name("disturbance", disturbance, self._parts.get("disturbance_names"))
        rows = (
            None
            if disturbance is None
            else as_timetable("disturbance", disturbance, self._disturbed, True)
        )
        missing = rows is not None and bool(np.isnan(rows[0]).any())
        if rows is None or np.isnan(rows).any():
            last = self._core.describe()["disturbance"]
            filled = np.vstack([last, last if rows is None else rows])
            known = np.maximum.accumulate(np.arange(len(filled))[:, None] * ~np.isnan(filled))
            if np.isnan(filled := np.take_along_axis(filled, known, 0)[1:]).any():
                raise ValueError("disturbance is missing; expected a first value of each")
            rows = None if rows is None else filled
        if rows is not None:
            self._core.schedule(False, rows)
        return missing

    @property
    def status(self) -> Status:
        """Of the last step."""
        now = self._core.describe()
        limits = [
            f"{name} {sign} {limit:g}"
            for sign, side in ((">=", "output_lower"), ("<=", "output_upper"))
            for name, limit in zip(self._names, self._parts[side], strict=True)
        ]
        violated = {k: float(v) for k, v in zip(limits, now["violation"], strict=True) if v > 0}
        flags = {flag: bool(now["flags"] >> bit & 1) for bit, flag in enumerate(FLAGS)}
        return Status(**flags, violated=violated, iterations=now["iterations"], cost=now["cost"])

    @property
    def u(self) -> Floats:
        """The last move, or `u0`."""
        return np.asarray(self._core.describe()["move"])

    @property
    def setpoint(self) -> Floats:
        """That of the next step."""
        return np.asarray(self._core.describe()["setpoint"])

    def _contents(self) -> tuple[Any, dict[str, Any], dict[str, Floats]]:
        """Its model, filter or network, its other arguments, and its state."""
        return getattr(self, "_plant", None), self._arguments, self._core.state()

    @classmethod
    def _rebuilt(cls, plant: Any, arguments: dict[str, Any], state: dict[str, Floats]) -> Self:
        controller = cls(*[plant] * (plant is not None), **arguments)
        controller._core.restore(state)
        return controller

    def __reduce__(self) -> tuple[Any, ...]:
        return self._rebuilt, self._contents()

    def __deepcopy__(self, memo: Any) -> Self:
        return copy.copy(self)  # the constructor copies whatever changes

    def __repr__(self) -> str:
        steps = self._core.describe()["steps"]
        sizes = f"{len(self.u)} moved, {len(self._names)} measured"
        return f"{type(self).__name__}({sizes}, {steps} steps, {self.status})"
