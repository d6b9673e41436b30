"""Forecast tomorrow's temperature with Al-Mazrooei's bilinear filter.

Usage: daily_temperature.py [CSV]

The CSV has a header, then a date and a temperature on each row, such as the Australian Bureau of
Meteorology's daily minima for Melbourne. Without one, the data are simulated.

The paper gives no matrices, so the model is ours: a level, a yearly cycle, and an anomaly of which
an unknown share persists to the next day. That share times the anomaly is the bilinear term.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import kalmanac as km

TRAINING_DAYS = 730  # not scored
STATES = ["anomaly", "level", "cycle", "quadrature", "persistence"]


def weather():
    turn = 2 * np.pi / 365.25
    F = np.diag([0.0, 1, 0, 0, 1])
    F[2:4, 2:4] = [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]
    quadratic = np.zeros((5, 5, 5))
    quadratic[0, 0, 4] = 1
    return km.Model.bilinear(
        F=F,
        quadratic=quadratic,
        H=[1, 1, 1, 0, 0],
        Q=[5, 1e-4, 1e-4, 1e-4, 1e-6],
        R=0.1,
        x0=[0, 10, 0, 0, 0],
        P0=[10, 100, 25, 25, 0.25],
        states=STATES,
    )


def with_fixed_persistence(model, share):
    F = model.F[:4, :4] + np.diag([share, 0, 0, 0])
    Q, P0 = model.Q[:4, :4], model.P0[:4, :4]
    return km.LinearModel(F=F, H=model.H[:, :4], Q=Q, R=model.R, x0=model.x0[:4], P0=P0)


def read_days(path):
    """Days that the file leaves out become gaps."""
    dates, values = np.loadtxt(path, str, delimiter=",", skiprows=1, unpack=True)
    days = dates.astype("datetime64[D]")
    y = np.full((days[-1] - days[0]).astype(int) + 1, np.nan)
    y[(days - days[0]).astype(int)] = values.astype(float)
    return y


def main(path=None):
    model = weather()
    truth = model.replace(x0=[0, 11, 4, 1, 0.45], P0=0)
    y = read_days(path) if path else truth.simulate(3650, seed=0).y[:, 0]
    est = km.BilinearFilter(model).filter(y, keep=("mean", "std", "y_mean"))

    def linear(share):
        return km.KalmanFilter(with_fixed_persistence(model, share))

    best = max(np.arange(0, 1, 0.01), key=lambda s: linear(s).filter(y[:TRAINING_DAYS]).loglik)
    forecasts = {
        "bilinear filter": est.y_mean[:, 0],
        f"linear filter, share fitted as {best:.2f}": linear(best)
        .filter(y, keep="y_mean")
        .y_mean[:, 0],
        "linear filter, without the product": linear(0).filter(y, keep="y_mean").y_mean[:, 0],
        "yesterday's reading": np.roll(y, 1),
    }
    scored = np.isfinite(y + np.roll(y, 1)) & (np.arange(len(y)) >= TRAINING_DAYS)
    for name, forecast in forecasts.items():
        print(f"RMSE {np.sqrt(np.mean((y - forecast)[scored] ** 2)):.3f} °C  {name}")

    figure, axes = plt.subplots(3, 1, figsize=(9, 8), layout="constrained")
    days = np.arange(len(y))
    for ax, shown, size in ((axes[0], days[-100:], 6), (axes[1], days[1:], 2)):
        ax.plot(shown, y[shown], ".", color="0.5", ms=size, label="measured")
        ax.plot(shown, est.y_mean[shown], lw=size / 4, label="forecast a day before")
        ax.set(ylabel="°C")
    axes[0].legend()
    est.plot("persistence", ax=axes[2])
    axes[2].set(xlabel="day", ylim=(0, 1))
    figure.savefig("daily_temperature.png", dpi=90)
    print("Saved daily_temperature.png")


if __name__ == "__main__":
    main(*sys.argv[1:2])
