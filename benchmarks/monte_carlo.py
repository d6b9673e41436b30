"""Monte Carlo studies beside a numba loop and JAX; then two threads, and memory."""

from race import Side, best_times, race, verdict  # isort: skip

import functools
import subprocess
import sys

import numpy as np

import kalmanac as km
from study_peers import jax_study, numba_study, rk4

STEPS, RUNS = 100, 16384
TRACK = km.kinematic(1, 2, Q=1, R=[[1, 0.3], [0.3, 1]], P0=10, dt=1).discretise()
LORENZ = km.plants.lorenz63(euler_step=0.01)
LORENZ_RK4 = km.Model(lambda x: rk4(np, x), lambda x: x, Q=0.01, R=1, x0=[1, 1, 20], P0=4)

PEAK_MEMORY = """
import kalmanac as km
model = km.plants.lorenz63(euler_step=0.01)
km.monte_carlo(model, km.ExtendedKalmanFilter(model), steps=100, runs={runs}, seed=0)
print(next(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line))
"""


def ours(model, dropout, runs=RUNS, threads=1):
    kf = km.KalmanFilter(model) if model is TRACK else km.ExtendedKalmanFilter(model)
    study = km.monte_carlo(model, {"kf": kf}, STEPS, runs, 0, dropout=dropout, threads=threads)
    return study["kf"].rmse, study["kf"].nees


def compare(title, kind, model, dropout=0):
    """The sides draw different numbers, so they agree only within sampling error."""

    def side(run):
        return Side(lambda: tuple(np.mean(a, axis=0) for a in run()), STEPS * RUNS)

    peers = {
        name: side(functools.partial(make(model, dropout, kind), STEPS, RUNS))
        for name, make in (("numba", numba_study), ("JAX", jax_study))
    }
    ratios = race(title, {"ud": side(lambda: ours(model, dropout))}, peers, rtol=0.02)
    return {f"{title}, numba": (ratios["numba"], 5), f"{title}, JAX": (ratios["JAX"], 10)}


def main():
    targets = compare("Linear", "linear", TRACK)
    targets |= compare("Linear, 5 % lost", "linear", TRACK, dropout=0.05)
    targets |= compare("Lorenz EKF, RK4", "rk4", LORENZ_RK4)
    targets |= compare("Lorenz EKF, Euler", "euler", LORENZ)
    one, two = best_times(
        {k: functools.partial(ours, LORENZ, 0, 200_000, k) for k in (1, 2)}, rounds=7
    ).values()
    targets["Two threads over one"] = (one / two, 1.7)
    small, large = (
        int(subprocess.check_output([sys.executable, "-c", PEAK_MEMORY.format(runs=runs)])) / 1024
        for runs in (10**5, 10**6)
    )
    print(f"\nPeak memory: {small:.1f} MB at 10^5 runs and {large:.1f} MB at 10^6")
    targets["Memory at 10^5 runs over that at 10^6"] = (small / large, round(1 / 1.1, 3))
    return verdict(targets)


if __name__ == "__main__":
    sys.exit(main())
