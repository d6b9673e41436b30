"""The results of fitting a series, or a batch of them."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from ..core._arrays import Floats, Immutable, as_count, as_probability
from ..results import _plots
from ..results._gaussian import short
from ._hurst import Peak, likelihood_interval
from ._likelihood import Profile, Series
from ._processes import Process, SeriesForecast

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Whiteness(NamedTuple):
    """Ljung and Box's test. A small `pvalue` says that the residuals are still correlated."""

    statistic: Any
    freedom: int
    pvalue: Any


def sample_autocorrelation(x: Floats, lags: int) -> Floats:
    """About zero, along the last axis, at lags 0 to `lags`."""
    from scipy import fft

    sums: Floats
    if x.ndim == 1 and lags < 32:  # so few products cost less than two transforms
        sums = np.correlate(np.concatenate([x, np.zeros(lags)]), x)
    else:
        size = fft.next_fast_len(x.shape[-1] + lags, real=True)
        sums = fft.irfft(np.abs(fft.rfft(x, size)) ** 2, size)[..., : lags + 1]
    return sums / sums[..., :1]


class SeriesFit(Immutable):
    """For a batch, each number has an entry for each series, and `fit[k]` is the fit of one.

    Attributes:
        mean, mean_stderr: By generalised least squares, unless `mean=` said otherwise.
        loglik, aic, bic: From the exact Gaussian likelihood of the fitted model, whatever the
            method.
        residuals: The one-step forecast errors, each over its deviation.
        process: The fitted `FGN` or `ARFIMA`.
    """

    mean: Any
    mean_stderr: Any
    variance: Any
    stderr: Any
    loglik: Any
    aic: Any
    bic: Any
    residuals: Floats
    process: Any
    method: str
    _fits: tuple[Self, ...] = ()
    _x: Floats  # as it was given
    _path: bool
    _series: Series
    _shape_count: int  # of the parameters of its correlations
    _peak: Peak | None = None
    _objective: Callable[[float], float]  # of the Hurst exponent

    def _describe(
        self,
        series: Series,
        profile: Profile,
        make: Callable[..., Process],
        shape_count: int,
        known_mean: bool,
    ) -> None:
        variance, n = profile.variance(series.restricted), series.n
        process = make(
            mean=series.centre + series.scale * profile.mean, variance=variance * series.scale**2
        )
        loglik = (
            -(
                n * math.log(2 * math.pi * process.variance)
                + profile.log_determinant
                + profile.squares / variance
            )
            / 2
        )
        count = shape_count + 2 - known_mean
        self._set(
            process=process,
            mean=process.mean,
            mean_stderr=0.0 if known_mean else math.sqrt(process.variance / profile.precision),
            variance=process.variance,
            loglik=loglik,
            aic=2 * count - 2 * loglik,
            bic=math.log(n) * count - 2 * loglik,
            residuals=profile.residuals / math.sqrt(variance),
            method=series.method,
            _series=series,
            _shape_count=shape_count,
        )

    @classmethod
    def _of_batch(cls, fits: Sequence[Self]) -> Self:
        batch = cls()
        for name, first in vars(fits[0]).items():
            if not name.startswith("_"):
                values = [vars(fit)[name] for fit in fits]
                alike = (
                    isinstance(first, float | np.ndarray) and len(set(map(np.shape, values))) == 1
                )
                batch._set(**{name: np.array(values) if alike else tuple(values)})
        batch._set(
            _fits=tuple(fits),
            method=fits[0].method,
            _shape_count=max(fit._shape_count for fit in fits),
        )
        return batch

    def __getitem__(self, k: int) -> Self:
        if not self._fits:
            raise TypeError("this is the fit of one series; only a batch has fit[k]")
        return self._fits[k]

    def __iter__(self) -> Iterator[Self]:
        return iter(self._fits or [self[0]])

    def forecast(self, steps: int) -> SeriesForecast:
        """The best predictor from the whole series (4.15), taking the fitted model as true."""
        if not self._fits:
            ahead: SeriesForecast = self.process.forecast(self._x, steps, path=self._path)
            return ahead
        each = [fit.forecast(steps) for fit in self._fits]
        return SeriesForecast(np.array([f.mean for f in each]), np.array([f.std for f in each]))

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper bounds of `hurst` or `d`, which stay within its range."""
        if self._fits:
            lower, upper = np.transpose([fit.interval(level) for fit in self._fits])
            return lower, upper
        return self._interval(-NormalDist().inv_cdf((1 - as_probability("level", level)) / 2))

    def _interval(self, width: float) -> tuple[float, float]:
        assert self._peak is not None
        return likelihood_interval(self._objective, self._peak, width)

    def whiteness(self, lags: int | None = None) -> Whiteness:
        """Test the residuals at the first `lags`: by default 20 more than the model's parameters,
        or fewer for a short series."""
        from scipy.special import chdtrc

        n, fitted = self.residuals.shape[-1], self._shape_count
        lags = (
            min(fitted + min(20, n // 4), n - 1)
            if lags is None
            else as_count("lags", lags, fitted + 1, n - 1)
        )
        correlations = sample_autocorrelation(self.residuals, lags)[..., 1:]
        statistic = n * (n + 2) * (correlations**2 @ (1 / (n - np.arange(1, lags + 1))))
        return Whiteness(statistic, lags - fitted, chdtrc(lags - fitted, statistic))

    def autocorrelation(self, lags: int | None = None) -> tuple[Floats, Floats]:
        """The sample's and the model's, at lags 0 to `lags`."""
        n = self.residuals.shape[-1]
        lags = min(100, n // 4) if lags is None else as_count("lags", lags, 1, n - 1)
        if self._fits:
            sample, model = np.swapaxes([fit.autocorrelation(lags) for fit in self._fits], 0, 1)
            return sample, model
        x = self._series.x
        return sample_autocorrelation(x - x.mean(), lags), self.process.autocorrelation(lags)

    def plot(self, lags: int | None = None, *, run: int = 0, ax: Any = None) -> "Figure":
        """Draw the sample and model autocorrelations, and that of the residuals."""
        run = as_count("run", run, 0, max(len(self._fits) - 1, 0))
        if self._fits:
            return self._fits[run].plot(lags, ax=ax)
        (sample, model), n = self.autocorrelation(lags), len(self.residuals)
        at = np.arange(1, len(sample))
        # Long memory hides part of the variance in the sample mean, which lowers every lag.
        hidden = 2 * (n - np.arange(n)) @ self.process.autocorrelation(n - 1) / n**2 - 1 / n
        upper, lower = axes = _plots.panels(2, ax)
        upper.plot(at, sample[1:], ".", color="0.3", ms=4, label="sample")
        upper.plot(at, model[1:], "--", color="C0", lw=1, label="model")
        upper.plot(
            at,
            (model[1:] - hidden) / (1 - hidden),
            color="C0",
            label="model, about the sample mean",
        )
        lower.vlines(at, 0, sample_autocorrelation(self.residuals, len(at))[1:], color="0.3")
        lower.axhspan(-1.96 / math.sqrt(n), 1.96 / math.sqrt(n), alpha=0.25, lw=0)
        upper.set(ylabel="autocorrelation")
        lower.set(xlabel="lag", ylabel="of the residuals")
        figure: Figure = _plots.finish(axes)
        return figure

    def _summary(self, title: str, rows: Mapping[str, tuple[Any, Any]]) -> str:
        size = (
            f"{len(self._fits)} series of " * bool(self._fits)
            + f"{self.residuals.shape[-1]} samples"
        )
        shown = {
            name: f"{short(v)} ± {short(e)}"
            for name, (v, e) in {**rows, "mean": (self.mean, self.mean_stderr)}.items()
        }
        shown |= {
            "variance": short(self.variance),
            "log-likelihood": short(self.loglik),
            "AIC": short(self.aic),
        }
        shown["whiteness p"] = short(self.whiteness().pvalue)
        return "\n".join(
            [f"{title} by {self.method}: {size}", *(f"  {k:<16}{v}" for k, v in shown.items())]
        )


class FGNFit(SeriesFit):
    """A `SeriesFit` with `hurst` and its `stderr`. `variance` is that of the series."""

    hurst: Any

    def __repr__(self) -> str:
        return self._summary("Fractional Gaussian noise", {"hurst": (self.hurst, self.stderr)})


class ARFIMAFit(SeriesFit):
    """A `SeriesFit` with `d` and its `stderr`. `variance` is that of the innovations.

    Attributes:
        ar, ma, ar_stderr, ma_stderr: The coefficients, with the signs of `ARFIMA`.
        order: (p, q).
        criteria: The AIC or BIC of each order that was tried.
    """

    d: Any
    ar: Any
    ma: Any
    ar_stderr: Any
    ma_stderr: Any
    order: Any
    criteria: Any

    @functools.cached_property
    def hurst(self) -> Any:
        return self.d + 0.5

    def _interval(self, width: float) -> tuple[float, float]:
        if self._peak is not None:
            lower, upper = super()._interval(width)
            return lower - 0.5, upper - 0.5
        centre, reach = math.atanh(2 * self.d), width * 2 * self.stderr / (1 - 4 * self.d**2)
        limit = 0.5 - 1e-9
        return max(math.tanh(centre - reach) / 2, -limit), min(math.tanh(centre + reach) / 2, limit)

    def __repr__(self) -> str:
        rows = {"d": (self.d, self.stderr)}
        if self._fits:
            return self._summary("ARFIMA", rows)
        rows |= {
            name: (vars(self)[name], vars(self)[f"{name}_stderr"])
            for name in ("ar", "ma")
            if len(vars(self)[name])
        }
        return self._summary("ARFIMA({}, d, {})".format(*self.order), rows)
