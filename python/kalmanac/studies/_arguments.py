"""Checks of the arguments that only a study has."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core._arrays import Floats, as_count, as_finite, as_floats, shape_of
from ..models._base import StateSpaceModel
from ..models._signature import shaped
from ..tracing._graph import Graph
from ..tracing._trace import explain, trace

_RULE_ARGUMENTS = ("error", "mean", "x", "std", "nees")


def as_pattern(pattern: Any, size: int) -> Floats | None:
    """Of shape (1, period, size)."""
    if pattern is None:
        return None
    if not shape_of("pattern", pattern):
        pattern = np.arange(as_count("pattern", pattern, most=10**7)) == 0
    flags = as_finite("pattern", pattern)
    if flags.size == 0 or flags.shape[1:] not in ((), (size,)) or not np.isin(flags, (0, 1)).all():
        raise ValueError(
            f"pattern has shape {flags.shape}; expected the steps between measurements, or true "
            f"and false for each step, in one column or {size}"
        )
    return flags.reshape(1, len(flags), -1) * np.ones(size)


def as_dropout(dropout: Any, size: int) -> Floats | None:
    """The chance of losing a row, and then that of losing each entry."""
    chances = as_finite("dropout", 0 if dropout is None else dropout)
    if chances.shape not in ((), (size,)) or not ((chances >= 0) & (chances <= 1)).all():
        raise ValueError(
            f"dropout is {dropout}; expected a probability for whole rows, or {size} for entries"
        )
    both = np.hstack([0, chances] if chances.ndim else [chances, np.zeros(size)])
    return both if both.any() else None


def as_quantiles(draw: Any, truth: StateSpaceModel) -> dict[str, Any]:
    """For each drawn parameter, what turns uniform draws into its values."""
    if not isinstance(draw, Mapping | None):
        raise TypeError(f"draw is a {type(draw).__name__}; expected a dict of distributions")
    known, quantiles = list(getattr(truth, "params", ())), {}
    for name, law in (draw or {}).items():
        if name not in known:
            raise ValueError(
                f"draw has {name!r}; expected one of the truth's params, which are {known}. "
                "A matrix that differs by run takes km.per_run"
            )
        quantiles[name] = getattr(law, "ppf", None) or getattr(law, "icdf", law)
        if not callable(quantiles[name]):
            raise TypeError(
                f"draw[{name!r}] is a {type(law).__name__}; expected a SciPy distribution or a "
                "quantile function"
            )
    return quantiles


def shared_states(name: str, model: StateSpaceModel, truth: StateSpaceModel) -> dict[int, int]:
    """The truth's number for each of a filter's states: by name if any match, else by position."""
    theirs = {state: i for i, state in enumerate(truth.states or ())}
    named = {i: theirs[state] for i, state in enumerate(model.states or ()) if state in theirs}
    if not named and model.n_states != truth.n_states:
        raise ValueError(
            f"the filter {name!r} has {model.n_states} states and the truth has {truth.n_states}; "
            "expected both models to name, in states=, those that they share"
        )
    return named or {i: i for i in range(truth.n_states)}


def divergence_rule(diverged: Any, scored: list[int], true_states: int) -> Graph | None:
    """A graph of the scored states' errors, means and variances, and then the NEES."""
    if diverged is None:
        return None
    rule = diverged if callable(diverged) else _error_limit(diverged, scored, true_states)
    parameters = inspect.signature(rule).parameters
    wanted = [name for name in parameters if name in _RULE_ARGUMENTS]
    if any(p.default is p.empty and name not in wanted for name, p in parameters.items()):
        raise TypeError(f"diverged takes {list(parameters)}; expected any of {_RULE_ARGUMENTS}")

    def verdict(leaves: Any) -> Any:
        error, mean, variance = leaves["x"][:-1].reshape(3, -1)
        given = {"error": error, "mean": mean, "x": mean - error, "std": np.sqrt(variance)}
        given["nees"] = leaves["x"][-1]
        return shaped("diverged", rule(**{name: given[name] for name in wanted}), (1,), False)

    try:
        return trace(verdict, {"x": 3 * len(scored) + 1})
    except Exception as error:
        raise ValueError(
            f"diverged must compile to one truth value, but {explain(error)}. "
            "Join conditions with |, & and np.any"
        ) from error


def _error_limit(diverged: Any, scored: list[int], true_states: int) -> Any:
    limits = as_floats("diverged", diverged)
    if limits.shape not in ((), (true_states,)) or not (limits > 0).all():
        raise ValueError(
            f"diverged is {diverged}; expected the largest error allowed, as one positive number "
            f"or {true_states}, or a function"
        )
    own = np.broadcast_to(limits, true_states)[scored]
    return lambda error: np.any(abs(error) > own)
