"""The optimiser's settings."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from ..core._arrays import as_count, as_number, as_seed

# The first two are in the order of `Method` and `NoiseRule` in kalmanac/optimize/program.hpp.
_METHODS = ("ekf", "unscented", "thesis")
_RULES = ("constant", "squared_error", "decaying", "piecewise", "innovation")
_HESSIANS = ("auto", "exact", "differences", "bfgs")


def _choice(name: str, value: Any, choices: tuple[str, ...]) -> int:
    if not isinstance(value, str) or value.lower() not in choices:
        raise ValueError(f"{name} is {value!r}; expected one of {choices}")
    return choices.index(value.lower())


def _within(name: str, value: Any, least: float, most: float) -> float:
    if not least <= (number := as_number(name, value)) <= most:
        raise ValueError(f"{name} is {value}; expected a number from {least:g} to {most:g}")
    return number


def _iterations(name: str, value: Any) -> int:
    whole = isinstance(value, float) and value.is_integer()  # SciPy's users write 1e4
    return as_count(name, int(value) if whole else value, 0, 10**6)


_READERS: dict[str, Callable[[str, Any], Any]] = {
    "tol": functools.partial(_within, least=1e-16, most=1),
    "maxiter": _iterations,
    "hessian": lambda name, value: _HESSIANS[_choice(name, value, _HESSIANS)],
    "restarts": functools.partial(as_count, least=0, most=1000),
    "seed": lambda _, value: as_seed(value),
    "noise": functools.partial(_within, least=0, most=1e100),
    "budget": as_count,
    "process_noise": functools.partial(_choice, choices=_RULES),
    "q": functools.partial(_within, least=0, most=1e12),
    "decay": functools.partial(_within, least=0, most=1e3),
    "p0": functools.partial(_within, least=1e-12, most=1e12),
    "r": functools.partial(_within, least=1e-30, most=1e12),
    "spread": functools.partial(_within, least=1e-3, most=1e3),
    "disp": lambda _, value: bool(value),
}


def read_options(method: Any, tol: Any, options: Any, variables: int) -> dict[str, Any]:
    if not isinstance(options, Mapping | None):
        raise TypeError(f"options is a {type(options).__name__}; expected a dict")
    settings: dict[str, Any] = {}
    for name, value in ({"tol": tol, **(options or {})}).items():
        if name not in _READERS:
            raise ValueError(f"options has {name!r}; expected any of {list(_READERS)}")
        if value is not None:
            settings[name] = _READERS[name](name, value)
    if method is not None:
        settings["method"] = _choice("method", method, _METHODS)
    thesis = settings.get("method") == _METHODS.index("thesis")
    if thesis:
        settings.setdefault("process_noise", _RULES.index("piecewise"))
    if settings.get("noise"):
        settings.setdefault("budget", max(400, 40 * variables))
        settings.setdefault("maxiter", min(settings["budget"], 10**6))
        if thesis or "process_noise" in settings:
            raise ValueError("noise has its own rule for Q; expected no process_noise or thesis")
    if settings.get("hessian") == "bfgs" and (thesis or settings.get("noise")):
        raise ValueError('hessian is "bfgs", which works neither with noise nor with "thesis"')
    return settings
