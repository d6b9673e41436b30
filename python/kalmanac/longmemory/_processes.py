"""Stationary Gaussian processes: their covariances, draws, likelihoods and forecasts."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _core
from ..core import _buffers
from ..core._arrays import Floats, Immutable, as_count, as_finite, as_number, as_seed, as_threads
from ..core._engine import Engine
from ..core._errors import NumericalError
from ..core._options import as_flag
from ..core._resources import require_memory
from ..core._size_limits import LARGEST_COUNTER, LARGEST_ORDER
from ..results._gaussian import normal_interval, short
from ._paths import PathSource
from ._series import as_series
from ._toeplitz import innovations, predict


def as_hurst(value: Any) -> float:
    if not 0 < (hurst := as_number("hurst", value)) < 1:
        raise ValueError(f"hurst is {hurst}; expected an exponent between 0 and 1")
    return hurst


def fgn_correlations(hurst: float, count: int) -> Floats:
    _core.fgn_correlations(hurst, out := np.empty(count))
    return out


def arfima_covariances(d: float, ar: Any, ma: Any, count: int) -> Floats:
    """For innovations of unit variance."""
    if not _core.arfima_covariances(
        d, np.asarray(ar, float), np.asarray(ma, float), out := np.empty(count)
    ):
        raise NumericalError("ar has a root within about 1e-5 of the unit circle")
    return out


class SeriesForecast(Immutable):
    """The `mean` and deviation `std` of each step ahead, with `paths` in front for a batch."""

    mean: Floats
    std: Floats

    def __init__(self, mean: Floats, std: Floats) -> None:
        self._set(mean=mean, std=std)

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The lower and upper bounds that hold each value with the probability `level`."""
        return normal_interval(self.mean, self.std, level)

    def __repr__(self) -> str:
        return f"SeriesForecast(mean={short(self.mean)}, std={short(self.std)})"


@dataclass(frozen=True, kw_only=True)
class Process:
    mean: float = 0.0
    variance: float = 1.0

    def __post_init__(self) -> None:
        self._keep(mean=as_number("mean", self.mean), variance=as_number("variance", self.variance))
        if self.variance <= 0:
            raise ValueError(f"variance is {self.variance}; expected a positive number")

    def _keep(self, **values: Any) -> None:
        vars(self).update(values)

    def _unit_covariances(self, count: int) -> Floats:
        """Those that it would have with `variance` 1."""
        raise NotImplementedError

    def autocovariance(self, lags: int) -> Floats:
        """At lags 0 to `lags`."""
        count = as_count("lags", lags, least=0) + 1
        require_memory(32 * count, f"lags={lags}", "ask for fewer")
        return self.variance * self._unit_covariances(count)

    def autocorrelation(self, lags: int) -> Floats:
        """At lags 0 to `lags`."""
        covariances = self.autocovariance(lags)
        return covariances / float(covariances[0])

    def simulate(
        self,
        n: int,
        paths: int | None = None,
        seed: int | None = None,
        *,
        threads: int | None = None,
    ) -> Floats:
        """Exact draws, of shape (n,) or (paths, n). No path depends on how many there are."""
        n, count = (
            as_count("n", n, most=2**28),
            1 if paths is None else as_count("paths", paths, most=LARGEST_COUNTER),
        )
        threads = as_threads(threads)
        require_memory(
            8 * n * (count + 12 * min(threads, count)), "the paths", "ask for fewer or shorter ones"
        )
        source = PathSource(self._unit_covariances, n)
        source.fill(out := _buffers.empty((count, n)), as_seed(seed), threads=threads)
        if self.variance != 1:
            out *= math.sqrt(self.variance)
        if self.mean:
            out += self.mean
        return out[0] if paths is None else out

    def loglik(self, x: Any) -> Any:
        """The exact Gaussian log-likelihood of a series, or of each in a batch."""
        rows, batch = as_series(x)
        covariances, values = self._unit_covariances(rows.shape[1]), []
        for row in rows:
            results = innovations(covariances, (row - self.mean) / math.sqrt(self.variance))
            _, squares, log_determinant, _ = _core.profile(results, False)
            values.append(
                -(squares + log_determinant + len(row) * math.log(2 * math.pi * self.variance)) / 2
            )
        return np.array(values) if batch else values[0]

    def forecast(self, x: Any, steps: int, *, path: bool = False) -> SeriesForecast:
        """The best predictor from all of x, and its exact error. With `path`, x and the
        forecast are running sums of this process."""
        (rows, batch), steps = as_series(x, 1 + as_flag("path", path)), as_count("steps", steps)
        require_memory(8 * steps * (2 * len(rows) + 20), f"steps={steps}", "ask for fewer")
        covariances = self._unit_covariances(rows.shape[1] - path + steps)
        means, scale = np.empty((len(rows), steps)), math.sqrt(self.variance)
        for mean, row in zip(means, rows, strict=True):
            centred = ((np.diff(row) if path else row) - self.mean) / scale
            ahead, spread = predict(covariances, centred, bool(path))
            mean[:] = scale * ahead + (
                row[-1] + self.mean * np.arange(1, steps + 1) if path else self.mean
            )
        std = np.tile(scale * np.sqrt(spread), (len(rows), 1))
        return SeriesForecast(means, std) if batch else SeriesForecast(means[0], std[0])


@dataclass(frozen=True)
class FGN(Process):
    """Fractional Gaussian noise with this `mean` and `variance`. It is white if `hurst` is 0.5."""

    hurst: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._keep(hurst=as_hurst(self.hurst))

    def _unit_covariances(self, count: int) -> Floats:
        return fgn_correlations(self.hurst, count)


@dataclass(frozen=True)
class ARFIMA(Process):
    """(1 - ar[0] B - ...)(1 - B)^d (x - mean) = (1 + ma[0] B + ...) e, for the lag operator B.

    `variance` is that of e. With the default d it is an ARMA model.
    """

    d: float = 0.0
    ar: Any = ()
    ma: Any = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._keep(d=as_number("d", self.d))
        if not abs(self.d) < 0.5:
            raise ValueError(f"d is {self.d}; expected a stationary order, between -0.5 and 0.5")
        for name in ("ar", "ma"):
            values = np.atleast_1d(as_finite(name, getattr(self, name)))
            if values.ndim > 1 or len(values) > LARGEST_ORDER:
                raise ValueError(
                    f"{name} has shape {values.shape}; expected a list of at most {LARGEST_ORDER}"
                )
            if np.abs(values).max(initial=0) > 1e50:
                raise ValueError(
                    f"{name} is {values}; expected entries whose squares can be summed"
                )
            self._keep(**{name: tuple(values.tolist())})
        if self.ar and (radius := np.abs(np.roots([1, *(-a for a in self.ar)])).max()) >= 1:
            raise ValueError(
                f"ar has a pole of size {radius:.6g}; expected a stationary model, with all below 1"
            )

    def _unit_covariances(self, count: int) -> Floats:
        return arfima_covariances(self.d, self.ar, self.ma, count)


def fgn(
    n: int,
    hurst: float,
    paths: int | None = None,
    seed: int | None = None,
    *,
    threads: int | None = None,
) -> Floats:
    """Exact fractional Gaussian noise of unit variance, of shape (n,) or (paths, n)."""
    return FGN(hurst).simulate(n, paths, seed, threads=threads)


def fbm(
    n: int,
    hurst: float,
    paths: int | None = None,
    seed: int | None = None,
    *,
    threads: int | None = None,
) -> Floats:
    """n points of exact fractional Brownian motion. Point k has the variance k^(2 hurst), so the
    first is zero."""
    noise = fgn(n, hurst, paths, seed, threads=threads)
    motion = np.zeros(noise.shape)
    np.cumsum(noise[..., :-1], axis=-1, out=motion[..., 1:])
    return motion


def arfima(
    n: int,
    d: float = 0.0,
    paths: int | None = None,
    seed: int | None = None,
    *,
    ar: Any = (),
    ma: Any = (),
    threads: int | None = None,
) -> Floats:
    """Exact draws of `ARFIMA(d, ar, ma)`, of shape (n,) or (paths, n)."""
    return ARFIMA(d, ar, ma).simulate(n, paths, seed, threads=threads)


def sensor_draws(
    hurst: float, seed: int, first: int, shape: tuple[int, int, int], engine: Engine, threads: int
) -> Floats:
    """Of shape (runs, steps, measurements): a model's measurement noise, before R scales it."""
    runs, steps, size = shape
    source, draws = PathSource(FGN(hurst)._unit_covariances, steps), np.empty((size, runs, steps))
    for j, rows in enumerate(draws):
        source.fill(rows, seed, first, 2 + j, threads, engine)
    return draws.transpose(1, 2, 0)
