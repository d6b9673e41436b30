"""The odd-numbered Hock-Schittkowski problems, with exact derivatives, for three solvers.

The best known objectives are read from hock_schittkowski_optima.json in the folder KALMANAC_DATA.
Without it, each is the best that any of the solvers finds.
"""

import json
import os
from pathlib import Path

import casadi
import numpy as np
import scipy.optimize
from optiprofiler.problem_libs.s2mpj import s2mpj_load

import kalmanac as km

IPOPT = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "bound_relax_factor": 0}}
NUMBERS = [k for k in range(1, 120, 2) if k not in (67, 115, 87)]


class Loaded:
    """A problem with its constraints as one vector, the inequalities g <= 0 first."""

    def __init__(self, name):
        p = self.p = s2mpj_load(name)
        self.inequalities = p.m_linear_ub + p.m_nonlinear_ub
        self.rows = self.inequalities + p.m_linear_eq + p.m_nonlinear_eq
        self.lower = np.where(np.arange(self.rows) < self.inequalities, -np.inf, 0.0)

    def values(self, x):
        p = self.p
        return np.concatenate([p.aub @ x - p.bub, p.cub(x), p.aeq @ x - p.beq, p.ceq(x)])

    def slopes(self, x):
        p = self.p
        return np.vstack([np.reshape(J, (-1, p.n)) for J in (p.aub, p.jcub(x), p.aeq, p.jceq(x))])

    def curvature(self, x, weights):
        p, flat = self.p, [np.zeros((self.p.n, self.p.n))]
        each = flat * p.m_linear_ub + list(p.hcub(x)) + flat * p.m_linear_eq + list(p.hceq(x))
        return sum((w * H for w, H in zip(weights, each, strict=True)), flat[0])

    def objective_if_feasible(self, x):
        values = self.values(x)
        excess = np.concatenate([[0], values, self.lower - values, self.p.xl - x, x - self.p.xu])
        return self.p.fun(x) if excess.max() <= 1e-6 else np.inf


def with_scipy_arguments(minimize, problem, **options):
    p, constraints = problem.p, []
    if problem.rows:
        constraints = scipy.optimize.NonlinearConstraint(
            problem.values, problem.lower, 0, problem.slopes, problem.curvature
        )
    bounds = scipy.optimize.Bounds(p.xl, p.xu)
    return minimize(p.fun, p.x0, jac=p.grad, bounds=bounds, constraints=constraints, **options).x


class Wrapped(casadi.Callback):
    def __init__(self, name, function, inputs, outputs):
        super().__init__()
        self.function, self.inputs, self.outputs = function, inputs, outputs
        self.construct(name, {})

    def get_n_in(self):
        return len(self.inputs)

    def get_n_out(self):
        return len(self.outputs)

    def get_name_in(self, i):
        return ("x", "p", "lam_f", "lam_g")[i]

    def get_name_out(self, i):
        return ("f", "g")[i]

    def get_sparsity_in(self, i):
        return casadi.Sparsity.dense(self.inputs[i])

    def get_sparsity_out(self, i):
        return self.outputs[i]

    def eval(self, arguments):
        results = self.function(*(np.ravel(a) for a in arguments))
        return [casadi.project(casadi.DM(r), s) for r, s in zip(results, self.outputs, strict=True)]


def with_ipopt(problem):
    p, n, m, dense = problem.p, problem.p.n, problem.rows, casadi.Sparsity.dense

    def hessian(x, _, weight, y):
        return [weight * p.hess(x) + problem.curvature(x, y)]

    both = Wrapped("nlp", lambda x, _: [p.fun(x), problem.values(x)], [n, 0], [dense(1), dense(m)])
    given = {
        "grad_f": Wrapped("g", lambda x, _: [p.fun(x), p.grad(x)], [n, 0], [dense(1), dense(n)]),
        "jac_g": Wrapped(
            "j",
            lambda x, _: [problem.values(x), problem.slopes(x)],
            [n, 0],
            [dense(m), dense(m, n)],
        ),
        "hess_lag": Wrapped("h", hessian, [n, 0, 1, m], [casadi.Sparsity.upper(n)]),
    }
    options = (
        IPOPT | given | {"no_nlp_grad": True, "calc_lam_p": False, "show_eval_warnings": False}
    )
    solver = casadi.nlpsol("solver", "ipopt", both, options)
    return np.ravel(solver(x0=p.x0, lbx=p.xl, ubx=p.xu, lbg=problem.lower, ubg=0)["x"])


SOLVERS = {
    "Kalmanac": lambda q: with_scipy_arguments(km.minimize, q, hess=q.p.hess),
    "SLSQP": lambda q: with_scipy_arguments(
        scipy.optimize.minimize, q, method="SLSQP", options={"maxiter": 1000}
    ),
    "IPOPT": with_ipopt,
}


def count_solved():
    file = Path(os.environ.get("KALMANAC_DATA", "."), "hock_schittkowski_optima.json")
    known = json.loads(file.read_text()) if file.exists() else {}
    names, missed = list(known) or [f"HS{k}" for k in NUMBERS], {name: [] for name in SOLVERS}
    for name in names:
        problem = Loaded(name)
        found = {k: problem.objective_if_feasible(solve(problem)) for k, solve in SOLVERS.items()}
        best = known.get(name, min(found.values()))
        for solver, objective in found.items():
            if not objective <= best + 1e-5 * max(1, abs(best)):
                missed[solver].append(name)
    print(f"\nHock-Schittkowski, {len(names)} problems")
    for solver, failures in missed.items():
        print(f"  {solver:10}{len(names) - len(failures)} solved; not {' '.join(failures)}")
    return {solver: len(names) - len(failures) for solver, failures in missed.items()}
