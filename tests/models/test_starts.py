"""Priors that are given in words."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov
from scipy.special import comb

import kalmanac as km
from support.problems import close, random_covariance, unit_model

LEVEL_AND_AR = {"F": np.diag([1, 0.6, 0.2]), "H": [1, 1, 1], "Q": 0.64, "R": 1}


def prior_of(model):
    return km.KalmanFilter(model).cov


@pytest.mark.parametrize("radius", [0.3, 0.999999])
@pytest.mark.parametrize("n", [1, 4, 30])
def test_a_stationary_covariance_solves_lyapunovs_equation(n, radius):
    rng = np.random.default_rng(n)
    F, G = rng.standard_normal((n, n)), rng.standard_normal((n, 2))
    F, Q = F * radius / np.abs(np.linalg.eigvals(F)).max(), random_covariance(rng, 2)
    arguments = {"H": np.ones(n), "Q": Q, "G": G, "R": 1, "P0": "stationary"}
    A = F - np.eye(n)
    for model, P in (
        (km.LinearModel(F, **arguments), solve_discrete_lyapunov(F, G @ Q @ G.T)),
        (km.LinearModel.continuous(A, **arguments), solve_continuous_lyapunov(A, -G @ Q @ G.T)),
    ):
        close(prior_of(model) / P.max(), P / P.max(), 1e-7)


def test_close_modes_keep_their_digits_or_are_warned_of():
    def autoregression(root, order):
        F = np.vstack([-np.poly([root] * order)[1:], np.eye(order - 1, order)])
        return km.LinearModel(F, np.eye(order)[0], np.eye(order)[0], 0, P0="stationary")

    # The weights of 1 / (1 - z L)^6 are binomial, and 7/8 leaves F exact.
    lags = np.arange(2000)
    variance = np.sum((comb(lags + 5, 5) * 0.875**lags) ** 2)
    assert prior_of(autoregression(0.875, 6))[0, 0] == pytest.approx(variance, rel=1e-5)
    with pytest.warns(RuntimeWarning, match="stationary variances may be wrong"):
        autoregression(0.99, 4)


def test_a_stiff_plant_is_stationary():
    rates = np.array([1e-6, 1e6])
    model = km.LinearModel.continuous(-np.diag(rates), [1, 1], 2 * rates, 1, P0="stationary")
    close(prior_of(model), np.eye(2))


def test_discretising_warns_if_it_changes_the_prior():
    model = km.LinearModel.continuous([[-1, 2], [0, -0.5]], [1, 0], 1, 1, P0="stationary", dt=1)
    close(prior_of(model.discretise()), prior_of(model))
    with pytest.warns(RuntimeWarning, match="other states drive"):
        model.replace(P0=["stationary", 3]).discretise()


def test_a_choice_for_each_state(tmp_path):
    model = km.LinearModel(**LEVEL_AND_AR, P0=["diffuse", "stationary", 4])
    km.save(model, tmp_path / "model")
    for twin in (model, km.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert twin.P0 == ("diffuse", "stationary", 4.0)
        close(prior_of(twin), np.diag([np.inf, 1, 4]))
    close(prior_of(model.replace(Q=1.28)), np.diag([np.inf, 2, 4]))
    assert "mixed start" in repr(model)


def test_each_run_has_its_own_stationary_covariance():
    model = unit_model(F=km.per_run([0, 0.6, -0.8]), Q=0.36, P0="stationary")
    close(km.KalmanFilter(model).filter([np.nan] * 2).cov[:, :, 0, 0].T, [[0.36, 0.5625, 1]] * 2)


def test_whatever_draws_from_the_prior_takes_a_stationary_one():
    model = unit_model(F=0.6, Q=2.56, P0="stationary")
    assert model.simulate(1, runs=20_000, seed=0).x.var() == pytest.approx(4, rel=0.05)
    assert km.ParticleFilter(model, 20_000, seed=0).cov.item() == pytest.approx(4, rel=0.05)
    signal = km.LinearModel.continuous(-1, 1, 8, R_density=1, P0="stationary", dt=0.1)
    close(km.KalmanBucyFilter(signal).filter([np.nan] * 3).cov.ravel(), [4] * 3, 1e-7)


def test_a_fit_follows_the_stationary_covariance():
    y = unit_model(F=0.8, R=0, P0="stationary").simulate(60, seed=0).y
    fit = km.fit(
        lambda phi, q: unit_model(F=phi, Q=q, R=0, P0="stationary"), y, {"phi": 0.1, "q": 2}
    )
    theirs = sm.tsa.SARIMAX(y, order=(1, 0, 0)).fit(disp=False)
    assert fit.converged
    close([fit.params.phi, fit.params.q, fit.loglik], [*theirs.params, theirs.llf], 1e-4)


def test_a_fit_of_a_variance_in_a_mixed_start():
    """The second state is measured once without noise, so its likeliest variance is 3 squared."""

    def build(v):
        return km.LinearModel(np.eye(2), np.eye(2), 1, [1, 0], P0=["diffuse", v])

    close(km.fit(build, [[5, 3]], {"v": 1}, {"v": (0, None)}).params.v, 9, 1e-4)


def test_em_refuses_what_would_change_a_stationary_start():
    model = unit_model(F=0.5, P0="stationary")
    y = model.simulate(50, seed=0).y
    with pytest.raises(ValueError, match="EM cannot follow"):
        km.fit_em(model, y)
    model = km.LinearModel(**LEVEL_AND_AR, P0=["diffuse", "stationary", 1])
    fit = km.fit_em(model, y, {"R": True, "Q": np.diag([1, 0, 0])}, iterations=5, tol=None)
    close(fit.loglik, km.KalmanFilter(fit.model).filter(y).loglik)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"P0": "stationary"}, "no stationary covariance: F has an eigenvalue of modulus 1;"),
        (
            {"F": [[1, 0, 0], [1, 0.6, 0], [0, 0, 0]], "P0": ["diffuse", "stationary", 1]},
            r"with the states \[0\] that drive them",
        ),
        ({"P0": ["diffuse", "stationary"]}, "P0 has 2 entries; expected .* each of 3 states"),
        ({"P0": ["diffuse", "steady", 1]}, r"P0\[1\] is 'steady'"),
        ({"P0": ["diffuse", -1, 1]}, r"P0\[1\] is the negative variance"),
        ({"P0": ["diffuse", np.nan, 1]}, r"P0\[1\]"),
    ],
)
def test_bad_starts_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        km.LinearModel(**LEVEL_AND_AR | changes)


@pytest.mark.parametrize("angle", np.linspace(0.1, 3, 12))
def test_a_rotation_is_not_stationary_however_it_rounds(angle):
    F = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    with pytest.raises(ValueError, match="no stationary covariance"):
        km.LinearModel(F, [1, 0], 1, 1, P0="stationary")
    with pytest.raises(ValueError, match="no stationary covariance"):
        km.LinearModel.continuous(F - F.T, [1, 0], 1, 1, P0="stationary")
