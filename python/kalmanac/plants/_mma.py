"""A batch reactor for methyl methacrylate: a stand-in for that of Lu, Martin and Morris (2002)."""

from typing import Any

import numpy as np

from ..core._arrays import Floats, as_floats
from ..models._nonlinear import ContinuousModel
from ._defaults import with_changes

_MONOMER_MASS, _SOLVENT_MASS = 100.121, 88.11  # g/mol
_STATES = ("X", "I", "L0", "L1", "L2", "T", "Tw", "Tj1", "Tj2", "Tj3", "Tj4", "g")
_START = 343.15  # K


def _rates(x: Any, p: Any) -> Any:
    """Radicals are at steady state, and chains are long. Units are litres and joules."""
    X, initiator, _, _, _, T, wall, *jacket, g = x
    celsius = T - 273.15
    monomer_volume = p.monomer * (1 - X) * _MONOMER_MASS / (1268.5 - 1.1004 * T)
    solvent_volume = p.solvent * _SOLVENT_MASS / (1261.4 - 1.2322 * T)
    polymer_volume = p.monomer * X * _MONOMER_MASS / (1212 - 0.845 * celsius)
    volume = monomer_volume + solvent_volume + polymer_volume
    monomer, solvent = p.monomer * (1 - X) / volume, p.solvent / volume

    liquid = 0.001 * ((T - 167) * monomer_volume + (T - 181) * solvent_volume)
    free = 0.025 + (liquid + 0.00048 * (T - 387) * polymer_volume) / volume
    gel = np.minimum(0.10575 * np.exp(17.15 * free - 0.01715 * celsius), 2.3e-6 * np.exp(75 * free))
    glass = np.minimum(1, 7.1e-5 * np.exp(171.53 * free))

    def arrhenius(factor: float, calories: float) -> Any:
        return factor * np.exp(-calories / (1.987 * T))

    decomposition = arrhenius(1.14e19, 34277)
    propagation = arrhenius(4.2e8, 6300) * glass * g
    termination = arrhenius(1.06e11, 2800) * gel
    to_monomer, to_solvent = arrhenius(1.75e13, 17957), arrhenius(6.95e10, 15702)

    radicals = np.sqrt(2 * p.efficiency * decomposition * initiator / (volume * termination))
    stopping = to_monomer * monomer + to_solvent * solvent + termination * radicals
    length = (propagation + to_monomer) * monomer / stopping
    chains = volume * stopping * radicals

    to_wall, to_zones = 1500 * (T - wall), [750 * (wall - zone) for zone in jacket]
    zones = zip([p.jacket_inlet, *jacket[:-1]], jacket, to_zones, strict=True)
    return [
        (propagation + to_monomer) * radicals * (1 - X),
        -decomposition * initiator,
        chains,
        chains * length,
        2 * chains * length**2,
        (52300 * propagation * monomer * radicals * volume - to_wall) / 1700,
        (to_wall - sum(to_zones)) / 1000,
        *((2090 * (inlet - zone) + heat) / 523 for inlet, zone, heat in zones),
        p.drift,
    ]


def _sensors(x: Any) -> Any:
    return [x[0], x[5], x[10]]


def mma_reactor(*, drift: float = 0.0, **changes: Any) -> ContinuousModel:
    """Solution polymerisation with gel and glass effects, in a jacketed batch reactor.

    This is a stand-in: the paper does not give its model. The kinetics are those credited to
    Crowley and Choi (1997), and the sizes and heat balances are our choice. Time is in minutes.

    The states are the conversion X, the initiator I and the moments L0, L1 and L2 of the dead
    polymer (mol), the temperatures T, Tw and Tj1 to Tj4 of the reactor, wall and jacket (K), and a
    factor g on the propagation rate, which changes by `drift` a minute. The paper's plant has
    -0.002. X, T and Tj4 are measured each minute. The constants are `monomer` and `solvent` (mol),
    the initiator's `efficiency`, and `jacket_inlet` (K). Q is zero.
    """
    constants = {"monomer": 6.0, "solvent": 3.0, "efficiency": 0.21, "jacket_inlet": _START}
    defaults: dict[str, Any] = {
        **{"f": _rates, "h": _sensors, "params": constants | {"drift": drift}},
        **{"states": _STATES, "measurements": ("X", "T", "Tj4")},
        "x0": [0, 0.04, 0, 0, 0, *[_START] * 6, 1],
        "P0": np.square([1e-4, 1e-4, 0, 0, 0, *[0.1] * 6, 0.05]),
        **{"Q": 0, "R": np.square([0.005, 0.1, 0.1])},
        **{"dt": 1, "time_unit": "m", "integrator": "rk4"},
    }
    return ContinuousModel(**with_changes(defaults, changes))


def mma_molar_masses(x: Any) -> tuple[Floats, Floats]:
    """Mn and Mw in g/mol, for states of `mma_reactor` on the last axis. NaN before any polymer."""
    states = as_floats("x", x)
    if states.shape[-1:] != (12,):
        raise ValueError(f"x has shape {states.shape}; expected 12 states on its last axis")
    L0, L1, L2 = np.moveaxis(states[..., 2:5], -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return _MONOMER_MASS * L1 / L0, _MONOMER_MASS * L2 / L1
