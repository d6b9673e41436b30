"""Estimate the hidden temperatures and the constants of a two-heater board, then forecast it.

Usage: two_heaters.py [CSV [PICTURE]]

The CSV has the columns t, Q1, Q2, T1, T2 (seconds, heater settings in percent, sensors in Celsius),
as logged from APMonitor's Temperature Control Lab. Without one, the data are simulated.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import kalmanac as km

KELVIN = 273.15
HELD_OUT = 40  # rows at the end, which are forecast and not used


def rates(x, u, p):
    """Each heater loses heat to the room and trades it with the other; its sensor lags behind."""
    heaters, sensors, power, convection = x[:2], x[2:4], x[4:6], x[6]

    def flow(source):
        radiation = p.radiation * ((source + KELVIN) ** 4 - (heaters + KELVIN) ** 4)
        return convection * (source - heaters) + radiation

    watts = power * u / 100 + p.area * flow(p.room) + p.shared_area * flow(heaters[::-1])
    return np.concatenate([watts / p.capacity, (heaters - sensors) / p.lag, np.zeros(3)])


def board(first):
    constants = {"area": 1e-3, "shared_area": 2e-4, "radiation": 5.1e-8, "capacity": 2, "lag": 20}
    return km.ContinuousModel(
        f=rates,
        h=lambda x: x[2:4],
        Q=[0.02, 0.02, 0, 0, 1e-6, 1e-6, 1e-4],
        R=0.08**2,
        x0=[*first, *first, 1, 0.75, 8],
        P0=[1, 1, 0.1, 0.1, 0.1, 0.1, 9],
        params=constants | {"room": np.mean(first)},
        states=["heater 1", "heater 2", "sensor 1", "sensor 2", "power 1", "power 2", "convection"],
    )


def simulated_log():
    rng = np.random.default_rng(0)
    t, u = np.cumsum(rng.uniform(2.9, 3.1, 200)), np.repeat(rng.uniform(0, 100, (10, 2)), 20, 0)
    truth = board([21, 21]).replace(x0=[21] * 4 + [0.8, 0.5, 6], P0=0)
    return t, u, truth.simulate(t=t, u=u, seed=0).y


def read_log(path):
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    return table[:, 0], table[:, 1:3], table[:, 3:5]


def main(path=None, picture="two_heaters.png"):
    t, u, y = read_log(path) if path else simulated_log()
    past, future = slice(-HELD_OUT), slice(-HELD_OUT, None)
    est = km.UnscentedKalmanFilter(board(y[0])).smooth(y[past], u[past], t[past])
    ahead = est.forecast(u=u[future], t=t[future])
    print(est, est.diagnostics(), sep="\n")
    for name, guess in (("forecast", ahead.y_mean), ("last reading", y[past][-1])):
        print(f"RMSE of the {name}: {np.sqrt(np.mean((guess - y[future]) ** 2)):.2f} K")

    figure, axes = plt.subplots(3, 1, sharex=True, figsize=(9, 8), layout="constrained")
    est.plot(["heater 1", "heater 2", "power 1"], ax=axes)
    ahead.plot(ax=axes[:2])
    for i, ax in enumerate(axes[:2]):
        ax.plot(t, y[:, i], ".", color="0.3", ms=3, label="sensor")
        ax.set(xlabel="", ylabel=f"heater {i + 1} and its sensor, °C")
    axes[0].legend(fontsize="small", ncols=3)
    axes[2].set(xlabel="seconds", ylabel="full power of heater 1, W")
    figure.savefig(picture, dpi=90)
    print(f"Saved {picture}")


if __name__ == "__main__":
    main(*sys.argv[1:3])
