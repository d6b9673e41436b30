"""Every form, instruction set and driver against one joint Gaussian."""

import functools

import numpy as np
import pytest

import kalmanac as km
from support.dense import Joint
from support.problems import close, random_covariance, random_model, streamed, with_gaps

SIZES = [(1, 1), (2, 3), (3, 1), (4, 2), (5, 2), (8, 3), (12, 5), (17, 6)]
KINDS = ["plain", "varying", "gain", "singular", "exact", "diffuse", "diffuse exact"]
RUNS, STEPS = 9, 14


@functools.cache
def problem(kind, n, m):
    rng = np.random.default_rng([KINDS.index(kind), n, m])
    changes = {}
    if kind == "gain":
        changes = {"G": rng.standard_normal((n, 2)), "Q": random_covariance(rng, 2)}
    if kind == "singular":
        changes = {name: random_covariance(rng, n, rank=n // 2) for name in ("Q", "P0")}
    if "exact" in kind:
        changes = {"R": random_covariance(rng, m, rank=m - 1)}
    model = random_model(rng, n, m, STEPS if kind == "varying" else None, inputs=2, **changes)
    u = rng.standard_normal((RUNS, STEPS, 2))
    y = with_gaps(rng, model.simulate(u=u, seed=1).y, share=0.1)
    first = 0
    if "diffuse" in kind:  # compare once every run has resolved its state
        model = model.replace(P0="diffuse")
        informative = np.minimum((~np.isnan(y)).sum(axis=2), n)
        first = int((informative.cumsum(axis=1) < n).sum(axis=1).max()) + 1
    joints = [Joint(model, STEPS, inputs) for inputs in u]
    filtered = [joint.filtered(rows, first) for joint, rows in zip(joints, y, strict=True)]
    smoothed = [joint.smoothed(rows) for joint, rows in zip(joints, y, strict=True)]
    return model, y, u, first, filtered, smoothed


@pytest.mark.parametrize(("n", "m"), SIZES)
@pytest.mark.parametrize("kind", KINDS)
def test_stream_series_and_batch(kind, n, m, form, isa):
    model, y, u, first, filtered, smoothed = problem(kind, n, m)
    tolerance = 1e-7 if form == "joseph" else 1e-9
    kf = km.KalmanFilter(model, form=form, lag=STEPS)
    batch, smooth_batch = kf.filter(y, u), kf.smooth(y, u)
    for run in range(RUNS):
        series, smooth = kf.filter(y[run], u[run]), kf.smooth(y[run], u[run])
        kf.reset()
        stream = streamed(kf, y[run], u[run])
        np.testing.assert_array_equal(stream[0], series.mean)
        np.testing.assert_array_equal(stream[1], series.cov)
        for mean, cov in (stream, (batch.mean[run], batch.cov[run])):
            close(mean[first:], filtered[run][0], tolerance)
            np.testing.assert_allclose(cov[first:], filtered[run][1], tolerance, tolerance)
        for mean, cov in (
            (smooth.mean, smooth.cov),
            (smooth_batch.mean[run], smooth_batch.cov[run]),
            (kf.window.mean, kf.window.cov),
        ):
            close(mean, smoothed[run][0], tolerance)
            np.testing.assert_allclose(cov, smoothed[run][1], tolerance, tolerance)
        for loglik in (series.loglik, smooth.loglik, batch.loglik[run], kf.loglik):
            close(loglik, smoothed[run][2], tolerance)


@pytest.mark.parametrize(("n", "m"), SIZES)
@pytest.mark.parametrize("density", [0.4, 1])
def test_stretches_of_whole_rows_with_sparse_matrices(density, n, m, form, isa):
    rng = np.random.default_rng([n, m])
    model = random_model(rng, n, m)
    H = model.H * (np.arange(n) < density * rng.uniform(0, 2 * n, (m, 1)))
    model = model.replace(F=model.F * (rng.random((n, n)) < density), H=H)
    y = np.where(rng.random((19, 30, 1)) < 0.2, np.nan, rng.standard_normal((19, 30, m)))
    kf, joint = km.KalmanFilter(model, form=form), Joint(model, 30)
    batch, smooth_batch = kf.filter(y), kf.smooth(y)
    one_at_a_time = kf.filter(y, keep=("innovation", "whitened", "nis", "mean", "cov", "y_cov"))
    for name in ("innovation", "whitened", "nis", "mean", "cov", "loglik"):
        np.testing.assert_array_equal(getattr(batch, name), getattr(one_at_a_time, name))
    for run in (0, 18):
        series, (mean, cov, loglik) = kf.filter(y[run]), joint.smoothed(y[run])
        kf.reset()
        np.testing.assert_array_equal(streamed(kf, y[run])[1], series.cov)
        for name in ("innovation", "whitened", "nis", "mean", "cov"):
            close(getattr(series, name), getattr(batch, name)[run])
        close([series.loglik, batch.loglik[run], kf.loglik], [loglik] * 3)
        close([kf.smooth(y[run]).mean, smooth_batch.mean[run]], [mean] * 2)
        close([kf.smooth(y[run]).cov, smooth_batch.cov[run]], [cov] * 2)


@pytest.mark.parametrize(("n", "m"), [(2, 3), (4, 2), (7, 3)])
def test_innovation_fields(n, m, form, isa):
    model, y, u, *_ = problem("varying", n, m)
    keep = ("innovation", "whitened", "nis", "y_mean", "y_cov", "std")
    kf = km.KalmanFilter(model, form=form)
    batch = kf.filter(y, u, keep=keep)
    for run in (0, RUNS - 1):
        joint = Joint(model, STEPS, u[run])
        y_mean, y_cov = joint.predicted_measurements(y[run])
        whitened, nis = np.full((STEPS, m), np.nan), np.full(STEPS, np.nan)
        for k, e in enumerate(y[run] - y_mean):
            if (seen := ~np.isnan(e)).any():
                factor = np.linalg.cholesky(y_cov[k][np.ix_(seen, seen)])
                whitened[k, seen] = np.linalg.solve(factor, e[seen])
                nis[k] = np.nansum(whitened[k] ** 2)
        std = np.sqrt(np.diagonal(joint.filtered(y[run])[1], axis1=1, axis2=2))
        series = kf.filter(y[run], u[run], keep=keep)
        for name, value in zip(
            keep, (y[run] - y_mean, whitened, nis, y_mean, y_cov, std), strict=True
        ):
            close(getattr(series, name), value)
            close(getattr(batch, name)[run], value)


@pytest.mark.parametrize("kind", ["plain", "varying", "diffuse"])
def test_forecast(kind, form, isa):
    model, y, u, *_ = problem(kind, 4, 2)
    ahead = km.KalmanFilter(model, form=form).filter(y[:, :10], u[:, :10]).forecast(u=u[:, 10:])
    for run in range(RUNS):
        joint = Joint(model, STEPS, u[run])
        mean, cov, _ = joint.given(y[run, :10], joint.x[10:])
        y_mean, y_cov, _ = joint.given(y[run, :10], joint.y[10:])
        close(ahead.mean[run], mean)
        close(ahead.cov[run], cov)
        close(ahead.y_mean[run], y_mean)
        close(ahead.y_cov[run], y_cov)


@pytest.mark.parametrize("kind", KINDS)
def test_results_do_not_depend_on_units(kind, form):
    model, y, u, first, filtered, smoothed = problem(kind, 4, 2)
    x, z = np.array([1e-40, 1e25, 1.0, 1e-9]), np.array([1e30, 1e-20])
    if "diffuse" in kind:  # the flat prior is the limit of k I, which does depend on units
        x = 1e-40 * np.array([1e3, 1.0, 1e-3, 1.0])
    scaled = model.replace(
        F=model.F * x[:, None] / x,
        H=model.H * z[:, None] / x,
        B=model.B * x[:, None],
        D=model.D * z[:, None],
        G=(np.eye(4) if model.G is None else model.G) * x[:, None],
        R=model.R * np.outer(z, z),
        x0=model.x0 * x,
        P0="diffuse" if "diffuse" in kind else model.P0 * np.outer(x, x),
    )
    kf = km.KalmanFilter(scaled, form=form)
    close(kf.filter(y[0] * z, u[0]).mean[first:] / x, filtered[0][0], 1e-7)
    smooth = kf.smooth(y[0] * z, u[0])
    close(smooth.mean / x, smoothed[0][0], 1e-7)
    close(smooth.cov / np.outer(x, x), smoothed[0][1], 1e-7)


@pytest.mark.parametrize("read", [[0, 1, 2], [1, 3], [3, 0], [2]])
def test_sensors_that_each_read_one_state(read, form, isa):
    rng = np.random.default_rng(0)
    n, m = max(read) + 1, len(read)
    H = np.eye(n)[read] * rng.uniform(-3, 3, (m, 1))
    model, y = random_model(rng, n, m, H=H, R=rng.uniform(1, 2, m)), rng.standard_normal((5, m))
    est = km.KalmanFilter(model, form=form).filter(y)
    mean, cov = Joint(model, len(y)).filtered(y)
    close(est.mean, mean)
    close(est.cov, cov)


@pytest.mark.parametrize("n", [3, 4, 6, 13, 67])
def test_zeros_that_differ_between_runs_and_steps(n, form, isa):
    rng = np.random.default_rng(n)
    runs, steps = 5, 4
    kept = rng.random((runs, steps, n, n)) < 0.5 / n
    F = rng.standard_normal(kept.shape) * (kept | np.eye(n, k=-1, dtype=bool))
    noisy = np.arange(n) < rng.integers(0, n // 2 + 1, (runs, steps, 1))
    Q = random_covariance(rng, n) * noisy[..., None] * noisy[..., None, :]
    model = random_model(rng, n, 2, F=km.per_run(F), Q=km.per_run(Q))
    y = rng.standard_normal((runs, steps, 2))
    batch = km.KalmanFilter(model, form=form).filter(y)
    for run in range(runs):
        own = model.replace(F=F[run], Q=Q[run])
        mean, cov = Joint(own, steps).filtered(y[run])
        series = km.KalmanFilter(own, form=form).filter(y[run])
        close([batch.mean[run], series.mean], [mean] * 2)
        close([batch.cov[run], series.cov], [cov] * 2)
