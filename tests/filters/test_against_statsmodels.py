import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import kalmanac as km
from support.problems import close, random_model, with_gaps

pytestmark = pytest.mark.filterwarnings("ignore:The univariate filtering approach")


def peer(model, y):
    smoother = KalmanSmoother(model.n_measurements, model.n_states, tolerance=0)
    smoother.bind(np.ascontiguousarray(y).copy())
    smoother["design"], smoother["obs_cov"] = model.H, model.R
    smoother["transition"], smoother["state_cov"] = model.F, model.Q
    smoother["selection"] = np.eye(model.n_states)
    if isinstance(model.P0, str):
        smoother.initialize_diffuse()
    else:
        smoother.initialize_known(model.x0.copy(), model.P0.copy())
    return smoother.smooth()


def from_peer(ssm, **changes):
    names = {"F": "transition", "H": "design", "Q": "state_cov", "R": "obs_cov", "G": "selection"}
    return km.LinearModel(**{ours: ssm[theirs] for ours, theirs in names.items()}, **changes)


@pytest.mark.parametrize("changes", [{}, {"P0": "diffuse", "x0": 0}])
@pytest.mark.parametrize(("n", "m"), [(2, 1), (4, 2), (9, 3)])
def test_random_models(n, m, changes, form):
    rng = np.random.default_rng(n)
    model = random_model(rng, n, m, **changes)
    y = with_gaps(rng, rng.standard_normal((200, m)))
    theirs, kf = peer(model, y), km.KalmanFilter(model, form=form)
    est, smooth, resolved = kf.filter(y), kf.smooth(y), theirs.nobs_diffuse
    close(est.loglik, theirs.llf_obs.sum())
    close(est.mean, theirs.filtered_state.T, 1e-8)
    close(est.cov[resolved:], theirs.filtered_state_cov.T[resolved:], 1e-8)
    close(smooth.mean, theirs.smoothed_state.T, 1e-8)
    close(smooth.cov, theirs.smoothed_state_cov.T, 1e-6)


@pytest.mark.parametrize(
    "season",
    [
        {"seasonal": 4},
        {"freq_seasonal": [{"period": 4, "harmonics": 1}]},
        {"freq_seasonal": [{"period": 12, "harmonics": 3}]},
    ],
)
def test_diffuse_seasonal_models_with_early_gaps(season, form):
    y = np.cumsum(np.random.default_rng(3).standard_normal(80))
    y[[1, 3, 5, 7, 9, 10, 30]] = np.nan
    structure = sm.tsa.UnobservedComponents(y, "lltrend", use_exact_diffuse=True, **season)
    theirs = structure.smooth([1.0, 0.5, 0.1, 0.2])
    smooth = km.KalmanFilter(from_peer(structure.ssm, P0="diffuse"), form=form).smooth(y)
    close(smooth.loglik, theirs.llf_obs.sum())
    close(smooth.mean, theirs.smoothed_state.T, 1e-8)
    close(smooth.cov, theirs.smoothed_state_cov.T, 1e-7)


@pytest.mark.parametrize("parameters", [[0.5, -0.3, 0.4, 0.2, 2], [0.9, 0, -0.5, 0.1, 1]])
def test_arma_without_measurement_noise(parameters, form):
    """The state becomes known exponentially fast, which undoes the textbook smoother."""
    y = np.random.default_rng(4).standard_normal(300)
    y[[150, 220]] = np.nan
    arma = sm.tsa.SARIMAX(y, order=(2, 0, 2), tolerance=0)
    theirs = arma.smooth(parameters)
    model = from_peer(arma.ssm, P0=theirs.predicted_state_cov[..., 0])
    smooth = km.KalmanFilter(model, form=form).smooth(y)
    close(smooth.loglik, theirs.llf)
    close(smooth.mean, theirs.smoothed_state.T, 1e-7)
    close(smooth.cov, theirs.smoothed_state_cov.T, 1e-7)
