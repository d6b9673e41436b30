"""Fit the Lotka-Volterra equations to yearly counts of lynx and hare.

Usage: lynx_hare.py [CSV]

The CSV has the columns year, lynx and hare, such as the Hudson's Bay Company's pelts of 1900 to
1920, in thousands. Without one, the data are simulated.

The states are the logarithms of the populations, so that noise is in proportion to them.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import kalmanac as km


def rates(x, p):
    hare, lynx = np.exp(x)
    return [p.birth - p.predation * lynx, p.conversion * hare - p.death]


def populations(q, r, **constants):
    return km.ContinuousModel(
        rates,
        lambda x: x,
        Q=q,
        R=r,
        x0=np.log([25, 5]),
        P0=1,
        params=constants,
        dt=1,
        states=["log hare", "log lynx"],
    )


def main():
    if len(sys.argv) > 1:
        table = np.genfromtxt(sys.argv[1], delimiter=",", names=True)
        years, y = table["year"], np.log(np.column_stack([table["hare"], table["lynx"]]))
    else:
        truth = populations(0.02, 0.02, birth=0.55, predation=0.028, death=0.8, conversion=0.024)
        years, y = np.arange(40), truth.replace(P0=0).simulate(40, seed=1).y

    guess = {"birth": 1, "predation": 0.1, "death": 1, "conversion": 0.1, "q": 1, "r": 1}
    fit = km.fit(populations, y, guess, bounds=dict.fromkeys(guess, (0, None)))
    print(fit)
    print(f"Small cycles last {2 * np.pi / np.sqrt(fit.params.birth * fit.params.death):.1f} years")

    months = np.full((12 * len(y) - 11, 2), np.nan)
    months[::12] = y
    t = np.linspace(years[0], years[-1], len(months))
    est = km.ExtendedKalmanFilter(fit.model).smooth(months, t=t)
    lower, upper = np.exp(est.interval())
    _, ax = plt.subplots(figsize=(9, 4), layout="constrained")
    for i, name in enumerate(["hare", "lynx"]):
        ax.plot(t, np.exp(est.mean[:, i]), color=f"C{i}", label=f"{name}, with 95 % bounds")
        ax.fill_between(t, lower[:, i], upper[:, i], color=f"C{i}", alpha=0.25, lw=0)
        ax.plot(years, np.exp(y[:, i]), "o", color=f"C{i}", ms=4)
    ax.set(xlabel="year", ylabel="thousands", xticks=years[::5])
    ax.legend()
    plt.savefig("lynx_hare.png", dpi=90)


if __name__ == "__main__":
    main()
