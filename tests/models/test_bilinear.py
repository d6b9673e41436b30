import pickle

import numpy as np
import pytest

import kalmanac as km
from support.problems import close, streamed

rng = np.random.default_rng(0)
F, TENSOR, H = 0.3 * rng.random((3, 3)), 0.05 * rng.standard_normal((3, 3, 3)), rng.random((2, 3))
NOISE = {"Q": 0.1, "R": 0.2, "P0": 1}


def quadratic(tensor, x):
    return (tensor @ x) @ x


def test_every_coefficient_and_both_spellings():
    B, D, x, u = np.arange(6).reshape(3, 2), np.eye(2), np.array([1.0, -2, 3]), np.array([0.5, 2])
    i, j = np.triu_indices(3)
    matrix = np.where(i == j, TENSOR[:, i, j], TENSOR[:, i, j] + TENSOR[:, j, i])
    for given in (TENSOR, matrix):
        model = km.Model.bilinear(
            F=F, quadratic=given, H=H, B=B, D=D, offset=[1, 2, 3], measurement_offset=4, **NOISE
        )
        close(model.f(x, u=u), [1, 2, 3] + F @ x + quadratic(TENSOR, x) + B @ u)
        close(model.h(x, u=u), 4 + H @ x + D @ u)
        close(model.quadratic, (TENSOR + TENSOR.swapaxes(1, 2)) / 2)
        assert model.compiled
        assert isinstance(model, km.Model)


def test_jacobian_of_an_unsymmetrised_tensor():
    """With each product stored once, 2 a2 m misses the reactor's Jacobian by 2.2."""
    plant, x, origin = km.plants.terpolymerisation(), np.arange(1, 11) / 10, np.zeros(10)
    linear, halves = plant.f.jacobian(origin), plant.f.hessian(origin) / 2
    steps = 1e-5 * np.eye(10)
    differences = np.array([plant.f(x + step) - plant.f(x - step) for step in steps]).T / 2e-5
    misses = []
    for once in (2 * np.triu(halves), 2 * np.tril(halves)):
        model = km.ContinuousModel.bilinear(
            F=linear, quadratic=once, offset=plant.f(origin), H=np.eye(10), **NOISE
        )
        close(model.f.jacobian(x), differences, 1e-10)
        close(linear + 2 * model.quadratic @ x, differences, 1e-10)
        misses.append(np.abs(linear + 2 * once @ x - differences).max())
    assert max(misses) == pytest.approx(2.2)


def varying(steps):
    scale = 1 + 0.5 * np.sin(np.arange(steps))
    return {
        "F": F * scale[:-1, None, None],
        "quadratic": TENSOR * scale[:, None, None, None],
        "H": H * scale[:, None, None],
        "offset": np.outer(scale, [1, 0, 2]),
    }


def of_time():
    def scaled(value):
        return lambda t: np.asarray(value) * (1 + 0.5 * np.sin(t))

    return {
        "F": scaled(F),
        "quadratic": scaled(TENSOR),
        "H": scaled(H),
        "offset": scaled([1, 0, 2]),
    }


@pytest.mark.parametrize("kind", [km.PolynomialFilter, km.BilinearFilter, km.UnscentedKalmanFilter])
@pytest.mark.parametrize("coefficients", [varying(12), of_time()], ids=["arrays", "functions"])
def test_coefficients_that_vary_with_time(kind, coefficients):
    written = km.Model(
        lambda x, t: (1 + 0.5 * np.sin(t)) * (F @ x + quadratic(TENSOR, x) + np.array([1, 0, 2])),
        lambda x, t: (1 + 0.5 * np.sin(t)) * (H @ x),
        x0=np.zeros(3),
        **NOISE,
    )
    model = km.Model.bilinear(**coefficients, **NOISE)
    y = written.simulate(12, runs=18, seed=0).y
    close(model.simulate(12, runs=18, seed=0).y, y)
    kf, expected = kind(model), kind(written).filter(y)
    close(kf.filter(y).mean, expected.mean)
    close(kf.smooth(y[0]).mean, kind(written).smooth(y[0]).mean)
    close(streamed(kf, y[0])[0], expected.mean[0])
    close(kf.filter(y[0, 5:], start=kf.filter(y[0, :5])).mean, expected.mean[0, 5:])


def test_steps_run_out():
    kf = km.ExtendedKalmanFilter(km.Model.bilinear(F=varying(4)["F"], H=H, **NOISE))
    linear = km.KalmanFilter(km.LinearModel(F=varying(4)["F"], H=H, **NOISE))
    close(kf.filter(np.ones((4, 2))).mean, linear.filter(np.ones((4, 2))).mean)
    with pytest.raises(ValueError, match="F varies with time and has 3 steps"):
        kf.filter(np.ones((5, 2)))
    with pytest.raises(ValueError, match="run out at sample 4"):
        streamed(kf, np.ones((5, 2)))


def test_coefficients_by_run():
    tensors = TENSOR * np.linspace(0, 1, 17)[:, None, None, None]
    model = km.Model.bilinear(F=varying(9)["F"], quadratic=km.per_run(tensors), H=H, **NOISE)
    y = model.simulate(9, seed=0).y
    batch = km.PolynomialFilter(model.replace(Q=0.1)).filter(y)
    for run in (0, 16):
        single = km.PolynomialFilter(model.replace(quadratic=tensors[run]))
        close(batch.mean[run], single.filter(y[run]).mean)


@pytest.mark.parametrize("coefficients", [varying(12), of_time()], ids=["arrays", "functions"])
@pytest.mark.parametrize("signal", [False, True])
def test_saved_and_pickled(coefficients, signal, tmp_path):
    model = km.Model.bilinear(**coefficients, **NOISE)
    if signal:
        model = km.ContinuousModel.bilinear(**coefficients, Q=1, R_density=1, P0=1, dt=0.1)
    y, kf = model.simulate(8, seed=0).y, km.BilinearFilter(model)
    streamed(kf, y[:4])
    km.save(kf, tmp_path / "filter.npz")
    copies = [km.load(tmp_path / "filter.npz"), pickle.loads(pickle.dumps(kf))]
    expected = streamed(kf, y[4:])[0]
    for copy in copies:
        close(streamed(copy, y[4:])[0], expected, 0)
        assert type(copy.model) is type(model)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"quadratic": np.ones((3, 3))}, r"quadratic has shape \(3, 3\); expected \(3, 3, 3\) or"),
        ({"quadratic": np.full((3, 6), np.nan)}, r"quadratic\[0, 0\] is missing"),
        ({"F": np.ones((3, 2))}, "square"),
        ({"H": np.ones((2, 2))}, r"H has shape \(2, 2\)"),
        ({"offset": [1, 2]}, "offset has shape"),
        ({"B": np.ones((3, 2)), "D": np.ones((2, 1))}, "D has shape"),
        ({"x0": [1, 2]}, "x0 has shape"),
        ({"F": lambda t: np.ones((4, 3, 3))}, "value at that time"),
        ({"F": km.per_run([F] * 2), "Q": km.per_run([1, 2, 3])}, "numbers of runs differ"),
    ],
)
def test_bad_coefficients(changes, words):
    with pytest.raises(ValueError, match=words):
        km.Model.bilinear(**({"F": F, "H": H} | NOISE | changes))
