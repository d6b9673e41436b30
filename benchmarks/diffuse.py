"""The cost of a diffuse start, as a multiple of the same job's from a proper prior."""

from race import best_times, verdict  # isort: skip

import sys
from functools import partial

import numpy as np
from scipy.linalg import block_diag

import kalmanac as km

TREND = [[1, 1], [0, 1]]
rng = np.random.default_rng(0)


def dummy_season(period):
    return np.vstack([-np.ones(period - 1), np.eye(period - 2, period - 1)])


def harmonics(period, count):
    angles = 2 * np.pi * np.arange(1, count + 1) / period
    return [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]


def cost(title, matrices, method, shape, **options):
    y, jobs = rng.standard_normal(shape), {}
    for name, P0 in (("diffuse", "diffuse"), ("proper", 1)):
        kf = km.KalmanFilter(km.LinearModel(*matrices, R=1, P0=P0))
        jobs[name] = partial(getattr(kf, method), y, threads=1, progress=False, **options)
    best = best_times(jobs, rounds=3)
    ratio = best["diffuse"] / best["proper"]
    print(f"{title:58}{1e3 * best['diffuse']:8.1f} ms {ratio:6.2f}x", flush=True)
    return ratio


LARGE = {
    "level and dummy season": (
        block_diag(1, dummy_season(168)),
        np.arange(168) < 2,
        np.arange(168) < 2,
    ),
    "trend and 83 yearly harmonics": (block_diag(TREND, *harmonics(365.25, 83)), [1, 0] * 84, 0.1),
    "dense": (np.linalg.qr(rng.standard_normal((168, 168)))[0], rng.standard_normal(168), 1),
}
targets = {}
for name, matrices in LARGE.items():
    for rows in (200, 672):
        ratio = cost(f"smooth, 168 states, {name}, {rows} rows", matrices, "smooth", rows)
        targets[f"{name}, {rows} rows, proper / diffuse"] = (1 / ratio, 0.5)

monthly = block_diag(TREND, dummy_season(12)), [1, 0, 1] + [0] * 10, np.arange(13) < 3
cost("filter, 13 states, one series of 144 rows", monthly, "filter", 144)
cost("filter, 13 states, 320 series of 144 rows", monthly, "filter", (320, 144, 1), keep=())
cost(
    "filter, 2 states, 20,000 series of 100 rows",
    (TREND, [1, 0], 0.1),
    "filter",
    (20_000, 100, 1),
    keep=(),
)
sys.exit(verdict(targets))
