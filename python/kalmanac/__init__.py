"""Kalman filters, smoothers and forecasts at native speed."""

from . import control, diff, identify, longmemory, neural, noise, optimize, plants
from .core._engine import instruction_set
from .core._errors import NumericalError, TracingWarning
from .export._export import export_cpp
from .export._headers import get_cmake_dir, get_include
from .filters._ensemble import EnsembleKalmanFilter, ParticleFilter
from .filters._kalman import KalmanFilter
from .filters._kalman_bucy import KalmanBucyFilter
from .filters._nonlinear import CentralDifferenceFilter, ExtendedKalmanFilter, UnscentedKalmanFilter
from .filters._polynomial import BilinearFilter, PolynomialFilter
from .filters._steady_state import SteadyState
from .fitting._em import EMFit, fit_em
from .fitting._fit import fit
from .fitting._result import Fit
from .mixtures._estimate import MixtureEstimate
from .mixtures._filters import FilterBank, IMMFilter
from .models._coefficients import per_run
from .models._kinematic import kinematic
from .models._linear import LinearModel
from .models._nonlinear import ContinuousModel, Model
from .neural._narx import NARX
from .optimize._minimize import minimize
from .results._diagnostics import Diagnostics
from .results._estimate import Estimate
from .results._forecast import Forecast
from .results._gaussian import Gaussian, State
from .results._simulation import Simulation
from .storage._files import load, save
from .studies._monte_carlo import monte_carlo
from .studies._scores import Average, Difference, Scores
from .studies._study import Replay, Study

__version__ = "0.1.0"

__all__ = [
    "NARX",
    "Average",
    "BilinearFilter",
    "CentralDifferenceFilter",
    "ContinuousModel",
    "Diagnostics",
    "Difference",
    "EMFit",
    "EnsembleKalmanFilter",
    "Estimate",
    "ExtendedKalmanFilter",
    "FilterBank",
    "Fit",
    "Forecast",
    "Gaussian",
    "IMMFilter",
    "KalmanBucyFilter",
    "KalmanFilter",
    "LinearModel",
    "MixtureEstimate",
    "Model",
    "NumericalError",
    "ParticleFilter",
    "PolynomialFilter",
    "Replay",
    "Scores",
    "Simulation",
    "State",
    "SteadyState",
    "Study",
    "TracingWarning",
    "UnscentedKalmanFilter",
    "control",
    "diff",
    "export_cpp",
    "fit",
    "fit_em",
    "get_cmake_dir",
    "get_include",
    "identify",
    "instruction_set",
    "kinematic",
    "load",
    "longmemory",
    "minimize",
    "monte_carlo",
    "neural",
    "noise",
    "optimize",
    "per_run",
    "plants",
    "save",
]
