"""Each limit of docs/limits.md is met with a refusal that states it."""

import functools

import numpy as np
import pytest

import kalmanac as km
from support.problems import close, unit_functions, unit_model


def polynomial(f, **changes):
    return km.PolynomialFilter(unit_functions(f=f, **changes))


@pytest.mark.parametrize(
    ("limit", "call"),
    [
        ("10000", lambda: unit_model(F=np.broadcast_to(0.0, (10_001, 10_001)))),
        ("10000", lambda: unit_model(H=np.ones((10_001, 1)))),
        ("10000", lambda: unit_model(B=np.ones((1, 10_001)))),
        ("10000", lambda: unit_functions(x0=np.zeros(10_001))),
        ("10000", lambda: unit_functions(h=lambda x: np.repeat(x, 10_001))),
        ("10000", lambda: km.kinematic(axes=10_001, Q=1, R=1, P0=1)),
        ("100", lambda: polynomial(lambda x: x**101)),
        ("100", lambda: polynomial(lambda x: x**1e15)),
        ("1,000", lambda: polynomial(lambda x: x * x.sum() ** 8, x0=np.zeros(9))),
        ("2000", lambda: km.minimize(np.sum, np.zeros(2001))),
        ("2000", lambda: km.optimize.Problem(lambda x: x @ x, np.zeros(10**6))),
        ("100", lambda: km.fit(lambda a: unit_model(), [1, 2], {"a": np.ones(101)})),
        ("100,000,000", lambda: km.diff.hessian(np.sum, np.zeros(10_001))),
        ("40", lambda: km.longmemory.fit_arfima(np.arange(500.0), p=41)),
        ("10000", lambda: km.control.MPC(unit_model(B=1), 0, horizon=10_001)),
        ("4294967296", lambda: unit_model().simulate(2**32 + 1)),
        ("4096", lambda: unit_model().simulate(1, threads=4097)),
    ],
)
def test_past_a_limit(limit, call):
    with pytest.raises(ValueError, match=rf"\b{limit}\b"):
        call()


def test_a_graph_past_the_limit_is_called_back():
    def long(x):
        return functools.reduce(lambda z, _: z + 1, range(200_001), x[0])

    with pytest.warns(km.TracingWarning, match="200,000 operations"):
        model = unit_functions(f=long)
    close(model.f([3.0]), [200_004])


def test_a_kinematic_model_that_is_too_large_blames_the_right_argument():
    with pytest.raises(ValueError, match=r"axes is 5001.* 10000 states, or 5000 axes"):
        km.kinematic(1, 5001, Q=1, R=1, P0=1)
    with pytest.raises(ValueError, match="order is 10000; expected at most 9999"):
        km.kinematic(10_000, Q=1, R=1, P0=1)
