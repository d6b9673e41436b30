import numpy as np
import pytest

import kalmanac as km
from support.problems import close, random_model, streamed, unit_model, with_gaps


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_feedback_loop_equals_the_log(rng):
    model = random_model(rng, 3, 2, B=rng.standard_normal((3, 1)))
    y, u = rng.standard_normal((2, 20, 2))
    kf = km.KalmanFilter(model)
    expected = kf.filter(y, u[:, 0]).mean
    for k in range(20):
        kf.update(y[k])
        close(kf.mean, expected[k])
        kf.predict(u=u[k, 0])


def test_step_does_not_predict_straight_after_predict():
    kf = km.KalmanFilter(unit_model())
    kf.predict()
    kf.step(1)
    close(kf.cov, [[2 / 3]])
    kf.step(None)
    close(kf.cov, [[5 / 3]])


def test_filter_leaves_the_stream_alone():
    kf = km.KalmanFilter(unit_model())
    kf.step(1)
    kf.smooth([5, 6, 7])
    assert (kf.mean.item(), kf.t) == (0.5, 0)


def test_sensors_at_different_rates_equal_one_sensor_with_gaps(rng, form):
    both = random_model(rng, 3, 3, R=[[1, 0, 0], [0, 2, 0.5], [0, 0.5, 3]])
    y = rng.standard_normal((30, 3))
    y[np.arange(30) % 4 > 0, 1:] = np.nan
    kf = km.KalmanFilter(both.replace(H=both.H[0], R=1), form=form, lag=5)
    for row in y:
        kf.step(row[0])
        if not np.isnan(row[1]):
            kf.update(row[1:], H=both.H[1:], R=both.R[1:, 1:])
    expected = km.KalmanFilter(both).smooth(y)
    close(kf.window.mean, expected.mean[-6:])
    close(kf.window.cov, expected.cov[-6:])
    close(kf.loglik, expected.loglik)


def test_update_with_another_noise_alone():
    kf = km.KalmanFilter(unit_model())
    kf.update(2, R=3)
    close(kf.mean, [0.5])
    kf.update(2)
    close(kf.cov, [[3 / 7]])


def test_fixed_lag_smoother(rng, form):
    model = random_model(rng, 3, 1, steps=25, inputs=1, P0="diffuse")
    y, u = with_gaps(rng, rng.standard_normal((25, 1))), rng.standard_normal(25)
    kf = km.KalmanFilter(model, form=form, lag=4)
    for k in range(25):
        kf.step(y[k], u[k])
        expected = kf.smooth(y[: k + 1], u[: k + 1])
        close(kf.lagged.mean, expected.mean[max(k - 4, 0)])
        close(kf.lagged.cov, expected.cov[max(k - 4, 0)])


def test_gate_rejects_and_reports_in_every_driver(rng, form, isa):
    model = random_model(rng, 3, 2)
    y = model.simulate(40, runs=5, seed=0).y.copy()
    outliers = np.zeros((5, 40), bool)
    outliers[[0, 0, 3], [7, 30, 12]] = True
    y[outliers] += [1e3, 1e200]
    kf = km.KalmanFilter(model, form=form, gate=1 - 1e-6)
    expected = km.KalmanFilter(model).smooth(np.where(outliers[..., None], np.nan, y))
    est = kf.smooth(y)
    np.testing.assert_array_equal(est.rejected, outliers)
    close(est.mean, expected.mean)
    close(est.loglik, expected.loglik)
    flags = [kf.step(row) or kf.rejected for row in y[0]]
    assert (flags, kf.rejections) == (outliers[0].tolist(), 2)
    close(kf.mean, expected.final.mean[0])


def test_gate_counts_only_the_entries_present():
    kf = km.KalmanFilter(unit_model(F=np.eye(2), H=np.eye(2)), gate=0.95)  # limits 3.84 and 5.99
    assert kf.filter([[10**0.5, np.nan]]).rejected[0]
    assert not kf.filter([[10**0.5, 0]]).rejected[0]


def test_reset_carries_on_from_an_estimate(rng, form):
    model = random_model(rng, 3, 2, steps=20, inputs=1)
    y, u = rng.standard_normal((20, 2)), rng.standard_normal(20)
    kf = km.KalmanFilter(model, form=form)
    kf.reset(start=kf.filter(y[:8], u[:8]))
    np.testing.assert_array_equal(streamed(kf, y[8:], u[8:])[0], kf.filter(y, u).mean[8:])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda kf: kf.step([1, 2], 0), ValueError, r"y has shape \(2,\), but H has 1 row"),
        (lambda kf: kf.step(np.inf, 0), ValueError, "y is infinite at sample 1"),
        (lambda kf: kf.step("1", 0), TypeError, "y holds str"),
        (lambda kf: kf.step(1, np.nan), ValueError, "u is missing"),
        (lambda kf: kf.step(1, 0, t=-1), ValueError, "backwards at sample 1"),
        (lambda kf: kf.step(1, 0, t=np.nan), ValueError, "t is missing"),
        (lambda kf: kf.step(1e308, 0), km.NumericalError, "innovation.*overflowed at sample 1"),
        (lambda kf: kf.step(1, 0, t=1e4), km.NumericalError, "predicted.*overflowed at sample 1"),
        (lambda kf: kf.step(), TypeError, "missing the argument 'y'"),
        (lambda kf: kf.step(1, dt=1), TypeError, "unexpected keyword argument 'dt'"),
        (lambda kf: kf.predict(dt=-1), ValueError, "backwards"),
        (lambda kf: kf.update(1, H=1), ValueError, "H was given without R"),
        (lambda kf: kf.update(1, H=[1, 2], R=1), ValueError, r"H has shape \(1, 2\)"),
        (lambda kf: kf.update(1, R=-1), ValueError, "negative variance"),
    ],
)
def test_a_failed_call_loses_nothing(call, error, message, form):
    model = km.LinearModel.continuous(F=1, H=1, Q=1, R=1, P0=1, B=1, dt=1)
    kf = km.KalmanFilter(model, form=form, lag=2)
    kf.step(1, 0.5)
    with pytest.raises(error, match=message):
        call(kf)
    kf.step(2, 0.25)
    expected = kf.smooth([1, 2], [0.5, 0.25])
    close(kf.window.mean, expected.mean, 1e-15)
    assert kf.loglik == expected.loglik


def test_what_a_stream_needs_is_named():
    with pytest.raises(ValueError, match="no u was given"):
        km.KalmanFilter(unit_model(B=1)).predict()
    with pytest.raises(ValueError, match="time step is unknown"):
        km.KalmanFilter(km.kinematic(Q=1, R=1, P0=1)).predict()
    with pytest.raises(ValueError, match="model is discrete"):
        km.KalmanFilter(unit_model()).predict(dt=0.5)
    with pytest.raises(ValueError, match="run out at sample 2"):
        streamed(km.KalmanFilter(unit_model(R=np.ones((2, 1, 1)))), [1, 2, 3])
    with pytest.raises(ValueError, match="per_run"):
        km.KalmanFilter(unit_model(R=km.per_run([1, 2]))).step(1)


def test_a_stamp_after_predict_must_be_where_it_arrived():
    kf = km.KalmanFilter(km.kinematic(Q=1, R=1, P0=1))
    kf.step(1, t=0.1)
    kf.predict(dt=0.2)
    with pytest.raises(ValueError, match="not the time that predict advanced to"):
        kf.step(2, t=0.5)
    kf.step(2, t=0.3)
    close(kf.cov, kf.filter([1, 2], t=[0.1, 0.3]).final.cov)


def test_assigning_a_matrix_is_an_error():
    kf = km.KalmanFilter(unit_model())
    for name in ("Q", "x", "mean"):
        with pytest.raises(AttributeError):
            setattr(kf, name, 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: km.ParticleFilter(km.kinematic(1, 10, Q=1, R=1, P0=1, dt=1), 10**6),
        lambda: km.KalmanFilter(km.LinearModel(np.eye(600), np.ones(600), 1, 1, P0=1)),
    ],
)
def test_a_stream_is_checked_against_memory_as_a_log_is(make, monkeypatch):
    kf = make()
    y = np.ones(kf.model.n_measurements)
    monkeypatch.setattr("kalmanac.core._resources.available_memory", lambda: 10**8)
    for call in (lambda: kf.filter([y]), lambda: kf.step(y), kf.reset):
        with pytest.raises(MemoryError, match=r"would need .* GB of memory"):
            call()
