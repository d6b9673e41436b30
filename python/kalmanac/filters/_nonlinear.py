"""The Gaussian filters for nonlinear models. On a linear one, each is the Kalman filter."""

import math

from ..core._arrays import as_count, as_number
from ..drivers._setup import Setup
from ..models._base import StateSpaceModel
from ..noise._rules import Rule
from ._gaussian import GaussianFilter


class ExtendedKalmanFilter(GaussianFilter):
    """Linearises the model at the mean. The other arguments are as for `KalmanFilter`.

    Args:
        iterations: How many times each update linearises h, each time at the result of the last.
            The innovation and the likelihood are then those of the last linearisation.
    """

    __slots__ = ()

    def __init__(
        self,
        model: StateSpaceModel,
        form: str = "ud",
        *,
        iterations: int = 1,
        gate: float | None = None,
        lag: int = 0,
        process_noise: Rule | None = None,
        measurement_noise: Rule | None = None,
    ) -> None:
        options = {"iterations": as_count("iterations", iterations, most=1000)}
        super().__init__(
            Setup(model, form, gate, "tangent", options),
            lag,
            options,
            process_noise,
            measurement_noise,
        )


class UnscentedKalmanFilter(GaussianFilter):
    """Takes moments from the 2 n + 1 scaled sigma points of Julier and van der Merwe.

    They are `alpha * sqrt(n + kappa)` deviations from the mean, along the columns of the Cholesky
    factor, and are drawn afresh for each update. `beta=0` with the other defaults is the cubature
    filter. The other arguments are as for `KalmanFilter`.
    """

    __slots__ = ()

    def __init__(
        self,
        model: StateSpaceModel,
        form: str = "ud",
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
        gate: float | None = None,
        lag: int = 0,
        process_noise: Rule | None = None,
        measurement_noise: Rule | None = None,
    ) -> None:
        n = Setup.checked_model(model).n_states
        alpha, beta, kappa = (
            as_number("alpha", alpha),
            as_number("beta", beta),
            as_number("kappa", kappa),
        )
        if not 1e-6 <= alpha <= 1e6:
            raise ValueError(f"alpha is {alpha}; expected a positive spread, from 1e-6 to 1e6")
        if n + kappa <= 0:
            raise ValueError(f"kappa is {kappa}; expected more than -n, which is {-n}")
        squared_distance = alpha**2 * (n + kappa)
        rule = {
            "distance": math.sqrt(squared_distance),
            "bend_weight": 1 / squared_distance,
            "shift_weight": beta - alpha**2,
            "uses_centre": squared_distance != n or beta != alpha**2 - 1,
            "may_be_indefinite": beta + alpha**2 * kappa / n < 0,
        }
        options = {"alpha": alpha, "beta": beta, "kappa": kappa}
        super().__init__(
            Setup(model, form, gate, "sigma_points", rule),
            lag,
            options,
            process_noise,
            measurement_noise,
        )


class CentralDifferenceFilter(GaussianFilter):
    """Takes moments from second-order central differences, `spread` deviations from the mean.

    The default suits Gaussian errors. The other arguments are as for `KalmanFilter`.
    """

    __slots__ = ()

    def __init__(
        self,
        model: StateSpaceModel,
        form: str = "ud",
        *,
        spread: float = math.sqrt(3),
        gate: float | None = None,
        lag: int = 0,
        process_noise: Rule | None = None,
        measurement_noise: Rule | None = None,
    ) -> None:
        if not 1 <= (spread := as_number("spread", spread)) <= 1e6:
            raise ValueError(f"spread is {spread}; expected a number of deviations from 1 to 1e6")
        rule = {"distance": spread, "bend_weight": (spread**2 - 1) / spread**4}
        super().__init__(
            Setup(model, form, gate, "sigma_points", rule),
            lag,
            {"spread": spread},
            process_noise,
            measurement_noise,
        )
