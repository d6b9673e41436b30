"""The optimiser beside SLSQP and IPOPT, and finite differences beside statsmodels."""

from race import best_times, verdict  # isort: skip

import functools
import sys
import warnings
from pathlib import Path

import casadi
import numpy as np
import scipy.optimize
import sympy
from statsmodels.tools.numdiff import approx_hess

import hock_schittkowski
import kalmanac as km

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.thesis_problems import CASES, STARTS


def exact_gradient(fun, size):
    x = sympy.symbols(f"x:{size}")
    slopes = sympy.lambdify([x], [sympy.diff(fun(x), entry) for entry in x], "numpy")
    return lambda at: np.array(slopes(at), dtype=float)


def with_gradients(case):
    size = len(case.starts[0])
    constraints = [c | {"jac": exact_gradient(c["fun"], size)} for c in case.constraints]
    return case.arguments | {
        "jac": exact_gradient(case.objective, size),
        "constraints": constraints,
    }


def ipopt(case):
    size = len(case.starts[0])
    x, bounds = casadi.SX.sym("x", size), case.bounds or [(None, None)] * size
    rows = casadi.vertcat(*(g(x) for g in (*case.equalities, *case.inequalities)))
    options = hock_schittkowski.IPOPT | {"show_eval_warnings": False}
    solver = casadi.nlpsol("solver", "ipopt", {"x": x, "f": case.objective(x), "g": rows}, options)
    limits = {
        "lbx": [-np.inf if low is None else low for low, _ in bounds],
        "ubx": [np.inf if high is None else high for _, high in bounds],
        "lbg": [0] * len(case.equalities) + [-np.inf] * len(case.inequalities),
        "ubg": 0,
    }
    return lambda x0: np.ravel(solver(x0=x0, **limits)["x"])


def solvers_for(case):
    def calling(minimize, arguments, **options):
        return lambda x0: minimize(case.objective, x0, **arguments, **options).x

    slsqp = functools.partial(scipy.optimize.minimize, method="SLSQP")
    problem = km.optimize.Problem(case.objective, case.starts[0], **case.arguments)
    gradients, values = with_gradients(case), case.arguments
    return {
        "Problem": lambda x0: problem.solve(x0).x,
        "IPOPT": ipopt(case),
        "minimize, gradients": calling(km.minimize, gradients),
        "SLSQP, gradients": calling(slsqp, gradients),
        "minimize, values": calling(km.minimize, values),
        "SLSQP, values": calling(slsqp, values),
        "eight restarts": calling(km.minimize, gradients, options={"restarts": 8}),
        "BFGS": calling(km.minimize, gradients, options={"hessian": "bfgs"}),
        "unscented": calling(km.minimize, values, method="unscented"),
        "thesis": calling(km.minimize, gradients, method="thesis"),
    }


def thesis_set():
    solvers, rows = {case.name: solvers_for(case) for case in CASES}, {}
    for case, x0 in STARTS:
        runs = {name: functools.partial(solve, x0) for name, solve in solvers[case.name].items()}
        times = best_times(runs, rounds=5)
        for name in ("Problem", "IPOPT"):  # taking turns leaves the caches cold; a loop does not
            runs[f"{name}, back to back"] = runs[name]
            times |= best_times({f"{name}, back to back": runs[name]}, rounds=5)
        for name, seconds in times.items():
            x = runs[name]()
            rows.setdefault(name, []).append((case.solved(x), case.is_kkt(x), seconds))
    print(f"The {len(STARTS)} thesis starts{'solved':>10}{'KKT':>5}{'median µs':>11}")
    solved, kkt, time = (
        {k: f(np.array(r)[:, i]) for k, r in rows.items()}
        for i, f in enumerate((np.sum, np.sum, np.median))
    )
    for name in rows:
        print(f"  {name:22}{solved[name]:6.0f}{kkt[name]:5.0f}{1e6 * time[name]:11.0f}")
    return {
        "Thesis starts at a KKT point": (kkt["Problem"], 37),
        "Thesis starts at the optimum": (solved["Problem"], 33),
        "The same with eight restarts": (solved["eight restarts"], 37),
        "Problem, over SLSQP with gradients": (time["SLSQP, gradients"] / time["Problem"], 5),
        "Problem, over IPOPT": (time["IPOPT"] / time["Problem"], 30),
        **{
            f"minimize, over SLSQP, {k}": (time[f"SLSQP, {k}"] / time[f"minimize, {k}"], 1)
            for k in ("gradients", "values")
        },
    }


def with_noise(rng, noise, fun):
    def noisy(x):
        value = fun(x)
        return value + noise * rng.standard_normal(np.shape(value))

    return noisy


def under_noise():
    """The objective and each entry of its gradient get noise of 1 % of the gradient at the optimum,
    or of 1 if that is more. "Solved" is as without noise; "near" is within a tenth of the noise."""
    rng, counts = (
        np.random.default_rng(0),
        {"Kalmanac": np.zeros(2, int), "SLSQP": np.zeros(2, int)},
    )
    for case in CASES:
        given = with_gradients(case)
        best = km.minimize(case.objective, case.starts[0], **given, options={"restarts": 20})
        noise = 0.01 * max(1, abs(best.jac[abs(best.jac) < 1e3]).max())

        noisy = functools.partial(with_noise, rng, noise)
        for x0 in case.starts:
            arguments = given | {"fun": noisy(case.objective), "x0": x0, "jac": noisy(given["jac"])}
            for name, x in {
                "Kalmanac": km.minimize(**arguments, options={"noise": noise, "budget": 400}).x,
                "SLSQP": scipy.optimize.minimize(
                    **arguments, method="SLSQP", options={"maxiter": 400}
                ).x,
            }.items():
                near = case.violation(x) <= 1e-5 and case.objective(x) <= case.best + noise / 10
                counts[name] += [case.solved(x), near]
    print(f"\nWith 1 % noise, of {len(STARTS)} starts")
    for name, (solved, near) in counts.items():
        print(f"  {name:10}{solved} solved, {near} near")
    return {"Solved under noise, over SLSQP": (counts["Kalmanac"][0] / counts["SLSQP"][0], 3)}


def rough_functions():
    """The share of 50 starts from which the bottom of a four-variable bowl is found."""
    bowls = {
        "ripples": lambda x: x @ x + 0.3 * np.sum(np.sin(12 * x) ** 2),
        "steps": lambda x: np.sum((np.round(100 * x) / 100) ** 2),
        "Rastrigin": lambda x: np.sum(x * x + 10 - 10 * np.cos(2 * np.pi * x)),
    }
    methods = {
        "ekf": km.minimize,
        "unscented": functools.partial(km.minimize, method="unscented"),
        "Nelder-Mead": functools.partial(scipy.optimize.minimize, method="Nelder-Mead"),
    }
    starts = np.random.default_rng(0).uniform(-4, 4, (50, 4))
    print("\nStarts of 50 that end below 0.001 (median calls)")
    for name, bowl in bowls.items():
        results = {k: [minimize(bowl, x0) for x0 in starts] for k, minimize in methods.items()}
        cells = (
            f"{k} {sum(r.fun < 1e-3 for r in v)} ({np.median([r.nfev for r in v]):.0f})"
            for k, v in results.items()
        )
        print(f"  {name:11}" + ", ".join(cells))


def sizes():
    print("\nChained Rosenbrock in a box, with exact derivatives")
    for n in (10, 50, 200, 500):
        given = {"jac": scipy.optimize.rosen_der, "hess": scipy.optimize.rosen_hess}
        run = functools.partial(
            km.minimize,
            scipy.optimize.rosen,
            np.zeros(n),
            bounds=[(-2, 2)],
            options={"maxiter": 5},
            **given,
        )
        print(f"  {n:4} variables {1e3 * best_times({n: run}, 2)[n] / 5:8.2f} ms an iteration")


def hessians():
    def chained(x):
        return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def smooth(x):
        return np.log(np.sum(np.exp(x))) + np.sum(np.sin(x[1:] * x[:-1]))

    targets, rng = {}, np.random.default_rng(0)
    print("\nHessians of 20 variables: median relative error, and time")
    for fun in (chained, smooth):
        model = km.Model(lambda x: x, fun, Q=1, R=1, P0=1, x0=np.zeros(20))
        points = rng.uniform(-2, 2, (9, 20))
        ways = {
            "Kalmanac": functools.partial(km.diff.hessian, fun),
            "statsmodels": lambda x, f=fun: approx_hess(x, f),
        }
        exact = [model.h.hessian(x)[0] for x in points]
        ours, theirs = (
            np.median(
                [
                    np.linalg.norm(way(x) - H) / np.linalg.norm(H)
                    for x, H in zip(points, exact, strict=True)
                ]
            )
            for way in ways.values()
        )
        fast, slow = best_times(
            {k: functools.partial(way, points[0]) for k, way in ways.items()}, 9
        ).values()
        print(
            f"  {fun.__name__:8} {ours:.1e} in {1e6 * fast:.0f} µs; "
            f"statsmodels {theirs:.1e} in {1e6 * slow:.0f} µs"
        )
        targets[f"Hessian accuracy, {fun.__name__}"] = (theirs / ours, 1)
        targets[f"Hessian speed, {fun.__name__}"] = (slow / fast, 50)
    return targets


def hock():
    solved = hock_schittkowski.count_solved()
    return {"Hock-Schittkowski problems solved": (solved["Kalmanac"], max(solved["IPOPT"], 54))}


def main(*chosen):
    warnings.simplefilter("ignore")  # the peers warn of every NaN and unused argument
    parts, targets = (thesis_set, hock, under_noise, rough_functions, sizes, hessians), {}
    for part in parts:
        if not chosen or part.__name__ in chosen:
            targets |= part() or {}
    return verdict(targets)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
