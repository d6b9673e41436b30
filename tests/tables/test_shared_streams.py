"""A step reads its stamp and moves the stream as one act, whatever other threads do."""

import threading
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pytest

import kalmanac as km
from kalmanac.drivers._stream import StreamingFilter

WALK = km.LinearModel.continuous(F=0, H=1, Q=1, R=1, P0=1)
DATE = np.datetime64("2020-01-01T00:00:00")


@pytest.mark.parametrize("first", [DATE, 17 * 10**17])
@pytest.mark.parametrize("paused", ["_open_compiled", "_plain_measurement", "_plain_step"])
def test_a_second_thread_waits_for_the_first_stamp(first, paused, monkeypatch):
    shared, alone = km.KalmanFilter(WALK), km.KalmanFilter(WALK)
    method, others = getattr(StreamingFilter, paused), []

    def pausing(*arguments):
        result = method(*arguments)
        if threading.current_thread() is threading.main_thread() and not others:
            others.append(pool.submit(shared.step, 2.0, t=first + 10))
            wait(others, timeout=0.05)
        return result

    with ThreadPoolExecutor(1) as pool, monkeypatch.context() as patch:
        patch.setattr(StreamingFilter, paused, pausing)
        try:
            shared.step(1.0, t=first)
            alone.step(1.0, t=first)
        except ValueError:
            assert paused == "_open_compiled"  # the later stamp may come first, once it is open
        others[0].result()
    alone.step(2.0, t=first + 10)
    assert (shared.t, shared.mean, shared.cov) == (alone.t, alone.mean, alone.cov)


def test_a_step_that_fails_lets_other_threads_in():
    kf = km.KalmanFilter(WALK)
    kf.step(1.0, t=DATE)
    for stamp in (DATE - 1, 5.0):
        with pytest.raises((ValueError, TypeError)):
            kf.step(1.0, t=stamp)
    other = threading.Thread(target=kf.step, args=(1.0, None, DATE + 1), daemon=True)
    other.start()
    other.join(10)
    assert kf.t == DATE + 1
