"""The linear Kalman filter."""

from typing import Any, cast

from ..drivers._setup import Setup
from ..models._linear import LinearModel
from ..noise._rules import Rule
from ._gaussian import GaussianFilter
from ._steady_state import SteadyState, solve_steady_state


class KalmanFilter(GaussianFilter):
    """The exact filter and smoother of a `LinearModel`, for whole logs, batches and streams.

    Args:
        model: The model.
        form: How the covariance is held: "ud" (Bierman and Thornton), "sqrt", or "joseph", which
            is the fastest but keeps half the digits on an ill-conditioned problem.
        gate: A probability such as 0.999. A measurement whose NIS lies beyond that point of its
            chi-square distribution is rejected as an outlier, and reported.
        lag: How many past samples a stream keeps for `lagged` and `window`.
        process_noise, measurement_noise: Rules from `km.noise` that adapt Q and R as it runs.
    """

    __slots__ = ()

    def __init__(
        self,
        model: LinearModel,
        form: str = "ud",
        *,
        gate: float | None = None,
        lag: int = 0,
        process_noise: Rule | None = None,
        measurement_noise: Rule | None = None,
    ) -> None:
        if not isinstance(model, LinearModel):
            raise TypeError(
                f"model is a {type(model).__name__}; expected a LinearModel. "
                "A nonlinear model takes ExtendedKalmanFilter or UnscentedKalmanFilter"
            )
        if model._observed_continuously:
            raise ValueError("the model has R_density; expected R, or use KalmanBucyFilter")
        super().__init__(Setup(model, form, gate), lag, {}, process_noise, measurement_noise)

    @property
    def model(self) -> LinearModel:
        return cast(LinearModel, self._setup.model)

    def steady_state(self, dt: Any = None) -> SteadyState:
        """The gain and covariances that the filter settles to when no measurement is missing.

        A continuous model is sampled every `dt`, which defaults to its own.
        """
        if dt is not None and not self.model.is_continuous:
            raise ValueError("dt was given, but the model is discrete and does not depend on it")
        model = self.model.discretise(dt) if self.model.is_continuous else self.model
        return solve_steady_state(model)
