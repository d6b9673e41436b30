import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import (
    BFGS,
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)

import kalmanac as km
from support.problems import close
from support.thesis_problems import STARTS, Case, complex_step

RULES = ["constant", "squared_error", "decaying", "piecewise", "innovation"]


def hs71(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


HS71 = {
    "x0": [1, 5, 5, 1],
    "bounds": [(1, 5)] * 4,
    "constraints": [
        {"type": "ineq", "fun": lambda x, least: np.prod(x) - least, "args": (25,)},
        {"type": "eq", "fun": lambda x: x @ x - 40},
    ],
}
HS71_BEST = [1, 4.74299963, 3.82114998, 1.37940829]


@pytest.mark.parametrize(
    ("options", "optima"), [({}, 33), ({"restarts": 8}, 37), ({"hessian": "bfgs"}, 30)]
)
def test_thesis_starts(options, optima):
    results = [(c, km.minimize(c.objective, x, **c.arguments, options=options)) for c, x in STARTS]
    assert sum(case.solved(r.x) for case, r in results) >= optima
    assert sum(case.is_kkt(r.x) for case, r in results) >= 37
    assert all(case.is_kkt(r.x) for case, r in results if r.success)


def test_result_fields():
    result = km.minimize(hs71, **HS71)
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert (result.success, result.status, result.reason) == (True, 0, "converged")
    close(result.x, HS71_BEST, 1e-7)
    close(result.multipliers, [0.55229366, -0.16146856], 1e-6)
    close(result.bound_multipliers, [1.08787121, 0, 0, 0], 1e-6)
    close(result.jac, complex_step(hs71, result.x), 1e-8)
    assert max(result.maxcv, result.kkt_residual) < 1e-7
    assert len(result.history) == result.nit + 1
    close(result.history.fun, [hs71(x) for x in result.history.x])


def test_as_a_scipy_method():
    result = scipy.optimize.minimize(hs71, **HS71, method=km.optimize.ekf, tol=1e-9)
    close(result.x, HS71_BEST, 1e-7)
    both = lambda x, a: (a * rosen(x), a * rosen_der(x))  # noqa: E731
    close(scipy.optimize.minimize(both, [0, 0], (2,), km.optimize.ekf, True).x, [1, 1], 1e-6)


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"jac": "2-point"},
        {"jac": rosen_der},
        {"jac": rosen_der, "hess": rosen_hess, "options": {"hessian": "exact"}},
        {"jac": rosen_der, "hess": lambda x: scipy.sparse.csr_array(rosen_hess(x))},
        {"jac": rosen_der, "hessp": rosen_hess_prod},
        {"jac": rosen_der, "hess": BFGS()},
        {"fun": lambda x, a: (rosen(x) + a, rosen_der(x)), "jac": True, "args": 5},
        {"method": "unscented"},
        *({"options": {"process_noise": rule}} for rule in RULES),
    ],
)
def test_ways_to_give_derivatives_and_rules_for_q(given):
    result = km.minimize(**({"fun": rosen, "x0": [-1.2, 1, 0.5]} | given))
    assert result.success
    close(result.x, np.ones(3), 1e-5)


def test_the_default_hessian_follows_what_was_given():
    exact = km.minimize(rosen, np.zeros(4), jac=rosen_der, hess=rosen_hess)
    small = km.minimize(rosen, np.zeros(4), jac=rosen_der)
    large = km.minimize(rosen, np.zeros(45), jac=rosen_der)
    assert exact.njev == exact.nit + 1 <= exact.nhev + 1
    assert small.njev >= 5 * small.nit
    assert large.njev < 1.2 * large.nit
    close(large.x, np.ones(45), 1e-5)


def test_constraint_objects_with_ranges():
    """The example of SciPy's tutorial."""
    linear = LinearConstraint(scipy.sparse.csr_array([[1.0, 2], [2, 1]]), [-np.inf, 1], [1, 1])
    nonlinear = NonlinearConstraint(
        lambda x: [x[0] ** 2 + x[1], x[0] ** 2 - x[1]],
        -7,
        1,
        jac=lambda x: [[2 * x[0], 1], [2 * x[0], -1]],
        hess=lambda x, v: [[2 * v.sum(), 0], [0, 0]],
    )
    bounds = Bounds([0, -0.5], [1, 2])
    result = km.minimize(rosen, [0.5, 0], bounds=bounds, constraints=[linear, nonlinear])
    close(result.x, [0.41494475, 0.17011049], 1e-5)
    ring = NonlinearConstraint(lambda x: x @ x, 1, 4)
    for centre, radius, sign in ((0.1, 1, 1), (5, 2, -1)):
        result = km.minimize(lambda x, c: (x - c) @ (x - c), [1.5, 0], centre, constraints=ring)
        close(result.x, [radius / 2**0.5] * 2, 1e-6)
        assert np.sign(result.multipliers) == sign


def test_fixed_variables_repeated_constraints_and_bounds_that_are_kept():
    def guarded(x):
        assert x[0] == 2
        assert (x[1:] >= 0).all()
        return (x[1] - x[0]) ** 2 + np.sqrt(x[2] + 1)

    twice = [{"type": "eq", "fun": lambda x: x[1] + x[2] - 1}] * 2
    result = km.minimize(guarded, [0, -1, 0], bounds=[(2, 2), (0, None), (0, 9)], constraints=twice)
    assert result.success
    close(result.x, [2, 1, 0], 1e-7)
    assert km.minimize(rosen, [0, 0], bounds=[(3, 3)]).fun == rosen([3, 3])


@pytest.mark.parametrize("unit", [1e-14, 1e-6, 1e6, 1e14])
def test_units_of_the_functions(unit):
    scaled = [{"type": "ineq", "fun": lambda x: unit * (1 - x @ x)}]
    result = km.minimize(lambda x: unit * rosen(x), [-1.2, 1], constraints=scaled)
    assert result.success
    close(result.x, [0.78641515, 0.61769831], 1e-5)


def test_variables_of_very_different_size():
    def fun(x):
        return np.log(x[0] / 3e-7) ** 2 + (x[1] / 2e5 - 1) ** 2

    result = km.minimize(fun, [1e-6, 1e5], bounds=[(0, None)] * 2)
    np.testing.assert_allclose(result.x, [3e-7, 2e5], 1e-3)


@pytest.mark.parametrize(
    ("offset", "centre", "within"), [(1e9, 1, 1e-4), (1e12, 1, 2e-2), (0, 1e12, 1e-6)]
)
def test_a_value_that_dwarfs_its_changes_is_no_false_solution(offset, centre, within):
    close(km.minimize(lambda x: offset + (x[0] - centre) ** 2, [0]).x, [centre], within)


def test_a_distant_limit_is_not_taken_for_none():
    result = km.minimize(lambda x: -x[0], [1], constraints=LinearConstraint([1], ub=1e12))
    close(result.x, [1e12])


def test_it_leaves_a_saddle_and_a_maximum():
    assert km.minimize(lambda x: x[0] ** 2 + np.cos(x[1]), [0, 0]).fun == pytest.approx(-1)
    circle = {"type": "eq", "fun": lambda x: x @ x - 1}
    assert km.minimize(lambda x: x[0], [1, 0], constraints=circle).fun == pytest.approx(-1)


def at_least(fun):
    return {"type": "ineq", "fun": fun}


@pytest.mark.parametrize(
    ("reason", "given"),
    [
        ("infeasible", {"constraints": [at_least(lambda x: x[0] - 2), at_least(lambda x: -x[0])]}),
        ("infeasible", {"constraints": {"type": "eq", "fun": lambda x: x @ x + 1}}),
        ("infeasible", {"constraints": LinearConstraint([[1, 1]] * 2, [1, 2], [1, 2])}),
        ("infeasible", {"constraints": at_least(lambda x: x.sum() - 3), "bounds": [(0, 1)]}),
        ("infeasible", {"constraints": at_least(lambda x: -1.0)}),
        ("unbounded", {"fun": lambda x: x[0] + x[1] ** 2}),
        ("unbounded", {"fun": lambda x: -(x @ x)}),
        ("unbounded", {"fun": lambda x: -np.exp(min(x[0], 600))}),
        ("unbounded", {"fun": np.sum, "constraints": {"type": "eq", "fun": lambda x: x[0] - x[1]}}),
        ("unbounded", {"fun": lambda x: -x[0], "constraints": at_least(lambda x: x[1] - x[0])}),
        ("not_finite", {"fun": lambda x: np.nan}),
        ("not_finite", {"constraints": at_least(lambda x: np.inf)}),
        ("not_finite", {"jac": lambda x: [np.nan, 0]}),
        ("not_finite", {"fun": lambda x: x @ x if x[0] > 0.25 else np.nan}),
        ("stalled", {"jac": lambda x: -rosen_der(x)}),
        ("out_of_iterations", {"options": {"maxiter": 3}}),
    ],
)
def test_failures_say_why(reason, given):
    result = km.minimize(**({"fun": rosen, "x0": [0.5, 0.7]} | given))
    assert (result.reason, result.success) == (reason, False)
    assert np.isfinite(result.x).all()


def test_a_constraint_with_no_rows():
    nothing = {"type": "ineq", "fun": lambda x: x[:0]}
    result = km.minimize(lambda x: np.sum((x - 1) ** 2), [0, 0], constraints=nothing)
    assert result.x == pytest.approx([1, 1])


def test_it_steps_back_from_nan():
    close(km.minimize(lambda x: x[0] - np.log(x[0]) if x[0] > 0 else np.nan, [9]).x, [1], 1e-6)


def test_success_means_a_kkt_point_on_random_problems():
    rng, successes = np.random.default_rng(0), 0
    for _ in range(60):
        n = rng.integers(1, 5)
        A, b = rng.standard_normal((5, n, n)), rng.standard_normal((5, n))
        f = [lambda x, A=A, b=b, k=k: x @ A[k] @ x + b[k] @ x - k % 2 for k in range(5)]
        bounds = [(-3, 3)] * n if rng.random() < 0.7 else None
        case = Case("", f[0], 0, [], f[1 : rng.integers(1, 3)], f[3 : rng.integers(3, 6)], bounds)
        result = km.minimize(case.objective, rng.standard_normal(n), **case.arguments)
        assert case.is_kkt(result.x) or not result.success
        successes += result.success
    assert successes >= 40


def test_callbacks():
    seen = []
    result = km.minimize(rosen, [0, 0], callback=seen.append)
    close(seen, result.history.x[1:], 0)

    def stop(intermediate_result):
        if intermediate_result.fun < 0.1:
            raise StopIteration

    for method in ("ekf", "unscented", "thesis"):
        result = km.minimize(rosen, [0, 0], method=method, callback=stop, options={"restarts": 2})
        assert (result.reason, result.success) == ("stopped", False)


def test_restarts_depend_only_on_the_seed():
    def wavy(x):
        return x @ x / 10 - np.cos(3 * x).sum()

    first, again, other = (
        km.minimize(wavy, [4, 4], options={"restarts": 30, "seed": seed}) for seed in (1, 1, 2)
    )
    assert first.fun < km.minimize(wavy, [4, 4]).fun - 1
    close(first.history.x, again.history.x, 0)
    assert first.nfev != other.nfev


@pytest.mark.parametrize("with_gradient", [True, False])
def test_noise_is_averaged(with_gradient):
    rng, centre = np.random.default_rng(0), np.array([1.0, -2, 0.5])

    def noisy(value):
        return value + 0.01 * rng.standard_normal(np.shape(value))

    errors = []
    for _ in range(10):
        result = km.minimize(
            lambda x: noisy((x - centre) @ (x - centre) / 2),
            np.zeros(3),
            jac=(lambda x: noisy(x - centre)) if with_gradient else None,
            constraints=LinearConstraint([0, 0, 1], ub=0),
            options={"noise": 0.01},
        )
        assert result.success
        errors.append(result.x - [1, -2, 0])
    assert np.sqrt(np.mean(np.square(errors))) < (0.002 if with_gradient else 0.01)


def test_unscented_method_looks_past_steps():
    def stairs(x):
        return np.sum((np.round(100 * x) / 100 - 1) ** 2)

    assert km.minimize(stairs, [3, -2]).fun > 1
    assert km.minimize(stairs, [3, -2], method="unscented").fun < 1e-3


@pytest.mark.parametrize("rule", RULES)
def test_thesis_iteration_is_the_plain_kalman_filter(rule):
    """On a convex quadratic with one equality, against the textbook recursion."""
    C, target = np.array([[2.0, 1, 1], [1, 4, -1], [1, -1, 0]]), np.array([3.0, -2, 1])
    result = km.minimize(
        lambda x: x @ C[:2, :2] @ x / 2 - target[:2] @ x,
        [0, 0],
        method="thesis",
        jac=lambda x: C[:2, :2] @ x - target[:2],
        hess=lambda x: C[:2, :2],
        constraints=LinearConstraint([1, -1], 1, 1),
        options={"process_noise": rule, "q": 0.3, "r": 5, "p0": 2, "maxiter": 6},
    )
    state, P = np.zeros(3), np.diag([1, 2, 3]) * 2 / 3
    for k, x in enumerate(result.history.x):
        close(x, state[:2])
        e, K = target - C @ state, P @ C @ np.linalg.inv(C @ P @ C + 5 * np.eye(3))
        Q = {
            "constant": np.eye(3),
            "squared_error": np.diag(e**2),
            "decaying": np.exp(-0.1 * k) * np.eye(3),
            "piecewise": np.diag(np.where(abs(e) > 1, e**2, abs(e) ** 0.5)),
            "innovation": np.outer(K @ e, K @ e),
        }[rule]
        state, P = state + K @ e, P - K @ C @ P + 0.3 * Q


def test_thesis_iteration_solves_its_own_example():
    case, x0 = STARTS[2]
    result = km.minimize(case.objective, x0, method="thesis", **case.arguments)
    assert result.success
    close([*result.x, result.bound_multipliers[0]], [2, 21**0.5, 8], 1e-5)


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        ({"x0": [0, np.nan]}, ValueError, r"x0\[1\]"),
        ({"x0": []}, ValueError, "expected a vector"),
        ({"x0": np.zeros(2001)}, ValueError, "limit of this dense method is 2000"),
        ({"fun": lambda x: x}, ValueError, "fun returned shape .2,.; expected one number"),
        ({"fun": lambda x: None}, TypeError, "returned None"),
        ({"fun": lambda x: 1 // 0}, ZeroDivisionError, "zero"),
        ({"jac": lambda x: [1, 2, 3]}, ValueError, "jac returned shape"),
        ({"jac": True}, TypeError, "value and the gradient"),
        ({"jac": [1, 2]}, TypeError, "jac is"),
        ({"bounds": [(1, 0), (0, 1)]}, ValueError, r"limits \(1.0, 0.0\) at 0"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "3 pairs"),
        ({"bounds": [0, 1]}, ValueError, "pairs"),
        ({"constraints": {"type": "less", "fun": rosen}}, ValueError, "type 'less'"),
        ({"constraints": [rosen]}, TypeError, "expected a dict"),
        ({"constraints": LinearConstraint([1, 2, 3], 0)}, ValueError, "2 columns"),
        ({"constraints": LinearConstraint([1, 2], 0, keep_feasible=True)}, ValueError, "keep_feas"),
        ({"constraints": NonlinearConstraint(rosen, [0, 0], 1)}, ValueError, "limits of shape"),
        ({"method": "SLSQP"}, ValueError, "method is 'SLSQP'"),
        ({"options": {"ftol": 1}}, ValueError, "options has 'ftol'"),
        ({"options": {"hessian": "exact"}}, ValueError, "expected jac and hess"),
        ({"options": {"noise": 1, "hessian": "bfgs"}}, ValueError, "neither"),
        ({"tol": -1}, ValueError, "tol is -1"),
    ],
)
def test_bad_arguments(given, error, words):
    with pytest.raises(error, match=words):
        km.minimize(**({"fun": rosen, "x0": [0, 0]} | given))
