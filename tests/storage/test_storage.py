import copy
import json
import math
import os
import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest

import kalmanac as km
from support.problems import close, streamed, unit_functions, unit_model

Y, U = np.sin(np.arange(12.0)), np.cos(np.arange(12.0))
T = np.datetime64("2024-01-01T00:00:00.000") + (np.arange(12) ** 2 * 20).astype("m8[ms]")


def pendulum():
    return km.ContinuousModel(
        f=lambda x, u, p: [x[1], -p.g * np.sin(x[0]) + np.clip(u[0], *p.torque)],
        h=lambda x: np.sin(x[0]),
        Q=lambda x: [0.01, 0.1 + 0.01 * x[1] ** 2],
        R=0.5,
        x0=[0.5, 0],
        P0=0.2,
        inputs=np.int64(1),
        params={"g": 9.81, "torque": [-0.5, 0.5]},
        states=["angle", "rate"],
        angles=["angle"],
        bounds={"rate": (-20, None)},
    )


def track():
    return km.kinematic(Q=1, R=0.5, P0="diffuse", B=[0, 1])


def quadratic(**sensor):
    return km.ContinuousModel.bilinear(
        F=lambda t: [[0, 1], [-1 - t, -1]],
        quadratic=[[0, 0.1, 0], [0.2, 0, 0]],
        H=np.linspace(1, 2, 24).reshape(12, 1, 2),
        B=[0, 1],
        Q=0.1,
        P0=1,
        **sensor,
    )


FILTERS = {
    "polynomial": lambda: km.PolynomialFilter(quadratic(R=1), lag=2),
    "bilinear": lambda: km.BilinearFilter(quadratic(R_density=1), variant="mixed"),
    "kalman_bucy": lambda: km.KalmanBucyFilter(track().replace(R_density=2, P0=1), rtol=1e-9),
    "linear": lambda: km.KalmanFilter(track(), gate=0.9, lag=3),
    "joseph": lambda: km.KalmanFilter(track(), "joseph"),
    "extended": lambda: km.ExtendedKalmanFilter(pendulum(), "sqrt", iterations=2, lag=9),
    "unscented": lambda: km.UnscentedKalmanFilter(pendulum(), alpha=0.5),
    "differences": lambda: km.CentralDifferenceFilter(pendulum(), spread=1.5),
    "particles": lambda: km.ParticleFilter(pendulum(), 20, seed=2**64 - 1),
    "ensemble": lambda: km.EnsembleKalmanFilter(pendulum(), 20, seed=1),
    "adaptive": lambda: km.ExtendedKalmanFilter(
        pendulum(),
        lag=2,
        process_noise=km.noise.MonteCarlo(10, states="rate"),
        measurement_noise=km.noise.MyersTapley(3),
    ),
    "matching": lambda: km.ExtendedKalmanFilter(pendulum(), process_noise=km.noise.MyersTapley(3)),
    "excess": lambda: km.ExtendedKalmanFilter(
        pendulum(), process_noise=km.noise.Scheffer(weight=0.5)
    ),
    "augmented": lambda: km.UnscentedKalmanFilter(pendulum().augment("g", P0=1)),
    "bank": lambda: km.FilterBank(pendulum(), {"g": [9, 10, 11]}, prior=[1, 2, 1]),
    "imm": lambda: km.IMMFilter([pendulum(), km.UnscentedKalmanFilter(pendulum().replace(Q=1))]),
}


def through_a_file(obj, folder):
    km.save(obj, folder / "saved")
    return km.load(folder / "saved")


def in_mid_stream(name, rows=6):
    kf = FILTERS[name]()
    streamed(kf, Y[:rows], U, T)
    return kf


@pytest.mark.parametrize("rows", [0, 1, 6])
@pytest.mark.parametrize("name", FILTERS)
def test_a_filter_carries_on_with_identical_numbers(name, rows, tmp_path):
    kf = in_mid_stream(name, rows)
    twins = [through_a_file(kf, tmp_path), pickle.loads(pickle.dumps(kf)), copy.deepcopy(kf)]
    assert {repr((twin, twin.t, twin.nis, twin.rejections)) for twin in twins} == {
        repr((kf, kf.t, kf.nis, kf.rejections))
    }
    expected = streamed(kf, Y[rows:], U[rows:], T[rows:])
    for twin in twins:
        np.testing.assert_equal(streamed(twin, Y[rows:], U[rows:], T[rows:]), expected)
        assert twin.loglik == kf.loglik
        if hasattr(kf, "window"):
            np.testing.assert_array_equal(twin.window.cov, kf.window.cov)


def test_a_restarted_process_carries_on(tmp_path):
    kf = in_mid_stream("extended")
    km.save(kf, tmp_path / "kf")
    code = "import sys, kalmanac as km; kf = km.load(sys.argv[1])\n"
    code += "kf.predict(dt=0.1); print(kf.cov.tolist())"
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "kf"], text=True)
    kf.predict(dt=0.1)
    assert json.loads(printed) == kf.cov.tolist()


# These files began with no process noise, where a fresh filter has the model's until its rule has
# learned. So they are held to the first and last means, and the log-likelihood, with which the
# version that wrote them carries on.
CARRIED_ON = {
    "adaptive": ([[-0.2867925251, -0.146376629], [-0.503884891, 0.05095149419]], -12.05678361),
    "matching": ([[-0.4146753454, -0.3791435039], [-0.7045008341, -0.04126560129]], -11.89751808),
    "excess": ([[-0.3471862836, -0.8800029932], [-0.3344003105, -0.5390826134]], -12.96830517),
}


@pytest.mark.parametrize("name", FILTERS)
def test_files_of_format_1_open_whole(name):
    kf, fresh = km.load(Path(__file__).parent / "format_1" / f"{name}.npz"), in_mid_stream(name)
    assert repr(kf) == repr(fresh)
    if name in CARRIED_ON:
        means, loglik = CARRIED_ON[name]
        close(streamed(kf, Y[6:], U[6:], T[6:])[0][[0, -1]], means, 1e-6)
        close(kf.loglik, loglik, 1e-6)
        return
    close(streamed(kf, Y[6:], U[6:], T[6:])[0], streamed(fresh, Y[6:], U[6:], T[6:])[0], 1e-6)
    close(kf.loglik, fresh.loglik, 1e-6)


@pytest.mark.parametrize("name", ["linear", "extended", "adaptive", "bank"])
def test_files_of_format_2_open_whole(name):
    kf = km.load(Path(__file__).parent / "format_2" / f"{name}.npz")
    assert (repr(kf), kf.t) == (repr(in_mid_stream(name)), T[5])
    close(streamed(kf, Y[6:], U[6:], T[6:])[0], FILTERS[name]().filter(Y, U, T).mean[6:], 1e-6)


def test_a_loaded_model_keeps_its_names_and_takes_new_parameters(tmp_path):
    model = through_a_file(through_a_file(pendulum(), tmp_path), tmp_path)
    assert (model.compiled, model.states, model.params.g) == (True, ("angle", "rate"), 9.81)
    means = [
        km.ExtendedKalmanFilter(source.replace(params={"g": km.per_run([1, 2])}))
        .filter(Y, U, T)
        .mean
        for source in (model, pendulum())
    ]
    np.testing.assert_array_equal(*means)


def test_varying_matrices_and_an_open_number_of_inputs(tmp_path):
    linear = unit_model(F=km.per_run(np.linspace(0, 1, 24).reshape(2, 12, 1, 1)), G=[[1, 2]])
    loaded = through_a_file(km.KalmanFilter(linear), tmp_path)
    close(loaded.filter(Y).mean, km.KalmanFilter(linear).filter(Y).mean, 0)
    kf = km.ExtendedKalmanFilter(unit_functions(f=lambda x, u: x + u, x0=[0, 0]))
    kf.step([0, 0], u=[1, 2])
    loaded = through_a_file(kf, tmp_path)
    loaded.predict()
    close(loaded.mean, [1, 2])


def sine(x):
    return [math.sin(x[0])]


def test_worker_processes():
    models = [unit_functions(f=lambda x: np.sin(x)), unit_functions(f=sine, h=sine, compile=False)]
    filters = [km.UnscentedKalmanFilter(model) for model in models]
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        close(pool.submit(filters[0].filter, Y).result().mean, filters[0].filter(Y).mean, 0)
    close(pickle.loads(pickle.dumps(filters[1])).filter(Y).mean, filters[1].filter(Y).mean, 0)


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    path = tmp_path / "model"
    km.save(unit_model(F=0.5), path)
    with pytest.raises(ValueError, match="calls back into Python for f and h"):
        km.save(km.ExtendedKalmanFilter(unit_functions(compile=False)), path)
    with pytest.raises(TypeError, match="cannot save a list"):
        km.save([], path)

    def full_disk(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        km.save(unit_model(F=0.9), path)
    assert (list(tmp_path.iterdir()), km.load(path).F.item()) == ([path], 0.5)


def test_a_damaged_file_is_an_error_or_changes_nothing(tmp_path):
    path, kf = tmp_path / "kf", in_mid_stream("linear")
    km.save(kf, path)
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    flipped = [
        whole[:i] + bytes([whole[i] ^ 16]) + whole[i + 1 :]
        for i in rng.integers(len(whole), size=150)
    ]
    messages = []
    for damaged in [b"", b"text", whole[:-30], whole[: len(whole) // 2], *flipped]:
        path.write_bytes(damaged)
        try:
            np.testing.assert_array_equal(km.load(path).window.cov, kf.window.cov)
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > 80
    assert all("is damaged" in message for message in messages)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"kalmanac": 2', '"kalmanac": 3', "format 3.*upgrade"),
        ('["sin", ', '["system", ', "damaged.*malformed"),
        ('["x", 1]', '["x", 99]', "damaged.*malformed"),
        ('"lag": 9', '"lag": 2', "damaged.*does not fit"),
    ],
)
def test_a_newer_or_inconsistent_header_is_refused(old, new, message, tmp_path):
    path = tmp_path / "kf.npz"
    km.save(in_mid_stream("extended"), path)
    arrays = dict(np.load(path))
    header = arrays["header"].tobytes().replace(old.encode(), new.encode())
    np.savez(path, **(arrays | {"header": np.frombuffer(header, np.uint8)}))
    with pytest.raises(ValueError, match=message):
        km.load(path)
