"""Fits of fGn and ARFIMA, with the warnings that they need."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from ..core._arrays import Floats, as_count, as_number
from ..core._errors import ignore, warn
from ..core._options import as_choice
from ..core._progress import Progress
from ..core._resources import require_memory
from ..core._size_limits import LARGEST_ORDER
from ._arfima import Optimum, Order
from ._hurst import Peak, climb, fgn_log_spectrum, first_guess, logistic
from ._likelihood import METHODS, Profile, Series
from ._processes import ARFIMA, FGN, arfima_covariances, fgn_correlations
from ._results import ARFIMAFit, FGNFit, SeriesFit
from ._series import SHORTEST, as_series

_Fit = TypeVar("_Fit", bound=SeriesFit)
_Report = Callable[[float], None]
_WARNINGS = {
    "path": (
        "looks like a path, such as a random walk, rather than noise, so the model does not fit; "
        "path=True fits its increments"
    ),
    "misfit": (
        "is not described well by this model, which does not fit: its residuals are correlated. "
        "See .plot(), and try fit_arfima with more terms"
    ),
    "edge": "gave a parameter at the edge of its range, where there is no standard error",
    "loose": (
        "does not determine every coefficient, so some have no standard error; try a lower order"
    ),
}


def _fgn_loglik(series: Series, hurst: float) -> float:
    if series.method == "whittle":
        return series.whittle(fgn_log_spectrum(hurst, series.periodogram[0]))
    return series.profile(fgn_correlations(hurst, series.n)).loglik(series.restricted)


def _fractional_loglik(series: Series, hurst: float) -> float:
    if series.method == "whittle":
        return series.whittle((1 - 2 * hurst) * np.log(np.sin(series.periodogram[0] / 2)))
    return series.profile(arfima_covariances(hurst - 0.5, (), (), series.n)).loglik(
        series.restricted
    )


def _climbed(
    fit: SeriesFit, loglik: Callable[[Series, float], float], series: Series
) -> tuple[float, float]:
    """The Hurst exponent and its standard error (4.14)."""
    objective = functools.partial(loglik, series)
    peak: Peak = climb(objective, first_guess(series), series.n)
    fit._set(_peak=peak, _objective=objective)
    hurst = logistic(peak.z)
    return hurst, peak.std * hurst * (1 - hurst)


def looks_like_a_path(series: Series, profile: Profile, margin: float) -> bool:
    """Whether the increments, as fGn, are more likely by `margin` than under the fitted model."""
    x = series.x - series.x.mean()
    if x[1:] @ x[:-1] < 0.6 * (x @ x):
        return False
    if np.ptp(steps := np.diff(x)) < 1e-12:
        return True
    increments = Series(steps)
    loglik = functools.partial(_fgn_loglik, increments)
    best = loglik(logistic(climb(loglik, first_guess(increments), increments.n).z))
    return best - increments.n * math.log(increments.scale) > profile.loglik(True) + margin


def _one_fgn(series: Series, known_mean: bool, _: _Report) -> tuple[FGNFit, dict[str, bool]]:
    fit = FGNFit()
    hurst, stderr = _climbed(fit, _fgn_loglik, series)
    profile = series.profile(fgn_correlations(hurst, series.n))
    fit._set(hurst=hurst, stderr=stderr)
    fit._describe(series, profile, functools.partial(FGN, hurst), 1, known_mean)
    return fit, {
        "path": hurst > 0.93 and looks_like_a_path(series, profile, 3),
        "edge": math.isnan(stderr),
    }


def _one_arfima(
    series: Series,
    known_mean: bool,
    report: _Report,
    *,
    orders: list[tuple[int, int]],
    d: float | None,
    criterion: str,
    starts: int,
) -> tuple[ARFIMAFit, dict[str, bool]]:
    fit = ARFIMAFit()
    criteria: dict[tuple[int, int], float] = {}
    points: dict[tuple[int, int], tuple[Order, Floats]] = {}
    penalty = 2 if criterion == "aic" else math.log(series.n)
    for k, (p, q) in enumerate(orders if orders != [(0, 0)] else ()):
        order = Order(series, p, q, d)
        smaller = [key for key in points if key[0] <= p and key[1] <= q]
        nearest = (
            [points[min(smaller, key=lambda key: criteria[key] - penalty * sum(key))]]
            if smaller
            else []
        )
        point = order.search(
            starts if p + q else 1, [order.widened(at, its) for its, at in nearest]
        )
        points[p, q] = order, point
        loglik = order.profile(point).loglik(False) - series.n * math.log(series.scale)
        criteria[p, q] = penalty * (p + q + (d is None) + 2 - known_mean) - 2 * loglik
        report((k + 1) / (len(orders) + 1))
    p, q = min(criteria, key=criteria.__getitem__, default=(0, 0))
    if p + q:
        best = Order.finish(*points[p, q])
    else:
        hurst, error = _climbed(fit, _fractional_loglik, series) if d is None else (0.5, 0.0)
        best = Optimum(
            hurst - 0.5 if d is None else d,
            np.empty(0),
            np.empty(0),
            np.array([[error**2]]),
            math.isnan(error),
        )
    errors = np.sqrt(best.cov.diagonal())
    fit._set(d=best.d, ar=best.ar, ma=best.ma, order=(p, q), stderr=float(errors[0]))
    fit._set(ar_stderr=errors[1 : 1 + p], ma_stderr=errors[1 + p :])
    profile = series.profile(arfima_covariances(best.d, best.ar, best.ma, series.n))
    fit._describe(
        series,
        profile,
        functools.partial(ARFIMA, best.d, best.ar, best.ma),
        p + q + (d is None),
        known_mean,
    )
    fit._set(criteria=criteria or {(0, 0): getattr(fit, criterion)})
    # An autoregression can imitate a path, so with one it is enough for the path to come close.
    is_path = (
        looks_like_a_path(series, profile, -2 - (p + q) / 2 if p else 3)
        if p or best.d > 0.43
        else False
    )
    return fit, {"path": is_path, "edge": best.on_edge, "loose": not best.determined}


def _fit_each(
    fit_one: Callable[[Series, bool, _Report], tuple[_Fit, dict[str, bool]]],
    x: Any,
    method: Any,
    mean: Any,
    path: bool,
    shortest: int,
    progress: bool,
) -> _Fit:
    as_choice("method", method, METHODS)
    if isinstance(mean, str) and mean != "sample":
        raise ValueError(f'mean is {mean!r}; expected None, "sample" or a number')
    if method == "reml" and mean is not None:
        raise ValueError('mean was given, but "reml" allows for its estimate; expected method="ml"')
    rows, batch = as_series(x, shortest, varied=True, path=path)
    require_memory(24 * rows.size + 500 * rows.shape[1], "the fit", "use a shorter series")
    fits: list[_Fit] = []
    faults: dict[str, list[int]] = {name: [] for name in _WARNINGS}
    with Progress("fitting", progress) as bar:
        for k, (row, given) in enumerate(
            zip(rows, as_series(x, warn=ignore)[0] if path else rows, strict=True)
        ):
            known_mean = mean is not None and not isinstance(mean, str)
            fit, found = fit_one(
                Series(row, method, mean),
                known_mean,
                lambda part: bar((len(fits) + part) / len(rows)),
            )
            fit._set(_x=given.copy(), _path=bool(path))
            found["path"] &= not path
            found["misfit"] = not found["path"] and fit.whiteness().pvalue < 1e-6 / len(rows)
            fits.append(fit)
            for name in filter(found.get, faults):
                faults[name].append(k)
            bar(len(fits) / len(rows))
    for name, which in faults.items():
        if which:
            subject = f"series {which[0]} of x" + f", like {len(which) - 1} more," * (
                len(which) > 1
            )
            warn(f"{subject if batch else 'x'} {_WARNINGS[name]}")
    return type(fits[0])._of_batch(fits) if batch else fits[0]


def fit_fgn(
    x: Any, method: str = "ml", *, mean: Any = None, path: bool = False, progress: bool = True
) -> FGNFit:
    """Fit fractional Gaussian noise to a series, or to each row of a batch.

    It warns if the model does not fit, or if x looks like a path.

    Args:
        method: "ml" is exact maximum likelihood. "reml" allows for the estimated mean, which
            removes most of the bias in a short series. "whittle" is the spectral approximation.
        mean: A known mean, or "sample" for the plain average.
        path: Whether x is a running sum, such as `fbm`. Its increments are fitted, and it is
            forecast.
    """
    return _fit_each(_one_fgn, x, method, mean, path, SHORTEST, progress)


def _as_orders(name: str, value: Any) -> list[int]:
    orders = {
        as_count(name, entry, 0, LARGEST_ORDER)
        for entry in (value if isinstance(value, Iterable) else [value])
    }
    if not orders:
        raise ValueError(f"{name} is empty; expected an order, or several to choose among")
    return sorted(orders)


def fit_arfima(
    x: Any,
    p: int | Iterable[int] = 0,
    q: int | Iterable[int] = 0,
    *,
    d: float | None = None,
    method: str = "ml",
    criterion: str = "bic",
    starts: int = 12,
    mean: Any = None,
    path: bool = False,
    progress: bool = True,
) -> ARFIMAFit:
    """Fit a stationary, invertible ARFIMA(p, d, q). The other arguments are as for `fit_fgn`.

    Args:
        p, q: The orders of the autoregression and the moving average. Given several, as
            `p=range(4)`, it takes the pair with the least `criterion`: "bic" or "aic".
        d: A value at which to fix it.
        starts: How many searches to begin for each order, since the likelihood has several peaks.
    """
    as_choice("criterion", criterion, ("aic", "bic"))
    orders = list(itertools.product(_as_orders("p", p), _as_orders("q", q)))
    d = None if d is None else ARFIMA(as_number("d", d)).d
    one = functools.partial(
        _one_arfima,
        orders=orders,
        d=d,
        criterion=criterion,
        starts=as_count("starts", starts, most=10_000),
    )
    return _fit_each(one, x, method, mean, path, SHORTEST + 3 * sum(orders[-1]), progress)


def fit_arma(
    x: Any, p: int | Iterable[int] = 0, q: int | Iterable[int] = 0, **options: Any
) -> ARFIMAFit:
    """`fit_arfima` with d = 0."""
    return fit_arfima(x, p, q, d=0.0, **options)
