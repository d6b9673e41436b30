"""A long-running program does not grow. Each case has a process of its own."""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest

from support import leaks


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.skipif("KALMANAC_SANITIZED" in os.environ, reason="a sanitizer holds freed memory")
@pytest.mark.parametrize(
    ("make", "warm_up", "repeats"),
    [
        (leaks.streaming, 1000, 10**6),
        (leaks.streaming_with_errors, 1000, 50_000),
        (leaks.controlling, 1000, 50_000),
        (leaks.compiling, 700, 1000),
    ],
)
def test_nothing_leaks(make, warm_up, repeats):
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        assert pool.submit(leaks.growth, make, warm_up, repeats).result() < 2**19
