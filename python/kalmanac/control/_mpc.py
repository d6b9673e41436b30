"""Predictive control, after chapter 5 of Scheffer's thesis."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..core._arrays import Floats, as_count, as_number, as_probability
from ..core._options import as_flag
from ..neural._schedules import as_size
from ._arguments import as_entries, as_sizes
from ._model_based import ModelBased


@dataclasses.dataclass(frozen=True)
class AdaptiveSuppression:
    """A suppression factor that a Kalman filter tunes as the controller runs (Scheffer's 5 to 7).

    Attributes:
        start, variance: The first factor, and the filter's doubt of it.
        R: The variance of the optimality condition that measures the factor.
        absolute: Whether to take the size of both sides of that condition. Otherwise a negative
            estimate is clipped.
        least, most: Limits of the factor.
    """

    start: float = 1.0
    variance: float = 1.0
    R: float = 1.0
    absolute: bool = True
    least: float = 0.0
    most: float | None = None

    def __post_init__(self) -> None:
        for name in ("start", "variance", "R", "least", *["most"] * (self.most is not None)):
            vars(self)[name] = as_size(name, getattr(self, name), positive=name == "R")
        vars(self)["absolute"] = as_flag("absolute", self.absolute)
        if not self.least <= self.start <= (math.inf if self.most is None else self.most):
            raise ValueError(f"start is {self.start}; expected it to lie between least and most")


class MPC(ModelBased):
    """At each step, plans the moves that minimise, over a horizon,

        sum weights (setpoint - y)^2 + sum suppression (change of u)^2
            + sum input_weights (u - input_target)^2

    and makes the first of them. Weights are in the units of the data.

    Args:
        model: A `NARX`, trained or not; a filter, as the observer of its model; or a model, which
            gets a Kalman or an extended filter.
        setpoint: A value for each output, or a row of them for each step to come.
        horizon, control_horizon: The steps that are predicted, and those in which u may change.
        suppression: A factor for each input, or an `AdaptiveSuppression`.
        input_limits, output_limits: (lower, upper), or such a pair for each, with None for no
            limit. Output limits are broken only if they must be.
        rate_limits: The largest change of each input in one step.
        u0: The input before the first step; by default midway between its limits, or zero.
        disturbances: The positions of the model's inputs that are measured, not manipulated.
        offset_gain: How fast it follows the model's error, which it adds to its predictions.
        learn: Whether a network goes on learning.
        warmup: The first steps, in which it only probes about `u0`; 50 for an untrained network.
        probe: The size of the random steps that a network learns from, in the warm-up and while the
            outputs stay off their set points; 5 % of the range for an untrained network.
        seed: For the probes, and for an untrained network.
        tol, iterations: The optimiser stops when it can gain less than this share of the cost.
    """

    __slots__ = ()

    def __init__(
        self,
        model: Any,
        setpoint: Any,
        *,
        horizon: int = 10,
        control_horizon: int | None = None,
        weights: Any = 1.0,
        suppression: Any = 0.1,
        input_weights: Any = 0.0,
        input_target: Any = 0.0,
        input_limits: Any = None,
        rate_limits: Any = None,
        output_limits: Any = None,
        u0: Any = None,
        disturbances: Any = (),
        offset_gain: float = 0.1,
        learn: bool = True,
        warmup: int | None = None,
        probe: Any = None,
        seed: int | None = None,
        tol: float = 1e-9,
        iterations: int = 30,
    ) -> None:
        arguments = {k: v for k, v in locals().items() if k not in ("self", "model")}
        parts, names = self._prepare(model, arguments)
        inputs, tunes = len(parts["u0"]), isinstance(suppression, AdaptiveSuppression)
        tuner = suppression if tunes else AdaptiveSuppression()
        parts |= {
            "suppression": as_sizes(
                "suppression", tuner.start if tunes else suppression, inputs, "inputs"
            ),
            "effort": as_sizes("input_weights", input_weights, inputs, "inputs"),
            "target": as_entries("input_target", input_target, inputs, "inputs"),
            **dataclasses.asdict(tuner),
            **{"tunes": tunes, "most": math.inf if tuner.most is None else tuner.most},
            "tol": as_probability("tol", as_number("tol", tol)),
            "iterations": as_count("iterations", iterations, most=10**6),
        }
        self._open(arguments, parts, names)

    @property
    def plan(self) -> Floats:
        """The last step's moves, with a row for each step of the control horizon."""
        return np.reshape(self._core.describe()["planned"], (self._parts["moves"], -1))

    @property
    def prediction(self) -> Floats:
        """The outputs that the plan should give, from the next sample on."""
        return np.reshape(self._core.describe()["predicted"], (self._parts["horizon"], -1))

    @property
    def suppression(self) -> Floats:
        """The factors that the next step will use."""
        return np.asarray(self._core.describe()["suppression"])

    @property
    def state(self) -> Floats:
        """The observer's estimate at the last measurement."""
        if "state" not in (now := self._core.describe()):
            raise AttributeError("this controller predicts with a network, which has no state")
        return np.asarray(now["state"])
