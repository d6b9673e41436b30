import datetime
import math

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm, solve_continuous_lyapunov

import kalmanac as km
from support.dense import Joint
from support.problems import close, random_covariance, streamed, with_gaps


def plant(rng, n=3, **changes):
    A = rng.standard_normal((n, n)) - np.eye(n)
    arguments = {"F": A, "H": rng.standard_normal((2, n)), "Q": random_covariance(rng, n)}
    return km.LinearModel.continuous(**arguments, R=0.5, P0=1, **changes)


def by_quadrature(model, dt):
    A = model.F
    Q = quad_vec(lambda s: expm(A * s) @ model.Q @ expm(A * s).T, 0, dt, epsrel=1e-13)[0]
    return expm(A * dt), quad_vec(lambda s: expm(A * s), 0, dt, epsrel=1e-13)[0] @ model.B, Q


@pytest.mark.parametrize("dt", [1e-6, 0.1, 7.0])
def test_discretisation_equals_its_integrals(dt, isa):
    rng = np.random.default_rng(0)
    model = plant(rng, B=rng.standard_normal((3, 2)))
    stepped = model.discretise(dt)
    for ours, exact in zip(
        (stepped.F, stepped.B, stepped.Q), by_quadrature(model, dt), strict=True
    ):
        close(ours, exact, 1e-12)


def test_a_stiff_plant_over_a_long_interval():
    A = np.array([[-1e6, 1], [0, -1e-3]])
    stepped = km.LinearModel.continuous(F=A, H=[1, 0], Q=1, R=1, P0=1).discretise(500)
    stationary = solve_continuous_lyapunov(A, -np.eye(2))
    assert stepped.F[1, 1] == pytest.approx(math.exp(-0.5), rel=1e-13)
    np.testing.assert_allclose(stepped.Q, stationary - stepped.F @ stationary @ stepped.F.T, 1e-9)


@pytest.mark.parametrize("dt", [1e-5, 0.5, 1e4])
@pytest.mark.parametrize("order", [0, 1, 2, 4])
def test_every_entry_of_a_kinematic_model_is_exact(order, dt):
    stepped = km.kinematic(order, axes=2, Q=[2, 3], R=1, P0=1, dt=dt).discretise()
    f, rows = math.factorial, range(order + 1)
    F = [[dt ** (j - i) / f(j - i) if j >= i else 0 for j in rows] for i in rows]
    Q = [[dt ** (i + j + 1) / (f(i) * f(j) * (i + j + 1)) for j in rows[::-1]] for i in rows[::-1]]
    np.testing.assert_allclose(stepped.F, np.kron(F, np.eye(2)), rtol=1e-13)
    np.testing.assert_allclose(stepped.Q, np.kron(Q, np.diag([2, 3])), rtol=1e-13)
    assert stepped.states[:2] == ("position_x", "position_y")


def test_uneven_stamps_in_every_driver(form, isa):
    rng = np.random.default_rng(1)
    model = plant(rng, B=rng.standard_normal((3, 1)))
    t, u = (
        np.cumsum(rng.choice([0, 0.1, 0.25, 0.3, 0.7, 1.1], (4, 12)), axis=1),
        rng.random((12, 1)),
    )
    y = with_gaps(rng, rng.standard_normal((4, 12, 2)))
    kf = km.KalmanFilter(model, form=form)
    batch = kf.smooth(y, u, km.per_run(t))
    for run in (0, 3):
        steps = {dt: by_quadrature(model, dt + 1e-300) for dt in set(np.diff(t[run]).round(9))}
        F, B, Q = zip(*(steps[dt] for dt in np.diff(t[run]).round(9)), strict=True)
        joint = Joint(km.LinearModel(F=F, B=B, Q=Q, H=model.H, R=0.5, P0=1), 12, u)
        mean, cov, loglik = joint.smoothed(y[run])
        close(batch.mean[run], mean)
        close(batch.cov[run], cov)
        close(kf.filter(y[run], u, t[run]).loglik, loglik)
        kf.reset()
        close(streamed(kf, y[run], u, t[run])[0], joint.filtered(y[run])[0])


SECONDS = np.array([0, 1.5, 2, 3600, 3600.25])
STAMPS = pd.Timestamp("2024-03-31 00:30", tz="UTC") + pd.to_timedelta(SECONDS, "s")


@pytest.mark.parametrize(
    "t",
    [
        STAMPS,
        STAMPS.tz_convert("Europe/Berlin"),  # across a change of the clocks
        list(STAMPS.tz_convert("Europe/Berlin").to_pydatetime()),
        pd.Series(STAMPS.tz_localize(None)),
        STAMPS.tz_localize(None).to_numpy().astype("datetime64[ms]"),
        [datetime.timedelta(seconds=s) for s in SECONDS],
    ],
)
def test_datetimes(t):
    kf, y = km.KalmanFilter(km.kinematic(Q=1, R=1, P0=1)), [1.0, 2, 4, 3, 5]
    expected = kf.filter(y, t=SECONDS)
    close(kf.filter(y, t=t).mean, expected.mean)
    close(streamed(kf, y, t=t)[0], expected.mean)
    close(kf.filter(y[2:], t=t[2:], start=kf.filter(y[:2], t=t[:2])).mean, expected.mean[2:])


def test_a_dated_index_and_a_time_unit():
    y = pd.Series([1.0, 2, 4], pd.to_datetime(["2020-01-01", "2020-01-03", "2020-01-04"]))
    kf = km.KalmanFilter(km.kinematic(Q=1, R=1, P0=1, time_unit="D"))
    est, plain = kf.filter(y), kf.filter(y.to_numpy(), t=[0, 2, 3])
    close(est.mean, plain.mean)
    close(est.forecast(t=[pd.Timestamp("2020-01-10")]).cov, plain.forecast(t=[9]).cov)
    assert est.final.t == np.datetime64("2020-01-04")


@pytest.mark.parametrize(
    ("t", "message"),
    [
        (None, "no dt; expected time stamps"),
        ([0, 2, 1], "backwards at sample 2"),
        ([0, np.nan, 1], r"t\[1\] is missing"),
        (pd.to_datetime(["2020-01-01", None, "2020-01-03"]), r"t\[1\] is missing"),
        ([0, 1], "y has 3, t has 2"),
        ([[0, 1, 2]], "per_run"),
    ],
)
def test_bad_stamps(t, message):
    with pytest.raises(ValueError, match=message):
        km.KalmanFilter(km.kinematic(Q=1, R=1, P0=1)).filter([1, 2, 3], t=t)


def test_a_datetime_needs_an_earlier_one_to_count_from():
    kf = km.KalmanFilter(km.kinematic(Q=1, R=1, P0=1))
    kf.update(1)
    with pytest.raises(ValueError, match="none to count from"):
        kf.step(2, t=STAMPS[0])


def test_numbers_cannot_follow_datetimes():
    kf = km.KalmanFilter(km.kinematic(Q=1, R=1, P0=1))
    kf.step(1, t=STAMPS[0])
    with pytest.raises(TypeError, match="expected datetimes"):
        kf.step(2, t=5.0)
    with pytest.raises(TypeError, match="expected datetimes"):
        kf.filter([2], t=[5.0], start=kf.filter([1], t=STAMPS[:1]))
