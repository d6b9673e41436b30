"""Predictive control against LQR, IPOPT and plain roll-outs."""

import os

import casadi
import numpy as np
import pytest
from scipy import linalg

import kalmanac as km
from kalmanac.control import MPC, AdaptiveSuppression, simulate
from support.networks import plant

F, B = (
    np.array([[1.05, 0.2, 0], [0, 0.9, 0.1], [0.1, 0, 0.7]]),
    np.array([[0, 0.1], [0.5, 0], [0.2, 0.3]]),
)


def lag(gain=1.0, **changes):
    return km.LinearModel(**{"F": 0.8, "B": 0.2 * gain, "H": 1, "Q": 0, "R": 0, "P0": 0} | changes)


def believed(**changes):
    return lag(**{"Q": 1e-3, "R": 1e-2, "P0": 1} | changes)


def test_a_long_horizon_gives_lqr(isa):
    Q, R, x = np.array([1, 2, 0.5]), np.array([0.3, 0.1]), np.array([1, -2, 0.5])
    P = linalg.solve_discrete_are(F, B, np.diag(Q), np.diag(R))
    gain = np.linalg.solve(np.diag(R) + B.T @ P @ B, B.T @ P @ F)
    model = km.LinearModel(F, np.eye(3), 0, 1, P0=0, x0=x, B=B)
    mpc = MPC(model, 0, horizon=80, weights=Q, input_weights=R, suppression=0)
    for _ in range(5):
        np.testing.assert_allclose(u := mpc.step(x), -gain @ x, atol=1e-9)
        assert mpc.status.ok
        x = F @ x + B @ u


def ipopt_plan(f, x, u0, references, moves, suppression, limits, rate, output_limits):
    U = casadi.SX.sym("u", len(u0), moves)
    changes, cost, outputs = casadi.diff(casadi.horzcat(u0, U), 1, 1), 0, []
    for k, reference in enumerate(references):
        x = casadi.vertcat(*f(x, U[:, min(k, moves - 1)]))
        cost += casadi.sumsqr(x[:2] - reference)
        outputs.append(x[0])
    program = {
        "x": casadi.vec(U),
        "f": cost + suppression * casadi.sumsqr(changes),
        "g": casadi.vertcat(casadi.vec(changes), *outputs),
    }
    options = {
        "print_time": False,
        "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0},
    }
    solver = casadi.nlpsol("plan", "ipopt", program, options)
    lbg, ubg = (
        [sign * rate] * U.numel() + [limit] * len(outputs)
        for sign, limit in zip((-1, 1), output_limits, strict=True)
    )
    found = solver(x0=np.tile(u0, moves), lbx=limits[0], ubx=limits[1], lbg=lbg, ubg=ubg)
    return np.reshape(found["x"], (moves, -1)), float(found["f"]), solver.stats()["success"]


def curved(x, u):
    return [
        0.9 * x[0] + 0.3 * np.sin(x[1]) + 0.2 * u[0],
        0.8 * x[1] + 0.3 * u[1] + 0.1 * u[0] * x[2],
        0.5 * x[2] + 0.1 * x[0] ** 2,
    ]


def straight(x, u):
    return [
        sum(F[i, j] * x[j] for j in range(3)) + B[i, 0] * u[0] + B[i, 1] * u[1] for i in range(3)
    ]


@pytest.mark.parametrize("f", [straight, curved])
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.skipif(
    "KALMANAC_SANITIZED" in os.environ, reason="CasADi loads IPOPT by RTLD_DEEPBIND"
)
def test_constrained_steps_match_ipopt(f, seed):
    rng = np.random.default_rng(seed)
    x, u, moves = rng.uniform(-0.2, 0.2, 3), np.array([0.25, -0.5]), rng.integers(2, 13)
    references = np.repeat(rng.uniform(-1.5, 1.5, (4, 2)), 4, 0)
    model = km.Model(f, lambda x: x[:2], 0, 1, P0=0, x0=x, inputs=2)
    limits = {
        "input_limits": (-1, 0.75),
        "rate_limits": 0.25,
        "output_limits": [(-0.7, 0.6), (None, None)],
    }
    mpc = MPC(
        model,
        references,
        horizon=12,
        control_horizon=moves,
        suppression=0.05,
        u0=u,
        tol=1e-14,
        iterations=200,
        **limits,
    )
    for k in range(3):
        plan, cost, feasible = ipopt_plan(
            f, x, u, references[k + 1 : k + 13], moves, 0.05, (-1, 0.75), 0.25, (-0.7, 0.6)
        )
        u = mpc.step(x[:2])
        assert (mpc.status.infeasible, mpc.status.exhausted) == (not feasible, False)
        if feasible:
            np.testing.assert_allclose(mpc.plan, plan, atol=2e-5)
            assert mpc.status.cost == pytest.approx(cost, rel=1e-7)
        x = np.array(f(x, u))


def oscillator(**options):
    return km.ContinuousModel(
        lambda x, u, t: [x[1], u[0] - np.sin(x[0]) - x[1] + 0.1 * t],
        lambda x, u: x[0] + 0.1 * u[0],
        Q=0,
        R=1,
        P0=0,
        x0=[0.3, 0],
        dt=0.2,
        **options,
    )


@pytest.mark.parametrize(
    "make",
    [
        oscillator,
        lambda: oscillator(integrator="rk4"),
        lambda: oscillator(compile=False),
        lambda: km.LinearModel.continuous(
            [[0, 1], [-1, -1]], [1, 0], 0, 1, B=[0, 1], D=0.1, P0=0, dt=0.2
        ),
        lambda: lag(F=np.linspace(0.5, 0.9, 30)[:, None, None], R=1),
        lambda: km.Model.bilinear(F=0.8, quadratic=-0.1, B=0.5, H=1, Q=0, R=1, P0=0),
    ],
)
def test_any_model_predicts_as_it_simulates(make):
    from scipy.optimize import least_squares

    model = make()

    def outputs(plan):
        """A measurement sees the input before it."""
        held = np.r_[plan, [plan[-1]] * 3][:, None]
        drawn = model.replace(R=0).simulate(u=held, seed=0)
        direct = 0.1 * model.is_continuous
        return drawn.y[1:, 0] - direct * np.diff(held[:, 0])

    mpc = MPC(model, 1, horizon=6, control_horizon=4, tol=1e-14)
    mpc.step(None)
    best = least_squares(
        lambda u: np.r_[outputs(u) - 1, 0.1**0.5 * np.diff(u, prepend=0)],
        np.zeros(4),
        diff_step=1e-5,
        jac="3-point",
        ftol=1e-14,
        xtol=1e-14,
    )
    np.testing.assert_allclose(mpc.plan[:, 0], best.x, atol=2e-5)
    np.testing.assert_allclose(mpc.prediction[:, 0], outputs(mpc.plan[:, 0]), atol=1e-7)


@pytest.mark.parametrize("integrating", [False, True])
def test_a_network_plans_as_its_model_does(integrating):
    u, y = plant(300, 0, 3, 2)
    y = np.cumsum(y - y.mean(0), 0) if integrating else y
    net = km.NARX((2, 3), 4, ensemble=2, seed=0, feedthrough=False, integrating=integrating).fit(
        u, y
    )
    model = net.to_model()
    x0 = [{"y": y[0], "u": [0, 0.2, 0]}[name[0]][int(name[1])] for name in model.states]
    options = {
        "setpoint": y[0] + 0.2,
        "disturbances": [1],
        "input_limits": (-1, 1),
        "tol": 1e-14,
        "iterations": 200,
    }
    pair = MPC(net, learn=False, **options), MPC(model.replace(x0=x0, P0=0), **options)
    for mpc in pair:
        mpc.step(y[0], disturbance=[0.2, 0.1, -0.3])
    np.testing.assert_allclose(pair[0].plan, pair[1].plan, atol=1e-5)
    np.testing.assert_allclose(pair[0].prediction, pair[1].prediction, atol=1e-5)


@pytest.mark.parametrize(
    "observer",
    [
        lambda model: model,
        lambda model: km.KalmanFilter(model, form="joseph", lag=2),
        km.UnscentedKalmanFilter,
        lambda model: km.NARX(1, 0, seed=0).fit(
            u := np.random.default_rng(0).normal(size=99),
            model.replace(Q=0, R=1e-6).simulate(u=u, seed=0).y,
        ),
    ],
)
@pytest.mark.parametrize("pole", [0.8, 1.0])
def test_model_error_leaves_no_offset(observer, pole):
    truth = km.Model(
        lambda x, u: (pole - 0.05 * (pole < 1)) * x + 0.3 * u + 0.1,
        lambda x: x,
        0,
        0,
        P0=0,
        inputs=1,
    )
    errors = []
    for gain in (0.1, 0):
        mpc = MPC(observer(believed(F=pole)), 2, learn=False, offset_gain=gain)
        errors.append(abs(simulate(mpc, truth, 400).y[-1, 0] - 2))
    assert errors[0] < 1e-5 < 0.01 < errors[1]


def test_a_particle_observer_that_has_already_run():
    observer = km.ParticleFilter(believed(), seed=0)
    observer.update(3.0)
    mpc = MPC(observer, 1)
    mpc.step(np.nan)
    assert mpc.state == pytest.approx(observer.mean)
    assert simulate(mpc, lag(x0=3), 80).y[-1, 0] == pytest.approx(1, abs=0.02)


def test_measured_disturbances_and_previews():
    truth = lag(B=[[0.2, 0.2]], R=1e-12)
    u, rate = np.c_[np.zeros(60), np.arange(60) >= 30], 0.2
    told = MPC(believed(B=[[0.2, 0.2]]), 0, disturbances=[1], suppression=1e-3, rate_limits=rate)
    blind = simulate(told, truth, u=u, disturbance=0, seed=0).iae()
    now, ahead = (simulate(told, truth, u=u, preview=p, seed=0).iae() for p in (False, True))
    assert 2 * ahead < now < blind / 1.5
    rise = simulate(MPC(believed(), 0), lag(), setpoint=u[:, 1], preview=True)
    assert rise.u[29, 0] > 1
    np.testing.assert_array_equal(simulate(MPC(believed(), u[:, 1]), lag(), 60).u, rise.u)


def test_an_output_limit_is_kept_or_named():
    model = believed(measurements=["level"], x0=3, P0=0)
    mpc = MPC(model, 2, input_limits=(0, 5), output_limits=(None, 1.5), rate_limits=1, u0=2)
    assert mpc.step(3) == 1
    assert mpc.status.violated == {"level <= 1.5": pytest.approx(0.8 * 3 + 0.2 - 1.5)}
    assert not mpc.status.ok
    run = simulate(mpc, lag(x0=2.6), 40)
    np.testing.assert_allclose(run.y[10:], 1.5, atol=1e-8)
    assert run.status["infeasible"].tolist() == (np.r_[run.violation[1:, 0], 0] > 1e-6).tolist()


def test_an_exhausted_budget_still_gives_a_sound_move():
    model = km.Model(curved, lambda x: x[:2], 0, 1, P0=0, x0=np.zeros(3), inputs=2)
    mpc = MPC(model, [2, -2], input_limits=(-3, 3), rate_limits=1, iterations=1)
    mpc.step([0, 0])
    assert (mpc.status.exhausted, mpc.status.iterations) == (True, 1)
    assert np.abs(np.diff(mpc.plan, axis=0, prepend=0)).max() <= 1 + 1e-9
    assert mpc.status.cost < 10 * 8


def test_a_model_that_fails_holds_the_move():
    model = km.Model(lambda x, u: np.sqrt(x) + u, lambda x: x, 1, 1e-6, P0=1, x0=1, inputs=1)
    mpc = MPC(model, 2, input_limits=(0, 1))
    move = mpc.step(1)
    assert mpc.step(-50) == move
    assert mpc.status.failed
    mpc.step(2)
    assert np.isfinite(mpc.u).all()


def test_an_exception_in_a_callback_reaches_the_caller():
    def f(x, u):
        if x[0] > 5:
            raise KeyError("beyond the table")
        return x / 2 + u

    mpc = MPC(km.Model(f, lambda x: x, 1, 1e-3, P0=1, inputs=1, compile=False), 1)
    with pytest.raises(KeyError, match="beyond the table"):
        mpc.step(9)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_units_do_not_matter(scale):
    def moves(s):
        model = believed(B=0.2 * s * s, Q=1e-3 * s * s, R=1e-2 * s * s, P0=s * s)
        mpc = MPC(
            model,
            2 * s,
            weights=s**-2,
            suppression=0.1 * s * s,
            input_limits=(0, 3 / s),
            rate_limits=0.5 / s,
            output_limits=(None, 1.8 * s),
        )
        return s * simulate(mpc, lag(B=0.25 * s * s), 30).u

    np.testing.assert_allclose(moves(scale), moves(1.0), atol=1e-6)


@pytest.mark.parametrize("absolute", [True, False])
def test_the_suppression_filter_follows_its_equations(absolute):
    rng, factor, variance = np.random.default_rng(0), 2.0, 3.0
    mpc = MPC(
        believed(), 0, horizon=5, suppression=AdaptiveSuppression(factor, variance, 0.5, absolute)
    )
    slopes, seen = 0.2 * 0.8 ** np.arange(5), []
    for _ in range(60):
        before, setpoint = mpc.u[0], 3 * rng.normal()
        change = mpc.step(rng.normal(), setpoint)[0] - before
        errors = setpoint - mpc.prediction[:, 0]
        measured, variance = slopes @ errors, variance + errors[0] ** 2
        measured, change = (abs(measured), abs(change)) if absolute else (measured, change)
        gain = variance * change / (change**2 * variance + 0.5)
        factor, variance = (
            max(factor + gain * (measured - change * factor), 0),
            (1 - gain * change) * variance,
        )
        assert mpc.suppression[0] == pytest.approx(factor, rel=1e-6, abs=1e-12)
        seen.append(factor)
    assert 0 <= min(seen) < 0.5
