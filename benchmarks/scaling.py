"""Each main job at its usual size and at ten times that, and the time to import the package.

Every size runs in a new process, so that its peak memory is its own. Give names to run only some.
"""

from race import best_times, verdict  # isort: skip

import resource
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

import kalmanac as km

SLACK = 2  # for the caches, and for a shared machine
SMALL_MB = 4  # growth below this is the allocator's


def tracker():
    return km.kinematic(axes=2, Q=0.1, R=1, P0=10, dt=1)


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def record(rows):
    tank = km.Model(lambda x, u: 0.8 * x + np.tanh(u), lambda x: x, Q=0, R=1e-3, P0=0, inputs=1)
    u = noise(rows)
    return u, tank.simulate(u=u, seed=0).y


def series(rows):
    return partial(km.KalmanFilter(tracker()).filter, noise(rows, 2))


def smoother(rows):
    return partial(km.KalmanFilter(tracker()).smooth, noise(rows, 2))


def batch(runs):
    return partial(km.KalmanFilter(tracker()).filter, noise(runs, 500, 2), threads=1)


def states(n):
    model = km.LinearModel(np.eye(n) / 2 + noise(n, n) / n, noise(2, n), 1, 1, P0=1)
    return partial(km.KalmanFilter(model).filter, noise(200, 2))


def unscented(rows):
    model = km.plants.lorenz63()
    return partial(km.UnscentedKalmanFilter(model).smooth, model.simulate(rows, seed=0).y)


def particles(count):
    model = km.plants.lorenz63(euler_step=0.01)
    return partial(km.ParticleFilter(model, count, seed=0).filter, model.simulate(200, seed=0).y)


def study(runs):
    model = km.plants.lorenz63(euler_step=0.01)
    filters = {"ekf": km.ExtendedKalmanFilter(model)}
    return partial(km.monte_carlo, model, filters, 100, runs, 0, threads=1)


def fit(rows):
    model = tracker()
    y = model.simulate(rows, seed=0).y
    return partial(km.fit, lambda q, r: model.replace(Q=q, R=r), y, {"q": 1, "r": 1}, threads=1)


def fgn(rows):
    return partial(km.longmemory.fit_fgn, km.longmemory.fgn(rows, 0.7, seed=0))


def network(rows):
    net = km.NARX(lags=2, hidden=8, ensemble=1, epochs=(3, 3), seed=0)
    return partial(net.fit, *record(rows), threads=1)


def optimiser(n):
    def chain(x):
        return np.sum((x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return km.optimize.Problem(chain, np.zeros(n)).solve


def control(horizon):
    tank = km.LinearModel(F=0.9, B=1, H=1, Q=1e-3, R=1e-2, P0=1)
    mpc = km.control.MPC(tank, 5, horizon=horizon, input_limits=(-1, 1))
    return partial(km.control.simulate, mpc, tank, 200, seed=0)


# The job, its usual size, and the powers of the size that its time and memory must grow with.
JOBS = [
    (series, 10**5, 1, 1),
    (smoother, 10**5, 1, 1),
    (batch, 2000, 1, 1),
    (states, 20, 3, 2),
    (unscented, 10**5, 1, 1),
    (particles, 10**4, 1, 1),
    (study, 10**5, 1, 0),
    (fit, 10**4, 1, 1),
    (fgn, 10**5, 1.16, 1),  # n log^2 n
    (network, 10**4, 1, 1),
    (optimiser, 30, 3, 2),
    (control, 20, 3, 2),
]


def peak_mb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(job, size):
    """Seconds, and megabytes with the input, beyond those that a small run takes."""
    job(max(size // 100, 4))()
    before = peak_mb()
    seconds = best_times({"job": job(size)}, rounds=3)["job"]
    return seconds, peak_mb() - before


def in_new_process(job, size):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure, job, size).result()


def import_ratio():
    def start(name):
        return partial(subprocess.run, [sys.executable, "-c", f"import {name}"], check=True)

    best = best_times({name: start(name) for name in ("numpy", "kalmanac")}, rounds=20)
    print("\nPython with an import: " + ", ".join(f"{k} {1e3 * v:.0f} ms" for k, v in best.items()))
    return best["numpy"] / best["kalmanac"]


def main(names):
    targets = {}
    for job, size, time_power, memory_power in JOBS:
        name = job.__name__
        if names and name not in names:
            continue
        (short, little), (long, much) = (in_new_process(job, k * size) for k in (1, 10))
        print(
            f"{name:10}{size:7}: {1e3 * short:8.1f} ms {little:5.0f} MB;"
            f" ten times: {1e3 * long:8.1f} ms {much:5.0f} MB; time grew {long / short:.1f}x",
            flush=True,
        )
        targets[f"{name}: allowed time / time"] = SLACK * 10**time_power * short / long, 1
        allowed = SLACK * 10**memory_power * max(little, SMALL_MB)
        targets[f"{name}: allowed memory / memory"] = allowed / max(much, SMALL_MB), 1
    targets["import: NumPy's time / ours"] = import_ratio(), 0.8
    return verdict(targets)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
