"""The threaded drivers. `make sanitize-threads` runs this file under ThreadSanitizer."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import kalmanac as km
from kalmanac.drivers._setup import Setup
from support.jobs import JOBS


@pytest.mark.parametrize("name", JOBS)
def test_threads_change_no_bit(name):
    np.testing.assert_array_equal(JOBS[name](4), JOBS[name](1))


@pytest.mark.parametrize("name", JOBS)
def test_python_threads_may_share_models_and_filters(name):
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(JOBS[name], [2, 2, 2]))
    np.testing.assert_array_equal(results, [JOBS[name](1)] * 3)


def step_together(step, threads=4, steps=25):
    barrier = threading.Barrier(threads)

    def work(_):
        barrier.wait()
        for _ in range(steps):
            step()

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, range(threads)))
    return threads * steps


def slowed(monkeypatch, owner, name):
    """The method lets other threads run, as it does whenever it has to compile."""
    method = getattr(owner, name)

    def slow(*arguments):
        time.sleep(0.02)
        return method(*arguments)

    monkeypatch.setattr(owner, name, slow)


@pytest.mark.parametrize("u", [None, [0.0, 0.0, 0.0]])
def test_threads_that_share_a_new_filter_lose_no_step(u, monkeypatch):
    slowed(monkeypatch, Setup, "model_spec")
    f = (lambda x: x) if u is None else (lambda x, u: x + np.sum(u))
    kf = km.ExtendedKalmanFilter(km.Model(f, lambda x: x, Q=0, R=1, P0=1))
    steps = step_together(lambda: kf.step(1.0, u))
    assert 1 / kf.cov[0, 0] == pytest.approx(1 + steps)


def test_an_update_is_kept_while_the_first_input_compiles(monkeypatch):
    kf = km.ExtendedKalmanFilter(km.Model(lambda x, u: x + np.sum(u), lambda x: x, Q=0, R=1, P0=1))
    kf.update(1.0)
    model_spec, updates = Setup.model_spec, [1.0]

    def interrupted(*arguments):
        while updates:
            with ThreadPoolExecutor(1) as pool:
                pool.submit(kf.update, updates.pop()).result()
        return model_spec(*arguments)

    monkeypatch.setattr(Setup, "model_spec", interrupted)
    kf.update(1.0, u=[0.0, 0.0, 0.0])
    assert 1 / kf.cov[0, 0] == pytest.approx(4)


def test_threads_that_share_a_new_network_lose_no_step(monkeypatch):
    slowed(monkeypatch, km.NARX, "_begun")
    shared, alone = (km.NARX(lags=1, hidden=2, seed=0) for _ in range(2))
    for _ in range(step_together(lambda: shared.step(0.5, 1.0))):
        alone.step(0.5, 1.0)
    assert shared._trained.networks.rows() == alone._trained.networks.rows() > 25
