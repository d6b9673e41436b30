"""The likelihoods of one series, with its mean and variance at their best."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _core
from ..core._arrays import Floats, as_number
from ._toeplitz import innovations

METHODS = ("ml", "reml", "whittle")


@dataclass(frozen=True)
class Profile:
    """McLeod and Hipel's 4.10 to 4.13, for one correlation matrix C, in the units of `Series.x`.

    Attributes:
        residuals: The innovations over their deviations, before the variance is divided out.
        precision: 1' C^-1 1, the information about the mean.
    """

    residuals: Floats
    mean: float
    squares: float
    log_determinant: float
    precision: float

    def _parts(self, restricted: bool) -> tuple[int, float]:
        extra = math.log(self.precision) if restricted else 0
        return len(self.residuals) - restricted, self.log_determinant + extra

    def variance(self, restricted: bool) -> float:
        return self.squares / (len(self.residuals) - restricted)

    def loglik(self, restricted: bool) -> float:
        """The restricted one is that of the series' differences, which do not depend on its
        mean."""
        count, log_determinant = self._parts(restricted)
        return -(count * (1 + math.log(2 * math.pi * self.squares / count)) + log_determinant) / 2

    def weighted(self, restricted: bool) -> Floats:
        """Residuals whose sum of squares falls as `loglik` rises."""
        count, log_determinant = self._parts(restricted)
        return self.residuals * math.exp(log_determinant / (2 * count))


class Series:
    """`x` is centred and scaled, so that neither an offset nor the units cost any digits."""

    def __init__(self, values: Floats, method: str = "ml", mean: Any = None) -> None:
        self.n, self.method, self.estimates_mean = len(values), method, mean is None
        self.centre = (
            float(values.mean())
            if mean is None or isinstance(mean, str)
            else as_number("mean", mean)
        )
        centred = values - self.centre
        self.scale = float(np.abs(centred).max())
        self.x = centred / self.scale
        self.restricted = method == "reml"

    def profile(self, covariances: Floats) -> Profile:
        results = innovations(covariances, self.x)
        return Profile(results[2], *_core.profile(results, self.estimates_mean))

    @functools.cached_property
    def periodogram(self) -> tuple[Floats, Floats]:
        """The Fourier frequencies between 0 and pi, and the power at each."""
        from scipy import fft

        last = (self.n + 1) // 2
        return 2 * np.pi / self.n * np.arange(1.0, last), np.abs(
            fft.rfft(self.x)[1:last]
        ) ** 2 + 1e-300

    def whittle(self, log_spectrum: Floats) -> float:
        """Whittle's log-likelihood, up to a constant, for a spectrum of any scale."""
        power = self.periodogram[1]
        return -len(power) * math.log(power @ np.exp(-log_spectrum) / len(power)) - float(
            log_spectrum.sum()
        )
