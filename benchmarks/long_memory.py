"""Simulation and fits of fGn beside stochastic, whittlehurst and dense Cholesky."""

from race import best_times, verdict  # isort: skip

import sys
import tracemalloc

import numpy as np
from scipy import linalg
from stochastic.processes.noise import FractionalGaussianNoise
from whittlehurst import tdml, whittle

from kalmanac import longmemory as lm

HURST = 0.7


def compare(title, runs, rounds):
    best = best_times(runs, rounds)
    print(f"{title:26}" + ", ".join(f"{name} {1e3 * time:.2f} ms" for name, time in best.items()))
    return {name: time / best["ours"] for name, time in best.items()}


def simulation():
    peer = FractionalGaussianNoise(HURST, t=4096, rng=np.random.default_rng(1))
    runs = {
        "ours": lambda: lm.fgn(4096, HURST, 1000, seed=1, threads=1),
        "stochastic": lambda: [peer.sample(4096) for _ in range(1000)],
    }
    for run in runs.values():
        assert abs(np.mean(np.diff(run()) ** 2) - (4 - 4**HURST)) < 0.01
    return {"simulation over stochastic": (compare("1000 paths of 4096", runs, 5)["stochastic"], 2)}


def short_fits():
    series = lm.fgn(1024, HURST, 10, seed=1)
    runs = {
        "ours": lambda: [lm.fit_fgn(x).hurst for x in series],
        "whittle": lambda: [whittle(x) for x in series],
        "tdml": lambda: [tdml(x) for x in series],
    }
    for run in runs.values():
        np.testing.assert_allclose(run(), runs["ours"](), atol=0.01)
    ratios = compare("ten fits of 1024", runs, 7)
    return {"fit over whittle": (ratios["whittle"], 1), "fit over tdml": (ratios["tdml"], 10)}


def likelihood(n=10_000):
    process, answers = lm.FGN(HURST), []
    x = process.simulate(n, seed=1)

    def dense():
        matrix = linalg.toeplitz(process.autocovariance(n - 1))
        L = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        white = linalg.solve_triangular(L, x, lower=True, check_finite=False)
        answers.append(-(white @ white + n * np.log(2 * np.pi)) / 2 - np.log(L.diagonal()).sum())

    ratio = compare(
        "a likelihood of 10,000", {"ours": lambda: process.loglik(x), "dense": dense}, 3
    )["dense"]
    assert abs(process.loglik(x) - answers[0]) < 1e-7
    return {"likelihood over dense Cholesky": (ratio, 500)}


def growth():
    series, peaks = {n: lm.fgn(n, HURST, seed=1) for n in (10**5, 10**6)}, []
    for n, x in series.items():
        tracemalloc.start()
        found = lm.fit_fgn(x)
        peaks.append(tracemalloc.get_traced_memory()[1] / n)
        tracemalloc.stop()
        print(
            f"{n:9,} samples: H {found.hurst:.5f} ± {found.stderr:.5f}, {peaks[-1]:.0f} bytes each"
        )
    runs = {"ours": lambda: lm.fit_fgn(series[10**5]), "10^6": lambda: lm.fit_fgn(series[10**6])}
    ratio = compare("fits of 10^5 and 10^6", runs, 2)["10^6"]
    return {
        f"20 over the growth in time, {ratio:.1f}": (20 / ratio, 1),
        "11 over the growth in memory": (1.1 * peaks[0] / peaks[1], 1),
    }


def monitor():
    x, watch = lm.fgn(10**6, HURST, seed=1), lm.SensorMonitor(lm.FGN(HURST))
    some, lost = x[: 10**5].tolist(), np.full(10**4, np.nan)
    best = best_times(
        {
            "log": lambda: watch.check(x),
            "stream": lambda: list(map(watch.step, some)),
            "outage": lambda: watch.check(lost),
        }
    )
    print(
        f"monitor: {1e3 * best['log']:.0f} ns a reading in a log, {1e4 * best['stream']:.0f} by "
        f"step, {1e5 * best['outage']:.0f} in an outage"
    )


if __name__ == "__main__":
    targets = simulation() | short_fits() | likelihood() | growth()
    monitor()
    sys.exit(verdict(targets))
