"""A fed-batch penicillin reactor: a stand-in for that of Scheffer's thesis (2006)."""

from typing import Any

import numpy as np

from ..core._arrays import Floats, as_count
from ..core._options import as_choice
from ..models._nonlinear import ContinuousModel
from ._defaults import with_changes

_CONSTANTS = {
    **{"mux": 0.092, "Kx": 0.15, "Kox": 0.02, "mup": 0.005, "Kp": 0.0002, "KI": 0.10},
    **{"Kop": 0.0005, "Cs": 1.16, "Yxs": 0.45, "Yps": 0.90, "Yxo": 0.04, "Ypo": 0.20},
    **{"mx": 0.014, "mo": 0.467, "Kh": 0.04, "sf": 600.0, "k0": 20.0},
}
_EXHAUSTED = 2e-5, 0.5  # g/L of substrate, and % of oxygen


def _rates(x: Any, u: Any, p: Any) -> Any:
    X, substrate, P, oxygen, V = x
    feed, stirrer, air = u
    # Maintenance fades out as either is used up, which keeps both from going negative.
    fed, aerated = np.minimum(substrate / _EXHAUSTED[0], 1), np.minimum(oxygen / _EXHAUSTED[1], 1)
    S, C = np.maximum(substrate, 0), p.Cs * np.maximum(oxygen, 0) / 100
    growth = p.mux * S / (p.Kx * X + S) * C / (p.Kox * X + C)
    production = p.mup * S / (p.Kp + S + S**2 / p.KI) * C**3 / (p.Kop * X + C**3)
    transfer = p.k0 * (stirrer / 300) ** 1.2 * (air / 8.6) ** 0.5 * (100 / V) ** 0.4
    dilution = feed / V
    uptake = 100 / p.Cs * (growth / p.Yxo + production / p.Ypo + aerated * p.mo) * X
    return [
        (growth - dilution) * X,
        dilution * (p.sf - substrate) - (growth / p.Yxs + production / p.Yps + fed * p.mx) * X,
        production * X - (p.Kh + dilution) * P,
        transfer * (100 - oxygen) - uptake - dilution * oxygen,
        feed,
    ]


def _oxygen(x: Any) -> Any:
    return x[3:4]


def penicillin(**changes: Any) -> ContinuousModel:
    """Growth and production in a stirred, aerated tank, sampled every 0.1 h.

    This is a stand-in: the thesis does not give its model. The kinetics are those credited to
    Birol, Undey and Cinar (2002), and the oxygen transfer `k0` is our choice.

    The states are the biomass X, substrate S and penicillin P (g/L), the dissolved oxygen D (% of
    saturation) and the volume V (L). The inputs are the feed (L/h), the stirrer's speed (rpm) and
    the air flow (L/h). D is measured with a deviation of 1. The start is known, and Q is zero.
    """
    defaults: dict[str, Any] = {
        **{"f": _rates, "h": _oxygen, "params": _CONSTANTS, "inputs": ("feed", "stirrer", "air")},
        **{"states": ("X", "S", "P", "D", "V"), "measurements": ("D",)},
        **{"x0": [0.1, 15, 0, 100, 100], "P0": 0, "Q": 0, "R": 1},
        **{"dt": 0.1, "time_unit": "h", "rtol": 1e-9},
    }
    if "h" in changes:
        del defaults["measurements"]
    return ContinuousModel(**with_changes(defaults, changes))


def penicillin_inputs(scenario: str = "A", steps: int = 2000) -> Floats:
    """Rows of (feed, stirrer, air), with the stirrer at 300 rpm and the feed starting at 45 h.

    Scenario "B" also swings the feed by 25 % every 6 h from 60 h on, and cuts the air by 30 % from
    123 h to 159 h.
    """
    as_choice("scenario", scenario, ("A", "B"))
    u = np.tile([0.042, 300, 8.6], (as_count("steps", steps, most=10**7), 1))
    u[:450, 0] = 0
    if scenario == "B":
        u[600:, 0] *= np.where(np.arange(steps - 600) // 60 % 2, 0.75, 1.25)
        u[1230:1590, 2] = 6.02
    return u
