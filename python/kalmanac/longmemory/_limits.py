"""Turns a false-alarm rate into the limits of a monitor's tests.

The rate is shared equally among spikes, bias and variance. Rare events are counted by drawing only
from beyond the limit, so a rate of 1e-9 is found as closely as one of 1e-2.
"""

import math
from typing import Any

import numpy as np

from ..core._arrays import Floats
from ._processes import Process
from ._toeplitz import innovations

_DRAWS = 4000
_STUCK_SHARE = 0.02


def _beyond(chance: float, rng: np.random.Generator) -> tuple[float, Floats]:
    """The limit that |z| passes with this chance, and draws of z above it."""
    from scipy.special import ndtri

    return -float(ndtri(chance / 2)), -ndtri(chance / 2 * (1 - rng.random(_DRAWS)))


def _error_filter(reflections: Floats) -> Floats:
    """The weights of a forecast error on the newest sample and those before it."""
    weights = np.ones(1)
    for reflection in reflections.tolist():
        weights = np.append(weights, 0)
        weights = weights - reflection * weights[::-1]
    return weights


def _spike_limit(rate: float, errors: Floats) -> float:
    """A reading that is set aside leaves the next forecast blind, so false spikes come in runs."""
    from scipy.linalg import solve_triangular, toeplitz

    mixing = solve_triangular(toeplitz(np.pad(errors, (0, 64))[:64]), np.eye(64), lower=True)
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
    shocks, run = np.random.default_rng(0).standard_normal((_DRAWS, 64)), 1.0
    for _ in range(3):
        limit, shocks[:, 0] = _beyond(rate / run, np.random.default_rng(1))
        run = float((np.abs(shocks @ mixing.T) >= limit).cumprod(axis=1).sum(axis=1).mean())
    return _beyond(rate / run, np.random.default_rng(1))[0]


def _signatures(
    errors: Floats, window: int, covariances: Floats, mean_doubt: float
) -> tuple[Floats, Floats]:
    """Rows that match a step of each age, and an old offset, and their correlations."""
    from scipy.linalg import matmul_toeplitz

    response = np.pad(errors, (0, window)).cumsum()
    ages = sorted({window, *(2**k for k in range(1, window.bit_length()))})
    rows = np.array([*(np.pad(response[:age], (window - age, 0)) for age in ages), np.ones(window)])
    on_samples = np.array([np.convolve(row, errors[::-1]) for row in rows])
    joint = on_samples @ matmul_toeplitz(covariances + mean_doubt, on_samples.T)
    deviations = np.sqrt(joint.diagonal())
    return rows / deviations[:, None], joint / deviations / deviations[:, None]


def _bias_limit(rate: float, correlations: Floats) -> float:
    """The chance that any test fires is the sum of their chances, times the mean of one over the
    number that fire when a chosen one does (Owen, Maximov and Chertkov, 2019)."""
    rng, size = np.random.default_rng(0), len(correlations)
    eigenvalues, vectors = np.linalg.eigh(correlations)
    free = rng.standard_normal((_DRAWS, size)) @ (vectors * np.sqrt(eigenvalues.clip(0))).T
    chosen, independent = np.arange(_DRAWS) % size, float(size)
    for _ in range(3):
        limit, tail = _beyond(rate / independent, np.random.default_rng(1))
        draws = free + correlations[chosen] * (tail - free[np.arange(_DRAWS), chosen])[:, None]
        independent = size * float(np.mean(1 / (np.abs(draws) >= limit).sum(axis=1).clip(1)))
    return _beyond(rate / independent, rng)[0]


def _moments_within(limit: float) -> tuple[float, float, float]:
    """The means of z^2, z^4 and z^6 for the residuals that are not set aside as spikes."""
    edge = math.sqrt(2 / math.pi) * math.exp(-(limit**2) / 2) / math.erf(limit / math.sqrt(2))
    second = 1 - edge * limit
    fourth = 3 * second - edge * limit**3
    return second, fourth, 5 * fourth - edge * limit**5


def _square_limits(
    rate: float, window: int, second: float, fourth: float, sixth: float
) -> dict[str, float]:
    """Of a window's sum of squares, as a gamma variable with the same three cumulants."""
    from scipy.special import gammainccinv, gammaincinv

    spread, skew = fourth - second**2, sixth - 3 * fourth * second + 2 * second**3
    scale = skew / (2 * spread)
    shape = window * spread / scale**2
    inverses = {"least_squares": gammaincinv, "most_squares": gammainccinv}
    return {
        name: window * second + scale * (float(inverse(shape, rate / 2)) - shape)
        for name, inverse in inverses.items()
    }


def calibrate(
    process: Process, mean_stderr: float, rate: float, memory: int, window: int, resolution: float
) -> dict[str, Any]:
    """The fields of `kalmanac::MonitorSpec`."""
    covariances = process.autocovariance(memory + window - 1)
    variances, reflections, _ = innovations(covariances[: memory + 1], np.zeros(memory + 1))
    errors, variance = _error_filter(reflections[:-1]), float(variances[-1])
    signatures, correlations = _signatures(
        errors, window, covariances / variance, mean_stderr**2 / variance
    )
    share = rate * (1 - _STUCK_SHARE) / 3
    spike_limit = _spike_limit(share, errors)
    moments = _moments_within(spike_limit)
    # No reading is likelier to repeat than one that is forecast exactly.
    repeat = min(math.erf(resolution / math.sqrt(8 * variance)), 1 - 1e-12)
    repeats = math.ceil(math.log(rate * _STUCK_SHARE) / math.log(repeat)) if repeat else 0
    return {
        "mean": process.mean,
        "variance": float(covariances[0]),
        "reflections": reflections[:-1].copy(),
        "signatures": signatures,
        "spike_limit": spike_limit,
        "bias_limit": _bias_limit(share, correlations) * math.sqrt(moments[0]),
        **_square_limits(share, window, *moments),
        "stuck_repeats": float(max(repeats, 2)),
    }
