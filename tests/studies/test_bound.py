import numpy as np
import pytest

import kalmanac as km
from support.problems import close, radar, random_model, unit_functions


def study_of(truth, steps=10, runs=300, **options):
    kf = km.ExtendedKalmanFilter(truth)
    return km.monte_carlo(truth, {"kf": kf}, steps, runs, 0, **options)


def test_a_linear_truth_attains_it():
    t = np.cumsum(np.arange(10.0))
    varying = random_model(np.random.default_rng(0), 3, 2, steps=10)
    for truth, times in ((varying, None), (km.kinematic(2, 2, Q=1, R=1, P0=1), t)):
        y = np.where(np.arange(10)[:, None] % 3 == 0, 0, [np.nan] * 2)
        expected = km.KalmanFilter(truth).filter(y, t=times).std
        close(study_of(truth, pattern=3, t=times).bound(), expected)


def test_tichavsky_recursion():
    truth = km.plants.lorenz63(euler_step=0.02, h=lambda x: [x[0] ** 2 / 10, x[2]], R=[1, 9])
    study = study_of(truth, runs=40, dropout=[0.3, 0])
    runs = [study.replay(run) for run in range(40)]
    J, Qi = np.linalg.inv(truth.P0), np.linalg.inv(truth.Q)
    for k, bound in enumerate(study.bound()):
        H = [truth.h.jacobian(run.x[k]) * ~np.isnan(run.y[k, :, None]) for run in runs]
        J = J + np.mean([h.T @ np.linalg.inv(truth.R) @ h for h in H], axis=0)
        close(bound, np.sqrt(np.diag(np.linalg.inv(J))))
        F = np.array([truth.f.jacobian(run.x[k]) for run in runs])
        D11, D12 = np.mean(F.swapaxes(1, 2) @ Qi @ F, axis=0), -F.mean(axis=0).T @ Qi
        J = Qi - D12.T @ np.linalg.solve(J + D11, D12)


def test_no_filter_beats_it_with_singular_noise():
    study = study_of(radar(Q=[0, 0, 0.01, 0.01]), steps=30, runs=4000)
    ratio = study["kf"].rmse / study.bound()
    assert 0.96 < ratio.min() < ratio.max() < 1.15


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"Q": lambda x: 1 + x**2}, "function for Q"),
        ({"f": np.sin, "Q": 0}, "Q does not reach"),
        ({"compile": False}, "not traced"),
        ({"R": 0}, "singular"),
    ],
)
def test_where_there_is_none(changes, words):
    study = study_of(unit_functions(**changes), 3, 20)
    with pytest.raises(ValueError, match=words):
        study.bound()
    assert len(study.plot().axes[0].lines) == 1
