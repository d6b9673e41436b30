"""A continuously observed signal that is given as a function of time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _core
from ..core._arrays import Floats, as_floats
from ..models._base import Needs, StateSpaceModel
from ..models._signature import shaped
from ._log import Log


def with_signal(log: Log, signal: Callable[[float], Any], model: StateSpaceModel) -> Log:
    """The rows of y then only say that the signal is present."""
    return replace(log, y=np.broadcast_to(0.0, (1, log.steps, model.n_measurements)), signal=signal)


def require_signal_model(model: StateSpaceModel, t: Any) -> None:
    if not model._observed_continuously:
        raise TypeError("y is a function, but the model has R; expected samples, or R_density=")
    if t is None:
        raise TypeError("y is a function; expected t=, the times at which to report the estimate")


def signal_spec(model: StateSpaceModel, needs: Needs, signal: Any) -> _core.ModelSpec:
    """It is always called back: a signal is seldom a formula, and may change between calls."""
    size = model.n_measurements

    def convert(result: Any) -> Floats:
        return as_floats("the result of y", shaped("y", result, (size,), covariance=False))

    described = {
        "function": lambda t: signal(t),
        "convert": convert,
        "make_params": None,
        "takes_x": False,
        "keywords": ("t",),
        "transposed": False,
        "rows": size,
        "columns": 0,
    }
    parts = model._spec_parts(needs)
    return _core.ModelSpec(parts | {"functions": parts["functions"] | {"signal": described}})
