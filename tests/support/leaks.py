"""Work that a long-running program repeats, and how much the process grows by it."""

import contextlib
import functools
import gc
import itertools
import os
from pathlib import Path

import numpy as np

import kalmanac as km


def streaming():
    kf, y = km.UnscentedKalmanFilter(km.plants.lorenz63(euler_step=0.01)), np.ones(1)

    def step():
        kf.step(y)
        return kf.mean, kf.cov

    return step


def streaming_with_errors():
    kf = km.KalmanFilter(km.kinematic(Q=1, R=1, P0=1, dt=1), lag=2)

    def step():
        kf.step([1])
        with contextlib.suppress(ValueError):
            kf.step(np.inf)
        return kf.lagged

    return step


def controlling():
    mpc = km.control.MPC(km.LinearModel(0.9, 1, 1, 1, P0=1, B=1), 1, horizon=2)
    return lambda: (mpc.step(0.5), mpc.status)


def compiling():
    """No two of these models have the same graph, so each is compiled."""
    chains = itertools.product((np.sin, np.cos), repeat=11)

    def build():
        chain = next(chains)
        model = km.Model(
            lambda x: functools.reduce(lambda z, g: g(z), chain, x), lambda x: x, Q=1, R=1, P0=1
        )
        return km.ExtendedKalmanFilter(model).filter([1, 2])

    return build


def resident_bytes():
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def growth(make, warm_up, repeats):
    """In bytes, after the first `warm_up` calls have filled the caches."""
    work, sizes = make(), []
    for count in (warm_up, repeats):
        for _ in range(count):
            work()
        sizes.append(resident_bytes())
    return sizes[1] - sizes[0]
