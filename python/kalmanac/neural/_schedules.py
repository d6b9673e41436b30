"""Rules for the Q and R of a network's filter, in standardised units."""

import dataclasses
from typing import Any

from ..core._arrays import as_number
from ..core._options import as_choice

TRAINERS = (  # in the order of `kalmanac::Trainer`
    *("ekf", "factored", "decoupled", "meka", "unscented"),
    *("backprop", "batch", "cg", "lm"),
)
KALMAN_TRAINERS, BATCH_TRAINERS = TRAINERS[:5], TRAINERS[6:]


def as_size(name: str, value: Any, positive: bool = False) -> float:
    if (number := as_number(name, value)) < 0 or (positive and number == 0):
        expected = "a positive number" if positive else "a number that is not negative"
        raise ValueError(f"{name} is {value}; expected {expected}")
    return number


@dataclasses.dataclass(frozen=True)
class Schedule:
    def __post_init__(self) -> None:
        vars(self).update({name: as_size(name, value) for name, value in vars(self).items()})


@dataclasses.dataclass(frozen=True)
class Tracking(Schedule):
    """Q = share * R. The weights follow a drift about equally fast at any level of noise.

    Each output's bias gets `bias` * R more, so that it takes up a wandering offset and spares the
    other weights.
    """

    share: float = 1e-4
    bias: float = 0.0


@dataclasses.dataclass(frozen=True)
class Forgetting(Schedule):
    """P is divided by `factor` at each sample (Scheffer's 18), for a memory of 1 / (1 - factor)."""

    factor: float = 0.995

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.factor <= 1:
            raise ValueError(f"factor is {self.factor}; expected more than 0 and at most 1")


@dataclasses.dataclass(frozen=True)
class SummedError(Schedule):
    """Q = q0 (exp(SSE / 100) - 1) (20), for the squared errors of the last epoch or, on-line, of
    the sample."""

    q0: float = 0.1


@dataclasses.dataclass(frozen=True)
class LocalError(Schedule):
    """Q = q0 e^2 - noise_variance, or zero, for each neuron's backpropagated error e (3.1, 3.2)."""

    q0: float = 0.01
    noise_variance: float = 0.0


@dataclasses.dataclass(frozen=True)
class Annealing(Schedule):
    """R = (first - last) exp(-decay * epoch) + last (19). On-line, each sample is an epoch."""

    first: float = 1.0
    last: float = 1e-10
    decay: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        as_size("first", self.first, positive=True)


_DRIFTS = (Tracking, Forgetting, SummedError, LocalError)  # in the order of `kalmanac::DriftRule`
SCHEDULES: dict[str, type[Schedule]] = {kind.__name__: kind for kind in (*_DRIFTS, Annealing)}


def _drift_parts(Q: Any) -> dict[str, Any]:
    if isinstance(Q, Annealing):
        raise TypeError(f"Q is {Q}, which is a schedule for R")
    if type(Q) not in _DRIFTS:
        return {"drift": 0, "drift_size": as_size("Q", Q), "drift_extra": 0.0}
    size, extra = [*vars(Q).values(), 0.0][:2]
    return {"drift": 1 + _DRIFTS.index(type(Q)), "drift_size": size, "drift_extra": extra}


def _noise_parts(R: Any) -> dict[str, Any]:
    if isinstance(R, _DRIFTS):
        raise TypeError(f"R is {R}, which is a schedule for Q")
    if not isinstance(rule := R, Annealing):
        level = 0.01 if R is None else as_size("R", R, positive=True)
        rule = Annealing(level, level)
    names = ("first_noise", "last_noise", "noise_decay")
    return {"learns_noise": R is None, **dict(zip(names, vars(rule).values(), strict=True))}


def tuning(settings: dict[str, Any], online: bool) -> dict[str, Any]:
    """The fields of `kalmanac::Tuning`, from the arguments of a `NARX`."""
    trainer, Q, rate = settings["trainer"], settings["Q"], settings["learning_rate"]
    as_choice("trainer", trainer, TRAINERS)
    kalman = trainer in KALMAN_TRAINERS
    for name in ("Q", "R") if not kalman else ():
        if settings[name] is not None:
            raise ValueError(f"{name} was given, but the trainer {trainer!r} is not a filter")
    if not (momentum := as_size("momentum", settings["momentum"])) < 1:
        raise ValueError(f"momentum is {momentum}; expected less than 1")
    usual_rate = 0.01 if trainer == "batch" else 1e-3
    return {
        "trainer": TRAINERS.index(trainer),
        "prior": as_size("P0", settings["P0"], positive=True),
        **_drift_parts(Q if Q is not None else Tracking() if online and kalman else 0),
        **_noise_parts(settings["R"]),
        "rate": usual_rate if rate is None else as_size("learning_rate", rate, positive=True),
        "momentum": momentum,
    }
