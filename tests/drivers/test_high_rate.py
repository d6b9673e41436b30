"""A loop that allocates nothing, and one filter shared by threads."""

import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import kalmanac as km

MODEL = km.kinematic(1, Q=0.1, R=1, P0=10, dt=1)


def test_a_loop_allocates_nothing():
    kf, y, mean, cov = km.KalmanFilter(MODEL), np.ones(1), np.empty(2), np.empty((2, 2))
    kf.step(y)
    rows = iter([y] * 1000)
    tracemalloc.start()
    for row in rows:
        kf.step(row)
        kf.copy_to(mean, cov)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak == 0
    est = km.KalmanFilter(MODEL).filter(np.ones(1001))
    np.testing.assert_array_equal([mean, *cov], [est.mean[-1], *est.cov[-1]])


@pytest.mark.parametrize(
    "cov",
    [
        [[0, 0], [0, 0]],
        np.empty((2, 2), "f4"),
        np.empty((2, 2), ">f8"),
        np.empty(4),
        np.empty((2, 4))[:, ::2],
        np.broadcast_to(0.0, (2, 2)),
    ],
)
def test_an_unfit_array_is_refused_before_any_writing(cov):
    mean = np.full(2, 7.0)
    with pytest.raises((TypeError, ValueError), match=r"cov cannot take .* shape \(2, 2\)"):
        km.KalmanFilter(MODEL).copy_to(mean, cov=cov)
    assert mean.tolist() == [7, 7]


def test_overlapping_arrays_are_refused():
    with pytest.raises(ValueError, match="overlap"):
        km.KalmanFilter(MODEL).copy_to((cov := np.empty((2, 2)))[1], cov)


@pytest.mark.parametrize("compiled", [True, False])
def test_each_step_from_two_threads_counts_or_raises(compiled):
    model = km.Model(lambda x: x + 1, lambda x: x, Q=1, R=1, P0=1, compile=compiled)
    kf, interval = km.ExtendedKalmanFilter(model), sys.getswitchinterval()
    kf.update(None)

    def work(_):
        done = 0
        for _ in range(3000):
            try:
                kf.step(np.nan)
                done += 1
            except RuntimeError:
                assert not compiled
        return done

    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(2) as pool:
            steps = sum(pool.map(work, range(2)))
    finally:
        sys.setswitchinterval(interval)
    assert kf.mean[0] == steps >= 100
