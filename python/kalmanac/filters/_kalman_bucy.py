"""The Kalman-Bucy filter."""

from typing import Any, cast

from ..drivers._setup import Setup
from ..models._integration import as_integration
from ..models._linear import LinearModel
from ..noise._rules import Rule
from ._gaussian import GaussianFilter
from ._steady_state import SteadyState, solve_continuous_steady_state, solve_steady_state


class KalmanBucyFilter(GaussianFilter):
    """The exact filter of a `LinearModel.continuous` whose signal is observed continuously.

    The model has `R_density`, and y is the signal's increments or a function of time. If the model
    has `R` instead, its measurements are discrete and this is `KalmanFilter`, whose other
    arguments it takes.

    Args:
        integrator, rtol, max_step: As for `ContinuousModel`. A very precise signal makes the
            equations stiff. `max_step` keeps steps from passing over a pulse in a function y.
    """

    __slots__ = ()

    def __init__(
        self,
        model: LinearModel,
        form: str = "ud",
        *,
        integrator: str = "adaptive",
        rtol: float | None = None,
        max_step: Any = None,
        gate: float | None = None,
        lag: int = 0,
        process_noise: Rule | None = None,
        measurement_noise: Rule | None = None,
    ) -> None:
        if not isinstance(model, LinearModel):
            raise TypeError(
                f"model is a {type(model).__name__}; expected a LinearModel.continuous. "
                "A nonlinear model takes BilinearFilter, PolynomialFilter or ExtendedKalmanFilter"
            )
        if not model.is_continuous:
            raise ValueError("the model is discrete; expected LinearModel.continuous")
        options = as_integration(integrator, rtol, max_step, model.time_unit)
        if options["max_step"] is None:  # the settings identify a study in its checkpoint
            del options["max_step"]
        settings = {"integration": tuple(options.items())}
        super().__init__(
            Setup(model, form, gate, "tangent", settings),
            lag,
            options,
            process_noise,
            measurement_noise,
        )

    @property
    def model(self) -> LinearModel:
        return cast(LinearModel, self._setup.model)

    def steady_state(self, dt: Any = None) -> SteadyState:
        """The gain and covariance that the filter settles to when the signal has no gaps.

        The gain multiplies the innovation's increment, and `innovation_cov` is that increment's
        spectral density. `dt` is for discrete measurements, as in `KalmanFilter`.
        """
        if not self.model._observed_continuously:
            return solve_steady_state(self.model.discretise(dt))
        if dt is not None:
            raise ValueError(
                "dt was given, but a continuously observed model does not depend on it"
            )
        return solve_continuous_steady_state(self.model)
