"""Neural models of dynamic plants, trained by Kalman filters, and schedules for their Q and R."""

from ._history import History
from ._narx import NARX
from ._schedules import Annealing, Forgetting, LocalError, SummedError, Tracking

__all__ = ["NARX", "Annealing", "Forgetting", "History", "LocalError", "SummedError", "Tracking"]
