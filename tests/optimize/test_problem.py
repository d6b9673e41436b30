import math

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import kalmanac as km
from kalmanac.tracing import _compiler
from support.problems import close
from support.thesis_problems import CASES


def nearest_in_disc(length=np.hypot, **options):
    return km.optimize.Problem(
        lambda x, p: (x - p.target) @ (x - p.target),
        [0.1, 0.1],
        params={"target": [3, 4], "radius": 1},
        constraints=[
            LinearConstraint([1, 1], -50, 50),
            {"type": "ineq", "fun": lambda x, p: p.radius**2 - length(x[0], x[1]) ** 2},
        ],
        **options,
    )


def test_thesis_starts():
    solved = kkt = 0
    for case in CASES:
        problem = km.optimize.Problem(case.objective, case.starts[0], **case.arguments)
        for result in map(problem.solve, case.starts):
            solved, kkt = solved + case.solved(result.x), kkt + case.is_kkt(result.x)
            assert case.is_kkt(result.x) or not result.success
    assert solved >= 33
    assert kkt >= 37


def test_parameters_and_warm_starts_compile_nothing():
    problem = nearest_in_disc()
    cold, compiled = problem.solve(), _compiler.machine_code.cache_info().misses
    close(cold.x, [0.6, 0.8], 1e-7)
    for angle in np.linspace(1, 2, 30):
        direction = np.array([np.cos(angle), np.sin(angle)])
        warm = problem.solve(params={"target": 5 * direction})
        close(warm.x, direction, 1e-7)
        close(warm.multipliers, [0, 4], 1e-6)
        assert warm.nit < cold.nit
    close(problem.solve(params={"radius": 9}).x, 5 * direction, 1e-7)
    assert problem.solve([0.1, 0.1], params={"target": [3, 4], "radius": 1}).nit == cold.nit
    km.minimize(lambda x: np.cosh(x[0] - 3), [0])
    assert _compiler.machine_code.cache_info().misses == compiled


def test_it_recovers_after_a_failure_or_an_exception():
    problem = km.optimize.Problem(
        lambda x: x[0] ** 2,
        [0],
        params={"a": 0},
        bounds=[(-1, 1)],
        constraints={"type": "eq", "fun": lambda x, p: x[0] - p.a},
    )
    assert problem.solve(params={"a": 5}).reason == "infeasible"
    close(problem.solve(params={"a": 0.5}).x, [0.5], 1e-7)
    with pytest.raises(RuntimeError, match="being solved already"):
        problem.solve([0], callback=lambda x: problem.solve())
    with pytest.raises(ValueError, match=r"params\['a'\] is missing"):
        problem.solve(params={"a": np.nan})
    with pytest.raises(ValueError, match="params has 'b'"):
        problem.solve(params={"a": 0.1, "b": 1})
    close([problem.params.a, *problem.solve().x], [0.5, 0.5], 1e-7)


def test_a_function_that_cannot_be_traced_still_works():
    with pytest.warns(km.TracingWarning, match=r"constraints\[1\]"):
        problem = nearest_in_disc(math.hypot)
    assert not problem.compiled
    close(problem.solve(params={"radius": 2}).x, [1.2, 1.6], 1e-7)


@pytest.mark.parametrize("hessian", ["exact", "differences", "bfgs"])
def test_hessians(hessian):
    result = nearest_in_disc(options={"hessian": hessian}).solve()
    close(result.x, [0.6, 0.8], 1e-6)
    assert (result.nhev > 0) == (hessian == "exact")


def test_a_changed_variable_is_noticed():
    centre = np.zeros(2)
    problem = km.optimize.Problem(lambda x: (x - centre) @ (x - centre), [1, 1])
    centre[0] = 1
    with pytest.raises(ValueError, match="fun no longer computes"):
        problem.solve()


def test_a_large_sparse_hessian():
    n = 150
    A = 3 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    problem = km.optimize.Problem(lambda x: 1.5 * x @ x - x[1:] @ x[:-1] - x.sum(), np.zeros(n))
    result = problem.solve()
    np.testing.assert_allclose(result.x, np.linalg.solve(A, np.ones(n)), rtol=1e-7)
    assert result.nit <= 5
