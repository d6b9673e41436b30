"""Chains of integrators: constant position, velocity, acceleration and so on."""

from typing import Any

import numpy as np

from ..core._arrays import as_count
from ..core._size_limits import LARGEST_SIZE
from ._linear import LinearModel

_DERIVATIVES = ("position", "velocity", "acceleration", "jerk")


def kinematic(order: int = 1, axes: int = 1, *, Q: Any, R: Any, **rest: Any) -> LinearModel:
    """A continuous model of motion in which white noise drives derivative number `order`.

    Order 0 is a random walk, 1 nearly constant velocity and 2 nearly constant acceleration. The
    state holds the position on each of the `axes`, then each velocity, and so on. The positions
    are measured. `Q` is the noise's spectral density and `R` the measurement covariance, each with
    a row for each axis. The other arguments, such as `P0`, `x0` and `dt`, are those of
    `LinearModel.continuous`; `H` may be given to measure something else.
    """
    axes = as_count("axes", axes, most=LARGEST_SIZE)
    order = as_count("order", order, least=0, most=LARGEST_SIZE - 1)
    if (n := (order + 1) * axes) > LARGEST_SIZE:
        raise ValueError(
            f"axes is {axes}, which at order {order} makes {n} states; expected at most "
            f"{LARGEST_SIZE} states, or {LARGEST_SIZE // (order + 1)} axes at this order"
        )
    kinds = [_DERIVATIVES[k] if k < 4 else f"derivative{k}" for k in range(order + 1)]
    suffixes = [""] if axes == 1 else [f"_{'xyz'[i] if axes <= 3 else i}" for i in range(axes)]
    defaults: dict[str, Any] = {
        "H": np.eye(axes, n),
        "states": [kind + suffix for kind in kinds for suffix in suffixes],
    }
    G = np.eye(n, axes, axes - n)
    return LinearModel.continuous(F=np.eye(n, k=axes), G=G, Q=Q, R=R, **(defaults | rest))
