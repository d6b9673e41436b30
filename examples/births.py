"""Take daily births apart into a trend and two seasons, from a diffuse start, and forecast a year.

Usage: births.py [CSV]

The CSV has the columns `date` and `births`, such as the US Social Security Administration's counts
for 2000 to 2014. Without one, the data are simulated.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.dates import MonthLocator
from scipy.linalg import block_diag

import kalmanac as km

HELD_OUT = 365  # days that are forecast, and not shown to the filter
TREND, WEEK, YEAR = slice(2), slice(2, 8), slice(8, 28)


def harmonics(period, count):
    angles = 2 * np.pi * np.arange(1, count + 1) / period
    return [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]


def seasons(level, weekly, noise):
    """Of the logarithm of the count. The slope and the yearly pattern do not change."""
    return km.LinearModel(
        F=block_diag([[1, 1], [0, 1]], *harmonics(7, 3), *harmonics(365.25, 10)),
        H=[1, 0] * 14,
        Q=[level, 0] + [weekly] * 6 + [0] * 20,
        R=noise,
        P0="diffuse",
    )


def simulated_births():
    x0 = np.concatenate([[9.3, 0, -0.2, 0.1, -0.1, 0.05, 0, 0, -0.04], np.zeros(19)])
    drawn = seasons(1e-6, 1e-7, 3e-3).replace(x0=x0, P0=0).simulate(1826, seed=0)
    return pd.Series(np.exp(drawn.y[:, 0]), pd.date_range("2000-01-01", periods=1826))


def plot(y, est, ahead):
    figure, (top, middle, bottom) = plt.subplots(3, figsize=(9, 8), layout="constrained")
    days, future = y.index[:-HELD_OUT], y.index[-HELD_OUT:]
    lower, upper = est.interval()
    top.fill_between(days, np.exp(lower[:, 0]), np.exp(upper[:, 0]), alpha=0.3)
    top.plot(days, np.exp(est.mean[:, 0]))
    top.set(title="The smoothed trend, with its 95 % band", ylabel="births a day")

    for name, part in (("weekly", WEEK), ("yearly", YEAR)):
        effect = est.mean[:365, part][:, ::2].sum(axis=1)
        middle.plot(days[:365], 100 * np.expm1(effect), label=name, lw=0.6 if part is WEEK else 2)
    middle.set(
        title="The smoothed seasons in the first year", ylabel="% of the trend", ylim=(-32, 28)
    )
    middle.legend(loc="upper right", ncols=2)

    shown = slice(-120, None)
    mean, width = ahead.y_mean[shown, 0], 1.96 * ahead.y_std[shown, 0]
    bottom.fill_between(future[shown], np.exp(mean - width), np.exp(mean + width), alpha=0.3)
    bottom.plot(future[shown], np.exp(y[future[shown]]), "k.", markersize=4)
    bottom.set(title="The end of a year's forecast, and the births", ylabel="births a day")
    bottom.xaxis.set_major_locator(MonthLocator())
    figure.savefig("births.png", dpi=80)


if len(sys.argv) > 1:
    births = pd.read_csv(sys.argv[1], index_col="date", parse_dates=True)["births"]
else:
    births = simulated_births()
y = np.log(births)
past, future = y[:-HELD_OUT], y[-HELD_OUT:].to_numpy()

fit = km.fit(seasons, past, {"level": 1e-6, "weekly": 1e-7, "noise": 3e-3})
print(fit)
est = km.KalmanFilter(fit.model).smooth(past)
ahead = est.forecast(HELD_OUT)

errors = future - ahead.y_mean[:, 0]
naive = future - np.resize(past[-364:].to_numpy(), HELD_OUT)
print(f"RMSE of the forecast: {100 * np.sqrt(np.mean(errors**2)):.2f} %")
print(f"RMSE of the same weekday a year before: {100 * np.sqrt(np.mean(naive**2)):.2f} %")
print(f"Inside the 95 % band: {100 * np.mean(np.abs(errors) < 1.96 * ahead.y_std[:, 0]):.1f} %")
plot(y, est, ahead)
