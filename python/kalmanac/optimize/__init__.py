"""Constrained optimisation by a Kalman filter on the KKT conditions."""

from ._minimize import ekf, minimize
from ._problem import Problem

__all__ = ["Problem", "ekf", "minimize"]
