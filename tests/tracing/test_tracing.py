"""Compiled values against NumPy's, and derivatives against differences, scalar and in lanes."""

import numpy as np
import pytest
from scipy.special import expit

import kalmanac as km
from support.problems import close

A = np.arange(9.0).reshape(3, 3) / 7


def filled(x):
    out = np.zeros_like(x)
    out[0] = x[1] * x[2]
    out[1:] += x[:2] ** 2
    return out


def unpacked(x):
    a, b, *_ = x
    return a * b, 2, -a


SPELLINGS = [
    filled,
    unpacked,
    lambda x: x[::-1] / 2 - x[[0, 0, 1]],
    lambda x: A @ x + x @ A + np.dot(A, x) * x.dot(x) + A.dot(x),
    lambda x: np.array([[np.cos(x[2]), 0, 1], [x[0], 1, 0], [0, 0, 1]]) @ x,
    lambda x: np.concatenate([x[1:], [x[0] * x[1]]]) + np.hstack((x[0], x[:2])),
    lambda x: np.stack([x.sum(), np.sum(x**2), sum(x)]) + np.append(x[1:], x.mean()),
    lambda x: x / np.linalg.norm(x) + np.linalg.norm([x[0], 1]) + np.linalg.norm(x, 1),
    lambda x: np.linalg.norm(A - x, axis=1) + np.linalg.norm(np.array([x[0], x[1]])),
    lambda x: x**3 + x**-2 + abs(x) ** 0.3 + 2**x + np.abs(x) ** x[0] + np.square(x),
    lambda x: np.arctan2(x, x[0]) + np.hypot(x[1], [1, 2, 3]) + np.arctan2(1, x[2]),
    lambda x: np.minimum(x, 0.2) + np.maximum(x[0], x) + np.clip(x, -0.3, 0.4) + x.clip(0, None),
    lambda x: np.where(x > 0, x**2, -x) + np.where((x[0] < 0) | ~(x[1] >= 0.1), 1, x[2]),
    lambda x: np.clip(np.array([x[0], 2 * x[1], 1.0]), -0.5, 0.5),
    lambda x: np.exp(np.array([x[0], 0.5, x[1]], dtype=float)) * np.asarray(x, float),
    lambda x: np.maximum(np.array([x[0], x[1], x[2]]), 0) + (x > 0) * x + ((x > 0) + (x > -1)),
    lambda x: np.cross(x, [1, 2, 3]) + np.outer(x, x).sum(axis=0) + np.cumsum(x) + np.prod(x),
    lambda x: np.roll(x, 1) * np.max(x) + np.diag(x) @ x + x.min() + np.diff(x, prepend=0),
    lambda x: x % 0.7 + x // 0.4 + np.floor(x) + np.sign(x) + np.deg2rad(x) + np.fmod(x, -0.6),
    lambda x: expit(x) + np.logaddexp(x, 1) + np.log10(abs(x)) + np.log2(abs(x)) + np.exp2(x),
    lambda x: (x.reshape(3, 1).T * np.ones_like(x)).ravel().astype(float).copy(),
]

UNARY = [
    *(np.sin, np.cos, np.tanh, np.arctan, np.arcsinh, np.negative, np.abs),
    *(lambda a, g=g: g(np.tanh(a)) for g in (np.exp, np.expm1, np.sinh, np.cosh, np.tan)),
    *(lambda a, g=g: g(0.9 * np.sin(a)) for g in (np.arcsin, np.arccos, np.arctanh, np.log1p)),
    *(lambda a, g=g: g(1.5 + a * a) for g in (np.sqrt, np.cbrt, np.log, np.arccosh)),
    lambda a: a + np.ceil(a) - np.rint(a) + np.trunc(a),
]
BINARY = [
    *(np.add, np.subtract, np.multiply, np.minimum, np.maximum),
    lambda a, b: a / (1 + b * b),
    lambda a, b: np.hypot(a, 2 + np.sin(b)),
    lambda a, b: np.arctan2(a, 2 + np.sin(b)),
    lambda a, b: (1.5 + np.sin(a)) ** np.cos(b),
    lambda a, b: np.where(a <= 0.3, a * b, a - b),
]


def random_function(seed):
    def f(x):
        rng = np.random.default_rng(seed)
        values = [*x, *(x * rng.standard_normal(3) + 0.1)]
        for _ in range(25):
            a, b = (values[i] for i in rng.choice(len(values), 2, replace=False))
            unary, binary = UNARY[rng.integers(len(UNARY))], BINARY[rng.integers(len(BINARY))]
            values.append(binary(unary(a), b))
        return [sum(values[6 + i :: 3]) for i in range(3)]

    return f


def differences(function, x, step=1e-6):
    columns = [np.subtract(function(x + e), function(x - e)) / (2 * step) for e in step * np.eye(3)]
    return np.stack(columns, axis=-1)


def check(f):
    points = np.random.default_rng(0).uniform(-1, 1, (17, 3))
    model = km.Model(f, lambda x: x, Q=0, R=1, x0=points[0], P0=1)
    assert model.compiled
    values = np.array([f(x) for x in points], dtype=float)
    slopes = np.array([differences(f, x) for x in points])
    close(model.f(points[1]), values[1], 1e-13)
    close(model.f.jacobian(points[1]), slopes[1], 1e-7)
    close(model.f.hessian(points[1]), differences(model.f.jacobian, points[1]), 1e-6)

    # From a unit variance along one state, the prediction holds f and a column of its Jacobian.
    gap = np.full((2, 3), np.nan)
    many = model.replace(x0=km.per_run(points), P0=km.per_run(np.eye(3)[np.arange(17) % 3]))
    columns = slopes[np.arange(17), :, np.arange(17) % 3]
    lanes = km.ExtendedKalmanFilter(many).filter(gap).final
    close(lanes.mean, values, 1e-13)
    close(lanes.cov, columns[:, :, None] * columns[:, None], 1e-7)
    close(many.replace(P0=0).simulate(2).x[:, 1], values, 1e-13)
    scalar = km.ExtendedKalmanFilter(model).filter(gap).final
    close(scalar.mean, values[0], 1e-13)
    close(scalar.cov, slopes[0] @ slopes[0].T, 1e-7)
    sigma_points = km.UnscentedKalmanFilter(model).filter(gap).final
    around = points[0] + 3**0.5 * np.vstack([np.eye(3), -np.eye(3)])
    close(sigma_points.mean, np.mean([f(x) for x in around], axis=0), 1e-12)


@pytest.mark.parametrize("f", SPELLINGS)
def test_what_people_write(f):
    array = np.array
    check(f)
    assert np.array is array


@pytest.mark.parametrize("seed", range(8))
def test_random_graphs(seed, isa):
    check(random_function([seed, len(isa)]))


@pytest.mark.parametrize(
    "length", [np.linalg.norm, lambda v: np.hypot(*v), lambda v: np.sqrt(v @ v)]
)
def test_quadratic_drag_has_a_derivative_at_rest(length):
    model = km.Model(lambda v: v - v * length(v), lambda v: v, Q=0, R=1, P0=np.eye(2))
    close(model.f.jacobian([0, 0]), np.eye(2))


def test_a_graph_too_large_to_optimise():
    W = np.random.default_rng(0).standard_normal((16, 16)) / 4
    model = km.Model(lambda x: W @ np.tanh(W @ x), lambda x: x, Q=0, R=1, P0=np.ones(16))
    for gap in (np.full((2, 16), np.nan), np.full((5, 2, 16), np.nan)):
        cov = km.ExtendedKalmanFilter(model).filter(gap).final.cov
        close(cov.reshape(-1, 16, 16)[-1], W @ W @ (W @ W).T)


def test_the_branch_not_taken_does_not_leak_nan():
    model = km.Model(
        lambda x: np.where(x > 0, np.sqrt(x), -2 * x), lambda x: x, Q=0, R=1, x0=-1, P0=1
    )
    close(km.ExtendedKalmanFilter(model).filter([None, None]).final.cov, [[4]])


@pytest.mark.parametrize("runs", [(), (5,)])
def test_a_large_sparse_jacobian(runs, isa):
    """Its zeros are written in stretches."""
    n, rng = 37, np.random.default_rng(0)
    F, H = (rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.1) / 2 for _ in range(2))
    traced = km.Model(lambda x: F @ x, lambda x: H @ x + 1, Q=1, R=1, P0=np.ones(n))
    y = rng.normal(size=(*runs, 4, n))
    est = km.ExtendedKalmanFilter(traced).filter(y + 1)
    close(est.cov, km.KalmanFilter(km.LinearModel(F, H, Q=1, R=1, P0=1)).filter(y).cov)
    close(traced.f.jacobian(np.ones(n)), F)
