"""Streams that were saved while still diffuse load and carry on, in every format."""

from pathlib import Path

import numpy as np
import pytest

import kalmanac as km
from support.dense import Joint
from support.diffuse_streams import STREAMS, Y, in_mid_stream
from support.problems import close, streamed


def stored(name, version):
    return km.load(Path(__file__).parent / f"format_{version}" / f"diffuse_{name}.npz")


def assert_same_beliefs(found, expected):
    close(found.std, expected.std)
    known = np.isfinite(expected.std)
    close(found.mean[known], expected.mean[known])


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", STREAMS)
def test_it_carries_on_like_one_that_was_never_saved(name, version, tmp_path):
    kf, (fresh, rest) = stored(name, version), in_mid_stream(name)
    for y in rest:
        assert_same_beliefs(kf, fresh)
        close(kf.loglik, fresh.loglik)
        if hasattr(kf, "window"):
            assert_same_beliefs(kf.window, fresh.window)
        km.save(kf, tmp_path / "again")  # what was converted must last through another save
        kf = km.load(tmp_path / "again")
        kf.step(y)
        fresh.step(y)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", ["ud", "sqrt", "exact", "window"])
def test_its_window_is_the_joint_gaussian(name, version):
    kf = stored(name, version)
    streamed(kf, Y[STREAMS[name][1] :])
    mean, cov, loglik = Joint(kf.model, len(Y)).smoothed(Y[:, None])
    close(kf.window.mean, mean)
    close(kf.window.cov, cov)
    close(kf.loglik, loglik)
