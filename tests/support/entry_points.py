"""Every public function, constructor and method that takes arguments, with a valid call of it."""

import copy
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

import kalmanac as km
from support.networks import plant

lm, control, identify, noise = km.longmemory, km.control, km.identify, km.noise


@dataclass(frozen=True)
class Entry:
    find: Callable  # gives the function afresh, since a call may change its object
    valid: dict
    use: Callable  # puts the result to work, so that a bad value cannot lie dormant

    def call(self, **changes):
        return self.use(self.find()(**(self.valid | changes)))

    def arguments(self):
        """The valid value of each argument, defaults included."""
        parameters = inspect.signature(self.find()).parameters.values()
        return {p.name: p.default for p in parameters if p.default is not p.empty} | self.valid


ENTRIES = {}


def same(result):
    return result


def function(name, use=same, /, **valid):
    found = functools.reduce(getattr, name.split()[0].split("."), km)
    ENTRIES[name] = Entry(lambda: found, valid, use)


def method(name, make, /, **valid):
    """Where a method returns nothing, its object is the result."""
    attribute = name.split()[0].split(".")[-1]

    def find():
        owner = make()

        @functools.wraps(bound := getattr(owner, attribute))
        def call(**arguments):
            return owner if (result := bound(**arguments)) is None else result

        return call

    ENTRIES[name] = Entry(find, valid, same)


T = np.arange(12) / 4
Y, U = np.column_stack([np.sin(T), np.cos(3 * T)]), np.cos(T)[:, None]
INCREMENTS = np.diff(Y, axis=0, prepend=Y[:1])
COV, F, B = np.array([[2, 0.5], [0.5, 1]]), np.array([[0.9, 0.1], [0, 0.5]]), np.array([[0], [1.0]])
NOISES = {"Q": COV, "R": COV, "P0": COV, "x0": np.array([1.0, 2])}
NAMES = {"states": ["x1", "x2"], "measurements": ["c", "d"]}
MATRICES = {"F": F, "H": np.eye(2), "B": B, "D": B, "G": np.eye(2), **NOISES, **NAMES}
FUNCTIONS = {
    "f": lambda x, u, p: [p.a * x[0] - 0.1 * x[0] * x[1], 0.5 * x[1] + u[0]],
    "h": lambda x: x,
    "params": {"a": 0.9},
    "inputs": 1,
    **NOISES,
    **NAMES,
}
LINEAR, CURVED = km.LinearModel(**MATRICES), km.Model(**FUNCTIONS)
FLOW = km.LinearModel.continuous(**MATRICES, dt=0.25)
SIGNAL = km.LinearModel.continuous(F, np.eye(2), COV, R_density=COV, P0=COV, B=B, dt=0.25)


def filtered(model):
    """Of zeros, so that a model of any size will do."""
    u = np.ones((4, model._inputs)) if model._inputs else None
    y = np.zeros((4, model.n_measurements))
    return km.ExtendedKalmanFilter(model).filter(y, u, T[:4] if model.is_continuous else None)


def run(kf):
    return kf.filter(Y, U)


def augment(name, P0, Q=0.0, bounds=None):
    return CURVED.augment(name, P0=P0, Q=Q, bounds=bounds)


def models():
    function("LinearModel", filtered, **MATRICES)
    function("LinearModel.continuous", filtered, **MATRICES, dt=0.25)
    function("kinematic", filtered, Q=1.0, R=1.0, P0=COV, dt=0.25)
    function("Model", filtered, **FUNCTIONS, bounds={"x1": (-9.0, 9.0)}, angles=[1])
    function("ContinuousModel", filtered, **FUNCTIONS, dt=0.25)
    quadratic = np.full((2, 2, 2), 0.01)
    function("Model.bilinear", filtered, **MATRICES, quadratic=quadratic, offset=np.ones(2))
    function("per_run", lambda Q: filtered(LINEAR.replace(Q=Q)), values=np.array([1.0, 2]))
    for label, model in {"LinearModel": LINEAR, "Model": CURVED}.items():
        method(f"{label}.simulate", lambda model=model: model, steps=12, runs=2, u=U, seed=1)
        method(f"{label}.replace", lambda model=model: model, R=COV, x0=np.ones(2))
    method("LinearModel.discretise", lambda: FLOW, dt=0.5)
    ENTRIES["Model.augment"] = Entry(lambda: augment, {"name": "a", "P0": 0.1}, filtered)
    for name in ("__call__", "jacobian", "hessian"):
        method(f"f.{name}", lambda: CURVED.f, x=np.ones(2), u=np.ones(1))


def filters():
    function("KalmanFilter", run, model=LINEAR)
    for kind in (
        "ExtendedKalman",
        "UnscentedKalman",
        "CentralDifference",
        "Polynomial",
        "Bilinear",
    ):
        function(f"{kind}Filter", run, model=CURVED)
    function("KalmanBucyFilter", lambda kf: kf.filter(INCREMENTS, U), model=SIGNAL)
    function("ParticleFilter", run, model=CURVED, particles=20, seed=1)
    function("EnsembleKalmanFilter", run, model=CURVED, members=20, seed=1)
    halves = np.array([0.5, 0.5])
    function("FilterBank", run, models=CURVED, grid={"a": np.array([0.8, 0.9])}, prior=halves)
    function("IMMFilter", run, models=[LINEAR, CURVED], switching=np.full((2, 2), 0.5))
    makers = {
        "KalmanFilter": lambda: km.KalmanFilter(FLOW),
        "UnscentedKalmanFilter": lambda: km.UnscentedKalmanFilter(CURVED, "joseph"),
        "ParticleFilter": lambda: km.ParticleFilter(CURVED, 20, seed=1),
        "IMMFilter": lambda: km.IMMFilter([LINEAR, CURVED]),
    }
    for kind, make in makers.items():
        method(f"{kind}.filter", make, y=Y, u=U, t=T)
        method(f"{kind}.step", make, y=Y[0], u=U[0], t=0.5)
        method(f"{kind}.predict", make, u=U[0])
        method(f"{kind}.update", make, y=Y[0], u=U[0])
        method(f"{kind}.reset", make, start=run(make()))
        method(f"{kind}.copy_to", make)
    make = makers["KalmanFilter"]
    method("KalmanFilter.update by another sensor", make, y=Y[0], H=np.eye(2), R=COV)
    method("KalmanFilter.smooth", make, y=np.stack([Y, Y]), u=U, lengths=np.array([12, 5]))
    method("KalmanFilter.steady_state", make, dt=0.5)
    method("KalmanBucyFilter.steady_state", lambda: km.KalmanBucyFilter(SIGNAL))
    method("KalmanBucyFilter.filter", lambda: km.KalmanBucyFilter(SIGNAL), y=INCREMENTS, u=U)


def results():
    est = run(km.KalmanFilter(FLOW))
    ahead, bank = est.forecast(3, U[:3]), run(km.FilterBank(CURVED, {"a": [0.8, 0.9]}))
    method("Estimate.forecast", lambda: est, steps=3, u=U[:3], t=3 + T[:3])
    for name in ("diagnostics", "interval", "plot"):
        method(f"Estimate.{name}", lambda: est)
    for name in ("interval", "y_interval", "to_frame", "plot"):
        method(f"Forecast.{name}", lambda: ahead)
    method("Diagnostics.plot", est.diagnostics)
    method("State.interval", lambda: est.final)
    method("MixtureEstimate.history", lambda: bank, name="a")
    method("MixtureEstimate.plot_weights", lambda: bank)


def noise_rules():
    def adapt(rule):
        return run(km.ExtendedKalmanFilter(CURVED, process_noise=rule))

    for name in ("FadingMemory", "Innovation", "Scheffer"):
        function(f"noise.{name}", adapt)
    function("noise.MonteCarlo", adapt, samples=20)
    function("noise.MyersTapley", adapt, window=3)
    function("noise.ValappilGeorgakis", adapt, std={"a": 0.1})
    for name in ("draws", "probability_plot"):
        function(f"noise.{name}", source=adapt(noise.MonteCarlo(20)))


def fitting():
    def build(r=1.0, **_):
        return LINEAR.replace(R=r)

    y = LINEAR.simulate(u=U, seed=1).y
    fit = {"build": build, "y": y, "u": U, "guess": {"r": 1.0}, "bounds": {"r": (0.0, 100.0)}}
    function("fit", lambda fit: (fit.params, fit.loglik), **fit)
    function("fit_em", model=LINEAR, y=Y, u=U, free=["R"], tol=0.1)
    method("Fit.interval", functools.cache(lambda: km.fit(**fit)))

    signal = {"y": INCREMENTS[:, 0], "u": U[:, 0], "dt": 0.25}
    alpha, one = np.array([0.5, 1, 2]), np.ones(1)
    function("identify.companion", filtered, p=one, q=one, b1=one, b2=one)
    function("identify.posterior", **signal, p=[alpha], q=[1.0])
    function("identify.density", **signal, alpha=alpha)
    function("identify.statistics", **signal)
    function("identify.estimation_algebra", str, model=identify.companion([1], [1]), depth=1)
    method("identify.Density.log_psi", lambda: identify.density(**signal, alpha=alpha), x=alpha)
    method("identify.Statistics.series", lambda: identify.statistics(**signal), alpha=0.5)
    algebra = functools.cache(lambda: identify.estimation_algebra(identify.companion([1], [1]), 1))
    operator = lambda: algebra().elements[0]  # noqa: E731
    method("identify.Operator.bracket", operator, other=operator())


def studies():
    valid = {
        "truth": CURVED,
        "filters": {"ekf": km.ExtendedKalmanFilter(CURVED), "kf": km.KalmanFilter(LINEAR)},
        **{"steps": 12, "runs": 8, "seed": 1, "u": U, "draw": {"a": stats.uniform(0.8, 0.1)}},
    }
    function("monte_carlo", lambda study: [scores.rmse for scores in study.values()], **valid)
    study = functools.cache(lambda: km.monte_carlo(**valid))
    method(
        "Study.bound",
        functools.cache(lambda: km.monte_carlo(**valid | {"draw": None, "truth": LINEAR})),
    )
    method("Study.difference", study, first="ekf", second="kf")
    method("Study.plot", study)
    method("Study.replay", study, run=1)


def optimisation():
    valid = {
        "fun": lambda x: np.sum((x - 1) ** 2),
        "x0": np.array([0.25, 0.5]),
        "bounds": [(-2.0, 2.0), (0.0, 3.0)],
        "constraints": {"type": "ineq", "fun": lambda x: 1 - x @ x},
    }

    def solution(result):
        return result.x if result.success else result.reason

    options = {"maxiter": 50, "noise": 0.0, "restarts": 0, "q": 1.0, "p0": 100.0, "hessian": "auto"}
    function("minimize", solution, **valid, options=options)
    function("optimize.ekf", solution, **valid)
    function("optimize.Problem", lambda problem: solution(problem.solve()), **valid)
    moving = {"fun": lambda x, p: np.sum((x - p.to) ** 2), "x0": [0, 0], "params": {"to": [1, 2]}}
    problem = functools.cache(lambda: km.optimize.Problem(**moving))
    solve = Entry(
        lambda: problem().solve, {"x0": np.ones(2), "params": {"to": np.ones(2)}}, solution
    )
    ENTRIES["optimize.Problem.solve"] = solve
    for name in ("gradient", "jacobian", "hessian"):
        function(f"diff.{name}", fun=valid["fun"], x=valid["x0"], bounds=valid["bounds"])


def long_memory():
    x, draw = lm.fgn(64, 0.7, seed=1), {"n": 16, "paths": 2, "seed": 1}
    function("longmemory.fgn", **draw, hurst=0.7)
    function("longmemory.fbm", **draw, hurst=0.7)
    function("longmemory.arfima", **draw, d=0.2, ar=np.array([0.5]), ma=np.array([0.25]))
    function("longmemory.surface", shape=(4, 5), hurst=0.7, seed=1)
    function("longmemory.FGN", lambda process: process.forecast(x, 2), hurst=0.7)
    function("longmemory.ARFIMA", lambda process: process.forecast(x, 2), ar=np.array([0.5]))
    function("longmemory.fit_fgn", lambda fit: (fit.hurst, fit.mean, fit.variance), x=x)
    function("longmemory.fit_arfima", lambda fit: (fit.d, fit.loglik), x=x, starts=1)
    function("longmemory.fit_arma", lambda fit: (fit.ar, fit.loglik), x=x, p=1, starts=1)
    function("longmemory.rescaled_range", x=x)
    method("longmemory.RescaledRange.plot", lambda: lm.rescaled_range(x))
    process, fit = lm.FGN(0.7), lm.fit_fgn(x)
    for name, valid in {
        "autocorrelation": {"lags": 3},
        "autocovariance": {"lags": 3},
        "forecast": {"x": x, "steps": 2},
        "loglik": {"x": x},
        "simulate": draw,
    }.items():
        method(f"longmemory.FGN.{name}", lambda: process, **valid)
    for name in ("autocorrelation", "interval", "plot", "whiteness"):
        method(f"longmemory.FGNFit.{name}", lambda: fit)
    method("longmemory.FGNFit.forecast", lambda: fit, steps=2)
    method("longmemory.SeriesForecast.interval", lambda: fit.forecast(2))
    valid = {"model": process, "false_alarm": 0.1, "memory": 8, "window": 8}
    function("longmemory.SensorMonitor", lambda monitor: monitor.check(x).value, **valid)
    monitor = functools.cache(lambda: lm.SensorMonitor(**valid))
    method("longmemory.SensorMonitor.check", lambda: copy.deepcopy(monitor()), readings=x)
    method("longmemory.SensorMonitor.step", lambda: copy.deepcopy(monitor()), reading=0.5)
    method("longmemory.Checks.plot", lambda: monitor().check(x))


SMALL_NETWORK = {"lags": 1, "hidden": 2, "ensemble": 1, "seed": 1, "epochs": (1, 1)}


def networks():
    u, y = plant(40)

    def train(net):
        return net.fit(u, y).predict(u, y)[-1]

    function("NARX", train, **SMALL_NETWORK)
    function("neural.Annealing", lambda R: train(km.NARX(**SMALL_NETWORK, R=R)))
    for name in ("Forgetting", "LocalError", "SummedError", "Tracking"):
        function(f"neural.{name}", lambda Q: train(km.NARX(**SMALL_NETWORK, Q=Q)))
    trained = km.NARX(**SMALL_NETWORK).fit(u, y)
    ENTRIES["NARX.fit"] = Entry(
        lambda: km.NARX(**SMALL_NETWORK).fit, {"u": u, "y": y}, lambda net: net.weights_
    )
    ENTRIES["NARX.set_params"] = Entry(
        lambda: km.NARX(**SMALL_NETWORK).set_params, {"P0": 0.2}, train
    )
    for name in ("predict", "score", "plot"):
        method(f"NARX.{name}", lambda: trained, u=u, y=y)
    method("NARX.simulate", lambda: trained, u=u, y0=y[:2])
    method("NARX.step", lambda: copy.deepcopy(trained), u=0.5, y=0.25)
    method("NARX.to_model", lambda: trained)
    method("NARX.get_params", lambda: trained)
    method("neural.History.plot", lambda: trained.history_)


def controllers():
    tank = km.LinearModel(0.9, 1, 0.01, 0.01, P0=1, B=0.5)
    limits = {"setpoint": 1.0, "input_limits": (-1.0, 1.0), "rate_limits": 0.5}

    def steps(controller):
        return [controller.step(level) for level in (0.0, 0.25, 0.5)]

    def tuned(suppression):
        return steps(control.MPC(tank, 1, suppression=suppression))

    function("control.MPC", steps, model=tank, **limits, horizon=4, output_limits=(-2.0, 2.0))
    learner = {"model": km.NARX(**SMALL_NETWORK), "warmup": 1, "seed": 1}
    function("control.SelfTuningController", steps, **learner, **limits)
    function("control.PID", steps, kp=1.0, ki=0.5, kd=0.25, **limits)
    function("control.AdaptiveSuppression", tuned)
    method("control.MPC.step", lambda: control.MPC(tank, **limits), y=0.5, setpoint=1.0)
    method("control.PID.step", lambda: control.PID(1, 1, **limits), y=0.5, setpoint=1.0)
    loop = {"controller": control.PID(1, 1, **limits), "plant": tank, "steps": 8, "seed": 1}
    function("control.simulate", lambda result: (result.u, result.iae()), **loop)
    for name in ("iae", "ise", "itae", "plot"):
        method(f"control.ClosedLoop.{name}", lambda: control.simulate(**loop))


def plants():
    for name in ("lorenz63", "lotka_volterra", "mma_reactor", "penicillin", "terpolymerisation"):
        function(f"plants.{name}", lambda model: model.P0, P0=1e-6)
    function("plants.cumene_cascade", lambda cascade: cascade.constraints[1].ub)
    for name in ("tanks", "impurities"):
        method(f"CumeneCascade.{name}", km.plants.cumene_cascade, x=np.repeat([378.0, 200], 4))
    # They are NaN before there is any polymer.
    function("plants.mma_molar_masses", np.nan_to_num, x=np.ones(km.plants.mma_reactor().n_states))
    function("plants.penicillin_inputs", steps=5)


def files():
    def load_after_saving():
        km.save(LINEAR, "model.npz")
        return km.load

    function("save", obj=LINEAR, path="model.npz")
    ENTRIES["load"] = Entry(load_after_saving, {"path": "model.npz"}, filtered)
    export = {"filter": km.KalmanFilter(LINEAR), "folder": "out", "overwrite": True}
    function("export_cpp", lambda _: None, **export, y=Y, u=U)


for subject in (
    *(models, filters, results, noise_rules, fitting, studies, optimisation),
    *(long_memory, networks, controllers, plants, files),
):
    subject()
