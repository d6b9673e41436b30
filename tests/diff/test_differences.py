import math

import numpy as np
import pytest
from statsmodels.tools.numdiff import approx_hess

import kalmanac as km
from support.problems import close

X = np.array([0.7, -1.3, 2.1])


def smooth(x):
    return np.log(np.sum(np.exp(x))) + np.sum(np.sin(x[1:] * x[:-1]))


def exact(fun, x):
    h = km.Model(lambda x: x, fun, Q=1, R=1, P0=0, x0=x).h
    return h.jacobian(x), h.hessian(x)[0]


@pytest.mark.parametrize(
    ("method", "first", "second"),
    [("forward", 3e-7, 1e-4), ("central", 1e-9, 3e-7), ("richardson", 1e-11, 1e-8)],
)
def test_accuracy(method, first, second):
    slope, curvature = exact(smooth, X)
    close(km.diff.gradient(smooth, X, method=method), slope[0], first)
    close(km.diff.hessian(smooth, X, method=method), curvature, second)
    close(km.diff.jacobian(np.cumprod, X, method=method), exact(np.cumprod, X)[0], first)


def test_hessian_is_at_least_as_accurate_as_statsmodels():
    for x in np.random.default_rng(0).uniform(-3, 3, (10, 6)):
        H = exact(smooth, x)[1]
        assert abs(km.diff.hessian(smooth, x) - H).max() < abs(approx_hess(x, smooth) - H).max()


@pytest.mark.parametrize("bounded", [False, True])
def test_the_error_estimate_holds_and_is_not_idle(bounded):
    for x in np.random.default_rng(1).uniform(-3, 3, (20, 3)):
        bounds = [(x[0], None), (None, None), (None, x[2])] if bounded else None
        for way, truth in zip((km.diff.jacobian, km.diff.hessian), exact(smooth, x), strict=True):
            value, error = way(smooth, x, bounds=bounds, return_error=True)
            assert (abs(value - truth) <= error).all()
            assert error.max() < (1e-2 if bounded else 1e-6)


@pytest.mark.parametrize("method", ["forward", "central", "richardson"])
def test_variables_of_very_different_size(method):
    def fun(x):
        return (
            math.log(x[0])
            + x[1] ** 2 / 1e16
            + math.sin(x[2])
            + math.exp(x[3])
            + math.cos(1e7 * x[4] + 1)
        )

    x = [1e-9, 3e8, 1e5, 1e-14, 0]
    slopes = [1e9, 6e-8, math.cos(1e5), 1, -1e7 * math.sin(1)]
    np.testing.assert_allclose(km.diff.gradient(fun, x, method=method), slopes, rtol=1e-4)
    bends = [-1e18, 2e-16, -math.sin(1e5), 1, -1e14 * math.cos(1)]
    tolerance = 3e-2 if method == "forward" else 1e-4
    np.testing.assert_allclose(np.diag(km.diff.hessian(fun, x, method=method)), bends, tolerance)


@pytest.mark.parametrize("method", ["forward", "central", "richardson"])
@pytest.mark.parametrize("width", [np.inf, 0.01])
def test_stencils_stay_inside_bounds(method, width):
    lower, upper = np.array([X[0], X[1] - width, X[2] - 1e-9]), X + np.array([width, 0, width])

    def guarded(x):
        assert ((lower <= x) & (x <= upper)).all()
        return smooth(x)

    options = {"bounds": list(zip(lower, upper, strict=True)), "method": method}
    slope, curvature = exact(smooth, X)
    close(km.diff.gradient(guarded, X, **options), slope[0], 3e-7)
    close(km.diff.hessian(guarded, X, **options), curvature, 1e-3)


def test_a_traceable_function_runs_in_lanes_and_follows_what_it_captures(isa):
    calls, weights, x = [], np.ones(20), np.linspace(0, 2, 20)

    def fun(x, power):
        calls.append(1)
        return smooth(x) + weights @ x**power + np.maximum(x[0] - 5, 0) * 0

    close(km.diff.hessian(fun, x, args=(2,)), exact(smooth, x)[1] + 2 * np.eye(20), 1e-7)
    weights[0] = 3  # which leaves the value at x as it was
    close(km.diff.hessian(fun, x, args=(2,)), exact(smooth, x)[1] + 2 * np.diag(weights), 1e-7)
    assert len(calls) < 12
    km.diff.hessian(fun, x, args=(2,), compile=False)
    assert len(calls) > 1200


def test_a_gradient_does_not_cross_zero():
    close(km.diff.gradient(lambda x: np.sum(abs(x)), [1e-9, -1e-12]), [1, -1], 1e-8)
    close(km.diff.gradient(np.log, 1e-200), 1e200, 1e-8)  # 460 eps over the step


def test_functions_that_cannot_be_traced():
    def branching(x):
        return math.fsum(x**3) if x[0] > 0 else 0.0

    x = np.linspace(1, 2, 20)
    close(km.diff.hessian(branching, x), np.diag(6 * x), 1e-7)
    assert km.diff.gradient(lambda x: x**2, 3) == pytest.approx(6)


def test_errors():
    for error, words, call in (
        (ValueError, "one number; jacobian", lambda: km.diff.gradient(np.sin, X)),
        (ValueError, r"x\[1\] is missing", lambda: km.diff.gradient(smooth, [0, np.nan])),
        (ValueError, r"fun\(x\) is missing", lambda: km.diff.gradient(lambda x: np.nan, X)),
        (ValueError, "expected a vector", lambda: km.diff.gradient(smooth, np.eye(2))),
        (ValueError, "within them", lambda: km.diff.gradient(smooth, X, bounds=[(0, 5)])),
        (ValueError, "method is 'fast'", lambda: km.diff.gradient(smooth, X, method="fast")),
        (ValueError, "scale is 0", lambda: km.diff.gradient(smooth, X, scale=0)),
        (ValueError, "2 values, but 3", lambda: km.diff.jacobian(lambda x: x[x <= X], X)),
        (
            km.NumericalError,
            r"x\[0\].*bounds=",
            lambda: km.diff.gradient(lambda x: 0.0 if x[0] >= 1 else np.nan, [1]),
        ),
        (TypeError, "expected a function", lambda: km.diff.hessian(3, X)),
    ):
        with pytest.raises(error, match=words):
            call()


def test_lanes_reuse_a_call_only_if_both_its_arguments_repeat(isa):
    def fun(x):
        return np.sum(np.arctan2(x[1:], x[:-1]) * x[1:] ** x[:-1] + np.exp(x[:-1]))

    for x in np.random.default_rng(0).uniform(0.5, 2, (2, 20)):
        close(km.diff.hessian(fun, x), exact(fun, x)[1], 1e-7)
