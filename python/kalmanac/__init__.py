"""Kalman filters, smoothers and forecasts at native speed."""

from . import plants
from .core._engine import instruction_set
from .core._errors import NumericalError, TracingWarning
from .filters._ensemble import EnsembleKalmanFilter, ParticleFilter
from .filters._kalman import KalmanFilter
from .filters._kalman_bucy import KalmanBucyFilter
from .filters._nonlinear import CentralDifferenceFilter, ExtendedKalmanFilter, UnscentedKalmanFilter
from .filters._polynomial import BilinearFilter, PolynomialFilter
from .filters._steady_state import SteadyState
from .models._coefficients import per_run
from .models._kinematic import kinematic
from .models._linear import LinearModel
from .models._nonlinear import ContinuousModel, Model
from .results._diagnostics import Diagnostics
from .results._estimate import Estimate
from .results._forecast import Forecast
from .results._gaussian import Gaussian, State
from .results._simulation import Simulation
from .storage._files import load, save

__version__ = "0.1.0"

__all__ = [
    "BilinearFilter",
    "CentralDifferenceFilter",
    "ContinuousModel",
    "Diagnostics",
    "EnsembleKalmanFilter",
    "Estimate",
    "ExtendedKalmanFilter",
    "Forecast",
    "Gaussian",
    "KalmanBucyFilter",
    "KalmanFilter",
    "LinearModel",
    "Model",
    "NumericalError",
    "ParticleFilter",
    "PolynomialFilter",
    "Simulation",
    "State",
    "SteadyState",
    "TracingWarning",
    "UnscentedKalmanFilter",
    "instruction_set",
    "kinematic",
    "load",
    "per_run",
    "plants",
    "save",
]
