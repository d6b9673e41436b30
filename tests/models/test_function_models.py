import math

import numpy as np
import pytest

import kalmanac as km
from kalmanac.tracing._compiler import machine_code
from support.problems import GAUSSIAN, SAMPLING, close, streamed, unit_functions, unit_model

EKF = km.ExtendedKalmanFilter


def branching(x):
    if x[0] > 0:
        return 0.5 * x
    return 0.9 * x


def filling(x):
    out = np.zeros(1)
    out[0] = 0.5 * np.sin(x[0])
    return out


@pytest.mark.parametrize(
    ("f", "twin", "message"),
    [
        (
            branching,
            lambda x: np.where(x > 0, 0.5, 0.9) * x,
            r"line 14 \(if x\[0\] > 0:\).*np.where",
        ),
        (lambda x: [math.sin(x[0])], np.sin, "math.sin.*np.sin"),
        (filling, lambda x: 0.5 * np.sin(x), r"out\[0\] =.*np.zeros_like"),
        (lambda x: np.interp(x, [-9, 9], [-3, 3]), lambda x: x / 3, "np.interp"),
    ],
)
def test_other_functions_are_called_back_with_one_warning(f, twin, message):
    with pytest.warns(km.TracingWarning, match=message) as caught:
        model = unit_functions(f=f, x0=0.3)
    assert [warning.filename.endswith("problems.py") for warning in caught] == [True]
    assert (model.compiled, unit_functions(f=twin).compiled) == (False, True)
    y = [1, -2, -1, 3]
    close(EKF(model).smooth(y).cov, EKF(unit_functions(f=twin, x0=0.3)).smooth(y).cov)


def test_a_function_that_swallows_the_tracers_objection_is_called_back():
    def f(x):
        try:
            return 0 * x if x[0] > 100 else x
        except Exception:
            return x

    with pytest.warns(km.TracingWarning, match="branches"):
        model = unit_functions(f=f, P0=1e-6, Q=1e6)
    assert EKF(model).filter([0, 200, None]).mean[-1] == 0


def test_random_and_stateful_functions_are_not_frozen():
    rng, calls = np.random.default_rng(0), []
    for f in (lambda x: x + 1e-13 * rng.random(), lambda x: x + (calls.append(0) or len(calls))):
        with pytest.warns(km.TracingWarning, match="random or stateful"):
            assert not unit_functions(f=f).compiled


@pytest.mark.parametrize("hidden", [False, True])
def test_a_changed_variable_is_an_error_that_points_to_params(hidden):
    gain = np.array([0.5])
    model = unit_functions(f=lambda x, t: np.where(t > 50 if hidden else True, gain * x, x))
    kf = EKF(model)
    kf.filter([1, 2])
    gain[0] = 0.6
    for call in (lambda: kf.filter([1, 2]), lambda: model.simulate(2), lambda: kf.step(1)):
        with pytest.raises(ValueError, match="params="):
            call()


def test_other_numbers_do_not_compile_again():
    def loglik(a, b):
        model = unit_functions(f=lambda x, p: a * np.tanh(x) + p.b, params={"b": b})
        return EKF(model).filter([1, 2, 3]).loglik

    first, compilations = loglik(0.7, 0.1), machine_code.cache_info().misses
    assert len({first, loglik(0.8, 0.1), loglik(0.7, 1), loglik(0.7, 0)}) == 4
    assert machine_code.cache_info().misses == compilations


class PlantError(Exception):
    pass


@pytest.mark.parametrize("kind", GAUSSIAN + SAMPLING)
def test_an_exception_in_a_callback_arrives_intact_and_loses_nothing(kind):
    error = PlantError("valve stuck")

    def f(x, t):
        if t == 2:
            raise error
        return x

    model = unit_functions(f=f, compile=False)
    kf = kind(model)
    means, _ = streamed(kf, [1, 2, 3])
    for call in (
        lambda: kf.step(4),
        lambda: kf.filter(np.ones((9, 5, 1)), threads=2),
        lambda: model.simulate(5, runs=40),
    ):
        with pytest.raises(PlantError) as caught:
            call()
        assert caught.value is error
        assert any(entry.name == "f" for entry in caught.traceback)
    np.testing.assert_array_equal(kf.mean, means[-1])


def test_a_callback_cannot_use_its_own_filter():
    filters = []
    model = unit_functions(f=lambda x: [kf.reset() for kf in filters] * 0 + [x[0]], compile=False)
    filters.append(EKF(model))
    with pytest.raises(RuntimeError, match="middle of a call"):
        filters[0].predict()


@pytest.mark.parametrize("compile", [True, False])
def test_a_function_may_change_its_argument(compile):
    def f(x):
        x *= 0.5
        x[0] += 1
        return x

    model = unit_functions(f=f, compile=compile)
    close(EKF(model).filter([np.nan] * 3).mean[:, 0], [0, 1, 1.5])
    assert model.compiled == compile


@pytest.mark.parametrize("compile", [True, False])
def test_the_users_jacobian_is_the_one_used(compile):
    kf = EKF(unit_functions(f_jacobian=lambda x: [[3]], compile=compile))
    kf.predict()
    close(kf.cov, [[10]])


def test_the_length_of_u_comes_from_the_data():
    model, u = unit_functions(f=lambda x, u: x + u, x0=[0, 0]), [[1, 2], [3, 4]]
    linear = unit_model(F=np.eye(2), H=np.eye(2), B=np.eye(2))
    y = [[1, 1], [2, 5]]
    expected = km.KalmanFilter(linear).filter(y, u)
    close(EKF(model).filter(y, u).forecast(1).mean, expected.forecast(1).mean)
    close(streamed(EKF(model), y, u)[0], expected.mean)
    with pytest.raises(ValueError, match="u has 3 columns"):
        EKF(model).filter(y, np.ones((2, 3)))
    with pytest.raises(ValueError, match="expected u of shape"):
        EKF(model).filter(y)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"f": 3}, TypeError, "f is a int; expected a function"),
        ({"f": lambda x, gain: x}, TypeError, "f takes 'gain'.*params="),
        ({"h": lambda x, dt: x}, TypeError, "h takes 'dt'"),
        (
            {"f": lambda x: [x[0], x[0]], "x0": [0]},
            ValueError,
            r"f returned shape \(2,\); expected \(1,\)",
        ),
        ({"f": lambda x: None}, TypeError, "f returned None"),
        ({"R": [1, 2]}, ValueError, "since h gives 1 value"),
        ({"P0": "diffuse"}, ValueError, "not linear"),
        ({"params": {"a": np.nan}}, ValueError, r"params\['a'\] is missing"),
        ({"angles": ["yaw"]}, ValueError, "angles holds 'yaw'"),
        ({"angles": [1]}, ValueError, "at most 0"),
        ({"bounds": [(1, 0)]}, ValueError, "expected lower < upper"),
        ({"bounds": [(1, 2)]}, ValueError, r"x0\[0\] is outside"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        unit_functions(**changes)


def test_what_a_model_needs_is_named():
    with pytest.raises(TypeError, match="ExtendedKalmanFilter"):
        km.KalmanFilter(unit_functions())
    with pytest.raises(ValueError, match="needs the time step"):
        EKF(unit_functions(f=lambda x, dt: x * dt)).filter([1, 2])
    with pytest.raises(ValueError, match=r"params has \['b'\]"):
        unit_functions(params={"a": 1}).replace(params={"b": 2})


@pytest.mark.parametrize("compile", [True, False])
def test_simulation_equals_that_of_the_same_linear_model(compile):
    drawn = unit_functions(f=lambda x: 0.5 * x, compile=compile).simulate(9, runs=19, seed=3)
    close(drawn.y, unit_model(F=0.5).simulate(9, runs=19, seed=3).y)


def test_functions_use_the_models_dt():
    def f(x, dt):
        return [x[0] + dt * x[1] ** 2, x[1]]

    model = km.Model(f, lambda x: x[0], Q=lambda dt: dt, R=1, P0=1, x0=[0, 1], dt=0.01)
    assert model.f([0, 1])[0] == 0.01
    assert model.f.jacobian([0, 1])[0, 1] == 0.02
    assert model.f.hessian([0, 1])[0, 1, 1] == 0.02
    assert model.Q([0, 1])[0, 0] == 0.01
    assert model.f([0, 1], dt=3)[0] == 3
    assert model.replace(dt=None).f([0, 1])[0] == 1


@pytest.mark.parametrize(
    ("functions", "words"),
    [
        ({"f": lambda x: [x[0] + x[1], x[1]]}, "f needs at least 2: with 1, it raised IndexError"),
        ({"f": lambda x: np.eye(3) @ x}, "f needs at least 3"),
        ({"f": lambda x: np.eye(100) @ x}, "f needs more"),
        ({"f": lambda x: x + np.ones(4)}, "f needs at least 4: with 1, it returned 4 values"),
        ({"f": lambda x, u: [x[1], u[2]], "compile": False}, "f needs at least 2"),
        ({"f": lambda x: [a - b for a, b in [x, x]]}, "f needs at least 2"),
        ({"h": lambda x: np.trace(x.reshape(2, 2))}, "h needs at least 4"),
        ({"h": lambda x: np.dot([1, 2, 3], x)}, "h needs at least 3"),
        ({"h": lambda x: np.split(x, 2)[1]}, "h needs at least 2"),
        ({"h": lambda x: x[2]}, "h needs at least 3"),
    ],
)
def test_an_open_number_of_states_is_blamed(functions, words):
    with pytest.raises(ValueError, match=f"leave the number of states open.*{words}"):
        km.Model(**{"f": lambda x: x, "h": lambda x: x[0]} | functions, Q=1, R=1, P0=1)


def test_a_fault_that_no_size_mends_is_not_blamed_on_the_size():
    with pytest.raises(ValueError, match=r"f returned shape \(2,\)"):
        km.Model(lambda x: [*x, 1], lambda x: x, Q=1, R=1, P0=1)
    km.Model(lambda x: [math.log(-1)], lambda x: x, Q=1, R=1, P0=1, compile=False)


@pytest.mark.parametrize(
    ("f", "at_four"),
    [
        (lambda x: [math.log(x.item())], math.log(4)),
        (lambda x: [math.sqrt(x.item() - 3)], 1),
        (lambda x: np.linalg.inv(x.reshape(1, 1))[0], 0.25),
    ],
)
def test_a_function_of_one_state_may_be_undefined_at_x0(f, at_four):
    model = km.Model(f, lambda x: x, Q=1, R=1, P0=1, compile=False)
    assert model.f([4.0]) == pytest.approx([at_four])
