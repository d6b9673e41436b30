"""What all controllers share, the PID and self-tuning laws, and the closed loop."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest

import kalmanac as km
from kalmanac.control import MPC, PID, AdaptiveSuppression, SelfTuningController, simulate
from support.networks import plant

LIMITS = {"input_limits": (-1, 2), "rate_limits": 0.5}
TANK = km.Model(
    lambda x, u: 0.7 * x + 0.5 * np.tanh(u), lambda x: x, Q=1e-6, R=1e-4, P0=1e-2, inputs=1
)
KINDS = {
    "pid": lambda: PID(0.5, 0.3, 0.1, setpoint=1, filter_time=1, **LIMITS),
    "self_tuning": lambda: SelfTuningController(km.NARX(1, 2), 1, warmup=15, seed=0, **LIMITS),
    "mpc_network": lambda: MPC(km.NARX(1, 2), 1, warmup=15, seed=0, horizon=4, **LIMITS),
    "mpc_model": lambda: MPC(
        TANK,
        np.linspace(0, 1, 30),
        suppression=AdaptiveSuppression(least=0.01),
        output_limits=(None, 1.1),
        seed=0,
        **LIMITS,
    ),
}


@pytest.mark.parametrize(
    ("scenario", "ki", "error", "last"),
    [
        ("A", 2, 8.947, [11.391044, 0.030850, 0.938747, 54.9980, 189.720]),
        ("B", 2, 58.505, [11.664451, 0.000057, 0.684015, 55.0170, 179.794]),
        ("B", 8, 15.711, None),
    ],
)
def test_the_baseline_on_penicillin(scenario, ki, error, last):
    pi = PID(0.5, ki, setpoint=55, input_limits=(100, 600), u0=100)
    run = simulate(
        pi,
        km.plants.penicillin(R=0),
        u=km.plants.penicillin_inputs(scenario, 2001),
        manipulated=[1],
    )
    assert run.iae(450)[0] - run.iae(2000)[0] == pytest.approx(error, abs=1e-3)
    if last:
        assert (
            np.abs([*run.x[2000, :4], run.u[2000, 0]] - np.array(last))
            <= [1e-6, 1e-6, 1e-6, 1e-4, 1e-3]
        ).all()


def test_pid_against_its_positional_form():
    y, aims = np.random.default_rng(0).normal(size=(2, 30, 2))
    kp, ki, kd, errors, slope = np.array([2, -1]), 0.7, np.array([0.1, 0]), aims - y, 0
    pid = PID(kp, ki, kd, setpoint=aims, dt=0.1, filter_time=0.3, u0=5)
    for k in range(30):
        slope += 0.25 * ((y[k] - y[max(k - 1, 0)]) / 0.1 - slope)
        expected = 5 + kp * (errors[k] - errors[0]) + ki * 0.1 * errors[: k + 1].sum(0) - kd * slope
        np.testing.assert_allclose(pid.step(y[k]), expected, atol=1e-12)


def test_pid_does_not_wind_up():
    pid = PID(1, 0.1, setpoint=1, input_limits=(0, 1))
    assert [pid.step(0)[0] for _ in range(500)][-1] == 1
    assert pid.step(0.2) < 1


def test_the_self_tuning_law():
    """(3.4) to (3.7), with the derivative of (3.6) taken by differences."""
    net = km.NARX(1, 3, ensemble=1, seed=0, feedthrough=False).fit(*plant(300, 0, 2, 2))
    Q, R, aim = np.diag([0.01, 0.04]), np.diag([0.1, 0.2]), np.array([0.3, -0.2])
    controller = SelfTuningController(
        net, aim, horizon=1, Q=Q.diagonal(), R=R.diagonal(), learn=False, offset_gain=0
    )
    u, P = np.zeros(2), Q
    for y in np.random.default_rng(0).normal(0, 0.2, (10, 2)):
        at, *moved = (net.predict([v, v], [y, y])[1] for v in (u, *(u + 1e-7 * np.eye(2))))
        H, P = (moved - at).T / 1e-7, P + Q
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        u, P = u + gain @ (aim - at), P - gain @ H @ P
        np.testing.assert_allclose(controller.step(y), u, atol=1e-5)


@pytest.mark.parametrize("kind", ["self_tuning", "mpc_network"])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_untrained_network_warms_up_and_then_controls(kind, sign):
    run = simulate(
        KINDS[kind](),
        TANK.replace(h=lambda x: sign * x),
        400,
        setpoint=sign * np.repeat([1, -0.5], 200),
        seed=1,
    )
    assert run.status["warming_up"].tolist() == [True] * 15 + [False] * 385
    np.testing.assert_allclose(np.abs(run.u[:15] - 0.5), 0.15)
    assert np.abs(run.y - run.setpoint)[np.r_[150:200, 350:400]].mean() < 0.015
    assert run.controller.network.lags_ == (1, 1)


@pytest.mark.parametrize("kind", KINDS)
def test_any_reading_gives_a_move_within_the_limits(kind):
    rng, controller = np.random.default_rng(0), KINDS[kind]()
    readings = rng.choice(
        [0, 1, np.nan, 1e3, -1e100, 1e300, -1.7e308], 300, p=[0.4, 0.3, 0.2, 0.04, 0.02, 0.02, 0.02]
    )
    for y in [np.nan, *readings * rng.random(300)]:
        before, move = controller.u, controller.step(y)
        assert -1 <= move[0] <= 2
        assert abs(move - before)[0] <= 0.5 + 1e-15
        assert controller.status.missing == np.isnan(y)


def in_mid_run(kind):
    return simulate(KINDS[kind](), TANK, 25, seed=0).controller


def carried_on(controller):
    return [controller.step(y)[0] for y in (0.9, np.nan, 1.2, 1.0, 0.7)]


@pytest.mark.parametrize("kind", KINDS)
def test_saving_in_mid_run(kind, tmp_path):
    km.save(controller := in_mid_run(kind), tmp_path / "controller")
    copies = (
        km.load(tmp_path / "controller"),
        pickle.loads(pickle.dumps(controller)),
        copy.deepcopy(controller),
    )
    assert {repr(twin) for twin in copies} == {repr(controller)}
    assert [carried_on(twin) for twin in copies] == [carried_on(controller)] * 3


@pytest.mark.parametrize("kind", KINDS)
def test_format_1(kind, isa):
    stored = km.load(Path(__file__).parents[1] / f"storage/format_1/{kind}.npz")
    np.testing.assert_allclose(carried_on(stored), carried_on(in_mid_run(kind)), atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_the_simulator_is_a_loop_of_steps(kind):
    controller = KINDS[kind]()
    run = simulate(controller, TANK, 60, seed=2)
    np.testing.assert_array_equal([controller.step(y) for y in run.measured], run.u)
    assert 0.5e-3 < np.std(run.x[1:] - 0.7 * run.x[:-1] - 0.5 * np.tanh(run.u[:-1])) < 1.5e-3
    errors = np.abs(run.y - run.setpoint)[10:, 0]
    np.testing.assert_allclose(
        [run.iae(10), run.ise(10), run.itae(10)],
        [[errors.sum()], [errors @ errors], [errors @ np.arange(50)]],
    )
    assert run.to_frame()["u0"].tolist() == run.u[:, 0].tolist()
    assert len(run.plot().axes) == 2


@pytest.mark.parametrize("hurst", [None, 0.85])
def test_the_noise_of_a_linear_plant(hurst):
    Q, R = np.array([[2, 1], [1, 1]]), np.array([[1, -1], [-1, 4]])
    model = km.LinearModel.continuous(-np.eye(2), np.eye(2), Q, R, B=[1, 0], P0=0, dt=0.5)
    run = simulate(lambda y, setpoint: setpoint[0], model, 40_000, setpoint=3, hurst=hurst, seed=0)
    noise = run.measured - run.y
    np.testing.assert_allclose(run.x.mean(0), [3, 0], atol=0.05)
    np.testing.assert_allclose(np.cov(run.x.T), Q / 2, atol=0.05)
    np.testing.assert_allclose(noise.T @ noise / 40_000, R, atol=0.25)
    assert km.longmemory.fit_fgn(noise[:4000, 1]).hurst == pytest.approx(hurst or 0.5, abs=0.03)


def test_a_monitor_keeps_a_stuck_sensor_from_the_controller():
    pid, stuck = PID(0.2, 0.3, setpoint=1, input_limits=(-3, 3)), np.arange(600) >= 300
    healthy = simulate(pid, TANK, 1500, seed=0).measured[100:, 0]
    process = km.longmemory.ARFIMA(mean=healthy.mean(), variance=healthy.var())
    monitor = km.longmemory.SensorMonitor(process)
    bare, watched = (
        simulate(pid, TANK, 600, stuck=stuck, monitor=m, monitor_from=100, seed=1)
        for m in (None, monitor)
    )
    assert set(watched.alarm[305:, 0]) == {"stuck"}
    assert watched.status["missing"][305:].all()
    assert watched.iae(300) < bare.iae(300) / 5


def test_a_missing_disturbance_holds_its_last_value():
    model = km.LinearModel(0.5, 1, 1, 1, B=[[1, 1]], P0=1)
    pair = [MPC(model, 0, disturbances=[1]) for _ in range(2)]
    with pytest.raises(ValueError, match="a first value"):
        pair[0].step(0)
    assert pair[0].step(0, disturbance=2) == pair[1].step(0, disturbance=2)
    assert pair[0].step(0, disturbance=np.nan) == pair[1].step(0)
    assert [mpc.status.missing for mpc in pair] == [True, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: PID(1, setpoint=np.nan), "setpoint is missing"),
        (lambda c: PID([1, 2], [1, 2, 3], setpoint=0), "kp has shape"),
        (lambda c: PID(1, setpoint=0, input_limits=(1, 0)), "lower < upper"),
        (lambda c: PID(1, setpoint=0, input_limits=(0, 1), u0=2), "u0 is 2"),
        (lambda c: PID(1, setpoint=0, rate_limits=0), "rate_limits is 0"),
        (lambda c: MPC("tank", 0), "model is a str"),
        (lambda c: MPC(km.kinematic(1, Q=1, R=1, P0=1, dt=1), 0), "has no inputs"),
        (lambda c: MPC(TANK, [[1, 2]]), "setpoint has shape"),
        (lambda c: MPC(TANK, 0, control_horizon=11), "control_horizon is 11"),
        (lambda c: MPC(TANK, 0, horizon=5000), "shorter control_horizon"),
        (lambda c: MPC(TANK, 0, suppression=-1), "suppression is -1"),
        (lambda c: MPC(TANK, 0, disturbances=[0]), "left to manipulate"),
        (lambda c: MPC(km.NARX(), 0), "finite input_limits"),
        (lambda c: MPC(km.NARX(0), 0, **LIMITS), "no lags of u|nothing to predict"),
        (lambda c: MPC(km.NARX(trainer="lm"), 0, **LIMITS), "cannot learn on-line"),
        (lambda c: SelfTuningController(TANK, 0), "expected a NARX"),
        (lambda c: AdaptiveSuppression(least=2), "between least and most"),
        (lambda c: c.step(np.inf, setpoint=5), "y is infinite"),
        (lambda c: c.step([1, 2]), "y has shape"),
        (lambda c: c.step(1, setpoint=5, disturbance=1), "has no disturbances"),
        (lambda c: simulate(c, TANK), "steps is missing"),
        (lambda c: simulate(c, TANK, 9, setpoint=[1, 2]), "setpoint has 2 rows"),
        (lambda c: simulate(c, km.plants.penicillin(), 9), "see manipulated="),
        (lambda c: simulate(c, TANK, 9, withhold=["drift"]), "withhold is"),
        (lambda c: simulate(lambda y, r: np.nan, TANK, 9, setpoint=0), "move is missing"),
    ],
)
def test_bad_input_is_named_and_loses_nothing(call, message):
    controller = KINDS["pid"]()
    with pytest.raises((ValueError, TypeError), match=message):
        call(controller)
    assert carried_on(controller) == carried_on(KINDS["pid"]())


def test_a_plant_that_runs_away():
    with pytest.raises(km.NumericalError, match="overflowed at sample"):
        simulate(KINDS["pid"](), km.LinearModel(10, 1, 0, 0, B=1, x0=5, P0=0), 400)
