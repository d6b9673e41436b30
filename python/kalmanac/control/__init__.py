"""Predictive, self-tuning and PID controllers, and a simulator for the closed loop."""

from ._base import Controller, Status
from ._closed_loop import simulate
from ._mpc import MPC, AdaptiveSuppression
from ._pid import PID
from ._result import ClosedLoop
from ._self_tuning import SelfTuningController

__all__ = [
    "MPC",
    "PID",
    "AdaptiveSuppression",
    "ClosedLoop",
    "Controller",
    "SelfTuningController",
    "Status",
    "simulate",
]
