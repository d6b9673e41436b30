"""Checks of a model against its own innovations."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..core._arrays import Floats, Immutable, as_count, as_probability
from . import _plots
from ._gaussian import normal_interval, short
from ._labels import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _chi_square_band(freedom: Any, level: float) -> tuple[Any, Any]:
    from scipy.special import chdtri

    distinct, position = np.unique(freedom, return_inverse=True)
    distinct = np.where(distinct > 0, distinct, np.nan)
    lower, upper = chdtri(distinct, (1 + level) / 2), chdtri(distinct, (1 - level) / 2)
    return lower[position].reshape(np.shape(freedom)), upper[position].reshape(np.shape(freedom))


def _ljung_box(whitened: Floats, lags: int) -> tuple[Floats, Floats, Floats]:
    """Autocorrelations, their deviations and p-values, from an array (runs, T, m) with gaps.

    The variance of r_k is pairs_k / (N (N + 2)), which without gaps is Ljung and Box's.
    """
    from scipy.special import chdtrc

    present = ~np.isnan(whitened)
    count = present.sum(axis=(0, 1))
    with np.errstate(invalid="ignore", divide="ignore"):
        centred = np.where(present, whitened - np.nansum(whitened, axis=(0, 1)) / count, 0.0)
        shifts = range(1, lags + 1)
        products = np.array([(centred[:, k:] * centred[:, :-k]).sum(axis=(0, 1)) for k in shifts])
        pairs = np.array([(present[:, k:] & present[:, :-k]).sum(axis=(0, 1)) for k in shifts])
        correlation = np.where(pairs > 0, products / (centred**2).sum(axis=(0, 1)), np.nan)
        deviation = np.sqrt(pairs / (count * (count + 2.0)))
        statistic = np.nansum((correlation / deviation) ** 2, axis=0)
    freedom = np.isfinite(correlation).sum(axis=0)
    return correlation, deviation, chdtrc(np.where(freedom > 0, freedom, np.nan), statistic)


class Diagnostics(Immutable):
    """If the model is right, the whitened innovations are independent standard normals.

    Attributes:
        nis: Each row's normalised innovation squared; NaN where it has no entry to judge.
        nis_band: The lower and upper chi-square bounds on each of those.
        share_outside: The share of rows outside their band; about 1 - level if the model is right.
        mean_nis: The NIS per measured entry, which should be near 1.
        mean_nis_band: Its bounds.
        consistent: Whether it is within them.
        autocorrelation: Shape (lags, m), from lag 1.
        whiteness_pvalue: Ljung and Box's, for each measurement; NaN if it has too few samples.
        white: Whether none of those is below (1 - level) / m.
    """

    level: float
    nis: Floats
    nis_band: tuple[Floats, Floats]
    share_outside: float
    mean_nis: float
    mean_nis_band: tuple[float, float]
    consistent: bool
    autocorrelation: Floats
    whiteness_pvalue: Floats
    white: bool
    _deviation: Floats
    _labels: Labels

    def __init__(self, whitened: Floats, labels: Labels, level: float, lags: int | None) -> None:
        level, (steps, m) = as_probability("level", level), whitened.shape[-2:]
        freedom = np.count_nonzero(~np.isnan(whitened), axis=-1)
        total = int(freedom.sum())
        if total < 2 or steps < 2:
            raise ValueError(f"there are {total} innovations in {steps} rows; expected at least 2")
        lags = min(10, max(1, steps // 5)) if lags is None else as_count("lags", lags, 1, steps - 1)
        nis = np.where(freedom > 0, np.nansum(whitened**2, axis=-1), np.nan)
        lower, upper = _chi_square_band(freedom, level)
        mean = float(np.nansum(nis)) / total
        least, most = (float(bound) / total for bound in _chi_square_band(total, level))
        correlation, deviation, pvalue = _ljung_box(whitened.reshape(-1, steps, m), lags)
        self._set(
            level=level,
            nis=nis,
            nis_band=(lower, upper),
            share_outside=float(((nis < lower) | (nis > upper)).sum() / np.count_nonzero(freedom)),
            mean_nis=mean,
            mean_nis_band=(least, most),
            consistent=least <= mean <= most,
            autocorrelation=correlation,
            whiteness_pvalue=pvalue,
            white=not (pvalue < (1 - level) / m).any(),
            _deviation=deviation,
            _labels=labels,
        )

    def plot(self, *, run: int = 0, ax: Any = None) -> "Figure":
        """Draw the NIS against its band and the autocorrelations, on two axes or a new figure."""
        top, bottom = _plots.panels(2, ax, share_x=False)
        runs = len(self.nis) if self.nis.ndim == 2 else None
        nis, lower, upper = (_plots.one_run(a, runs, run) for a in (self.nis, *self.nis_band))
        (x, x_name), band = self._labels.axis(), f"{100 * self.level:g} % band"
        top.fill_between(x, lower, upper, step="mid", color="0.85", lw=0, label=band)
        top.plot(x, nis, ".", ms=4)
        top.set(xlabel=_plots.as_text(x_name), ylabel="NIS")

        lags = np.arange(1, len(self.autocorrelation) + 1)
        widest = np.fmax.reduce(self._deviation, axis=1)
        bounds = normal_interval(0 * widest, widest, self.level)
        bottom.fill_between(lags, *bounds, color="0.85", lw=0)
        lines = bottom.plot(lags, self.autocorrelation, "o-", ms=4)
        bottom.set(xlabel="lag", ylabel="autocorrelation")
        _plots.add_legend(bottom, zip(lines, self._labels.measurements, strict=True))
        figure: Figure = _plots.finish([top])
        return figure

    def __repr__(self) -> str:
        least, most = self.mean_nis_band
        size = "too large" if self.mean_nis > most else "too small"
        return (
            f"Innovations at the {100 * self.level:g} % level\n"
            f"  mean NIS      {self.mean_nis:.3f}, expected {least:.3f} to {most:.3f}: "
            f"{'consistent' if self.consistent else size + ' for Q and R'}\n"
            f"  outside band  {100 * self.share_outside:.1f} % of rows\n"
            f"  Ljung-Box p   {short(self.whiteness_pvalue)}: "
            f"{'white' if self.white else 'correlated'}"
        )
