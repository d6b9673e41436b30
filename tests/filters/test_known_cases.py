"""Cases with published or hand-derived answers, most of them faults of other libraries."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import kalmanac as km
from support.problems import close, nile, streamed, unit_model


def moments(kf):
    return kf.mean.item(), kf.cov.item()


def test_first_sample_is_not_predicted(form):
    kf = km.KalmanFilter(unit_model(), form=form)
    est = kf.filter([1])
    kf.step(1)
    close([est.mean.item(), est.cov.item(), *moments(kf)], [0.5] * 4, 1e-15)


def test_singular_prior(form):
    model = km.LinearModel(F=np.eye(2), H=[1, 1], Q=1, R=1, P0=[1, 0])
    est = km.KalmanFilter(model, form=form).filter([1])
    close(est.mean[0], [0.5, 0])
    close(est.cov[0], np.diag([0.5, 0]))


def test_exact_measurement(form):
    kf = km.KalmanFilter(unit_model(Q=0, R=0), form=form)
    kf.update(2)
    kf.predict()
    assert moments(kf) == (2, 0)


def test_two_sensors_in_a_row(form):
    kf = km.KalmanFilter(unit_model(), form=form)
    kf.predict()
    kf.update(1)
    close(moments(kf), [2 / 3, 2 / 3])
    kf.update(1)
    close(moments(kf), [0.8, 0.4])


@pytest.mark.parametrize(
    ("y", "R", "mean"), [([2, np.nan], 1, [1, 0]), ([np.nan, 2], [[1, 0.5], [0.5, 1]], [0, 1])]
)
def test_partly_missing_row(y, R, mean, form):
    est = km.KalmanFilter(unit_model(F=np.eye(2), H=np.eye(2), R=R), form=form).filter([y])
    close(est.mean[0], mean)
    close(est.innovation[0], y)


def test_ragged_batch(form, isa):
    kf = km.KalmanFilter(unit_model(F=0.9), form=form)
    runs = [[1.0, 2, 0.5], [3.0, 1, -1, 2, 4], [2.0]] * 2
    y = np.array([run + [np.nan] * (5 - len(run)) for run in runs])[..., None]
    for method in (kf.filter, kf.smooth):
        padded, ragged = method(y), method(y, lengths=[3, 5, 1] * 2)
        for i, run in enumerate(runs):
            alone = method(run)
            for batch in (padded, ragged):
                close(batch.mean[i, : len(run)], alone.mean)
                close(batch.cov[i, : len(run)], alone.cov)
                close(batch.loglik[i], alone.loglik)
            close(ragged.forecast(3).y_mean[i], alone.forecast(3).y_mean)
            close(ragged.forecast(3).cov[i], alone.forecast(3).cov)
            assert np.isnan(ragged.mean[i, len(run) :]).all()


def test_likelihood_comes_from_the_predicted_moments(form):
    kf = km.KalmanFilter(unit_model(), form=form)
    kf.update(2)
    assert kf.loglik == pytest.approx(-2.265512, abs=1e-6)
    assert kf.filter([2]).loglik == kf.loglik


def test_step_k_of_a_matrix_leads_from_sample_k(form):
    model = unit_model(F=[[[2]], [[3]]], Q=[[[10]], [[100]]], x0=1)
    kf, y = km.KalmanFilter(model, form=form), [np.nan] * 3
    filtered, smoothed = kf.filter(y), kf.smooth(y)
    for mean, cov in (
        (filtered.mean, filtered.cov),
        (smoothed.mean, smoothed.cov),
        streamed(kf, y),
    ):
        close(mean.ravel(), [1, 2, 6])
        close(cov.ravel(), [1, 14, 226])


def test_one_long_prediction_equals_two_short(form):
    model = km.LinearModel.continuous(
        F=[[0, 1], [-4, -0.3]], H=[1, 0], Q=[0, 2], R=1, P0=1, x0=[1, 2]
    )
    once, twice = km.KalmanFilter(model, form=form), km.KalmanFilter(model, form=form)
    once.predict(dt=0.4)
    twice.predict(dt=0.2)
    twice.predict(dt=0.2)
    close(twice.mean, once.mean, 1e-14)
    close(twice.cov, once.cov, 1e-14)


def test_correlated_noise_over_a_million_steps(form):
    F, Q = np.array([[1.01, 0.1], [-0.1, 1.02]]), np.diag([0.01, 0.1])
    R = np.array([[1, 0.9], [0.9, 1]])
    kf = km.KalmanFilter(km.LinearModel(F=F, H=np.eye(2), Q=Q, R=R, P0=10), form=form)
    cov = kf.filter(np.zeros((10**6, 2)), keep=()).final.cov
    P = solve_discrete_are(F.T, np.eye(2), Q, R)
    np.testing.assert_array_equal(cov, cov.T)
    close(cov, P - P @ np.linalg.solve(P + R, P), 1e-12)


def test_wrong_shape_names_both_sizes():
    kf = km.KalmanFilter(unit_model(H=[[1], [1]]))
    with pytest.raises(ValueError, match=r"y has 3 columns.*H has 2 rows"):
        kf.filter(np.zeros((5, 3)))


def test_nile(form, isa):
    model, flow = nile()
    kf = km.KalmanFilter(model, form=form)
    est = kf.filter(flow)
    assert est.loglik == pytest.approx(-633.4645636, abs=1e-7)
    assert est.mean[-1, 0] == pytest.approx(798.3702926, abs=1e-7)
    assert est.cov[-1, 0, 0] == pytest.approx(4032.1579418, abs=1e-7)
    assert kf.smooth(flow).mean[0, 0] == pytest.approx(1111.6683191, abs=1e-7)


def test_nile_likelihood_peaks_at_the_published_variances():
    from scipy.optimize import minimize

    model, flow = nile()

    def cost(logs):
        R, Q = np.exp(logs)
        return -km.KalmanFilter(model.replace(Q=Q, R=R)).filter(flow, keep=()).loglik

    best = minimize(cost, [9, 7], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12})
    np.testing.assert_allclose(np.exp(best.x), [15098.52, 1469.18], atol=0.02)


def dyer_and_mcreynolds(form):
    d = 2.0**-30
    model = km.LinearModel(F=np.eye(3), H=[[1, 1, 1], [1, 1, 1 + d]], Q=0, R=d**2, P0=1)
    return km.KalmanFilter(model, form=form).filter([[0, 0]]).cov[0]


@pytest.mark.parametrize(("form", "error"), [("ud", 1e-9), ("sqrt", 2e-7)])
def test_ill_conditioned_update(form, error, isa):
    P = dyer_and_mcreynolds(form)
    exact = [0.6250000000873115, -0.3749999999126885, -0.25000000005820766, 0.4999999998835847]
    np.testing.assert_allclose([P[0, 0], P[0, 1], P[0, 2], P[2, 2]], exact, rtol=0, atol=error)


def test_joseph_form_refuses_the_ill_conditioned_update(isa):
    with pytest.raises(km.NumericalError, match=r"lost in rounding at sample 0.*ud"):
        dyer_and_mcreynolds("joseph")


def test_scheffers_scalar_example(form):
    kf = km.KalmanFilter(unit_model(F=0.9, Q=100, R=10000, x0=1000, P0=40000), form=form)
    kf.predict()
    close(moments(kf), [900, 32500])
    kf.update(1200)
    np.testing.assert_allclose(moments(kf), [1129.4118, 7647.0588], atol=5e-5)
    steady = kf.steady_state()
    assert steady.predicted_cov.item() == pytest.approx(445.3624, abs=5e-5)
    assert steady.gain.item() == pytest.approx(0.0426373, abs=5e-8)
    assert steady.cov.item() == pytest.approx(426.3733, abs=5e-5)
