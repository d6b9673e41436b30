"""The record of a closed-loop run."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..core._arrays import Floats, Immutable, as_count, read_only
from ..core._libraries import optional_module
from ..longmemory._monitor import ALARMS
from ..models._base import StateSpaceModel
from ..results import _plots
from ..results._gaussian import short
from ._base import FLAGS
from ._mpc import MPC

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class ClosedLoop(Immutable):
    """Each array has a row for each step.

    Attributes:
        t, x, y: The time, the plant's state, and its outputs without noise.
        measured: The sensor's readings.
        u: The controller's moves.
        setpoint: What it aimed at.
        status: For each flag of `Status`, where it was set.
        suppression: The factors of an `MPC`, or None.
        controller: As it stood at the end.
        seed: The seed that gives this noise.
    """

    t: Floats
    x: Floats
    y: Floats
    measured: Floats
    u: Floats
    setpoint: Floats
    status: dict[str, NDArray[np.bool_]]
    suppression: Floats | None
    controller: Any
    seed: int
    _alarms: NDArray[np.int8]
    _limits: Floats
    _names: tuple[str, ...]
    _dt: float

    def __init__(
        self,
        parts: dict[str, Any],
        controller: Any,
        plant: StateSpaceModel,
        limits: Floats,
        seed: int,
    ) -> None:
        dt = plant.dt or 1.0
        self._set(
            **{name: parts[name] for name in ("x", "y", "measured")},
            t=dt * np.arange(parts["steps"]),
            u=parts["u"][:, parts["manipulated"]],
            setpoint=parts["aims"],
            status={
                flag: read_only(parts["flags"] >> bit & 1 != 0) for bit, flag in enumerate(FLAGS)
            },
            suppression=parts["suppression"] if isinstance(controller, MPC) else None,
            controller=controller,
            seed=seed,
            _alarms=parts["alarms"],
            _limits=limits,
            _names=plant.measurements or tuple(f"y{j}" for j in range(plant.n_measurements)),
            _dt=dt,
        )

    @property
    def alarm(self) -> NDArray[np.str_]:
        """The monitor's alarm for each reading, or ""."""
        return read_only(np.array(ALARMS)[self._alarms])

    def _errors(self, start: int) -> Floats:
        return np.abs(self.y - self.setpoint)[as_count("start", start, 0, len(self.t) - 1) :]

    def iae(self, start: int = 0) -> Floats:
        """For each output, the integral of its true absolute error from step `start` on."""
        return np.asarray(self._dt * self._errors(start).sum(0))

    def ise(self, start: int = 0) -> Floats:
        """Likewise of the squared error."""
        return np.asarray(self._dt * (self._errors(start) ** 2).sum(0))

    def itae(self, start: int = 0) -> Floats:
        """Likewise of the absolute error times the time since `start`."""
        errors = self._errors(start)
        return self._dt * (self.t[: len(errors)] @ errors)

    @property
    def violation(self) -> Floats:
        """How far each true output was beyond its limits, or zero."""
        return read_only(np.abs(self.y - np.clip(self.y, *self._limits)))

    def to_frame(self) -> "pd.DataFrame":
        """A pandas table with a row for each step."""
        columns: dict[str, Any] = {}
        for j, name in enumerate(self._names):
            columns[name] = self.y[:, j]
            columns |= {
                f"{name}_{k}": getattr(self, k)[:, j] for k in ("measured", "setpoint", "alarm")
            }
        columns |= {f"u{i}": column for i, column in enumerate(self.u.T)} | self.status
        table: pd.DataFrame = optional_module("pandas", "to_frame()").DataFrame(columns, self.t)
        return table.rename_axis("t")

    def plot(self, *, ax: Any = None) -> "Figure":
        """Draw each output with its readings, set point, limits and alarms, and then each move."""
        axes = _plots.panels(len(self._names) + self.u.shape[1], ax)
        for j, (panel, name) in enumerate(zip(axes, self._names, strict=False)):
            panel.plot(self.t, self.measured[:, j], color="0.75", lw=0.5, label="reading")
            panel.plot(self.t, self.y[:, j], color="C0", lw=1.1, label="output")
            panel.step(self.t, self.setpoint[:, j], "k--", lw=0.9, where="post", label="set point")
            for limit in self._limits[np.isfinite(self._limits[:, j]), j]:
                panel.axhline(limit, color="C3", lw=0.9, ls=":", label="limit")
            if (flagged := self._alarms[:, j] != 0).any():
                panel.plot(
                    self.t[flagged], self.measured[flagged, j], ".", color="C1", ms=3, label="alarm"
                )
            panel.set(ylabel=_plots.as_text(name))
        for i, panel in enumerate(axes[len(self._names) :]):
            panel.step(self.t, self.u[:, i], color="C2", lw=0.9, where="post")
            panel.set(ylabel=f"move {i}" if self.u.shape[1] > 1 else "move")
        axes[-1].set(xlabel="time")
        figure: Figure = _plots.finish(axes)
        return figure

    def __repr__(self) -> str:
        rows = {"IAE": short(self.iae()), "ISE": short(self.ise())}
        if np.isfinite(self._limits).any():
            rows["beyond limits"] = (
                f"{self.violation.any(1).sum()} steps, at most by {short(self.violation.max(0))}"
            )
        rows |= {flag: f"{at.sum()} steps" for flag, at in self.status.items() if at.any()}
        return "\n".join(
            [f"Closed loop of {len(self.t)} steps", *(f"  {k:15}{v}" for k, v in rows.items())]
        )
