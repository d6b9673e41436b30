import numpy as np
import pytest
from scipy import stats

import kalmanac as km
from support.problems import (
    SAMPLING,
    as_functions,
    close,
    random_model,
    streamed,
    unit_functions,
    unit_model,
    with_gaps,
)

every_filter = pytest.mark.parametrize("kind", SAMPLING)


@pytest.fixture(scope="module")
def problem():
    rng = np.random.default_rng(0)
    model = random_model(rng, 3, 2, inputs=1, R=[[4, 1], [1, 3]])
    u = rng.standard_normal(15)
    return model, with_gaps(rng, model.simulate(u=u, seed=0).y), u


@every_filter
@pytest.mark.parametrize("rewrite", [lambda model: model, as_functions])
def test_converges_to_the_exact_answer_on_a_linear_model(kind, rewrite, problem, isa):
    model, y, u = problem
    exact = km.KalmanFilter(model).filter(y, u)
    errors = []
    for size in (200, 50_001):
        est = kind(rewrite(model), size, seed=1).filter(y, u)
        errors.append(np.sqrt(np.mean(((est.mean - exact.mean) / exact.std) ** 2)))
    assert errors[1] < min(0.02, errors[0] / 5)
    assert est.loglik == pytest.approx(exact.loglik, abs=0.1)
    close(est.cov, exact.cov, 0.04)
    close(est.whitened, exact.whitened, 0.03)
    close(est.forecast(u=[1, 2]).y_cov, exact.forecast(u=[1, 2]).y_cov, 0.04)


def test_the_particle_likelihood_is_unbiased(problem):
    model, y, u = problem
    batch = km.ParticleFilter(model, 50, seed=0).filter(np.tile(y, (3000, 1, 1)), u, keep=())
    ratios = np.exp(batch.loglik - km.KalmanFilter(model).filter(y, u).loglik)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.2


def test_particles_hold_a_posterior_with_two_modes():
    kf = km.ParticleFilter(unit_functions(h=lambda x: x**2, R=0.25, x0=0.3), 200_000, seed=0)
    kf.update(2)
    x = np.linspace(-5, 5, 20_001)
    density = stats.norm.pdf(x, 0.3) * stats.norm.pdf(2, x**2, 0.5)
    assert kf.weights @ (kf.particles[:, 0] < 0) == pytest.approx(
        density[x < 0].sum() / density.sum(), abs=0.005
    )
    assert kf.loglik == pytest.approx(np.log(density.sum() * 5e-4), abs=0.02)


def test_resampling_is_systematic_and_waits_for_a_low_effective_size():
    model = unit_model(Q=0, R=0.1)
    kf, never = (km.ParticleFilter(model, 101, seed=0, resample_below=share) for share in (0.9, 0))
    kf.update(0.5)
    before, weights = kf.particles[:, 0], kf.weights
    close(kf.filter([0.5]).ess, [1 / np.sum(weights**2)])
    close(weights, (likelihood := stats.norm.pdf(0.5, before, 0.1**0.5)) / likelihood.sum())
    kf.predict()
    assert (abs((kf.particles == before).sum(axis=0) - 101 * weights) < 1).all()
    assert kf.ess == pytest.approx(101)
    streamed(never, [0.5, None])
    close(never.weights, weights)


@every_filter
def test_stream_series_batch_and_carrying_on_agree_to_the_bit(kind, problem, isa):
    model, y, u = problem
    kf = kind(model, 77, seed=5)
    whole, batch = kf.filter(y, u), kf.filter([y, y, y], u, threads=2, lengths=[15, 15, 9])
    tail = kf.filter(y[6:], u[6:], start=kf.filter(y[:6], u[:6]))
    for mean in (streamed(kf, y, u)[0], batch.mean[0]):
        np.testing.assert_array_equal(mean, whole.mean)
    np.testing.assert_array_equal(tail.mean, whole.mean[6:])
    np.testing.assert_array_equal(kf.filter([y, y], u, threads=1).mean[1], batch.mean[1])
    assert (batch.mean[1] != batch.mean[0]).all()
    assert np.isnan(batch.mean[2, 9:]).all()


@every_filter
def test_angles_bounds_gate_and_other_sensors(kind):
    angular = unit_functions(x0=3.1, P0=0.01, R=0.01, angles=[0], measurement_angles=[0])
    est = kind(angular, 20_000, seed=0).filter([-3.1])
    np.testing.assert_allclose([abs(est.mean[0, 0]), est.cov[0, 0, 0]], [np.pi, 0.005], rtol=0.04)
    assert kind(unit_functions(bounds=[(0, None)]), seed=0).filter([-2, -3]).mean.min() >= 0

    kf = kind(unit_model(), 20_000, seed=0, gate=0.999)
    kf.predict()
    kf.update(1)
    kf.update(50)
    kf.update([2, np.nan], H=[[2], [1]], R=4)
    assert kf.rejections == 1
    np.testing.assert_allclose([kf.mean[0], kf.cov[0, 0]], [0.8, 0.4], rtol=0.04)


@every_filter
def test_a_continuous_model(kind):
    model = km.ContinuousModel(lambda x: -x, lambda x: x, Q=2, R=1, P0=1, substeps=2)
    y, t = [1, -1, 0.5], [0, 0.3, 2]
    exact = km.KalmanFilter(km.LinearModel.continuous(F=-1, H=1, Q=2, R=1, P0=1)).filter(y, t=t)
    est = kind(model, 20_000, seed=0).filter(y, t=t)
    close(est.mean, exact.mean, 0.05)
    close(est.cov, exact.cov, 0.05)


def test_a_measurement_far_from_every_particle_leaves_one():
    est = km.ParticleFilter(unit_model(R=1e-6), seed=0).filter([1000])
    assert est.ess[0] == 1
    assert -1e12 < est.loglik < -1e11


@every_filter
def test_failures_are_named_and_lose_nothing(kind):
    kf = kind(unit_functions(f=lambda x: np.log(x)), seed=0)
    kf.step(1)
    mean = kf.mean
    with pytest.raises(km.NumericalError, match=r"f or its derivative .* to sample 1"):
        kf.step(1)
    assert kf.mean == mean
    with pytest.raises(ValueError, match="y is infinite"):
        kf.filter([np.inf])
    with pytest.raises(ValueError, match="start holds a mean and covariance"):
        kf.filter([1], start=km.KalmanFilter(unit_model()).filter([1]))
    with pytest.raises(ValueError, match="diffuse"):
        kind(unit_model(P0="diffuse"))
    with pytest.raises(ValueError, match="at least 2"):
        kind(unit_model(), 1)


@every_filter
def test_members_far_from_zero_keep_a_finite_covariance(kind, isa):
    model = km.LinearModel(F=np.eye(2), B=[1, 0], H=[1, 0], Q=1, R=1, P0=1)
    near, far = kind(model, 13, seed=0), kind(model, 13, seed=0)  # 13 leaves some lanes empty
    near.predict(u=[0.0])
    far.predict(u=[1e300])
    close(far.cov, np.diag([0, near.cov[1, 1]]))


@every_filter
def test_a_spread_too_wide_to_square_is_refused_and_undone(kind, isa):
    ensemble = kind(km.LinearModel(F=1e170 * np.eye(2), H=[1, 0], Q=1, R=1, P0=1), 13)
    before = ensemble.cov
    with pytest.raises(km.NumericalError, match="covariance overflowed"):
        ensemble.predict()
    close(ensemble.cov, before)
