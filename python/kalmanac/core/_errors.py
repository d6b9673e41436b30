"""Errors, and the words for each status that the compiled code reports."""

import enum
import os
import sys
import warnings
from collections.abc import Callable

Warn = Callable[[str], None]


class NumericalError(ArithmeticError):
    """The arithmetic failed on valid input. `sample` is the row at which it did, if known."""

    def __init__(self, message: str, sample: int | None = None) -> None:
        super().__init__(message)
        self.sample = sample


class TracingWarning(UserWarning):
    """A model's function could not be compiled, and will be called back instead."""


class DataWarning(UserWarning):
    """The input was accepted, but its dates or names suggest that it is not what was meant."""


class TooLargeError(MemoryError, ValueError):
    """A request that is refused because its output could not fit in memory."""


class Status(enum.IntEnum):
    """In the order of `kalmanac::Status`."""

    OK = 0
    PREDICTION_OVERFLOW = enum.auto()
    UPDATE_OVERFLOW = enum.auto()
    SMOOTHER_OVERFLOW = enum.auto()
    CONTRADICTION = enum.auto()
    PRECISION_LOST = enum.auto()
    INFINITE_MEASUREMENT = enum.auto()
    INPUT_NEEDED = enum.auto()
    INTERVAL_NEEDED = enum.auto()
    TIME_REVERSED = enum.auto()
    TIME_MISMATCH = enum.auto()
    OUT_OF_MATRICES = enum.auto()
    F_NOT_FINITE = enum.auto()
    H_NOT_FINITE = enum.auto()
    INVALID_Q = enum.auto()
    INVALID_R = enum.auto()
    NEGATIVE_SPREAD = enum.auto()
    INTEGRATION_FAILED = enum.auto()
    EMPTY_INTERVAL = enum.auto()
    DRAWS_FAILED = enum.auto()


_NUMERICAL = {
    Status.PREDICTION_OVERFLOW: "the predicted mean or covariance overflowed {where}",
    Status.UPDATE_OVERFLOW: "the innovation or the updated mean overflowed {where}",
    Status.SMOOTHER_OVERFLOW: "the smoothed mean or covariance overflowed {where}",
    Status.F_NOT_FINITE: "f or its derivative is NaN or infinite {leaving}",
    Status.H_NOT_FINITE: "h or its derivative is NaN or infinite {where}",
    Status.INVALID_Q: "Q is not a finite, symmetric, positive semidefinite matrix {leaving}",
    Status.INVALID_R: (
        "R is not a finite, symmetric, positive semidefinite matrix {where}; "
        "a particle filter needs it to be definite, and so must R_density be"
    ),
    Status.NEGATIVE_SPREAD: (
        "the sigma points gave an indefinite covariance {where}; "
        "that cannot happen if beta >= -alpha^2 kappa / n"
    ),
    Status.INTEGRATION_FAILED: (
        "the integration of f failed {leaving}: its solution runs away, or the integrator cannot "
        'follow it. Check that the integrator suits the plant ("stiff" for very fast modes, '
        'more substeps for "rk4"), and that rtol, max_step and the break points of its forcing '
        "allow for the limits of 100,000 steps and 1,000,000 break points between two samples"
    ),
    Status.CONTRADICTION: (
        "the innovation variance is zero {where}, but the measurement disagrees with the state; "
        "the model needs more noise in R or Q"
    ),
    Status.DRAWS_FAILED: (
        "f or h is NaN or infinite at most of the points that the noise rule tried {where}; "
        "give the model bounds, or smaller deviations"
    ),
    Status.PRECISION_LOST: (
        "the innovation variance was lost in rounding {where}; "
        'form="ud" keeps twice the digits of form="joseph"'
    ),
}

_MISUSE = {
    Status.INFINITE_MEASUREMENT: "y is infinite {where}; expected a number, or NaN if missing",
    Status.INPUT_NEEDED: "the model has inputs, but no u was given {where}",
    Status.INTERVAL_NEEDED: (
        "the time step is unknown {where}; pass t= to step, dt= to predict, or dt= to the model"
    ),
    Status.TIME_REVERSED: "time runs backwards {where}; t must not fall, nor dt be negative",
    Status.TIME_MISMATCH: (
        "t {where} is not the time that predict advanced to, and step does not predict again"
    ),
    Status.EMPTY_INTERVAL: (
        "y {where} is the signal's increment since the last sample, but no time has passed; "
        "expected 0 or NaN there. Start with such a row, as np.diff(signal, axis=0, "
        "prepend=signal[:1]) does, and feed a stream with step rather than predict and update"
    ),
    Status.OUT_OF_MATRICES: "the model's time-varying matrices have run out {where}",
}


def error_for(status: int, sample: int, run: int | None = None) -> Exception:
    where = f"at sample {sample}" + ("" if run is None else f" of run {run}")
    if status in _MISUSE:
        return ValueError(_MISUSE[Status(status)].format(where=where))
    leaving = f"at sample {sample - 1}, on the way to {where.removeprefix('at ')}"
    return NumericalError(_NUMERICAL[Status(status)].format(where=where, leaving=leaving), sample)


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn from the caller's own line, however deep in the package this is."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_data(message: str) -> None:
    warn(message, DataWarning)


def ignore(message: str) -> None:
    """In place of `warn_of_data`, for input that has been read before."""
