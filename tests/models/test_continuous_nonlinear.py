import numpy as np
import pytest
from scipy.integrate import solve_ivp

import kalmanac as km
from support.problems import GAUSSIAN, as_functions, close, random_covariance, with_gaps

every_filter = pytest.mark.parametrize("kind", GAUSSIAN)
every_integrator = pytest.mark.parametrize("integrator", ["adaptive", "rk4", "stiff"])


def swing(x, p, t):
    return [x[1], -p.g * np.sin(x[0]) + np.cos(3 * t)]


def pendulum(**changes):
    arguments = {
        "Q": [0, 0.1],
        "R": 0.01,
        "x0": [1.5, 0],
        "P0": [0.04, 0.09],
        "params": {"g": 9.81},
    }
    return km.ContinuousModel(f=swing, h=lambda x: x[:1], **(arguments | changes))


@every_filter
@every_integrator
@pytest.mark.parametrize("rank", [3, 1, 0])
def test_a_linear_plant_matches_its_exact_discretisation(rank, integrator, kind, isa):
    rng = np.random.default_rng(0)
    F, H, B, D = (rng.standard_normal(shape) for shape in ((3, 3), (2, 3), (3, 1), (2, 1)))
    P0 = random_covariance(rng, 3, rank)
    linear = km.LinearModel.continuous(F=F, H=H, B=B, D=D, Q=[0, 0, 1], R=0.5, P0=P0, x0=[1, 0, 2])
    t, u = km.per_run(rng.uniform(0, 0.5, (5, 8)).cumsum(axis=1)), rng.standard_normal(8)
    y = with_gaps(rng, rng.standard_normal((5, 8, 2)))
    expected = km.KalmanFilter(linear).smooth(y, u, t)
    kf = kind(as_functions(linear, integrator=integrator, substeps=40))
    batch, series = kf.smooth(y, u, t), kf.smooth(y[3], u, t.values[3])
    close(batch.mean, expected.mean, 1e-6)
    close(batch.cov, expected.cov, 1e-6)
    close(series.cov, expected.cov[3], 1e-6)
    close(series.loglik, expected.loglik[3], 1e-6)


def moment_equations(model, dt, averaged):
    """The pendulum's moment equations, with sin averaged over the Gaussian or taken at the mean."""

    def rates(t, z):
        m, P = z[:2], z[2:].reshape(2, 2)
        g = 9.81 * np.exp(-P[0, 0] / 2 * averaged)
        A = np.array([[0, 1], [-g * np.cos(m[0]), 0]])
        return [m[1], -g * np.sin(m[0]) + np.cos(3 * t), *(A @ P + P @ A.T + model.Q).flat]

    z = solve_ivp(rates, (0, dt), [*model.x0, *model.P0.flat], rtol=1e-12, atol=1e-14).y[:, -1]
    return z[:2], z[2:].reshape(2, 2)


@every_integrator
@pytest.mark.parametrize("compile", [True, False])
def test_extended_filter_solves_the_moment_equations(integrator, compile, form):
    model = pendulum(integrator=integrator, substeps=200, compile=compile)
    kf = km.ExtendedKalmanFilter(model, form=form)
    kf.predict(dt=1.3)
    mean, cov = moment_equations(model, 1.3, averaged=False)
    close(kf.mean, mean, 1e-6)
    close(kf.cov, cov, 1e-6)


@every_integrator
def test_sigma_points_follow_the_gaussian_average(integrator):
    model = pendulum(integrator=integrator, substeps=100)
    kf = km.CentralDifferenceFilter(model)
    kf.predict(dt=0.7)
    mean, cov = moment_equations(model, 0.7, averaged=True)
    close(kf.mean, mean, 1e-4)
    close(kf.cov, cov, 1e-3)
    assert abs(mean - moment_equations(model, 0.7, averaged=False)[0]).max() > 0.01


@every_filter
def test_one_long_prediction_equals_two_short(kind):
    once, twice = kind(pendulum()), kind(pendulum())
    once.predict(dt=0.4)
    twice.predict(dt=0.2)
    twice.predict(dt=0.2)
    close(twice.mean, once.mean, 1e-8)
    close(twice.cov, once.cov, 1e-8)


def robertson(x):
    slow, fast = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [-slow, slow - fast, fast]


def test_a_stiff_plant():
    model = km.ContinuousModel(robertson, lambda x: x[0], Q=0, R=1, x0=[1, 0, 0], P0=[1e-4, 0, 0])
    kf = km.ExtendedKalmanFilter(model.replace(integrator="stiff"))
    kf.predict(dt=4000)

    def exact(start):
        options = {"method": "Radau", "rtol": 1e-11, "atol": 1e-16}
        return solve_ivp(lambda t, x: robertson(x), (0, 4000), [start, 0, 0], **options).y[:, -1]

    np.testing.assert_allclose(kf.mean, exact(1), rtol=1e-5)
    np.testing.assert_allclose(kf.std, abs(exact(1.001) - exact(0.999)) * 5, rtol=1e-3)
    for integrator in ("adaptive", "rk4"):
        with pytest.raises(km.NumericalError, match="sample 1"):
            km.ExtendedKalmanFilter(model.replace(integrator=integrator)).predict(dt=4000)


@pytest.mark.parametrize("integrator", ["adaptive", "stiff"])
def test_failures_are_named(integrator):
    def build(f):
        return km.ExtendedKalmanFilter(
            km.ContinuousModel(f, lambda x: x, Q=1, R=1, x0=1, P0=1, integrator=integrator)
        )

    with pytest.raises(km.NumericalError, match="integration of f failed"):
        build(lambda x: x**2).predict(dt=2)
    with pytest.raises(km.NumericalError, match="f or its derivative is NaN"):
        build(lambda x: np.log(x - 2)).predict(dt=1)


def test_fixed_steps_that_are_unstable_are_an_error():
    model = km.ContinuousModel(lambda x: -50 * x, lambda x: x, Q=1, R=1, P0=1, integrator="rk4")
    with pytest.raises(km.NumericalError, match="more substeps"):
        km.ExtendedKalmanFilter(model).predict(dt=1)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@every_filter
def test_results_do_not_depend_on_units(kind, scale):
    def predicted(unit):
        model = km.ContinuousModel(
            lambda x: [x[1], -unit * np.sin(x[0] / unit)],
            lambda x: x[0],
            Q=[0, unit**2],
            R=1,
            x0=[unit, 0],
            P0=0.1 * unit**2,
        )
        kf = kind(model)
        kf.predict(dt=1)
        return kf.cov / unit**2

    close(predicted(scale), predicted(1.0), 1e-7)


def test_a_chain_of_integrators_from_an_exact_start():
    linear = km.kinematic(4, Q=1, R=1, P0=0)
    model = km.ContinuousModel(
        lambda x: linear.F @ x, lambda x: x[0], Q=1, G=linear.G, R=1, P0=np.zeros(5)
    )
    kf = km.ExtendedKalmanFilter(model)
    kf.predict(dt=0.5)
    np.testing.assert_allclose(kf.cov, linear.discretise(0.5).Q, rtol=1e-6)


def test_simulation_has_the_moments_of_geometric_brownian_motion():
    model = km.ContinuousModel(
        lambda x: 0.2 * x, lambda x: x, Q=lambda x: 0.09 * x**2, R=1, x0=1, P0=0
    )
    end = model.simulate(t=[0, 1], runs=40_000, seed=0).x[:, 1, 0]
    assert end.mean() == pytest.approx(np.exp(0.2), rel=0.005)
    assert end.var() == pytest.approx(np.exp(0.4) * np.expm1(0.09), rel=0.04)
    assert end.min() > 0


def known_swing(origin, start, integrator, calls=None):
    """A pendulum with no variance, whose angle is measured from `origin` and whose rate is not."""

    def f(x):
        if calls is not None:
            calls.append(None)
        return np.array([x[1], -np.sin(x[0] - origin)])

    model = km.ContinuousModel(
        f,
        lambda x: x[:1],
        **{"Q": 0, "R": 1, "P0": 0, "x0": [origin + start, 0], "dt": 2},
        f_jacobian=lambda x: np.array([[0, 1], [-np.cos(x[0] - origin), 0]]),
        integrator=integrator,
        compile=calls is None,
    )
    return km.ExtendedKalmanFilter(model).filter([np.nan] * 4).mean - [origin, 0]


@pytest.mark.parametrize(("integrator", "rtol"), [("adaptive", 1e-8), ("stiff", 1e-6)])
@pytest.mark.parametrize("origin", [0, 1e3, 7e6, -1e10])
def test_the_accuracy_of_the_mean_does_not_depend_on_the_origin(origin, integrator, rtol, isa):
    """Each of about a hundred steps also rounds the angle, by up to half a spacing."""
    expected = solve_ivp(
        lambda t, x: [x[1], -np.sin(x[0])],
        *([0, 6], [2, 0], "DOP853", [0, 2, 4, 6]),
        rtol=1e-13,
        atol=1e-13,
    ).y.T
    allowed = 10 * rtol + 50 * np.spacing(abs(origin))
    np.testing.assert_allclose(known_swing(origin, 2, integrator), expected, rtol=0, atol=allowed)


@pytest.mark.parametrize("integrator", ["adaptive", "stiff"])
@pytest.mark.parametrize("start", [2, 1e-3, 1e-5])
def test_a_distant_origin_takes_no_more_steps(start, integrator):
    """The rate is near zero, but inherits the rounding of the angle."""
    near, far = [], []
    known_swing(0, start, integrator, near)
    known_swing(1e10, start, integrator, far)
    assert len(far) <= 1.2 * len(near)


@pytest.mark.parametrize("creep", [0, 1e-12])
def test_a_jump_moves_a_state_that_has_hardly_moved(creep):
    model = km.ContinuousModel(
        lambda x: [1, creep + 1000 * (x[0] > 0.7)], lambda x: x[:1], 0, 1, x0=[0, 1], P0=0, dt=1
    )
    close(km.ExtendedKalmanFilter(model).filter([np.nan] * 2).mean[1], [1, 301], 1e-8)
