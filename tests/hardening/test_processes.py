import multiprocessing

import numpy as np
import pytest

from support.jobs import run_all


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_a_child_works_after_threaded_calls_in_its_parent(start):
    expected = run_all(2)
    with multiprocessing.get_context(start).Pool(1) as pool:
        np.testing.assert_equal(pool.apply_async(run_all, (2,)).get(timeout=300), expected)
