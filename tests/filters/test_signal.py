"""Continuously observed signals."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are
from scipy.stats import multivariate_normal

import kalmanac as km
from support.problems import close, random_covariance, streamed, with_gaps


def oscillator(**changes):
    arguments = {
        "F": [[0, 1], [-2, -0.3]],
        "H": [[1, 0], [0.5, 1]],
        "Q": [0.1, 0.5],
        "R_density": [[0.2, 0.05], [0.05, 0.4]],
        "x0": [1, 0],
        "P0": [2, 1],
        "dt": 0.05,
    }
    return km.LinearModel.continuous(**(arguments | changes))


def wave(t):
    return [np.sin(3 * t), 0.5 + np.cos(t)]


def kalman_bucy(model, rate, span, m, P, u=None):
    """The textbook equations. Entries of the rate that are NaN are not observed."""
    F, n = model.F, model.n_states

    def rates(t, z):
        m, P, y = z[:n], z[n:].reshape(n, n), np.array(rate(t))
        seen = ~np.isnan(y)
        H, R = model.H[seen], model.R_density[np.ix_(seen, seen)]
        K = P @ H.T @ np.linalg.inv(R)
        drift, y = (F @ m, y) if u is None else (F @ m + model.B @ u, y - model.D @ u)
        spread = F @ P + P @ F.T + model.Q - K @ H @ P
        return np.concatenate([drift + K @ (y[seen] - H @ m), spread.ravel()])

    z = solve_ivp(rates, span, [*m, *P.ravel()], "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    return z[:n], z[n:].reshape(n, n)


@pytest.mark.parametrize(("integrator", "tolerance"), [("adaptive", 1e-7), ("stiff", 1e-5)])
def test_a_function_of_time(integrator, tolerance, form):
    model = oscillator()
    est = km.KalmanBucyFilter(model, form, integrator=integrator).filter(wave, t=[0, 0.1, 3])
    mean, cov = kalman_bucy(model, wave, (0, 3), model.x0, model.P0)
    close(est.mean[0], model.x0)
    close(est.mean[2], mean, tolerance)
    close(est.cov[2], cov, tolerance)


def test_a_function_with_a_gap():
    def interrupted(t):
        return [np.nan if 1 < t < 2 else np.sin(t), 1]

    model = oscillator()
    m, P = model.x0, model.P0
    for span in ((0, 1), (1, 2), (2, 2.2)):
        m, P = kalman_bucy(model, interrupted, span, m, P)
    est = km.KalmanBucyFilter(model).filter(interrupted, t=np.linspace(0, 2.2, 9))
    close(est.final.mean, m, 1e-5)
    close(est.final.cov, P, 1e-5)


def test_increments_with_inputs_gaps_and_uneven_stamps():
    rng = np.random.default_rng(0)
    model = oscillator(B=[0, 1], D=[0.3, 0])
    t, u = np.cumsum(rng.uniform(0.01, 0.2, 15)), rng.standard_normal((15, 1))
    y = with_gaps(rng, model.simulate(t=t, u=u, seed=0).y)
    kf = km.KalmanBucyFilter(model)
    est, m, P = kf.filter(y, u, t), model.x0, model.P0
    for k in range(1, 15):
        rate = y[k] / (t[k] - t[k - 1])
        m, P = kalman_bucy(model, lambda _, rate=rate: rate, t[k - 1 : k + 1], m, P, u[k - 1])
        close(est.mean[k], m, 1e-7)
        close(est.cov[k], P, 1e-7)
    np.testing.assert_array_equal(np.isnan(est.innovation[1:]), np.isnan(y[1:]))
    close(streamed(kf, y, u, t)[0], est.mean, 1e-14)
    close(kf.loglik, est.loglik, 1e-14)
    first = kf.filter(y[:6], u[:6], t[:6])
    rest = kf.filter(y[6:], u[6:], t[6:], start=first)
    close(rest.mean, est.mean[6:], 1e-14)
    close(first.loglik + rest.loglik, est.loglik, 1e-13)


def test_lanes_match_single_runs(isa):
    rng = np.random.default_rng(0)
    densities = random_covariance(rng, 2, lead=(18,))
    model = oscillator(R_density=km.per_run(densities))
    y, lengths = with_gaps(rng, model.simulate(20, seed=0).y), rng.integers(5, 21, 18)
    batch = km.KalmanBucyFilter(model).filter(y, lengths=lengths)
    for run in (0, 9, 17):
        single = km.KalmanBucyFilter(oscillator(R_density=densities[run]))
        single = single.filter(y[run, : lengths[run]])
        close(batch.mean[run, : lengths[run]], single.mean)
        close(batch.whitened[run, : lengths[run]], single.whitened)
        close(batch.loglik[run], single.loglik)


def test_likelihood_of_a_constant_state_is_exact():
    model = oscillator(F=np.zeros((2, 2)), Q=0, dt=0.5)
    y = with_gaps(np.random.default_rng(4), model.simulate(8, seed=0).y)
    H = np.tile(model.H, (7, 1)) * 0.5
    cov = H @ model.P0 @ H.T + np.kron(np.eye(7), model.R_density * 0.5)
    rows, seen = y[1:].ravel(), ~np.isnan(y[1:].ravel())
    expected = multivariate_normal((H @ model.x0)[seen], cov[np.ix_(seen, seen)]).logpdf(rows[seen])
    close(km.KalmanBucyFilter(model).filter(y).loglik, expected, 1e-7)


def test_likelihood_matches_the_exact_one_of_the_increments():
    """The integral of the state joins the state, and is reset at each sample."""
    model = oscillator(dt=0.01)
    y, zero = model.simulate(500, seed=1).y, np.zeros((2, 2))
    joint = km.LinearModel.continuous(
        F=np.block([[model.F, zero], [model.H, zero]]),
        H=np.eye(2, 4, 2),
        Q=[0.1, 0.5, 0, 0],
        R=model.R_density * 0.01,
        x0=[1, 0, 0, 0],
        P0=[2, 1, 0, 0],
    ).discretise(0.01)
    exact = km.KalmanFilter(joint.replace(F=joint.F * [1, 1, 0, 0]))
    exact = exact.filter(np.vstack([[np.nan] * 2, y[1:]]))
    est = km.KalmanBucyFilter(model).filter(y)
    assert est.loglik == pytest.approx(exact.loglik, abs=0.02)
    close(est.mean, exact.mean[:, :2], 1e-3)


def test_simulated_increments_are_consistent():
    model = oscillator(dt=0.01)
    truth = model.simulate(60, runs=1500, seed=0)
    est = km.KalmanBucyFilter(model).filter(truth.y)
    assert not truth.y[:, 0].any()
    errors = est.final.mean - truth.x[:, -1]
    close(np.cov(errors.T), est.final.cov[0], 0.1)
    assert np.nanmean(est.nis) == pytest.approx(2, abs=0.03)


@pytest.mark.parametrize("F", [[[0, 1], [-2, -0.3]], [[0, 1], [0, 0]], [[3, 1], [0, -50]]])
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_steady_state(F, unit):
    model = oscillator(F=F)
    P = solve_continuous_are(model.F.T, model.H.T, model.Q, model.R_density)
    scaled = oscillator(F=F, Q=model.Q * unit**2, R_density=model.R_density * unit**2, P0=unit**2)
    kf = km.KalmanBucyFilter(scaled.replace(x0=0))
    close(kf.steady_state().cov, P * unit**2)
    close(kf.steady_state().gain, P @ model.H.T @ np.linalg.inv(model.R_density))
    close(kf.filter(np.zeros((400, 2))).final.cov, P * unit**2, 1e-7)


def test_a_very_precise_signal_needs_the_stiff_integrator():
    model = km.LinearModel.continuous(F=0, H=1, Q=1, R_density=1e-14, P0=1, dt=1)
    with pytest.raises(km.NumericalError, match="stiff"):
        km.KalmanBucyFilter(model).filter([0, 2, 2])
    est = km.KalmanBucyFilter(model.replace(P0=1e-7), integrator="stiff").filter([0, 2, 2])
    close(est.final.mean, [2], 1e-6)
    close(est.final.cov, [[1e-7]], 1e-5)


def test_discrete_measurements_give_the_kalman_filter(form):
    model = oscillator().replace(R=0.3)
    y = model.simulate(20, seed=0).y
    assert model.R_density is None
    close(km.KalmanBucyFilter(model, form).smooth(y).cov, km.KalmanFilter(model).smooth(y).cov)


def test_forecast_is_of_the_signal_without_its_noise():
    model = oscillator()
    est = km.KalmanBucyFilter(model).filter(wave, t=[0, 1])
    ahead = est.forecast(t=[2.0])
    mean, cov = kalman_bucy(model, lambda _: [np.nan] * 2, (1, 2), est.mean[1], est.cov[1])
    close(ahead.y_mean[0], model.H @ mean, 1e-7)
    close(ahead.y_cov[0], model.H @ cov @ model.H.T, 1e-7)


def test_counter_example():
    """dx = -x^2 dt, so x(1) = x(0) / (1 + x(0)). The filter's variance is not the true one."""
    start = np.linspace(-0.8, 3, 4001)
    end = start / (1 + start)
    weights = np.exp(-((start - 1) ** 2) / 0.18 + np.log1p(start) / 2 - start * end / 2)
    assert np.cov(end, aweights=weights, ddof=0) == pytest.approx(0.006799, abs=2e-5)
    model = km.ContinuousModel.bilinear(F=0, quadratic=-1, H=1, Q=0, R_density=1, x0=1, P0=0.09)
    for kind in (km.BilinearFilter, km.PolynomialFilter):
        for y in (lambda t: 0.5, [0, 0.25, 0.25]):
            est = kind(model).filter(y, t=[0, 0.5, 1])
            np.testing.assert_allclose(est.mean[1:, 0], [0.649023, 0.485901], rtol=0, atol=6e-7)
            np.testing.assert_allclose(est.cov[1:, 0, 0], [0.017894, 0.005816], rtol=0, atol=6e-7)


@pytest.fixture(scope="module")
def forced_reactor():
    plant = km.plants.terpolymerisation()
    path = solve_ivp(
        lambda t, x: plant.f(x) + np.sin(t),
        (0, 10),
        np.zeros(10),
        "DOP853",
        rtol=1e-10,
        atol=1e-12,
        dense_output=True,
    )
    return plant, path.sol


@pytest.mark.parametrize(
    ("variant", "rmse"),
    [("bilinear", 0.26457), ("mixed", 0.31799), ("linear", 0.51161), ("extended", 0.25983)],
)
def test_terpolymerisation_experiment(forced_reactor, variant, rmse):
    (plant, truth), t = forced_reactor, np.linspace(0, 10, 1001)
    extended = variant == "extended"
    kf = km.ExtendedKalmanFilter(plant) if extended else km.BilinearFilter(plant, variant=variant)
    est = kf.filter(lambda t: truth(t) + np.sin(t), t=t)
    assert np.sqrt(np.mean((est.mean - truth(t).T) ** 2)) == pytest.approx(rmse, abs=6e-6)
    if variant == "bilinear":
        final = [592470, 618178, 925319, 331268, 71646, 103971, 44203, 971679, 914321, 815937]
        np.testing.assert_allclose(est.final.mean * 1e6, final, rtol=0, atol=1)
        assert np.trace(est.final.cov) == pytest.approx(3.164082, abs=1e-6)


def test_nonlinear_sensor_and_noise_that_vary():
    def rates(t, z):
        m, P = z
        gain = 2 * m * P / (1 + t)
        return [-t * m + gain * (1 - m * m - P), -2 * t * P + 0.3 - gain * 2 * m * P]

    model = km.ContinuousModel(
        lambda x, t: -t * x, lambda x: x**2, Q=0.3, R_density=lambda t: 1 + t, x0=2, P0=0.5
    )
    expected = solve_ivp(rates, (0, 1), [2, 0.5], rtol=1e-12, atol=1e-12).y[:, -1]
    for kind in (km.PolynomialFilter, km.UnscentedKalmanFilter):
        final = kind(model).filter(lambda t: 1, t=[0, 1]).final
        close([final.mean[0], final.cov[0, 0]], expected, 1e-7)


def test_an_increment_needs_an_interval():
    kf = km.KalmanBucyFilter(oscillator())
    for y, t in (([[0.1, 0], [0, 0]], [0, 1]), ([[0, 0], [0, 0.1]], [0, 0])):
        with pytest.raises(ValueError, match="no time has passed"):
            kf.filter(y, t=t)
    kf.step([0, 0])
    kf.step([0.1, 0.1])
    mean = kf.mean
    with pytest.raises(ValueError, match="no time has passed"):
        kf.update([0.1, 0.1])
    close(kf.mean, mean, 0)
    kf.predict()
    with pytest.raises(ValueError, match="no time has passed"):
        kf.update([0.1, 0.1])
    kf.update(3.0, H=[1, 0], R=0)
    close(kf.mean[0], 3)


def test_refusals():
    model, discrete = oscillator(), oscillator().replace(R=1)
    kf, y = km.KalmanBucyFilter(model), np.zeros((3, 2))
    for call in (
        lambda: kf.smooth(y),
        lambda: kf.filter(y, keep=["y_mean"]),
        lambda: km.KalmanBucyFilter(model, gate=0.99),
        lambda: km.KalmanBucyFilter(model, lag=2),
        lambda: km.ExtendedKalmanFilter(model, iterations=2),
        lambda: km.ParticleFilter(model),
    ):
        with pytest.raises(ValueError, match="discrete measurements are needed"):
            call()
    for error, words, call in (
        (ValueError, "KalmanBucyFilter", lambda: km.KalmanFilter(model)),
        (ValueError, "is discrete", lambda: km.KalmanBucyFilter(discrete.discretise())),
        (ValueError, "R_density is singular", lambda: oscillator(R_density=[1, 0])),
        (ValueError, "diffuse", lambda: oscillator(P0="diffuse")),
        (ValueError, "no discrete form", model.discretise),
        (TypeError, "both R and R_density", lambda: oscillator(R=1)),
        (TypeError, "neither R nor", lambda: oscillator(R_density=None)),
        (TypeError, "expected t=", lambda: kf.filter(wave)),
        (TypeError, "the model has R", lambda: km.KalmanFilter(discrete).filter(wave, t=[0, 1])),
        (ValueError, r"y returned shape \(3,\)", lambda: kf.filter(lambda t: [1, 2, 3], t=[0, 1])),
        (ValueError, "y is infinite", lambda: kf.filter(lambda t: [np.inf, 0], t=[0, 1])),
        (ValueError, "y is infinite", lambda: kf.filter([[0, 0], [np.inf, 0]])),
        (ZeroDivisionError, "zero", lambda: kf.filter(lambda t: 1 // 0, t=[0, 1])),
    ):
        with pytest.raises(error, match=words):
            call()
    rooted = km.ContinuousModel(lambda x: -x, np.sqrt, Q=1, R_density=1, x0=-1, P0=1, dt=1)
    with pytest.raises(km.NumericalError, match="h or its derivative"):
        km.ExtendedKalmanFilter(rooted).filter([0, 1])
    fading = rooted.replace(h=lambda x: x, R_density=lambda t: 0 * t)
    with pytest.raises(km.NumericalError, match="R_density"):
        km.ExtendedKalmanFilter(fading).filter([0, 1])
