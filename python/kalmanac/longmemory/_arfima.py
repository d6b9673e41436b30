"""The search for an ARFIMA model.

Each polynomial is held as partial autocorrelations between -1 and 1, so every model tried is
stationary and invertible. Whittle's likelihood is cheap enough to climb from many starts. Its best
peaks are refined by least squares on the exact residuals, and the winner by Newton's method.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _core
from ..core._arrays import Floats
from ..core._errors import NumericalError
from ._likelihood import Profile, Series
from ._processes import arfima_covariances

LARGEST_D, _LARGEST_PARTIAL = 0.49999, 0.9995
_MOST_REFINED = 4


def polynomial(partials: Floats) -> tuple[Floats, Floats]:
    """The coefficients a of 1 - sum a_k B^k, by Levinson's recursion, and their Jacobian."""
    size = len(partials)
    a, jacobian = np.zeros(size), np.eye(size)
    for k, partial in enumerate(partials.tolist()):
        jacobian[:k] -= partial * jacobian[:k][::-1]
        jacobian[:k, k] = -a[:k][::-1]
        a[:k] -= partial * a[:k][::-1]
        a[k] = partial
    return a, jacobian


@dataclass(frozen=True)
class Optimum:
    """`cov` is that of d, ar and ma; it is NaN if one is on the edge or not determined."""

    d: float
    ar: Floats
    ma: Floats
    cov: Floats
    on_edge: bool = False
    determined: bool = True


class Order:
    """A point is d, unless that is fixed, and then the partials of each polynomial."""

    def __init__(self, series: Series, p: int, q: int, d: float | None) -> None:
        self.series, self.p, self.q, self._d = series, p, q, d
        self._free = int(d is None)
        self._limits = np.array([LARGEST_D] * self._free + [_LARGEST_PARTIAL] * (p + q))
        frequencies = series.periodogram[0]
        self._waves = np.exp(-1j * np.arange(1, max(p, q) + 1)[:, None] * frequencies)
        self._by_d = -2 * np.log(2 * np.sin(frequencies / 2))

    def _split(self, point: Floats) -> tuple[float, Floats, Floats]:
        d = float(point[0]) if self._d is None else self._d
        return d, point[self._free : self._free + self.p], point[self._free + self.p :]

    def model(self, point: Floats) -> tuple[float, Floats, Floats]:
        d, ar, ma = self._split(point)
        return d, polynomial(ar)[0], -polynomial(ma)[0]

    def widened(self, point: Floats, smaller: "Order") -> Floats:
        """The same model, from a point of lower order."""
        _, ar, ma = smaller._split(point)
        return np.concatenate(
            [
                point[: self._free],
                np.pad(ar, (0, self.p - len(ar))),
                np.pad(ma, (0, self.q - len(ma))),
            ]
        )

    def _whittle_loss(self, point: Floats) -> tuple[float, Floats]:
        """For each frequency, with its gradient."""
        d, *halves = self._split(point)
        log_spectrum, parts = d * self._by_d, []
        for partials, sign in zip(halves, (-1, 1), strict=True):
            (a, jacobian), waves = polynomial(partials), self._waves[: len(partials)]
            response = 1 - a @ waves
            log_spectrum = log_spectrum + sign * np.log(
                response.real**2 + response.imag**2 + 1e-300
            )
            parts.append((-2 * sign * jacobian.T, waves, response))
        ratios = self.series.periodogram[1] * np.exp(-log_spectrum)
        pull = (1 - ratios / ratios.mean()) / len(ratios)
        slopes = [chain @ (waves @ (pull / response)).real for chain, waves, response in parts]
        loss = math.log(ratios.mean()) + float(log_spectrum.mean())
        return loss, np.concatenate([[pull @ self._by_d][: self._free], *slopes])

    def exact(self, point: Floats) -> float:
        try:
            return self.profile(point).loglik(self.series.restricted)
        except NumericalError:
            return -math.inf

    def loglik(self, point: Floats) -> float:
        if self.series.method != "whittle":
            return self.exact(point)
        return -self._whittle_loss(point)[0] * len(self._by_d)

    def profile(self, point: Floats) -> Profile:
        return self.series.profile(arfima_covariances(*self.model(point), self.series.n))

    def _starts(self, count: int) -> Floats:
        """Rival peaks are mostly a pole and a zero that nearly cancel, or a pole for d."""
        plain = min(
            np.linspace(-0.45, 0.45, 19), key=lambda d: -self.series.whittle(d * self._by_d)
        )
        table = [(plain, 0.0, 0.0), (-0.35, 0.9, 0.2), (0.45, 0.4, 0.7)]
        table += [(plain, pole, pole) for pole in (0.92, -0.7, 0.98, 0.7, -0.95)]
        starts: Floats = (
            np.random.default_rng(0).uniform(-0.8, 0.8, (count, len(self._limits))) * self._limits
        )
        for start, (d, pole, zero) in zip(starts, table, strict=False):
            start[:] = (
                [d] * self._free + [pole, *[0] * self.p][: self.p] + [zero, *[0] * self.q][: self.q]
            )
        return starts

    def _refined(self, point: Floats) -> Floats:
        from scipy.optimize import least_squares

        def residuals(trial: Floats) -> Any:
            try:
                return self.profile(trial).weighted(self.series.restricted)
            except NumericalError:
                return np.full(self.series.n, 1e3)

        box = -self._limits, self._limits
        found = least_squares(
            residuals, point, bounds=box, ftol=2e-3 / self.series.n, gtol=None, max_nfev=40
        )
        refined: Floats = found.x
        return refined

    def search(self, starts: int, nested: list[Floats]) -> Floats:
        """The result is no worse than any of `nested`."""
        from scipy.optimize import minimize

        if not len(self._limits):
            return self._limits
        box, options = (
            list(zip(-self._limits, self._limits, strict=True)),
            {"ftol": 1e-4 / self.series.n, "maxiter": 300},
        )
        peaks = [
            minimize(
                self._whittle_loss, start, jac=True, method="L-BFGS-B", bounds=box, options=options
            ).x  # type: ignore[call-overload]
            for start in (*self._starts(starts), *nested)
        ]
        distinct: list[Floats] = []
        for point in peaks + nested:
            if all(np.abs(point - other).max() > 0.03 for other in distinct) or any(
                point is n for n in nested
            ):
                distinct.append(point)
        ranked = sorted(((self.loglik(point), k) for k, point in enumerate(distinct)), reverse=True)
        if self.series.method == "whittle":
            return distinct[ranked[0][1]]
        rivals = [distinct[k] for value, k in ranked[:_MOST_REFINED] if value >= ranked[0][0] - 5]
        return max(map(self._refined, rivals), key=self.exact)

    def finish(self, point: Floats) -> Optimum:
        size = len(point)
        cov, top = np.zeros((1 + self.p + self.q,) * 2), None
        if size:
            parts = {
                "start": point.clip(-self._limits + 1e-7, self._limits - 1e-7),
                "iterations": 50,
            }
            parts |= {
                "box": np.array([-self._limits, self._limits]),
                "roughness": 1e-13 * self.series.n,
            }
            top = _core.maximise(
                parts, lambda flat: list(map(self.loglik, flat.reshape(-1, size))), lambda _: None
            )
            if top is None:
                raise NumericalError("no model of this order gives the series a likelihood")
            point, chain = top["values"], np.eye(len(cov))
            _, ar, ma = self._split(point)
            chain[1 : 1 + self.p, 1 : 1 + self.p] = polynomial(ar)[1]
            chain[1 + self.p :, 1 + self.p :] = -polynomial(ma)[1]
            chain, own = chain[:, 1 - self._free :], top["cov"].reshape(size, size)
            # Each coefficient depends on all the partials of its polynomial.
            lost = (chain != 0) @ ~np.isfinite(own.diagonal())
            cov = chain @ np.where(np.isfinite(own), own, 0) @ chain.T
            cov[lost] = cov[:, lost] = math.nan
        determined = not top or (top["converged"] and not top["loose"])
        return Optimum(*self.model(point), cov, bool(top and top["bounds"]), determined)
