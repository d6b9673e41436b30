import numpy as np
import pytest
import sympy

import kalmanac as km
from kalmanac.identify import companion, estimation_algebra


def scalar(f, h=lambda x: x, Q=1, **rest):
    return km.ContinuousModel(f, h, Q, R_density=1, P0=1, states=["x"], **rest)


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("case", [1, 2])
def test_without_noise_the_brackets_are_commuting_functions(n, case):
    x, p, q = (sympy.Matrix(sympy.symbols(f"{letter}1:{n + 1}")) for letter in "xpq")
    M, b1 = sympy.eye(n)[1:, :].col_join(-p.T), np.eye(n, dtype=int)[-1]
    drift = M @ x + (case - 1) * sympy.Matrix(b1) * sympy.Symbol("u")
    found = estimation_algebra(
        companion(np.ones(n), np.ones(n), b1=b1 if case == 2 else None), depth=4
    )
    assert (found.case, found.closed, len(found.elements)) == (case, False, 6)
    for j in range(2, 6):
        assert found.origins[j] == (0, j - 1)
        assert found.elements[j](1) == ((-1) ** (j - 1) * q.T @ M ** (j - 2) @ drift)[0].expand()
        assert not found.elements[j].bracket(found.elements[1]).terms


def test_known_dynamics_close_by_cayley_hamilton():
    p = [2, 3, 5]
    found = estimation_algebra(companion(p, [1, 1, 1], b1=[0, 0, 1]), 9, unknown=["q1", "q2", "q3"])
    assert (found.case, found.closed, len(found.elements)) == (3, True, 5)
    A = found.elements
    expected = sum((-1) ** (3 - i) * p[i - 1] * A[i + 1](1) for i in (1, 2, 3))
    assert A[0].bracket(A[4])(1) == expected.expand()


def test_process_noise():
    found = estimation_algebra(scalar(lambda x, p: p.alpha * x, params={"alpha": 1}), depth=6)
    x, alpha = sympy.symbols("x alpha")
    psi, w = sympy.Function("psi")(x), 1 + alpha**2
    assert (
        found.elements[0](psi)
        == (psi.diff(x, 2) / 2 - (alpha * x * psi).diff(x) - x**2 * psi / 2).expand()
    )
    expected = [
        w**k * term for k in range(3) for term in (x * psi, psi.diff(x) - alpha * x * psi, -psi)
    ]
    assert {term.expand() for term in expected} <= {element(psi) for element in found.elements}
    assert (found.case, found.closed) == (4, False)
    assert "A2 = [A0, A1] = (1) d/dx + -alpha*x" in repr(found)


def test_the_kalman_filter_has_the_oscillator_algebra_and_the_cubic_sensor_has_no_end():
    linear = estimation_algebra(km.LinearModel.continuous(-0.1, 1, 0.3, R_density=2, P0=1), depth=9)
    assert (linear.closed, len(linear.elements), linear.case) == (True, 4, 4)
    cubic = estimation_algebra(scalar(lambda x: 0 * x, lambda x: x**3), depth=4)
    assert (cubic.closed, cubic.case) == (False, None)


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (lambda: km.plants.lorenz63(euler_step=0.1), TypeError, "continuous"),
        (km.plants.lorenz63, ValueError, "R_density"),
        (lambda: scalar(np.abs), ValueError, "uses absolute"),
        (lambda: scalar(np.sin, compile=False), ValueError, "traced"),
    ],
)
def test_bad_input(model, error, message):
    with pytest.raises(error, match=message):
        estimation_algebra(model())
