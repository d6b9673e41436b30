"""Kalman filters, smoothers and forecasts at native speed."""

from .core._engine import instruction_set
from .core._errors import NumericalError
from .filters._kalman import KalmanFilter
from .filters._steady_state import SteadyState
from .models._coefficients import per_run
from .models._kinematic import kinematic
from .models._linear import LinearModel
from .results._diagnostics import Diagnostics
from .results._estimate import Estimate
from .results._forecast import Forecast
from .results._gaussian import Gaussian, State
from .results._simulation import Simulation

__version__ = "0.1.0"

__all__ = [
    "Diagnostics",
    "Estimate",
    "Forecast",
    "Gaussian",
    "KalmanFilter",
    "LinearModel",
    "NumericalError",
    "Simulation",
    "State",
    "SteadyState",
    "instruction_set",
    "kinematic",
    "per_run",
]
