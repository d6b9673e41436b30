"""Kalman filters, smoothers and forecasts at native speed."""

import importlib as _importlib
import typing as _typing

from .core._engine import instruction_set as instruction_set

__version__ = "0.1.0"

# Each name is imported on first use, so that `import kalmanac` costs little more than NumPy does.
_SUBJECTS = ("control", "diff", "identify", "longmemory", "neural", "noise", "optimize", "plants")
_NAMES = {
    "core._errors": "DataWarning NumericalError TracingWarning",
    "export._export": "export_cpp",
    "export._headers": "get_cmake_dir get_include",
    "filters._ensemble": "EnsembleKalmanFilter ParticleFilter",
    "filters._kalman": "KalmanFilter",
    "filters._kalman_bucy": "KalmanBucyFilter",
    "filters._nonlinear": "CentralDifferenceFilter ExtendedKalmanFilter UnscentedKalmanFilter",
    "filters._polynomial": "BilinearFilter PolynomialFilter",
    "filters._steady_state": "SteadyState",
    "fitting._em": "EMFit fit_em",
    "fitting._fit": "fit",
    "fitting._result": "Fit",
    "mixtures._estimate": "MixtureEstimate",
    "mixtures._filters": "FilterBank IMMFilter",
    "models._coefficients": "per_run",
    "models._kinematic": "kinematic",
    "models._linear": "LinearModel",
    "models._nonlinear": "ContinuousModel Model",
    "neural._narx": "NARX",
    "optimize._minimize": "minimize",
    "results._diagnostics": "Diagnostics",
    "results._estimate": "Estimate",
    "results._forecast": "Forecast",
    "results._gaussian": "Gaussian State",
    "results._simulation": "Simulation",
    "storage._files": "load save",
    "studies._monte_carlo": "monte_carlo",
    "studies._scores": "Average Difference Scores",
    "studies._study": "Replay Study",
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names.split()}

if _typing.TYPE_CHECKING:
    from . import (
        control as control,
        diff as diff,
        identify as identify,
        longmemory as longmemory,
        neural as neural,
        noise as noise,
        optimize as optimize,
        plants as plants,
    )
    from .core._errors import (
        DataWarning as DataWarning,
        NumericalError as NumericalError,
        TracingWarning as TracingWarning,
    )
    from .export._export import export_cpp as export_cpp
    from .export._headers import get_cmake_dir as get_cmake_dir, get_include as get_include
    from .filters._ensemble import (
        EnsembleKalmanFilter as EnsembleKalmanFilter,
        ParticleFilter as ParticleFilter,
    )
    from .filters._kalman import KalmanFilter as KalmanFilter
    from .filters._kalman_bucy import KalmanBucyFilter as KalmanBucyFilter
    from .filters._nonlinear import (
        CentralDifferenceFilter as CentralDifferenceFilter,
        ExtendedKalmanFilter as ExtendedKalmanFilter,
        UnscentedKalmanFilter as UnscentedKalmanFilter,
    )
    from .filters._polynomial import (
        BilinearFilter as BilinearFilter,
        PolynomialFilter as PolynomialFilter,
    )
    from .filters._steady_state import SteadyState as SteadyState
    from .fitting._em import EMFit as EMFit, fit_em as fit_em
    from .fitting._fit import fit as fit
    from .fitting._result import Fit as Fit
    from .mixtures._estimate import MixtureEstimate as MixtureEstimate
    from .mixtures._filters import FilterBank as FilterBank, IMMFilter as IMMFilter
    from .models._coefficients import per_run as per_run
    from .models._kinematic import kinematic as kinematic
    from .models._linear import LinearModel as LinearModel
    from .models._nonlinear import ContinuousModel as ContinuousModel, Model as Model
    from .neural._narx import NARX as NARX
    from .optimize._minimize import minimize as minimize
    from .results._diagnostics import Diagnostics as Diagnostics
    from .results._estimate import Estimate as Estimate
    from .results._forecast import Forecast as Forecast
    from .results._gaussian import Gaussian as Gaussian, State as State
    from .results._simulation import Simulation as Simulation
    from .storage._files import load as load, save as save
    from .studies._monte_carlo import monte_carlo as monte_carlo
    from .studies._scores import Average as Average, Difference as Difference, Scores as Scores
    from .studies._study import Replay as Replay, Study as Study
else:
    __all__ = sorted([*_HOMES, *_SUBJECTS, "instruction_set"])

    def __getattr__(name: str) -> object:
        if name in _SUBJECTS:
            return _importlib.import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_importlib.import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
