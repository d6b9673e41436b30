"""The extended, unscented and central-difference filters against independent answers."""

import math

import filterpy.kalman
import numpy as np
import pytest
from scipy.optimize import least_squares

import kalmanac as km
from support.dense import Joint
from support.problems import (
    GAUSSIAN,
    as_functions,
    close,
    radar,
    radar_reading,
    radar_step,
    random_covariance,
    random_model,
    streamed,
    unit_functions,
    unit_model,
    with_gaps,
)

every_filter = pytest.mark.parametrize("kind", GAUSSIAN)


@every_filter
@pytest.mark.parametrize(("n", "m", "rank"), [(1, 1, 1), (3, 2, 3), (4, 4, 2), (6, 2, 6)])
def test_on_a_linear_model_every_driver_is_exact(n, m, rank, kind, form, isa):
    rng = np.random.default_rng(n)
    noises = {name: random_covariance(rng, n, rank) for name in ("Q", "P0")}
    linear = random_model(rng, n, m, inputs=2, **noises)
    u = rng.standard_normal((12, 2))
    y = with_gaps(rng, linear.simulate(u=u, runs=5, seed=0).y)
    kf, joint = kind(as_functions(linear), form=form, lag=9), Joint(linear, 12, u)
    batch = kf.smooth(y[:, :10], u[:10])
    mean, cov, loglik = joint.smoothed(y[4, :10])
    close(streamed(kf, y[4, :10], u)[0], joint.filtered(y[4, :10])[0], 1e-7)
    series = kf.smooth(y[4, :10], u[:10])
    close([series.mean, batch.mean[4], kf.window.mean], [mean] * 3, 1e-7)
    close([series.cov, batch.cov[4], kf.window.cov], [cov] * 3, 1e-7)
    close([series.loglik, batch.loglik[4], kf.loglik], [loglik] * 3, 1e-7)
    close(batch.forecast(u=u[10:]).y_cov[4], joint.given(y[4, :10], joint.y[10:])[1], 1e-7)


@every_filter
@pytest.mark.parametrize("model", [unit_model(), unit_functions(), unit_functions(compile=False)])
def test_predict_then_two_updates(model, kind, form):
    kf = kind(model, form=form)
    kf.predict()
    kf.update(1)
    close([kf.mean[0], kf.cov[0, 0]], [2 / 3, 2 / 3])
    kf.update(1)
    close([kf.mean[0], kf.cov[0, 0]], [0.8, 0.4])


@every_filter
def test_semidefinite_covariances(kind, form):
    model = km.Model(
        f=lambda x: [x[0] * x[1], x[1]],
        h=lambda x: x[0] + x[1] ** 2,
        Q=0,
        R=0,
        x0=[0, 2],
        P0=[1, 0],
    )
    est = kind(model, form=form).smooth([5, 6, 8])
    close(est.mean, [[1, 2], [2, 2], [4, 2]])
    close(est.cov, np.zeros((3, 2, 2)))


def peer_run(peer, y, predict, update):
    rows = []
    for k, row in enumerate(y):
        if k:
            predict()
        update(row)
        rows.append((peer.x.copy(), peer.P.copy()))
    return map(np.array, zip(*rows, strict=True))


def configured(peer, model):
    peer.x, peer.P, peer.Q, peer.R = (a.copy() for a in (model.x0, model.P0, model.Q, model.R))
    return peer


def radar_slopes(x):
    r = math.hypot(x[0], x[1])
    return np.array([[x[0] / r, x[1] / r, 0, 0], [-x[1] / r**2, x[0] / r**2, 0, 0]])


@pytest.mark.parametrize(
    "changes", [{}, {"compile": False}, {"compile": False, "h_jacobian": radar_slopes}]
)
def test_extended_filter_agrees_with_filterpy(changes, form):
    model = radar(**changes)
    y = model.simulate(40, seed=0).y
    peer = configured(filterpy.kalman.ExtendedKalmanFilter(4, 2), model)
    peer.F = np.array([radar_step(column) for column in np.eye(4)]).T
    mean, cov = peer_run(
        peer, y, peer.predict, lambda z: peer.update(z, radar_slopes, radar_reading)
    )
    est = km.ExtendedKalmanFilter(model, form=form).filter(y)
    close(est.mean, mean, 1e-8)
    close(est.cov, cov, 1e-8)


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize("setting", [(1, 2, 0), (1, 0, 0), (0.1, 2, -1), (1, 0, -1)])
def test_unscented_filter_agrees_with_filterpy(setting, compile, form):
    model = radar(compile=compile)
    y, points = model.simulate(40, seed=0).y, filterpy.kalman.MerweScaledSigmaPoints(4, *setting)
    peer = filterpy.kalman.UnscentedKalmanFilter(
        4, 2, 1, radar_reading, lambda x, dt: radar_step(x), points
    )
    configured(peer, model)

    def update(z):  # left alone, FilterPy reuses the predicted points, which leave Q out
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)
        peer.update(z)

    mean, cov = peer_run(peer, y, peer.predict, update)
    options = dict(zip(("alpha", "beta", "kappa"), setting, strict=True))
    est = km.UnscentedKalmanFilter(model, form=form, **options).smooth(y)
    smoothed_mean, smoothed_cov, _ = peer.rts_smoother(mean, cov)
    close(est.final.mean, mean[-1])
    close(est.mean, smoothed_mean)
    close(est.cov, smoothed_cov, 1e-8)


@pytest.mark.parametrize("kind", GAUSSIAN[1:])
def test_the_square_of_a_gaussian_has_its_exact_moments(kind, form):
    kf = kind(unit_functions(f=lambda x: x**2, x0=3, P0=0.5), form=form)
    kf.predict()
    close([kf.mean[0], kf.cov[0, 0]], [9.5, 4 * 9 * 0.5 + 2 * 0.25 + 1])


def test_negative_weights_that_break_a_covariance_are_an_error():
    model = km.Model(f=lambda x: x @ x * np.ones(6), h=lambda x: x, Q=0.1, R=1, P0=np.eye(6))
    with pytest.raises(km.NumericalError, match="sigma points gave an indefinite"):
        km.UnscentedKalmanFilter(model, beta=0, kappa=-3).predict()


def test_iterating_the_update_finds_the_posterior_mode(form, isa):
    model, y = radar(x0=[10, 3, 0, 0], R=[0.01, 1e-4]), np.array([14.0, 1.0])
    scales = np.sqrt([*np.diag(model.P0), *np.diag(model.R)])

    def misfit(x):
        return np.concatenate([x - model.x0, radar_reading(x) - y]) / scales

    mode = least_squares(misfit, model.x0, xtol=1e-15, ftol=1e-15, jac="3-point")
    kf = km.ExtendedKalmanFilter(model, form=form, iterations=20)
    for final in (kf.filter([y]).final, kf.filter([[y]] * 5).final):
        close(final.mean.reshape(-1, 4)[-1], mode.x, 1e-8)
        close(final.cov.reshape(-1, 4, 4)[-1], np.linalg.inv(mode.jac.T @ mode.jac), 1e-7)
    assert abs(km.ExtendedKalmanFilter(model).filter([y]).mean[0, 0] - mode.x[0]) > 1


def wrap(angle):
    return np.angle(np.exp(1j * angle))


@every_filter
def test_headings_either_side_of_pi_meet_at_pi(kind, form):
    model = unit_functions(x0=3.1, P0=0.01, R=0.01, angles=[0], measurement_angles=[0])
    est = kind(model, form=form).filter([-3.1])
    close(abs(est.mean[0]), [np.pi])
    close(est.innovation[0], [2 * np.pi - 6.2])


@every_filter
@pytest.mark.parametrize("compile", [True, False])
def test_a_wrapped_heading_is_the_unwrapped_one_in_every_driver(kind, compile, form):
    def turn(x):
        return [np.arctan2(np.sin(x[0] + x[1]), np.cos(x[0] + x[1])), x[1]]

    noises = {"Q": [0.01, 1e-4], "R": 0.04, "x0": [np.pi, 0.3], "P0": 0.05}
    plain = km.LinearModel(F=[[1, 1], [0, 1]], H=[1, 0], **noises)
    y = plain.simulate(60, runs=5, seed=0).y
    expected = km.KalmanFilter(plain).smooth(y)
    model = km.Model(
        turn,
        lambda x: (x[0] + np.pi) % (2 * np.pi) - np.pi,
        **noises,
        states=["heading", "rate"],
        angles="heading",
        measurement_angles=0,
        compile=compile,
    )
    est = kind(model, form=form).smooth(wrap(y))
    assert abs(est.mean[..., 0]).max() <= np.pi
    assert abs(wrap(est.mean - expected.mean)).max() < 1e-7
    close(est.cov, expected.cov, 1e-7)
    close(est.loglik, expected.loglik, 1e-7)


@every_filter
@pytest.mark.parametrize("compile", [True, False])
def test_bounded_states_stay_feasible(kind, compile, form):
    kf = kind(unit_functions(bounds=[(0, None)], compile=compile), form=form)
    kf.update(-2)
    assert kf.mean[0] == 0
    model = unit_functions(f=lambda x: x**1.5, x0=0.5, bounds={0: (0, 1)}, compile=compile)
    kf, y = kind(model, form=form), np.tile([[-2.0], [9], [0.3], [-1]], (5, 2, 1))
    assert (kf.filter(y).mean.min(), kf.filter(y).mean.max()) == (0, 1)
    assert 0 <= kf.smooth(y).mean.min() < kf.smooth(y).mean.max() <= 1


@every_filter
def test_nan_from_the_model_names_the_function_and_keeps_the_state(kind, form):
    model = unit_functions(f=lambda x, t: x + np.where(t == 3, np.nan, 0))
    kf = kind(model, form=form)
    streamed(kf, [1, 2, 3, 4])
    for call in (lambda: kf.step(5), lambda: kf.filter(np.ones(9))):
        with pytest.raises(
            km.NumericalError, match=r"^f .*NaN.* at sample 3, on the way to sample 4"
        ):
            call()
    np.testing.assert_array_equal(kf.mean, kf.filter([1, 2, 3, 4]).final.mean)


@every_filter
def test_h_is_asked_only_where_there_is_a_measurement(kind, isa):
    model = unit_functions(h=lambda x, t: x + np.where(t == 2, np.nan, 0))
    y = np.ones((6, 4, 1))
    y[1:, 2] = np.nan
    with pytest.warns(RuntimeWarning, match="1 of 6 runs failed.*h .* at sample 2 of run 0"):
        est = kind(model).filter(y)
    close(est.mean[1:], km.KalmanFilter(unit_model()).filter(y[1:]).mean)


@every_filter
def test_gate_and_other_sensors(kind, form):
    model = radar()
    y = model.simulate(20, seed=0).y.copy()
    y[7, 0] += 500
    kf = kind(model, form=form, gate=0.99999)
    est = kf.filter(y)
    assert np.flatnonzero(est.rejected).tolist() == [7]
    y[7] = np.nan
    close(est.mean, kind(model).filter(y).mean)
    kf.update(y[0], R=[9, 0.01])
    close(kf.cov, kind(model.replace(R=[9, 0.01])).filter(y[:1]).cov[0])


@every_filter
@pytest.mark.parametrize("compile", [True, False])
def test_noise_that_depends_on_the_state_and_the_step(kind, compile):
    model = unit_functions(Q=lambda dt: 2 * dt, R=lambda x: 1 + x**2, x0=2, compile=compile)
    y, t = [[[1.0], [4], [3]]] * 5, [0, 0.5, 2]
    mean, variance = 2, 1
    for row, dt in zip(y[0], [0, 0.5, 1.5], strict=True):
        variance += 2 * dt
        gain = variance / (variance + 1 + mean**2)
        mean, variance = mean + gain * (row[0] - mean), (1 - gain) * variance
    final = kind(model).filter(y, t=t).final
    close([final.mean[4, 0], final.cov[4, 0, 0]], [mean, variance])


@pytest.mark.parametrize("bad", [-1, [[1, 2], [2, 1]], [[1, 0.5], [0, 1]], np.nan])
@pytest.mark.parametrize("name", ["Q", "R"])
def test_a_noise_function_that_gives_no_covariance_is_named(name, bad):
    model = unit_functions(x0=[0, 0], **{name: lambda x: bad})
    with pytest.raises(km.NumericalError, match=f"{name} is not a finite, symmetric"):
        km.ExtendedKalmanFilter(model).filter(np.zeros((2, 2)))


@every_filter
@pytest.mark.parametrize("compile", [True, False])
def test_each_run_may_have_its_own_parameters(kind, compile, isa):
    rates, y = np.linspace(0.5, 1, 19), np.sin(np.arange(9.0))
    model = unit_functions(
        f=lambda x, p: p.rate * np.sin(x) + p.shift[1],
        params={"rate": 1, "shift": [0, 0.2]},
        compile=compile,
    )
    batch = kind(model.replace(params={"rate": km.per_run(rates)})).filter(y)
    for run in (0, 7, 18):
        close(batch.mean[run], kind(model.replace(params={"rate": rates[run]})).filter(y).mean)
    assert abs(batch.mean[0] - batch.mean[18]).max() > 0.1
