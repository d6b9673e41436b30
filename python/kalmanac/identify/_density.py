"""The closed forms of sections 3 and 4, for dx = (u - alpha x) dt and dy = x dt + dv."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _core
from ..core._arrays import (
    Floats,
    Immutable,
    as_count,
    as_finite,
    as_number,
    require_finite,
    shape_of,
)
from ..core._errors import NumericalError, Status, error_for
from ..core._progress import Progress
from ..core._resources import available_cores
from ..drivers._log import read_log
from ..mixtures._estimate import weighted_moments
from ..models._linear import LinearModel
from ..models._parameters import Parameters
from ..results._gaussian import short

_NAMES = ("B", "Om", "a", "b", "c", "g", "r", "I", "j", "k", "time")  # of `DensityStatistics`
_MOST_TIME_CONSTANTS = 1e4  # in one interval


@functools.cache
def _reader(dt: float | None) -> LinearModel:
    """A model with the right sizes and clock, for checking a log."""
    return LinearModel.continuous(0, 1, 0, R_density=1, B=1, P0=1, dt=dt)


def _as_path(y: Any, u: Any, t: Any, dt: Any) -> dict[str, Any]:
    """u, the rate of y and the length of each interval."""
    reader = _reader(None if dt is None else as_number("dt", dt))
    if y is None:
        raise TypeError("y is None; expected the increments of the signal")
    log = read_log(reader, y=y, u=np.zeros(shape_of("y", y)) if u is None else u, t=t)
    assert log.y is not None
    assert log.u is not None
    if log.batch is not None:
        raise ValueError("y is a batch; expected one log, of shape (T,)")
    increments = log.y[0, :, 0]
    intervals = (
        np.full(log.steps - 1, reader.dt or 0.0) if log.t is None else np.diff(log.t[0, :, 0])
    )
    for status, rows in (
        (Status.INFINITE_MEASUREMENT, np.isinf(increments)),
        (Status.EMPTY_INTERVAL, (np.abs(increments) > 0) & (np.append(0, intervals) == 0)),
    ):
        if rows.any():
            raise error_for(status, int(rows.argmax()))
    rates = increments[1:] / np.where(intervals > 0, intervals, 1)
    return {"u": log.u[0, :-1, 0].copy(), "z": rates, "intervals": intervals}


class Density(Immutable):
    """The posterior of x and alpha at the last sample. Arrays have an entry for each alpha.

    Attributes:
        mean, variance: Of x, given alpha.
        log_ratio: The log-likelihood of alpha, less that of noise alone.
        weights: The posterior probability of alpha.
        alpha_mean, alpha_std, x_mean, x_std: The moments of the whole posterior.
        statistics: B, Om, a, b, c and g, which serve a negative alpha, and r, I, j and k, which
            serve the rest. Those that are not used may overflow.
    """

    alpha: Floats
    mean: Floats
    variance: Floats
    log_ratio: Floats
    weights: Floats
    alpha_mean: float
    alpha_std: float
    x_mean: float
    x_std: float
    statistics: Parameters
    _start: tuple[float, float]

    def __init__(self, alpha: Floats, s: Parameters, x0: float, P0: float, prior: Floats) -> None:
        with np.errstate(all="ignore"):
            decay = np.exp(-np.abs(alpha) * s.time)
            by_last, start = alpha < 0, np.where(alpha < 0, s.g + x0, x0)
            # The precision and its product with the mean: of the last state, or else of the first.
            L = np.where(by_last, s.a + decay**2 / P0, s.I + 1 / P0)
            h = np.where(by_last, s.B + s.b + decay * start / P0, s.j + start / P0)
            level = np.where(by_last, alpha * s.time - s.Om - s.c / 2, s.k)
            log_ratio = level + (h * h / L - start**2 / P0 - np.log(L * P0)) / 2
            mean = np.where(by_last, h / L, s.r + decay * h / L)
            variance = np.where(by_last, 1, decay**2) / L
            log_weights = log_ratio + np.log(prior)
        if not (finite := np.isfinite(log_ratio + mean + variance)).all():
            raise NumericalError(f"the density overflowed for alpha = {alpha[finite.argmin()]:g}")
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        alpha_mean, alpha_std = weighted_moments(weights, alpha)
        x_mean, spread = weighted_moments(weights, mean)
        self._set(alpha=alpha, mean=mean, variance=variance, log_ratio=log_ratio, weights=weights)
        self._set(alpha_mean=float(alpha_mean), alpha_std=float(alpha_std), x_mean=float(x_mean))
        self._set(x_std=float(np.sqrt(spread**2 + weights @ variance)), statistics=s)
        self._set(_start=(x0, P0))

    def log_psi(self, x: Any, log_start: Callable[[Floats, Floats], Any] | None = None) -> Floats:
        """The logarithm of the unnormalised density (3.4), with alpha on a new last axis.

        `log_start(x0, alpha)` is that of the density at the first sample, which need not be
        Gaussian. By default it is N(x0, P0), without the prior of alpha.
        """
        if not (log_start is None or callable(log_start)):
            raise TypeError(f"log_start is {log_start!r}; expected a function of x and alpha")
        x, alpha, s = as_finite("x", x)[..., None], self.alpha, self.statistics
        mean, variance = self._start
        with np.errstate(all="ignore"):
            growth = np.exp(alpha * s.time)
            first = np.where(alpha < 0, growth * x - s.g, growth * (x - s.r))
            by_last = x * s.B - s.Om - (s.a * x * x - 2 * s.b * x + s.c) / 2
            evidence = np.where(alpha < 0, by_last, s.k + first * (s.j - s.I * first / 2))
            normal = -((first - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2
        result: Floats = (
            (log_start(first, alpha) if log_start else normal) + alpha * s.time + evidence
        )
        return result

    def __repr__(self) -> str:
        return (
            f"Density over {len(self.alpha)} values: alpha {self.alpha_mean:.5g} ± "
            f"{self.alpha_std:.3g}, x {self.x_mean:.5g} ± {self.x_std:.3g}"
        )


def density(
    y: Any,
    u: Any = None,
    t: Any = None,
    *,
    alpha: Any,
    dt: float | None = None,
    x0: float = 0.0,
    P0: float = 1.0,
    prior: Any = None,
    progress: bool = True,
) -> Density:
    """The closed-form posterior of dx = (u - alpha x) dt and dy = x dt + dv, from x ~ N(x0, P0).

    `alpha` holds its possible values, and `prior` their weights. Samples are `dt` apart, or at `t`.
    """
    path, values = _as_path(y, u, t, dt), np.array(as_finite("alpha", alpha), ndmin=1)
    weights = np.ones(values.shape) if prior is None else as_finite("prior", prior)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"alpha has shape {values.shape}; expected a list of values")
    if weights.shape != values.shape or (weights < 0).any() or not weights.any():
        raise ValueError(f"prior is {prior}; expected a weight for each of {len(values)} values")
    if (P0 := as_number("P0", P0)) <= 0:
        raise ValueError(f"P0 is {P0}; expected a positive variance")
    if (span := np.abs(values).max() * path["intervals"].max(initial=0)) > _MOST_TIME_CONSTANTS:
        raise ValueError(f"|alpha| dt reaches {span:g}; the limit is {_MOST_TIME_CONSTANTS:g}")
    table = np.zeros((len(values), len(_NAMES)))
    with Progress("integrating", progress) as report:
        out = {"alpha": values, "statistics": table}
        _core.density_statistics(path | {"progress": report}, out, available_cores())
    table.flags.writeable = False
    columns = Parameters(dict(zip(_NAMES, table.T, strict=True)))
    return Density(values, columns, as_number("x0", x0), P0, weights)


class Statistics(Immutable):
    """The sequences `beta` and `omega` of section 4, which do not depend on alpha."""

    beta: Floats
    omega: Floats

    def __init__(self, beta: Floats, omega: Floats) -> None:
        self._set(beta=beta, omega=omega)

    def series(self, alpha: Any) -> tuple[Floats, Floats]:
        """B = sum alpha^k beta_k and Om = sum (-alpha)^k omega_k, as in `Density.statistics`.

        It raises NumericalError if truncation or rounding may leave fewer than six digits.
        """
        values, sums = as_finite("alpha", alpha)[..., None], []
        for base, sequence in ((values, self.beta), (-values, self.omega)):
            with np.errstate(all="ignore"):
                terms = base ** np.arange(len(sequence)) * sequence
                total, sizes = terms.sum(axis=-1), np.abs(terms)
            cancelled = ~(1e-15 * sizes.max(axis=-1) <= 1e-6 * np.abs(total))
            cut_short = ~(sizes[..., -2:].max(axis=-1) <= 1e-6 * np.abs(total))
            if (cancelled | cut_short).any():
                at = np.argmax(cancelled | cut_short)
                cause = (
                    "ask for more terms" if cut_short.flat[at] else "its terms cancel; use density"
                )
                raise NumericalError(
                    f"the series is inexact for alpha = {values.flat[at]:g}: {cause}"
                )
            sums.append(total)
        return sums[0], sums[1]

    def __repr__(self) -> str:
        return f"Statistics(beta={short(self.beta)}, omega={short(self.omega)})"


def statistics(
    y: Any,
    u: Any = None,
    t: Any = None,
    *,
    dt: float | None = None,
    terms: int = 30,
    start: Statistics | None = None,
    progress: bool = True,
) -> Statistics:
    """The first `terms` of each sufficient statistic, found recursively and exactly.

    With `start` they carry on from an earlier log, whose last sample is this one's first.
    """
    path = _as_path(y, u, t, dt)
    require_finite("y", np.append(0, path["z"]))
    if not isinstance(start, Statistics | None):
        raise TypeError(f"start is a {type(start).__name__}; expected earlier Statistics")
    beta, omega = (
        np.zeros((2, as_count("terms", terms, 3, 170)))
        if start is None
        else np.array([start.beta, start.omega])
    )
    with Progress("integrating", progress) as report:
        _core.series_statistics(path | {"progress": report}, {"beta": beta, "omega": omega})
    if not np.isfinite(beta + omega).all():
        raise NumericalError("the statistics overflowed; use fewer terms, or a longer unit of time")
    return Statistics(beta, omega)
