"""The threaded drivers. `make sanitize-threads` runs this file under ThreadSanitizer."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from support.jobs import JOBS


@pytest.mark.parametrize("name", JOBS)
def test_threads_change_no_bit(name):
    np.testing.assert_array_equal(JOBS[name](4), JOBS[name](1))


@pytest.mark.parametrize("name", JOBS)
def test_python_threads_may_share_models_and_filters(name):
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(JOBS[name], [2, 2, 2]))
    np.testing.assert_array_equal(results, [JOBS[name](1)] * 3)
