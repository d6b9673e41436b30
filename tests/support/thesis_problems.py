"""The test problems of Scheffer (2006), Anexo 2 and 3, with the best objective known for each.

Inequalities are g <= 0. Where the thesis prints no start, a customary one is used.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls


def complex_step(fun, x):
    return np.array([np.imag(fun(x + 1e-100j * unit)) * 1e100 for unit in np.eye(len(x))]).T


def is_kkt(gradient, equalities, inequalities, slack):
    """Whether multipliers of the right signs leave a small residual; `slack` is each -g."""
    size = max(1, abs(gradient).max())
    columns = np.vstack([np.zeros(len(gradient)), equalities, -equalities, inequalities]).T
    gaps = np.diag(np.append(np.zeros(1 + 2 * len(equalities)), np.maximum(slack, 0)))
    weights = nnls(np.vstack([columns, gaps]), np.append(-gradient, 0 * gaps[0]), maxiter=10**4)[0]
    return max(abs(columns @ weights + gradient).max(), (gaps @ weights).max()) <= 1e-4 * size


@dataclass
class Case:
    name: str
    objective: Callable
    best: float
    starts: list
    equalities: Sequence = ()
    inequalities: Sequence = ()
    bounds: list | None = None

    @property
    def constraints(self):
        turned = [{"type": "ineq", "fun": lambda x, g=g: -g(x)} for g in self.inequalities]
        return [{"type": "eq", "fun": h} for h in self.equalities] + turned

    @property
    def arguments(self):
        return {"bounds": self.bounds, "constraints": self.constraints}

    def limits(self, x):
        """Every inequality and bound, as g <= 0."""
        pairs = list(zip(x, self.bounds or [(None, None)] * len(x), strict=True))
        edges = [low - value for value, (low, _) in pairs if low is not None]
        edges += [value - high for value, (_, high) in pairs if high is not None]
        return np.array([g(x) for g in self.inequalities] + edges)

    def violation(self, x):
        return np.max([0, *(abs(h(x)) for h in self.equalities), *self.limits(x)])

    def solved(self, x, within=1e-5):
        close = self.objective(x) <= self.best + within * max(1, abs(self.best))
        return bool(self.violation(x) <= 1e-6 and close)

    def is_kkt(self, x):
        gradient, n = complex_step(self.objective, x), len(x)
        equalities = np.reshape([complex_step(h, x) for h in self.equalities], (-1, n))
        inequalities = complex_step(self.limits, x).reshape(-1, n)
        finite = np.isfinite([*gradient, *inequalities.flat]).all()
        feasible = self.violation(x) <= 1e-6
        return bool(
            finite and feasible and is_kkt(gradient, equalities, inequalities, -self.limits(x))
        )


CASES = [
    Case(
        "eq7.59",
        lambda x: x[0] ** 4 - 2 * x[1] * x[0] ** 2 + x[1] ** 2 + x[0] ** 2 - 2 * x[0] + 5,
        4.0,
        starts=[[1, 2]],
    ),
    Case(
        "rosenbrock",
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        0.0,
        starts=[[-1.2, 1]],
    ),
    Case(
        "eq7.61",
        lambda x: 4 * x[0] - x[1] ** 2 - 12,
        -25.0,
        starts=[[1, 1]],
        equalities=[lambda x: 25 - x[0] ** 2 - x[1] ** 2],
        inequalities=[
            lambda x: x[0] ** 2 + x[1] ** 2 - 10 * x[0] - 10 * x[1] + 38,
            lambda x: -((x[0] - 3) ** 2) - (x[1] - 1) ** 2,
        ],
        bounds=[(2, None), (0, None)],
    ),
    Case(
        "p1",
        lambda x: x[1] + 0.5 * x[2] ** 2,
        1.0,
        starts=[[0, 0, 0], [24, 5, 0]],
        inequalities=[lambda x: 1 + x[0] - x[1] ** 2, lambda x: 1 - x[0] - x[1] ** 2],
        bounds=[(None, None), (0.5, None), (None, None)],
    ),
    Case(
        "p2",
        lambda x: x[1] + 0.5 * x[2] ** 2,
        0.375,
        starts=[[0, 0, 0], [0.8, 1, 0], [-0.6, 1, 0], [1.7, 1, 0]],
        inequalities=[
            lambda x: -x[1] + 2 * x[0] ** 2 - x[0] ** 3,
            lambda x: -x[1] + 2 * (1 - x[0]) ** 2 - (1 - x[0]) ** 3,
        ],
    ),
    Case(
        "p3",
        lambda x: x[0] * x[1] + 0.5 * x[2] ** 2,
        -12.5,
        starts=[[0, 0, 0]],
        equalities=[lambda x: -(x[0] ** 2) - x[1] ** 2 + 25],
        inequalities=[lambda x: -x[0] - x[1]],
    ),
    Case(
        "p4",
        lambda x: (
            1000
            - x[0] ** 2
            - 2 * x[1] ** 2
            - x[2] ** 2
            - x[0] * x[1]
            - x[0] * x[2]
            + 0.5 * x[3] ** 2
        ),
        955.4276717,
        starts=[[0, 0, 0, 0]],
        equalities=[
            lambda x: x[0] ** 2 + x[1] ** 2 + x[2] ** 2 - 25,
            lambda x: 8 * x[0] + 14 * x[1] + 2 * x[2] - 56,
        ],
    ),
    Case(
        "p5",
        lambda x: -x[0] - x[1] + 0.5 * x[2] ** 2,
        -6.666666667,
        starts=[[0, 0, 0], [3, 2, 0]],
        inequalities=[lambda x: x[0] * x[1] - 4],
        bounds=[(0, 6), (0, 4), (None, None)],
    ),
    Case(
        "p6",
        lambda x: x[2] + 0.5 * x[3] ** 2,
        201.1593341,
        starts=[[9.422, 5.903, 267.42, 0], [0, 0, 0, 0]],
        equalities=[
            lambda x: -x[2] + 250 + 30 * x[0] - 6 * x[0] ** 2,
            lambda x: -x[2] + 300 + 20 * x[1] - 12 * x[1] ** 2,
            lambda x: -x[2] + 150 + 0.5 * (x[0] + x[1]) ** 2,
        ],
        bounds=[(0, 9.422), (0, 5.903), (0, 267.42), (None, None)],
    ),
    Case(
        "p7",
        lambda x: 2 * x[0] + x[1] + 0.5 * x[2] ** 2,
        0.7417819581,
        starts=[[0.5, 0.5, 0], [1e-05, 0, 0]],
        inequalities=[
            lambda x: -16 * x[0] * x[1] + 1,
            lambda x: -4 * x[0] ** 2 - 4 * x[1] ** 2 + 1,
        ],
        bounds=[(0, 1), (0, 1), (None, None)],
    ),
    Case(
        "p8",
        lambda x: -x[0] * x[1] + 0.5 * x[2] ** 2,
        -0.25,
        starts=[[0, 0, 0]],
        inequalities=[lambda x: 4 * x[0] * x[1] + 2 * x[0] + 2 * x[1] - 3],
        bounds=[(0, 1), (0, 1), (None, None)],
    ),
    Case(
        "p9",
        lambda x: -12 * x[0] - 7 * x[1] + x[1] ** 2 + 0.5 * x[2] ** 2,
        -16.73889318,
        starts=[[0, 0, 0], [1, 1.5, 0]],
        equalities=[lambda x: -2 * x[0] ** 4 - x[1] + 2],
        bounds=[(0, 2), (0, 3), (None, None)],
    ),
    Case(
        "p10",
        lambda x: x[0] + x[1] + 0.5 * x[2] ** 2,
        -2.828427125,
        starts=[[0, 0, 0], [-2, -2, 0], [2, 2, 0]],
        inequalities=[
            lambda x: x[0] ** 2 + x[1] ** 2 - 4,
            lambda x: 1 - x[0] ** 2 - x[1] ** 2,
            lambda x: x[0] - x[1] - 1,
            lambda x: x[1] - x[0] - 1,
        ],
        bounds=[(-2, 2), (-2, 2), (None, None)],
    ),
    Case(
        "p11",
        lambda x: x[0] + x[1] + x[2] + 0.5 * x[5] ** 2,
        7049.249272,
        starts=[[9700, 18125, 5000, 200, 25, 0], [0, 0, 0, 100, 100, 0]],
        equalities=[
            lambda x: 100000 * (x[3] - 100) - 120 * x[0] * (300 - x[3]),
            lambda x: 100000 * (x[4] - x[3]) - 80 * x[1] * (400 - x[4]),
            lambda x: 100000 * (500 - x[4]) - 40 * x[2] * (600 - 500),
        ],
        bounds=[(100, 15834), (100, 36250), (100, 10000), (100, 300), (100, 400), (None, None)],
    ),
    Case(
        "p11_a1e5",
        lambda x: x[0] + x[1] + x[2] + 0.5 * x[5] ** 2,
        7049.249272,
        starts=[[9700, 18125, 5000, 200, 25, 0], [0, 0, 0, 100, 100, 0]],
        equalities=[
            lambda x: (100000 * (x[3] - 100) - 120 * x[0] * (300 - x[3])) / 100000,
            lambda x: (100000 * (x[4] - x[3]) - 80 * x[1] * (400 - x[4])) / 100000,
            lambda x: (100000 * (500 - x[4]) - 40 * x[2] * (600 - 500)) / 100000,
        ],
        bounds=[(100, 15834), (100, 36250), (100, 10000), (100, 300), (100, 400), (None, None)],
    ),
    Case(
        "p12",
        lambda x: x[0] ** 0.6 + x[1] ** 0.6 - 6 * x[0] - 4 * x[2] + 3 * x[3] + 0.5 * x[4] ** 2,
        -4.514201651,
        starts=[[0, 0, 0, 0, 0], [1.5, 2, 1, 0.5, 0], [3, 4, 2, 1, 0]],
        equalities=[lambda x: -3 * x[0] + x[1] - 3 * x[2]],
        inequalities=[lambda x: x[0] + 2 * x[2] - 4, lambda x: 4 - x[1] - 2 * x[3]],
        bounds=[(0, 3), (0, 4), (0, 2), (0, 1), (None, None)],
    ),
    Case(
        "p13",
        lambda x: (35 * x[0] ** 0.6 + 35 * x[1] ** 0.6) / 100 + 0.5 * x[3] ** 2,
        1.893116297,
        starts=[[0, 0, 100, 0]],
        equalities=[
            lambda x: 600 * x[0] - 50 * x[2] - x[0] * x[2] + 5000,
            lambda x: 600 * x[1] + 50 * x[2] - 15000,
        ],
        bounds=[(0, 34), (0, 17), (100, 300), (None, None)],
    ),
    Case(
        "p14",
        lambda x: 29.4 * x[0] + 18 * x[1] + 0.5 * x[2] ** 2,
        376.2919323,
        starts=[[57.9, 15, 0], [0, 1e-05, 0]],
        inequalities=[lambda x: 6 - x[0] + 0.2458 * x[0] ** 2 / x[1]],
        bounds=[(0, 115.8), (1e-05, 30), (None, None)],
    ),
    Case(
        "p15",
        lambda x: -x[3] + 0.5 * x[6] ** 2,
        -0.3888114343,
        starts=[[0, 0, 0, 0, 0, 0, 0], [0.5, 0.5, 0.5, 0.5, 8, 8, 0]],
        equalities=[
            lambda x: x[0] - 1 + 0.09755988 * x[0] * x[4],
            lambda x: x[1] - x[0] + 0.99 * 0.09755988 * x[1] * x[5],
            lambda x: x[2] + x[0] - 1 + 0.0391908 * x[2] * x[4],
            lambda x: x[3] - x[2] + x[1] - x[0] + 0.9 * 0.0391908 * x[3] * x[5],
        ],
        inequalities=[lambda x: x[4] ** 0.5 + x[5] ** 0.5 - 4],
        bounds=[(0, 1), (0, 1), (0, 1), (0, 1), (0, 16), (0, 16), (None, None)],
    ),
    Case(
        "p16",
        lambda x: x[1] + 0.5 * x[2] ** 2,
        -0.2480392379,
        starts=[[0, 0.99, 0]],
        inequalities=[
            lambda x: (
                (x[0] - 1) ** 2 + x[1] ** 2 + 10000 * (x[0] ** 2 + x[1] ** 2 - 1) ** 2 - 0.0625
            )
        ],
    ),
    Case(
        "p17",
        lambda x: 0.5 * ((x[3] - x[1]) * (x[2] - x[0]) + x[7] ** 2),
        5.828427125,
        starts=[[-2, -3, 6, 6, 6, 6, 6, 0], [-1, -1, 0, 0, 0, 0, 0, 0]],
        equalities=[
            lambda x: (x[5] - x[3]) * (x[2] - x[0]) - (x[4] - x[0]) * (x[1] - x[3]),
            lambda x: x[4] - x[6] * (x[3] - x[1]),
            lambda x: x[5] - x[6] * (x[2] - x[0]),
        ],
        inequalities=[lambda x: -(x[4] ** 2) - x[5] ** 2 + 1],
        bounds=[
            (None, -1),
            (None, -1),
            (0, None),
            (0, None),
            (0, None),
            (0, None),
            (0, None),
            (None, None),
        ],
    ),
]
STARTS = [(case, np.array(start, dtype=float)) for case in CASES for start in case.starts]
