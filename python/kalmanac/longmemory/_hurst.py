"""The most likely Hurst exponent, in five or six evaluations of the likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core._arrays import Floats
from ._likelihood import Series

EDGE = 12.0  # of the logit: an exponent of 6e-6 from 0 or 1


def logistic(z: float) -> float:
    return 1 / (1 + math.exp(-z))


def fgn_log_spectrum(hurst: float, frequencies: Floats) -> Floats:
    """Up to a constant. The sum over aliases is Hurwitz's zeta function."""
    from scipy.special import zeta

    share, power = frequencies / (2 * np.pi), 2 * hurst + 1
    spectrum: Floats = np.log(
        np.sin(frequencies / 2) ** 2 * (zeta(power, share) + zeta(power, 1 - share))
    )
    return spectrum


def first_guess(series: Series) -> float:
    """From how the second differences of the running sum grow between two scales."""
    x = series.x
    pairs = x[1:] + x[:-1]
    fine, coarse = x[1:] - x[:-1], pairs[2:] - pairs[:-2]
    return min(max(math.log2(coarse @ coarse / (fine @ fine) + 1e-9) / 2, 0.05), 0.95)


@dataclass(frozen=True)
class Peak:
    """In the logit of the exponent. `std` is NaN at an edge."""

    z: float
    std: float


def _vertex(points: list[tuple[float, float]]) -> tuple[float, float]:
    """The peak of the polynomial through the points, near the first, and the curvature there."""
    nodes, table = [z for z, _ in points], [value for _, value in points]
    for order in range(1, len(nodes)):
        for k in range(len(nodes) - 1, order - 1, -1):
            table[k] = (table[k] - table[k - 1]) / (nodes[k] - nodes[k - order])
    z = nodes[0]
    for _ in range(4):
        value = slope = curvature = 0.0
        for node, coefficient in zip(nodes[::-1], table[::-1], strict=True):
            curvature, slope, value = (
                curvature * (z - node) + 2 * slope,
                slope * (z - node) + value,
                value * (z - node) + coefficient,
            )
        if not curvature < 0:
            return math.nan, math.nan
        z -= slope / curvature
    return z, curvature


def climb(loglik: Callable[[float], float], guess: float, n: int) -> Peak:
    """Interpolates through the nearest values, and adds one at the peak. The peak's error is a
    small share of the product of its distances from the nodes, leaving out the nearest."""
    start, width = math.log(guess / (1 - guess)), min(0.7 / math.sqrt(n) / (guess * (1 - guess)), 1)
    known = {z: loglik(logistic(z)) for z in (start - width, start, start + width)}
    close = 2e-5 * min(1, n / 1000) ** 2  # a short series has a less regular peak, and is cheap
    for _ in range(100):
        best = max(known, key=known.__getitem__)
        nearest = sorted(known.items(), key=lambda point: abs(point[0] - best))[:5]
        z, curvature = _vertex(nearest)
        below = max((node for node in known if node < best), default=None)
        above = min((node for node in known if node > best), default=None)
        if abs(z) < EDGE and math.prod(sorted(abs(z - node) for node, _ in nearest)[1:]) < close:
            return Peak(z, 1 / math.sqrt(-curvature))
        if abs(z - best) < 1e-4 * width:  # it would tell only of rounding
            z = best + (-1) ** len(known) * width / len(known) ** 2
        if below is None or above is None:
            if abs(best) >= EDGE:
                return Peak(best, math.nan)
            outward = 6 * (best - nearest[-1][0])
            inner = nearest[1][0]
            if not min(inner, best + outward) < z < max(inner, best + outward):
                z = best + outward / 3
            z = min(max(z, -EDGE), EDGE)
        elif not below < z < above:
            z = (best + (below if best - below > above - best else above)) / 2
        if z in known:
            break
        known[z] = loglik(logistic(z))
    return Peak(best, math.nan)


def likelihood_interval(
    loglik: Callable[[float], float], peak: Peak, width: float
) -> tuple[float, float]:
    """`width` standard errors each way. Where an edge is too near for the likelihood to be a
    parabola, the ends are where it has fallen by width^2 / 2."""
    if (reach := width * peak.std) < 0.6:
        hurst = logistic(peak.z)
        return hurst * (1 - reach * (1 - hurst)), hurst * (1 + reach * (1 - hurst))
    from scipy.optimize import brentq

    level = loglik(logistic(peak.z)) - width**2 / 2

    def excess(z: float) -> float:
        return loglik(logistic(z)) - level

    lower, upper = (
        edge if excess(edge) >= 0 else brentq(excess, edge, peak.z, xtol=1e-6)
        for edge in (-EDGE, EDGE)
    )
    return logistic(lower), logistic(upper)
