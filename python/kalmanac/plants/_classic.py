"""Two small quadratic systems, in continuous time or as Euler maps."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core._arrays import as_number
from ..models._nonlinear import ContinuousModel, Model
from ._defaults import with_changes


def _first_state(x: Any) -> Any:
    return x[:1]


def _build(
    rates: Callable[..., Any], dt: float, euler_step: Any, defaults: dict[str, Any], changes: Any
) -> Model:
    """`defaults` has the spectral density as Q."""
    if euler_step is None:
        return ContinuousModel(**with_changes(defaults | {"f": rates, "dt": dt}, changes))
    if (step := as_number("euler_step", euler_step)) <= 0:
        raise ValueError(f"euler_step is {step}; expected a positive interval")
    stepped = {"f": lambda x, p: x + step * rates(x, p), "Q": defaults["Q"] * step}
    return Model(**with_changes(defaults | stepped, changes))


def lorenz63(*, euler_step: float | None = None, **changes: Any) -> Model:
    """Lorenz's convection model, with `sigma`, `rho` and `beta`, and with x measured.

    It is a `ContinuousModel` sampled every 0.01 with Q = I and R = 1, starting from
    N((1, 1, 20), 4 I). With `euler_step` it is the discrete Euler map, and Q is that step times I.
    """

    def rates(x: Any, p: Any) -> Any:
        return np.array(
            [p.sigma * (x[1] - x[0]), x[0] * (p.rho - x[2]) - x[1], x[0] * x[1] - p.beta * x[2]]
        )

    defaults = {
        "params": {"sigma": 10.0, "rho": 28.0, "beta": 8 / 3},
        "states": ["x", "y", "z"],
        **{"h": _first_state, "Q": 1.0, "R": 1.0, "x0": [1, 1, 20], "P0": 4},
    }
    return _build(rates, 0.01, euler_step, defaults, changes)


def lotka_volterra(*, euler_step: float | None = None, **changes: Any) -> Model:
    """Prey with logistic growth and their predators, with the prey measured.

    The constants are `growth`, `crowding`, `predation`, `death` and `conversion`. It is a
    `ContinuousModel` sampled every 0.02 with Q = 0.05 I and R = 1, starting from N((30, 10), 4 I).
    With `euler_step` it is the discrete Euler map, and Q is multiplied by that step.
    """

    def rates(x: Any, p: Any) -> Any:
        prey, predators = x
        return np.array(
            [
                prey * (p.growth - p.crowding * prey - p.predation * predators),
                predators * (p.conversion * prey - p.death),
            ]
        )

    defaults = {
        "params": {"growth": 1, "crowding": 0.01, "predation": 0.1, "death": 1, "conversion": 0.05},
        "states": ["prey", "predators"],
        **{"h": _first_state, "Q": 0.05, "R": 1.0, "x0": [30, 10], "P0": 4},
    }
    return _build(rates, 0.02, euler_step, defaults, changes)
