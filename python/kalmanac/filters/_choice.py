"""Picks the Gaussian filter that runs a model for a fit or a mixture."""

from typing import Any

from ..models._base import StateSpaceModel
from ..models._linear import LinearModel
from ._gaussian import GaussianFilter
from ._kalman import KalmanFilter
from ._nonlinear import ExtendedKalmanFilter


def gaussian_filter(model: StateSpaceModel, make: Any) -> GaussianFilter:
    """`make` takes a model, or is None for the Kalman filter or else the extended one."""
    if make is None:
        exact = isinstance(model, LinearModel) and not model._observed_continuously
        make = KalmanFilter if exact else ExtendedKalmanFilter
    if not callable(make):
        raise TypeError(
            f"filter is a {type(make).__name__}; expected a class such as "
            "km.UnscentedKalmanFilter, or a function from a model to a filter"
        )
    made = make(model)
    if getattr(made, "model", model) is not model:
        raise ValueError("filter gave a filter of another model; expected it to use its argument")
    return comparable(made)


def comparable(kf: Any) -> GaussianFilter:
    """`kf`, if its likelihood can be compared with those of other models."""
    if not isinstance(kf, GaussianFilter):
        raise TypeError(f"the filter is a {type(kf).__name__}; expected a Gaussian filter")
    if kf.gate is not None:
        raise ValueError(
            "the filter has a gate, which would reward a model for rejecting the data; "
            "expected none. Mark outliers as NaN"
        )
    return kf
