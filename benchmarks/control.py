"""Adaptive control of the penicillin reactor beside its tuned PI, and MPC beside CasADi's IPOPT.

The controllers' settings were chosen on seeds 100 to 129; these runs use seeds 0 to 19.
"""

from race import verdict  # isort: skip

import sys
import time

import casadi
import numpy as np

import kalmanac as km
from kalmanac.control import MPC, PID, SelfTuningController, simulate

SEEDS, FROM, PUBLISHED_PI = range(20), 450, 99.3
PLANT, INPUTS = km.plants.penicillin(), km.plants.penicillin_inputs("B")
STIRRER = {"setpoint": 55, "input_limits": (100, 600)}
LEARNING = {"disturbances": [0, 2], "warmup": 250, "offset_gain": 0}


def network():
    return km.NARX((3, 8), 8, P0=0.3, Q=km.neural.Tracking(1e-6, bias=0.01))


CONTROLLERS = {
    "PI": lambda seed: PID(0.5, 2, u0=100, **STIRRER),
    "self-tuning": lambda seed: SelfTuningController(
        network(), horizon=2, seed=seed, **STIRRER, **LEARNING
    ),
    "MPC": lambda seed: MPC(
        network(),
        horizon=5,
        suppression=0.03,
        output_limits=(30, None),
        seed=seed,
        **STIRRER,
        **LEARNING,
    ),
    "MPC, defaults": lambda seed: MPC(km.NARX(), seed=seed, **STIRRER),
}


def report(title, controllers=CONTROLLERS, plant=PLANT, told=None, **scenario):
    """Gives each controller's mean IAE of the oxygen, and its least oxygen."""
    print(f"\n{title}")
    found, scenario = {}, {"u": INPUTS, "manipulated": [1]} | scenario
    for name, make in controllers.items():
        seen = {"disturbance": told} if name in ("self-tuning", "MPC") else {}
        runs = [simulate(make(seed), plant, seed=seed, **seen, **scenario) for seed in SEEDS]
        errors, least = (
            np.array([run.iae(FROM) for run in runs]),
            min(run.y[:, 0].min() for run in runs),
        )
        listed = ", ".join(f"{column.mean():.4g} (worst {column.max():.4g})" for column in errors.T)
        print(f"  {name:15}IAE {listed}; least oxygen {least:.1f} %", flush=True)
        found[name] = errors[:, 0].mean(), least
    return found


def faults():
    report("Fractional noise, H = 0.8", hurst=0.8)
    fouled = INPUTS.copy()
    fouled[1000:, 2] *= 0.6**2  # the transfer goes as the root of the air flow
    report(
        "40 % of the oxygen transfer lost from 100 h, unmeasured", u=fouled, told=INPUTS[:, [0, 2]]
    )

    stuck = (np.arange(2000) >= 1000) & (np.arange(2000) < 1100)
    report("The sensor stuck from 100 h to 110 h", stuck=stuck)
    healthy = simulate(CONTROLLERS["PI"](0), PLANT, u=INPUTS, manipulated=[1], seed=100)
    model = km.longmemory.fit_arma(healthy.measured[FROM:, 0], range(12))
    report(
        "The same, behind a monitor",
        stuck=stuck,
        monitor=km.longmemory.SensorMonitor(model, 1e-4),
        monitor_from=FROM,
    )


def two_by_two():
    plant = km.plants.penicillin(
        h=lambda x: [x[3], x[1]],
        R=[1, 0.005**2],
        measurements=["D", "S"],
        x0=[7.4, 0.12, 0.11, 55, 100.6],
    )
    both = {"setpoint": [55, 0.1], "input_limits": [(0, 0.1), (100, 600)], "u0": [0.04, 170]}
    swapped = {"setpoint": [55, 0.1], "input_limits": both["input_limits"][::-1], "u0": [170, 0.04]}
    steps = np.arange(1400)
    scenario = {
        "u": INPUTS[600:],
        "setpoint": np.c_[np.full(1400, 55), np.where(steps // 200 % 2, 0.15, 0.1)],
    }
    title = (
        "Oxygen and substrate (stepping between 0.1 and 0.15 g/L) by stirrer and feed, from 60 h"
    )
    report(
        title,
        {"two PIs": lambda seed: PID([0.5, 0.3], [2, 0.03], **swapped)},
        plant,
        manipulated=[1, 0],
        **scenario,
    )
    learners = {
        "self-tuning": lambda seed: SelfTuningController(
            km.NARX(), horizon=3, warmup=150, seed=seed, disturbances=[2], **both
        ),
        "MPC": lambda seed: MPC(
            km.NARX(),
            weights=[1, 4e4],
            suppression=[1e5, 0.05],
            warmup=150,
            seed=seed,
            disturbances=[2],
            **both,
        ),
    }
    report("The same, learned", learners, plant, manipulated=[0, 1], **scenario)


# A standard exothermic reactor, held at its unstable middle state by the coolant.
DT, HORIZON, SUBSTEPS, START, COOLANT, RATE = 0.05, 20, 2, [0.877, 324.5], (280, 320), 5
WEIGHTS, SUPPRESSION = [100, 1], 0.1
AIMS = np.repeat([[0.5, 350], [0.877, 324.5], [0.66, 341], [0.5, 350]], 50, 0)


def cstr(x, u, exp=np.exp):
    reaction = 7.2e10 * exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - reaction, 350 - x[1] + 5e4 / 239 * reaction + 500 / 239 * (u[0] - x[1])]


class Ipopt:
    """Multiple shooting, warm-started with the shifted solution and its multipliers."""

    def __init__(self):
        X, U, p = (
            casadi.SX.sym("x", 2, HORIZON),
            casadi.SX.sym("u", 1, HORIZON),
            casadi.SX.sym("p", 5),
        )
        cost, rows, x, before, h = 0, [], p[:2], p[2], DT / SUBSTEPS
        for k in range(HORIZON):
            for _ in range(SUBSTEPS):
                slopes = [casadi.vertcat(*cstr(x, U[:, k], casadi.exp))]
                for share in (0.5, 0.5, 1):
                    slopes.append(
                        casadi.vertcat(*cstr(x + share * h * slopes[-1], U[:, k], casadi.exp))
                    )
                x = x + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
            rows += [x - X[:, k], U[k] - before]
            cost += (
                casadi.dot(casadi.DM(WEIGHTS), (X[:, k] - p[3:]) ** 2) + SUPPRESSION * rows[-1] ** 2
            )
            x, before = X[:, k], U[k]
        program = {
            "x": casadi.vec(casadi.vertcat(X, U)),
            "p": p,
            "f": cost,
            "g": casadi.vertcat(*rows),
        }
        warm = {
            "warm_start_init_point": "yes",
            "warm_start_bound_push": 1e-6,
            "warm_start_mult_bound_push": 1e-6,
            "mu_init": 1e-6,
        }
        options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", **warm}}
        self.solver, self.u = casadi.nlpsol("mpc", "ipopt", program, options), 300.0
        self.start = {"x0": np.tile([*START, self.u], HORIZON), "lam_x0": 0, "lam_g0": 0}
        rows = {
            "lbx": [-np.inf, -np.inf, COOLANT[0]],
            "ubx": [np.inf, np.inf, COOLANT[1]],
            "lbg": [0, 0, -RATE],
            "ubg": [0, 0, RATE],
        }
        self.limits = {name: casadi.DM(row * HORIZON) for name, row in rows.items()}

    def step(self, x, setpoint):
        found = self.solver(p=[*x, self.u, *setpoint], **self.start, **self.limits)
        arrays = {name: found[name].full().ravel() for name in ("x", "lam_x", "lam_g")}
        self.start = {f"{name}0": np.concatenate([v[3:], v[-3:]]) for name, v in arrays.items()}
        self.u = arrays["x"][2]
        return [self.u]


def speed():
    plant = km.ContinuousModel(
        cstr, lambda x: x, Q=0, R=0, P0=0, x0=START, dt=DT, integrator="rk4", substeps=SUBSTEPS
    )
    model = plant.replace(Q=[1e-2, 1e2], R=[1e-12, 1e-8], P0=[1e-2, 1])
    makers = {
        "ours": lambda: MPC(
            model,
            AIMS[0],
            horizon=HORIZON,
            weights=WEIGHTS,
            suppression=SUPPRESSION,
            input_limits=COOLANT,
            rate_limits=RATE,
        ),
        "IPOPT": Ipopt,
    }
    times, costs = {name: [] for name in makers}, {}
    for name in [*makers] * 3:
        controller = makers[name]()

        def law(y, setpoint, controller=controller, taken=times[name]):
            began = time.perf_counter()
            move = controller.step(y, setpoint)
            taken.append(time.perf_counter() - began)
            return move

        run = simulate(law, plant, setpoint=AIMS, u=300)
        costs[name] = ((run.y - AIMS) ** 2 @ WEIGHTS).sum() + SUPPRESSION * (
            np.diff(run.u[:, 0], prepend=300) ** 2
        ).sum()
    print("\nA CSTR with horizon 20; each step's best of three runs")
    steps = {name: np.reshape(taken, (3, -1)).min(0) for name, taken in times.items()}
    for name, taken in steps.items():
        print(
            f"  {name:15}median {1e6 * np.median(taken):.0f} µs, worst {1e6 * taken.max():.0f} "
            f"µs, closed-loop cost {costs[name]:.3f}"
        )
    return {
        "MPC step over IPOPT, median": (np.median(steps["IPOPT"]) / np.median(steps["ours"]), 20),
        "IPOPT's closed-loop cost over ours": (costs["IPOPT"] / costs["ours"], 0.9999),
    }


if __name__ == "__main__":
    targets = speed()
    found = report("Scenario B with 1 % noise")
    for name, share in (("self-tuning", 1), ("MPC", 0.7)):
        targets[f"{share} of {PUBLISHED_PI} over the IAE of {name}"] = (
            share * PUBLISHED_PI / found[name][0],
            1,
        )
        targets[f"least oxygen under {name}"] = found[name][1], 30
    faults()
    two_by_two()
    sys.exit(verdict(targets))
