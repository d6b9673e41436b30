"""An entry that is missing may be undefined. The reference is the model that lacks it."""

import numpy as np
import pytest

import kalmanac as km
from support.problems import close, streamed

START = {"f": lambda x: 0.9 * x, "Q": 0.1, "x0": [1, 0, 0], "P0": 1}
Y = np.array([[np.nan, 1.0], [np.nan, 0.5], [np.nan, np.nan], [np.nan, 2.0], [np.nan, 1.0]])


def position(x):
    return x[0] + 0.1 * x[0] ** 2


FAULTS = {
    "value": {"h": lambda x: [np.log(-1 - x[1] ** 2), position(x)], "R": [[1, 0.3], [0.3, 2]]},
    "slope": {"h": lambda x: [np.arctan2(x[2], x[1]), position(x)], "R": [1, 2]},
    "infinite": {"h": lambda x: [np.exp(1e3 + x[1] ** 2), position(x)], "R": [1, 2]},
    "variance": {"h": lambda x: [x[1], position(x)], "R": lambda t: [np.sqrt(-1 - t), 2]},
    "negative": {"h": lambda x: [x[1], position(x)], "R": lambda t: [-1 - t, 2]},
    "covariance": {"h": lambda x: [x[1], position(x)], "R": lambda t: [[1, 9 + t], [9 + t, 2]]},
}
FILTERS = {
    "extended": km.ExtendedKalmanFilter,
    "iterated": lambda model: km.ExtendedKalmanFilter(model, "joseph", iterations=3),
    "unscented": lambda model: km.UnscentedKalmanFilter(model, "sqrt", gate=0.999),
    "indefinite": lambda model: km.UnscentedKalmanFilter(model, beta=0, kappa=-1),
    "differences": km.CentralDifferenceFilter,
    "particles": lambda model: km.ParticleFilter(model, 101, seed=0),
    "bank": lambda model: km.FilterBank([model, model.replace(Q=1)]),
    "switching": lambda model: km.IMMFilter([model, model.replace(Q=1)], np.full((2, 2), 0.5)),
}
every_fault = pytest.mark.parametrize("fault", FAULTS.values(), ids=FAULTS)


def without():
    return km.Model(**START, h=position, R=2)


@every_fault
@pytest.mark.parametrize("make", FILTERS.values(), ids=FILTERS)
def test_logs_batches_and_streams(make, fault):
    keep = ("mean", "cov", "nis", "y_mean", "y_cov")
    kf, expected = make(km.Model(**START, **fault)), make(without()).filter(Y[:, 1], keep=keep)
    est = kf.filter(Y, keep=keep)
    for name in ("mean", "cov", "nis", "loglik"):
        close(getattr(est, name), getattr(expected, name))
    close(est.y_mean[:, 1], expected.y_mean[:, 0])
    close(est.y_cov[:2, 1, 1], expected.y_cov[:2, 0, 0])
    close(kf.filter([Y, Y[::-1]]).mean[0], expected.mean)
    close(streamed(kf, Y)[0], expected.mean)


@every_fault
@pytest.mark.parametrize("compile", [True, False])
def test_the_ensemble_filter_and_callbacks(fault, compile):
    """The ensemble's draws depend on the number of entries, so its reference keeps both."""
    model = km.Model(**START, **fault, compile=compile)
    sound = km.Model(**START, h=lambda x: [x[1], position(x)], R=[1, 2])
    with np.errstate(all="ignore"):
        for make in (km.ExtendedKalmanFilter, lambda m: km.EnsembleKalmanFilter(m, 20, seed=0)):
            close(make(model).filter(Y).mean, make(sound).filter(Y).mean, 1e-7)


@pytest.mark.parametrize("make", FILTERS.values(), ids=FILTERS)
def test_what_is_undefined_is_shown_as_nan_and_fails_if_it_is_measured(make):
    kf = make(km.Model(**START, **FAULTS["value"]))
    est = kf.filter(Y, keep=("y_mean", "y_cov"))
    assert np.isnan(est.y_mean[:, 0]).all()
    assert np.isnan(est.y_cov[:, 0]).all()
    assert np.isnan(est.y_cov[:, :, 0]).all()
    with pytest.raises(km.NumericalError, match=r"h or its derivative .* sample 1"):
        kf.filter([[np.nan, 1], [1, np.nan]])

    kf = make(km.Model(**START, **FAULTS["negative"]))
    est = kf.filter(Y, keep=("y_mean", "y_cov"))
    assert np.isfinite(est.y_mean).all()
    assert np.isnan(est.y_cov[:, 0, 0]).all()
    with pytest.raises(km.NumericalError, match=r"R is not .* sample 1"):
        kf.filter([[np.nan, 1], [1, np.nan]])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("make", FILTERS.values(), ids=FILTERS)
def test_an_infinite_h_is_shown_as_nan(make, sign):
    model = km.Model(**START, h=lambda x: [sign * np.exp(1e3 + x[1] ** 2), position(x)], R=[1, 2])
    for y in (Y, np.stack([Y] * 9)):
        est = make(model).filter(y, keep=("y_mean",))
        for y_mean in (est.y_mean, est.forecast(2).y_mean):
            assert np.isnan(y_mean[..., 0]).all()
            assert np.isfinite(y_mean[..., 1]).all()


def test_runs_of_a_batch_have_their_own_gaps(isa):
    """Even runs are at rest and have no course. Odd ones move, and have one."""
    speeds = np.arange(19) % 2
    x0 = np.stack([np.ones(19), speeds, speeds], axis=1)
    model = km.Model(**START | {"x0": km.per_run(x0)}, **FAULTS["slope"])
    y = np.tile(Y, (19, 1, 1))
    y[1::2, :, 0] = 0.7
    batch = km.ExtendedKalmanFilter(model).smooth(y)
    for run in (0, 1, 18):
        close(
            batch.mean[run], km.ExtendedKalmanFilter(model.replace(x0=x0[run])).smooth(y[run]).mean
        )


@every_fault
@pytest.mark.parametrize("name", ["extended", "unscented", "particles"])
def test_an_update_with_its_own_noise(name, fault):
    kf, expected = FILTERS[name](km.Model(**START, **fault)), FILTERS[name](without())
    kf.update([np.nan, 2.0], R=[1, 0.5])
    expected.update(2.0, R=0.5)
    close(kf.mean, expected.mean)
    close(kf.cov, expected.cov)


def test_a_polynomial_with_an_undefined_coefficient():
    model = km.Model(**START, h=lambda x, t: [np.log(-1 - t) * x[1] ** 2, position(x)], R=[1, 2])
    expected = km.PolynomialFilter(without()).filter(Y[:, 1])
    close(km.PolynomialFilter(model).filter(Y).mean, expected.mean)


@pytest.mark.parametrize("fault", ["value", "variance"])
@pytest.mark.parametrize("kind", [km.ExtendedKalmanFilter, km.UnscentedKalmanFilter])
@pytest.mark.parametrize(
    "rules",
    [
        {"process_noise": km.noise.Scheffer("7.44")},
        {"process_noise": km.noise.Scheffer("7.43")},
        {"process_noise": km.noise.MonteCarlo(samples=20, seed=0)},
        {"measurement_noise": km.noise.MyersTapley(window=2)},
    ],
)
def test_noise_rules(rules, kind, fault):
    est = kind(km.Model(**START, **FAULTS[fault]), **rules).filter(Y)
    close(est.mean, kind(without(), **rules).filter(Y[:, 1]).mean)


@pytest.mark.parametrize("fault", ["value", "slope", "variance", "negative"])
@pytest.mark.parametrize("kind", [km.ExtendedKalmanFilter, km.UnscentedKalmanFilter])
def test_a_continuous_signal(kind, fault):
    h, density = FAULTS[fault].values()
    kf = kind(km.ContinuousModel(**START, h=h, R_density=density, dt=0.1))
    reference = kind(km.ContinuousModel(**START, h=position, R_density=2, dt=0.1))
    increments = np.vstack([[np.nan, np.nan], 0.1 * Y])
    est = kf.filter(increments)
    close(est.mean, reference.filter(increments[:, 1]).mean, 1e-7)
    est = kf.filter(lambda t: [np.nan, t], t=[0, 1])
    close(est.mean, reference.filter(lambda t: t, t=[0, 1]).mean, 1e-7)
