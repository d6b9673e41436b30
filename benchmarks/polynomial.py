"""What a step of the polynomial filter costs on quadratic models, as a multiple of an EKF step."""

from race import FORMS, best_times  # isort: skip

import functools
import sys

import numpy as np

import kalmanac as km

MOST = 2.0


def lorenz96(n):
    def f(x):
        return x + 0.01 * ((np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8)

    return km.Model(f, lambda x: x[::2], Q=0.01, R=1, x0=np.full(n, 2.0), P0=1)


def dense(n):
    rng = np.random.default_rng(0)
    tensor = 0.1 / n * rng.standard_normal((n, n, n))
    return km.Model.bilinear(
        F=0.7 * np.eye(n), quadratic=tensor, H=np.eye(n)[::2], Q=0.01, R=1, P0=0.1
    )


# Each has its steps in a series.
MODELS = {
    "Lorenz-63, Euler map": (km.plants.lorenz63(euler_step=0.01), 100_000),
    "Lotka-Volterra, Euler map": (km.plants.lotka_volterra(euler_step=0.02), 100_000),
    "Lorenz-96, 20 states": (lorenz96(20), 4000),
    "Lorenz-63, continuous": (km.plants.lorenz63(), 4000),
    "Terpolymerisation": (km.plants.terpolymerisation(R=0.01, Q=0.01, P0=0.01), 1000),
    "Dense tensor, 3 states": (dense(3), 100_000),
    "Dense tensor, 10 states": (dense(10), 4000),
}


def ratio(model, y, form):
    runs = {
        kind: functools.partial(kind(model, form).filter, y, keep=("mean", "cov"), threads=1)
        for kind in (km.PolynomialFilter, km.ExtendedKalmanFilter)
    }
    assert not any(np.any(run().failed) for run in runs.values())
    polynomial, extended = best_times(runs, rounds=9).values()
    return polynomial / extended, 1e9 * extended / y[..., 0].size


def main():
    print(f"{'':36}{'EKF, ns':>8}" + "".join(f"{form:>8}" for form in FORMS))
    worst = 0.0
    for name, (model, steps) in MODELS.items():
        series = model.simulate(steps, seed=0).y
        batch = model.simulate(steps // 40, runs=160, seed=0).y
        for job, y in (("series", series), ("batch", batch)):
            ratios, costs = zip(*(ratio(model, y, form) for form in FORMS), strict=True)
            cells = "".join(f"{value:8.2f}" for value in ratios)
            verdict = "met" if max(ratios) <= MOST else "SHORT"
            print(f"{name + ', ' + job:36}{costs[0]:8.0f}{cells}  {verdict}", flush=True)
            worst = max(worst, *ratios)
    print(f"\nThe largest ratio is {worst:.2f}; the target is at most {MOST}.")
    return int(worst > MOST)


if __name__ == "__main__":
    sys.exit(main())
