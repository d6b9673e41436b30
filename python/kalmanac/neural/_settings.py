"""Checks the arguments of a `NARX`."""

import dataclasses
import numbers
from typing import Any

import numpy as np

from ..core._arrays import as_count, as_seed, shape_of
from ..core._options import as_choice, as_flag
from ._schedules import tuning
from ._structure import Structure

ACTIVATIONS = ("tanh", "logistic")


def _as_pair(name: str, value: Any, meaning: str, most: int) -> tuple[int, int]:
    if shape_of(name, value) != (2,):
        raise ValueError(f"{name} is {value!r}; expected {meaning}")
    return as_count(name, value[0], 0, most), as_count(name, value[1], 0, most)


def checked(given: dict[str, Any]) -> dict[str, Any]:
    """The same arguments as plain values, with a pair for `lags` and a tuple for `hidden`."""
    settings = dict(given)
    if (lags := given["lags"]) is not None:
        pair = (lags, lags) if isinstance(lags, numbers.Number) else lags
        settings["lags"] = _as_pair(
            "lags", pair, "a count, or a pair for (outputs, inputs)", 10_000
        )
    if (hidden := given["hidden"]) is not None:
        if np.iterable(hidden) and not isinstance(hidden, str):
            settings["hidden"] = tuple(as_count("hidden", units, 1, 10**6) for units in hidden)
        else:
            settings["hidden"] = (units,) if (units := as_count("hidden", hidden, 0, 10**6)) else ()
    if (epochs := given["epochs"]) is not None:
        if isinstance(epochs, numbers.Number):
            forced = (as_count("epochs", epochs, most=10**6) + 3) // 4
            epochs = forced, int(given["epochs"]) - forced
        settings["epochs"] = _as_pair(
            "epochs", epochs, "a count, or a pair for (teacher-forced, free-run)", 10**6
        )
        as_count("epochs", sum(settings["epochs"]))
    if given["ensemble"] is not None:
        settings["ensemble"] = as_count("ensemble", given["ensemble"], most=10_000)
    if given["seed"] is not None:
        settings["seed"] = as_seed(given["seed"])
    as_choice("activation", given["activation"], ACTIVATIONS)
    for name in ("direct", "feedthrough", "integrating"):
        if given[name] is not None or name != "integrating":
            settings[name] = as_flag(name, given[name])
    tuning(settings, False)
    for name in ("P0", "Q", "R", "learning_rate", "momentum"):
        if given[name] is not None and not dataclasses.is_dataclass(given[name]):
            settings[name] = float(given[name])
    return settings


def structure_of(settings: dict[str, Any], inputs: int, outputs: int) -> Structure:
    """What is left open has the value that suits most plants."""
    hidden, (output_lags, input_lags) = settings["hidden"], settings["lags"] or (2, 2)
    return Structure(
        inputs,
        outputs,
        output_lags,
        input_lags,
        hidden=(5,) if hidden is None else hidden,
        feedthrough=settings["feedthrough"],
        direct=settings["direct"],
        logistic=settings["activation"] == "logistic",
        integrating=bool(settings["integrating"]),
    )
