"""The settings of a continuous model's integrator, and the break points that it must stop at."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ..core._arrays import as_number
from ..core._options import as_choice
from ..core._times import as_interval
from ..tracing._graph import Graph
from ..tracing._switches import Landmarks, switches_of
from ._function import ModelFunction

INTEGRATORS = ("adaptive", "rk4", "stiff")  # in the order of `kalmanac::Integrator`


def as_integration(integrator: Any, rtol: Any, max_step: Any, time_unit: str) -> dict[str, Any]:
    as_choice("integrator", integrator, INTEGRATORS)
    if rtol is not None and not 1e-14 <= (rtol := as_number("rtol", rtol)) <= 0.1:
        raise ValueError(f"rtol is {rtol}; expected a tolerance from 1e-14 to 0.1")
    if isinstance(max_step, float) and max_step == math.inf:  # as SciPy spells "no limit"
        max_step = None
    if max_step is not None and (max_step := as_interval("max_step", max_step, time_unit)) <= 0:
        raise ValueError(f"max_step is {max_step}; expected a positive interval")
    return {"integrator": integrator, "rtol": rtol, "max_step": max_step}


def integration_parts(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings as the compiled code takes them, with their defaults."""
    integrator = settings.get("integrator", "adaptive")
    return {
        "integrator": INTEGRATORS.index(integrator),
        "substeps": settings.get("substeps", 1),
        "rtol": settings.get("rtol") or (1e-6 if integrator == "stiff" else 1e-8),
        "max_step": settings.get("max_step") or math.inf,
    }


def break_points(
    functions: Mapping[str, ModelFunction], has_signal: bool, settings: Mapping[str, Any]
) -> Graph | None:
    """The switches of the traced functions that are integrated between samples.

    Fixed steps stop only at thresholds. The other methods also stop at the turning points of a
    smooth forcing, which keeps their error control from overlooking it.
    """
    names = ("f", "Q", "h", "R") if has_signal else ("f", "Q")
    return _switches(functions, names, "none" if settings.get("integrator") == "rk4" else "all")


def states_that_time_a_forcing(
    functions: Mapping[str, ModelFunction], has_signal: bool, settings: Mapping[str, Any]
) -> set[int]:
    """The states that say when f, or the h of a signal, has a threshold or a smooth pulse.

    A smooth pulse does not count if `max_step` keeps the steps from passing over it.
    """
    names = ("f", "h") if has_signal else ("f",)
    switches = _switches(functions, names, "none" if settings.get("max_step") else "pulses")
    return set() if switches is None else switches.reads("x")


def _switches(
    functions: Mapping[str, ModelFunction], names: Sequence[str], landmarks: Landmarks
) -> Graph | None:
    traced = (functions[name]._graph for name in names if name in functions)
    graphs = [graph for graph in traced if graph is not None and graph.reads("clock")]
    if not graphs:
        return None
    rates = functions["f"]._graph
    return switches_of(graphs, set() if rates is None else rates.zero_outputs, landmarks)
