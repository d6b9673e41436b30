"""Threads, chunks, executors, interruptions and checkpoints never change a bit."""

import os
import pickle
import shutil
import threading
from concurrent.futures import CancelledError, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kalmanac as km
from kalmanac.studies._checkpoint import read_checkpoint
from support.problems import unit_functions, unit_model


def lorenz_study(**changes):
    truth = km.plants.lorenz63(euler_step=0.01)
    filters = {"ekf": km.ExtendedKalmanFilter(truth), "polynomial": km.PolynomialFilter(truth)}
    arguments = {"truth": truth, "filters": filters, "steps": 30, "runs": 3001, "seed": 7}
    arguments |= {"draw": {"rho": stats.norm(28, 1)}, "dropout": 0.2, "diverged": 6}
    return km.monte_carlo(**(arguments | {"keep_runs": True} | changes))


def bits(study):
    arrays = [study.to_frame().to_numpy(), study.summary().to_numpy()]
    arrays += [a for scores in study.values() for a in (scores.run_rmse, scores.diverged_at)]
    arrays += [study.difference(*study).rmse_stderr] if len(study) == 2 else []
    runs = [(scores.worst_run, scores.first_diverged_run) for scores in study.values()]
    return [array.tobytes() for array in arrays], runs


@pytest.fixture(scope="module")
def expected():
    return bits(lorenz_study(threads=1))


def test_threads_and_chunks(isa):
    first = bits(lorenz_study(threads=1))
    for options in ({"threads": 3}, {"chunk": 16}, {"chunk": 300, "threads": 2}, {"chunk": 2**20}):
        assert bits(lorenz_study(**options)) == first
    assert bits(lorenz_study(seed=8)) != first


def test_shared_gains():
    def study(**options):
        kf = km.KalmanFilter(unit_model())
        return km.monte_carlo(unit_model(), kf, 3, 150_001, 0, keep_runs=True, **options)

    with ThreadPoolExecutor(2) as pool:
        assert bits(study()) == bits(study(chunk=2**12)) == bits(study(executor=pool))


def test_pools(expected):
    with ThreadPoolExecutor(3) as pool:
        assert bits(lorenz_study(executor=pool)) == expected
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as pool:
        assert bits(lorenz_study(executor=pool, chunk=512)) == expected


def test_a_study_pickles(expected):
    assert bits(pickle.loads(pickle.dumps(lorenz_study()))) == expected


def test_dask_cluster_with_a_worker_that_dies(expected, tmp_path):
    distributed = pytest.importorskip("distributed")
    main, marker, law = os.getpid(), tmp_path / "died", stats.norm(28, 1)

    def fatal_quantiles(shares):
        """The worker that takes the tenth task ends at once, as if killed."""
        if os.getpid() != main and not marker.exists():
            with open(tmp_path / "tasks", "a") as tasks:
                tasks.write(".")
            if (tmp_path / "tasks").stat().st_size >= 10:
                marker.touch()
                os._exit(1)
        return law.ppf(shares)

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        study = lorenz_study(executor=client, chunk=128, draw={"rho": fatal_quantiles})
    assert marker.exists()
    assert bits(study) == expected


def stopping_after(calls):
    seen = []

    def quantiles(shares):
        seen.append(len(shares))
        if len(seen) > calls:
            raise KeyboardInterrupt
        return stats.norm(28, 1).ppf(shares)

    return {"rho": quantiles}, seen


def test_an_interrupted_study_resumes_to_the_same_bits(expected, tmp_path):
    path = tmp_path / "study.npz"
    with pytest.raises(KeyboardInterrupt):
        lorenz_study(checkpoint=path, chunk=64, draw=stopping_after(12)[0])
    with pytest.raises(KeyboardInterrupt), ThreadPoolExecutor(2) as pool:
        lorenz_study(checkpoint=path, chunk=128, draw=stopping_after(9)[0], executor=pool)
    draw, seen = stopping_after(1000)
    assert bits(lorenz_study(checkpoint=path, seed=None, draw=draw)) == expected
    assert sum(seen) < 3001 - 256
    assert bits(lorenz_study(checkpoint=path, draw=stopping_after(1)[0])) == expected


class StoppingPool(ThreadPoolExecutor):
    """Finishes five of a study's 24 tasks and leaves the rest queued, and then it is stopped."""

    def __init__(self, stop):
        super().__init__(1)
        self.stop, self.futures, self.released = stop, [], threading.Event()

    def submit(self, *task):
        if len(self.futures) == 5:
            self.futures[-1].result()
            super().submit(self.released.wait)
        self.futures.append(super().submit(*task))
        if len(self.futures) == 24:
            self.stop(self)
        return self.futures[-1]


@pytest.mark.parametrize(
    "stop",
    [
        lambda pool: pool.shutdown(wait=False, cancel_futures=True),
        lambda pool: pool.futures[9].cancel(),
    ],
    ids=["shut down", "one task cancelled"],
)
def test_a_study_ends_with_its_executor_and_resumes(stop, expected, tmp_path):
    path, pool = tmp_path / "study.npz", StoppingPool(stop)
    try:
        with pytest.raises(CancelledError, match=r"after 640 of 3001 runs.*executor was shut down"):
            lorenz_study(checkpoint=path, chunk=128, executor=pool)
        assert all(future.cancelled() for future in pool.futures[5:])
    finally:
        pool.released.set()
        pool.shutdown()
    draw, seen = stopping_after(1000)
    assert bits(lorenz_study(checkpoint=path, draw=draw)) == expected
    assert sum(seen) < 3001


def test_a_checkpoint_of_a_different_study_is_refused_and_kept(tmp_path):
    path = tmp_path / "study.npz"
    lorenz_study(checkpoint=path, runs=40)
    before, other = path.read_bytes(), km.plants.lorenz63(euler_step=0.01, params={"beta": 2})
    filters = {"ekf": km.ExtendedKalmanFilter(other), "polynomial": km.PolynomialFilter(other)}
    for name, value in {
        "seed": 8,
        "runs": 41,
        "steps": 31,
        "truth": km.plants.lorenz63(euler_step=0.01, h=lambda x: 2 * x[0]),
        "filters": filters,
        "draw": {"rho": stats.norm(28, 2)},
        "dropout": 0.1,
        "pattern": 2,
        "diverged": 7,
        "level": 0.9,
        "keep_runs": False,
    }.items():
        with pytest.raises(ValueError, match=f"different study, which differs in {name}[,;]"):
            lorenz_study(**({"checkpoint": path, "runs": 40} | {name: value}))
    assert path.read_bytes() == before

    km.save(other, path)
    with pytest.raises(ValueError, match="holds a Model"):
        lorenz_study(checkpoint=path)
    path.write_bytes(before[:500])
    with pytest.raises(ValueError, match="damaged"):
        lorenz_study(checkpoint=path)


def test_callbacks_are_told_apart(tmp_path):
    def study(gain):
        model = unit_functions(f=lambda x: gain * x, compile=False)
        return km.monte_carlo(
            model, km.ExtendedKalmanFilter(model), 3, 9, checkpoint=tmp_path / "c"
        )

    assert study(0.5).seed == study(0.5).seed
    with pytest.raises(ValueError, match="truth, filters"):
        study(0.6)


def test_a_checkpoint_of_format_1_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(km.core._engine, "current", km.core._engine.load("baseline"))
    path = shutil.copy(Path(__file__).parents[1] / "storage/format_1/checkpoint.npz", tmp_path)
    resumed, fresh = (lorenz_study(runs=100, checkpoint=file) for file in (path, None))
    np.testing.assert_allclose(resumed.to_frame(), fresh.to_frame(), rtol=1e-6, atol=1e-9)


def test_the_penicillin_plant_keeps_the_digests_of_format_1(tmp_path):
    """These are from a checkpoint in which the plant's inputs have no names."""
    plant, u = km.plants.penicillin(), km.plants.penicillin_inputs(steps=5)
    km.monte_carlo(plant, km.ExtendedKalmanFilter(plant), 5, 8, u=u, checkpoint=tmp_path / "c")
    digests = read_checkpoint(tmp_path / "c")[0]["study"]
    assert digests["truth"] == "c14de24d2438158efff08f7bc06373c9ae6d5116a32187420a25e9df49e30706"
    assert digests["filters"] == "5d189523946005b351ecabe567964024b0dc3158b91e7725d0479ab87c28c35f"


DRIVEN = {
    "linear": lambda: unit_model(B=[[1, 2]]),
    "bilinear": lambda: km.Model.bilinear(F=1, H=1, Q=1, R=1, P0=1, B=[[1, 2]]),
    "function": lambda: unit_functions(f=lambda x, u: x + u[0] + 2 * u[1], inputs=2),
}


@pytest.mark.parametrize("make", DRIVEN.values(), ids=DRIVEN)
def test_names_of_inputs_count_only_if_they_choose_other_columns(make, tmp_path):
    def study(truth, model):
        u = pd.DataFrame({"a": [1.0, 2, 3], "b": [0.0, 5, 1]})
        kf = km.ExtendedKalmanFilter(model)
        return km.monte_carlo(truth, kf, 3, 9, u=u, checkpoint=tmp_path / "c")

    plain = make()
    named, swapped = plain.replace(inputs=["a", "b"]), plain.replace(inputs=["b", "a"])
    assert study(plain, plain).seed == study(named, named).seed
    with pytest.raises(ValueError, match="differs in u;"):
        study(swapped, swapped)
    with pytest.raises(ValueError, match="differs in the filters' u;"):
        study(named, swapped)


@pytest.mark.parametrize("pooled", [False, True])
def test_ctrl_c_stops_a_study_that_would_take_days(pooled, ctrl_c):
    model = km.plants.lorenz63()
    filters = {"ekf": km.ExtendedKalmanFilter(model), "pf": km.ParticleFilter(model, 100)}
    ctrl_c(1)
    with pytest.raises(KeyboardInterrupt), ThreadPoolExecutor(2) as pool:
        km.monte_carlo(model, filters, 1000, 10**8, executor=pool if pooled else None)
