import numpy as np
import pytest

import kalmanac as km
from support.problems import GAUSSIAN, close, unit_functions, unit_model


def biased(**changes):
    def f(x, u, p):
        return p.a * x + p.b * u

    return km.Model(
        **{
            "f": f,
            "h": lambda x, p: x + p.bias[1],
            "Q": 0.3,
            "R": 1,
            "P0": 2,
            "x0": [1],
            "states": ["x"],
        }
        | {"params": {"a": 0.8, "bias": [7, 0.5], "b": 2}}
        | changes
    )


@pytest.mark.parametrize(
    "changes", [{}, {"compile": False}, {"Q": lambda p: 0.15 * p.a / 0.4}, {"G": 0.5, "Q": 1.2}]
)
@pytest.mark.parametrize("kind", GAUSSIAN)
def test_against_the_model_written_by_hand(kind, changes):
    u = np.cos(np.arange(30.0))
    F = np.tile(np.eye(4), (30, 1, 1))
    F[:, 0, 0], F[:, 0, 1] = 0.8, u
    by_hand = km.LinearModel(
        F, [1, 0, 0, 1], [0.3, 0.01, 0, 0], 1, x0=[1, 2, 7, 0.5], P0=[2, 3, 4, 4]
    )
    model = biased(**changes).augment("b", "bias", P0={"b": 3, "bias": 4}, Q={"b": 0.01})
    assert (model.states, dict(model.params)) == (("x", "b", "bias[0]", "bias[1]"), {"a": 0.8})
    assert model.compiled == changes.get("compile", True)
    y = by_hand.simulate(30, seed=1).y
    found, expected = kind(model).smooth(y, u), km.KalmanFilter(by_hand).smooth(y)
    close(found.mean, expected.mean, 1e-7)
    close(found.cov, expected.cov, 1e-7)


def test_a_continuous_constant_is_found_and_a_loaded_model_can_be_augmented(tmp_path):
    truth = km.plants.lorenz63(Q=0.01)
    km.save(truth.replace(params={"rho": 20}), tmp_path / "model")
    model = km.load(tmp_path / "model").augment(["rho"], P0=50, bounds={"rho": (0, None)})
    final = km.UnscentedKalmanFilter(model).filter(truth.simulate(1500, seed=1).y).final
    assert abs(final.mean[3] - 28) < 3 * final.std[3] < 1


def test_per_run_values_angles_and_a_second_augmentation():
    model = biased(params={"a": km.per_run([0.1, 0.2]), "bias": [0, 0], "b": 2}, angles=["x"])
    twice = model.augment("a", P0=km.per_run([1, 2])).augment("b", P0=5, bounds={"b": (1, 2.5)})
    close(twice.x0, [[1, 0.1, 2], [1, 0.2, 2]])
    close(twice.P0, [np.diag([2, 1, 5]), np.diag([2, 2, 5])])
    mean = km.ExtendedKalmanFilter(twice).filter([0, 90], [1, 1]).final.mean
    assert (np.abs(mean[:, 0]) <= np.pi).all()
    close(mean[:, 2], [2.5, 2.5])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: unit_model().augment("a", P0=1), "no named parameters"),
        (lambda: unit_functions().augment("a", P0=1), "no named parameters"),
        (lambda: biased().augment("c", P0=1), "distinct names among"),
        (lambda: biased().augment("a", "a", P0=1), "distinct names among"),
        (lambda: biased().augment("a", "b", P0={"a": 1}), "P0 names"),
        (lambda: biased().augment("bias", P0=[1, 2, 3]), "add 2 to the states"),
        (lambda: biased().augment("a", P0=1, bounds={"a": (1, 2)}), "outside its bounds"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
