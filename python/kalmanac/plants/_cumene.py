"""A cascade of cumene oxidation reactors at steady state."""

import functools
from typing import Any

import numpy as np

from ..core._arrays import Floats, as_finite, as_number
from ..core._errors import NumericalError

_FEED = (6.5, 0.1, 0.0, 0.0, 0.0)  # kmol/m3
_RESIDENCE, _VOLUME = 2.0, 200.0  # h, m3
_RATES = np.array([0.04, 0.008, 0.0015, 0.004])  # at 378.15 K
_ENERGIES = np.array([80e3, 120e3, 135e3, 100e3])  # J/mol
# Species by reaction: oxidation, then decay to carbinol, to acetophenone, and to the peroxide.
_YIELDS = np.array([[-1, 0, 0, 0], [1, -1, -1, -1], [0, 1, 0, -1], [0, 0, 1, 0], [0, 0, 0, 1.0]])


@functools.lru_cache(maxsize=1024)  # a stencil moves one or two tanks, and those before them repeat
def _tank(feed: tuple[float, ...], temperature: float, air: float) -> tuple[float, ...]:
    """Newton's method on the five balances and that of the off-gas."""
    inlet = np.array(feed)
    k = _RATES * np.exp(-_ENERGIES / 8.314 * (1 / temperature - 1 / 378.15))

    def balances(z: Any) -> Any:
        A, H, D, y = z[0], z[1], z[2], z[5]
        rates = k[:, None] * np.array([A * np.sqrt(H) * y / (0.01 + y), H, H, H * D])
        uptake = _VOLUME * (rates[0] - rates[1] / 2) / air
        liquid = (inlet[:, None] - z[:5]) / _RESIDENCE + _YIELDS @ rates
        return np.vstack([liquid, 0.21 - uptake - y * (1 - uptake)])

    z = np.append(inlet + np.array([-0.35, 0.33, 0.01, 0, 0]), 0.05)
    for _ in range(100):
        nudged = balances(z[:, None] + 1e-30j * np.eye(6))  # complex steps are exact slopes
        step = np.linalg.solve(nudged.imag * 1e30, -nudged.real[:, 0])
        z = z + step / max(1, *(-step[[1, 5]] / (0.8 * z[[1, 5]])))  # H and y stay positive
        if np.abs(step).max() < 1e-10:
            return tuple(z.tolist())
    raise NumericalError(f"no steady state was found at {temperature} K with {air} kmol/h of air")


class CumeneCascade:
    """Four stirred tanks that oxidise cumene to its hydroperoxide. It is a stand-in: the form is
    that of Scheffer (2006), but every constant is invented. Use it to test optimisers only.

    The eight decisions x are the tanks' temperatures (K) and then their air flows (kmol/h). The
    problem is to make `product` kmol/m3 of hydroperoxide with the least `impurities`, using at most
    `air_limit` of air and leaving at most `oxygen_limit` of oxygen in each tank's off-gas.
    """

    columns = ("cumene", "hydroperoxide", "carbinol", "acetophenone", "dicumyl_peroxide", "oxygen")
    bounds = ((363.15, 393.15),) * 4 + ((80.0, 400.0),) * 4
    x0 = (378.15,) * 4 + (200.0,) * 4

    def __init__(self, product: float, air_limit: float, oxygen_limit: float) -> None:
        self._limits = (product, air_limit, oxygen_limit)

    def tanks(self, x: Any) -> Floats:
        """A row for each tank: its concentrations in kmol/m3, and its off-gas's oxygen fraction."""
        decisions = as_finite("x", x)
        if decisions.shape != (8,) or not (decisions > 0).all():
            raise ValueError(f"x is {x}; expected four temperatures and four positive air flows")
        rows: list[tuple[float, ...]] = [_FEED]
        for temperature, air in decisions.reshape(2, 4).T:
            rows.append(_tank(rows[-1][:5], temperature, air))
        return np.array(rows[1:])

    def impurities(self, x: Any) -> float:
        """The carbinol, acetophenone and dicumyl peroxide that leave the last tank."""
        return float(self.tanks(x)[-1, 2:5].sum())

    @property
    def constraints(self) -> list[Any]:
        """The product and the four oxygen fractions, and then the air, for `km.minimize`."""
        from scipy.optimize import LinearConstraint, NonlinearConstraint

        def outlets(x: Any) -> Floats:
            tanks = self.tanks(x)
            return np.append(tanks[-1, 1], tanks[:, 5])

        product, air, oxygen = self._limits
        limits = np.array([[product] + [-np.inf] * 4, [product] + [oxygen] * 4])
        return [
            NonlinearConstraint(outlets, *limits),
            LinearConstraint([[0] * 4 + [1] * 4], ub=air),
        ]


def cumene_cascade(
    *, product: float = 1.5, air_limit: float = 900, oxygen_limit: float = 0.06
) -> CumeneCascade:
    """A stand-in for the cascade of Scheffer's problem 7.64, with invented constants."""
    given = {"product": product, "air_limit": air_limit, "oxygen_limit": oxygen_limit}
    return CumeneCascade(*(as_number(name, value) for name, value in given.items()))
