"""Variances that are zero, infinite, or far apart."""

import numpy as np
import pytest

import kalmanac as km
from support.dense import Joint
from support.problems import close, random_model, unit_model

TREND = {"F": [[1, 1], [0, 1]], "H": [1, 0]}


@pytest.mark.parametrize("scale", [1e-100, 1.0, 1e100])
def test_known_state_skips_what_agrees_and_refuses_what_does_not(scale, form):
    kf = km.KalmanFilter(unit_model(Q=0, R=0, P0=0.7 * scale**2), form=form)
    y = np.array([0.3, 0.3, 0.3]) * scale
    assert kf.filter(y).loglik == kf.filter(y[:1]).loglik
    with pytest.raises(
        km.NumericalError, match="innovation variance is zero at sample 2"
    ) as caught:
        kf.filter(y * [1, 1, 1 + 1e-6])
    assert caught.value.sample == 2


@pytest.mark.parametrize("seed", range(12))
def test_noiseless_system_is_known_after_n_measurements(seed, form):
    rng = np.random.default_rng(seed)
    n = 2 + seed % 3
    model = random_model(rng, n, 1, Q=0, R=0)
    truth, kf = model.simulate(40, runs=4, seed=seed), km.KalmanFilter(model, form=form)
    for y, x in ((truth.y, truth.x), (truth.y[0], truth.x[0])):
        est = kf.filter(y)
        close(est.mean[..., n - 1 :, :], x[..., n - 1 :, :], 1e-8)
        assert not est.cov[..., n:, :, :].any()
        close(est.loglik, kf.filter(y[..., :n, :]).loglik)
        close(kf.smooth(y).mean, x, 1e-8)


@pytest.mark.parametrize("start", [1, "diffuse"])
@pytest.mark.parametrize("seed", range(10, 30))
def test_exact_measurements_of_a_known_state_add_nothing(seed, start, form):
    rng = np.random.default_rng(seed)
    F = rng.integers(-8, 9, (9, 9)) / 8
    F /= 2 ** np.round(np.log2(np.abs(np.linalg.eigvals(F)).max()))
    model = km.LinearModel(F=F, H=rng.integers(1, 4, 9), Q=0, R=0, P0=1)
    y, kf = model.simulate(19, runs=5, seed=0).y, km.KalmanFilter(model.replace(P0=start), form)
    # The first nine readings are O x, for the observability matrix O.
    O = np.vstack([model.H @ np.linalg.matrix_power(F, k) for k in range(9)])  # noqa: E741
    squares = (np.linalg.solve(O, y[:, :9]) ** 2).sum(axis=(1, 2)) * (start == 1)
    expected = -(9 * np.log(2 * np.pi) + squares) / 2 - np.linalg.slogdet(O)[1]
    close(kf.filter(y).loglik, expected, 1e-6)
    close(kf.filter(y[0]).loglik, expected[0], 1e-6)


def test_smoother_with_two_modes_that_become_known_together():
    """No noise reaches the modes 0.2 and 0.4, and only the second is a state of its own."""
    F = [[2.7, -6.8, 3.4, 1.1], [1.7, -5, 2.6, 1.3], [1.7, -5.2, 2.8, 1.5], [0, 0, 0, 0.4]]
    model = km.LinearModel(F, [0, 0, 1, -5], 0.1, 1.5, G=[2, -1, -1, 0], P0=[100, 100, 100, 4])
    y = 10 + np.random.default_rng(0).standard_normal((40, 1))
    mean, cov, _ = Joint(model, 40).smoothed(y)
    for form in ("ud", "sqrt"):
        smooth = km.KalmanFilter(model, form).smooth(y)
        close(smooth.mean, mean, 1e-4)
        close(smooth.cov, cov, 1e-4)


def test_exact_track_through_zero(form):
    model = km.LinearModel(F=[[1, 0.1], [0, 1]], H=[1, 0], Q=0, R=0, x0=[0.3, 0.7], P0=[2, 3])
    kf = km.KalmanFilter(model, form=form)
    close(kf.filter(np.arange(-30, 30) / 10).final.mean, [2.9, 1])
    close(kf.filter(np.zeros(60)).final.mean, [0, 0])


def test_two_copies_of_one_sensor(form):
    twice = km.KalmanFilter(unit_model(H=[[1], [3]], R=[[0.1, 0.3], [0.3, 0.9]]), form=form)
    y = np.array([0.1, 0.7, -0.3])
    once = km.KalmanFilter(unit_model(R=0.1)).filter(y)
    est = twice.filter(np.column_stack([y, 3 * y]))
    close(est.mean, once.mean)
    close(est.loglik, once.loglik)
    with pytest.raises(km.NumericalError, match="disagrees"):
        twice.filter([[1, 3.1]])


def test_unresolved_variances_are_infinite(form):
    kf = km.KalmanFilter(km.LinearModel(**TREND, Q=0, R=2, P0="diffuse"), form=form)
    est = kf.filter([np.nan, 1, 4])
    close(est.std, [[np.inf, np.inf], [2**0.5, np.inf], [2**0.5, 2]])
    close(est.mean[-1], [4, 3])
    close(kf.filter([1]).forecast(1).y_std, [[np.inf]])
    close(kf.smooth([np.nan, 1, 4]).mean[0], [-2, 3])
    close(kf.smooth([np.nan, 1, np.nan]).std, [[np.inf] * 2, [2**0.5, np.inf], [np.inf] * 2])


def test_a_state_that_is_never_seen_stays_diffuse_and_harms_no_other(form):
    y = [1.0, 3, 2, np.nan, 5]
    pair = km.LinearModel(F=np.eye(2), H=[1, 0], Q=1, R=1, P0="diffuse")
    both = km.KalmanFilter(pair, form=form).smooth(y)
    alone = km.KalmanFilter(unit_model(P0="diffuse")).smooth(y)
    close(both.mean[:, 0], alone.mean[:, 0])
    close(both.std, np.column_stack([alone.std, [np.inf] * 5]))
    close(both.loglik, alone.loglik)


def test_diffuse_regression_on_large_nearly_equal_values(form):
    # At 1e5, rounding moves the Joseph form's slope by up to 2.5 %.
    start, tolerance = (1e3, 1e-7) if form == "joseph" else (1e5, 1e-9)
    t = start + np.arange(30.0)
    y = 3 + 0.5 * (t - t[0]) + np.random.default_rng(0).standard_normal(30)
    H = np.stack([np.ones(30), t], axis=1)[:, None]
    est = km.KalmanFilter(km.LinearModel(F=np.eye(2), H=H, Q=0, R=1, P0="diffuse"), form).filter(y)
    slope = np.polyfit(t - t[0], y, 1)[0]
    assert est.final.mean[1] == pytest.approx(slope, rel=tolerance)


@pytest.mark.parametrize("Q", [0, 1e-22])
def test_smoother_with_a_vague_prior_and_a_precise_sensor(Q, form):
    steps, R = 50, 1e-8
    kf = km.KalmanFilter(km.LinearModel(**TREND, Q=Q, R=R, P0=1e10), form=form)
    smooth = kf.smooth(2.0 + 3 * np.arange(steps))
    assert (np.diagonal(smooth.cov, axis1=1, axis2=2) >= 0).all()
    if form != "joseph":  # which cannot hold variances 18 digits apart
        X = np.vander(np.arange(steps), 2, increasing=True)
        np.testing.assert_allclose(smooth.cov[0], R * np.linalg.inv(X.T @ X), rtol=1e-5)
        close(smooth.mean[0], [2, 3])


def test_smoother_for_a_decaying_mode_without_process_noise(form):
    V = np.array([[1, 1], [-0.5, 2]])
    F = V @ np.diag([1, 0.5]) @ np.linalg.inv(V)
    model = km.LinearModel(F=F, H=[1, 0], Q=0, R=1, P0=1)
    y = model.simulate(120, seed=0).y
    mean, cov, _ = Joint(model, 120).smoothed(y)
    smooth = km.KalmanFilter(model, form=form).smooth(y)
    close(smooth.mean, mean, 1e-4 if form == "joseph" else 1e-6)
    close(smooth.cov, cov, 1e-4 if form == "joseph" else 1e-6)


def test_a_variance_may_decay_past_the_smallest_float(form):
    model = km.LinearModel(F=[[0.5, 0.1], [0, 0.4]], H=[1, 0], Q=0, R=1, P0=1)
    kf, y = km.KalmanFilter(model, form=form), np.ones(1500)
    smooth = kf.smooth(y)
    assert smooth.final.cov.max() < 1e-300
    close(smooth.mean[0], kf.smooth(y[:60]).mean[0], 1e-5)
