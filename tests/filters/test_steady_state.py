import numpy as np
import pytest

import kalmanac as km
from support.problems import close, random_model, unit_model


@pytest.mark.parametrize("units", [1.0, 1e-30, 1e30])
def test_it_is_where_the_filter_settles(units):
    model = random_model(np.random.default_rng(0), 4, 2)
    model = model.replace(Q=model.Q * units, R=model.R * units, P0=units, x0=0)
    kf = km.KalmanFilter(model)
    y = np.zeros((500, 2))
    y[-1, 1] = 1
    est, steady = kf.filter(y, keep=("mean", "cov", "y_cov")), kf.steady_state()
    close(steady.cov, est.cov[-1])
    close(steady.innovation_cov, est.y_cov[-1])
    close(steady.predicted_cov, est.forecast(1).cov[0])
    close(steady.gain[:, 1], est.mean[-1])


def test_a_filter_that_settles_slowly():
    kf = km.KalmanFilter(km.kinematic(2, Q=1e-10, R=100, P0=1, dt=0.01))
    settled = kf.filter(np.zeros(10**6), keep=()).final.cov
    np.testing.assert_allclose(kf.steady_state().cov, settled, rtol=1e-6)


def test_continuous_model():
    kf = km.KalmanFilter(km.kinematic(Q=2, R=0.5, P0=1))
    close(kf.steady_state(dt=0.1).cov, kf.filter(np.zeros(900), t=np.arange(900) / 10).final.cov)


@pytest.mark.parametrize(
    ("changes", "gain"), [({"R": 0}, 1), ({"Q": 0}, 0), ({"Q": 0, "F": 2}, 0.75)]
)
def test_singular_noise(changes, gain):
    close(km.KalmanFilter(unit_model(**changes)).steady_state().gain, [[gain]])


@pytest.mark.parametrize("growth", [1.0, 1.5])
def test_an_unseen_mode_that_does_not_decay_is_refused(growth):
    kf = km.KalmanFilter(unit_model(F=np.diag([0.5, growth]), H=[1, 0]))
    with pytest.raises(km.NumericalError, match="must be seen by H"):
        kf.steady_state()


def test_a_time_varying_model_is_refused():
    with pytest.raises(ValueError, match="R varies"):
        km.KalmanFilter(unit_model(R=np.ones((5, 1, 1)))).steady_state()
