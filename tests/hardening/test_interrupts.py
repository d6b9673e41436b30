"""Ctrl-C stops every long call. Most of these would otherwise run for hours."""

import numpy as np
import pytest

import kalmanac as km
from support.networks import plant
from support.problems import unit_functions, unit_model

lm = km.longmemory


def endless(*shape):
    return np.broadcast_to(0.0, shape)


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def large_model(n=300):
    return km.LinearModel(np.eye(n) / 2 + noise(n, n) / n, np.ones(n), 1, 1, P0=1)


def slow_flow():
    """Each interval takes 100,000 steps."""
    rates = {"f": lambda x: np.sin(x[::-1]) - x, "h": lambda x: x[0], "Q": 1, "R": 1, "P0": [1] * 4}
    return km.ContinuousModel(**rates, dt=1, integrator="rk4", substeps=100_000)


def chain(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def trained():
    return km.NARX(lags=1, hidden=(200, 200), trainer="backprop", ensemble=1, epochs=1).fit(
        *plant(50)
    )


def closed_loop():
    tank = unit_model(F=0.9, B=1)
    mpc = km.control.MPC(tank, 1, horizon=200, input_limits=(-1, 1))
    return km.control.simulate, mpc, tank, 10**6


def with_options(function, **options):
    return lambda *arguments: function(*arguments, **options)


# Each gives a function and its arguments.
CALLS = {
    "filter": lambda: (
        with_options(km.KalmanFilter(unit_model()).filter, keep=()),
        endless(10**11),
    ),
    "batch": lambda: (
        with_options(km.KalmanFilter(unit_model()).filter, keep=()),
        endless(40, 10**11, 1),
    ),
    "large filter": lambda: (
        with_options(km.KalmanFilter(large_model()).filter, keep=()),
        endless(10**6),
    ),
    "smooth": lambda: (km.ExtendedKalmanFilter(slow_flow()).smooth, endless(10**5)),
    "forecast": lambda: (km.ExtendedKalmanFilter(slow_flow()).filter([0]).forecast, 10**5),
    "simulate": lambda: (slow_flow().simulate, 10**5),
    "callbacks": lambda: (
        with_options(km.ExtendedKalmanFilter(unit_functions(compile=False)).filter, keep=()),
        endless(10**9),
    ),
    "particles": lambda: (km.ParticleFilter(unit_functions(), 10**5).filter, endless(10**6)),
    "ensemble": lambda: (km.EnsembleKalmanFilter(slow_flow(), 8).filter, endless(10**5)),
    "bank": lambda: (
        with_options(
            km.FilterBank(lambda q: unit_model(Q=q), {"q": np.arange(500.0)}).filter, keep=()
        ),
        endless(10**9),
    ),
    "switching": lambda: (
        km.IMMFilter([slow_flow(), slow_flow().replace(Q=2)]).filter,
        endless(10**5),
    ),
    "noise rule": lambda: (
        km.ExtendedKalmanFilter(unit_functions(), process_noise=km.noise.MonteCarlo(10**5)).filter,
        endless(10**6),
    ),
    "study": lambda: (
        km.monte_carlo,
        unit_model(),
        {"kf": km.KalmanFilter(unit_model())},
        10**4,
        10**8,
    ),
    "fit": lambda: (km.fit, lambda r: slow_flow().replace(R=r), noise(10**4), {"r": 1}),
    "fit_em": lambda: (km.fit_em, large_model(100), noise(2000)),
    "minimize": lambda: (km.minimize, chain, -np.ones(900)),
    "Problem": lambda: (
        km.optimize.Problem(chain, -np.ones(100), options={"restarts": 1000}).solve,
    ),
    "hessian": lambda: (km.diff.hessian, chain, np.ones(5000)),
    "density": lambda: (
        with_options(km.identify.density, alpha=np.linspace(0, 1, 10**4), dt=1e-6),
        endless(10**6),
    ),
    "statistics": lambda: (
        with_options(km.identify.statistics, dt=1e-6, terms=150),
        endless(10**7),
    ),
    "fit_fgn": lambda: (lm.fit_fgn, noise(4 * 10**6)),
    "fit_arfima": lambda: (lm.fit_arfima, noise(5000), range(9), range(9)),
    "long-memory forecast": lambda: (lm.FGN(0.7).forecast, noise(1000, 10**4), 10**4),
    "paths": lambda: (lm.fgn, 10**6, 0.7, 100),
    "surface": lambda: (lm.surface, 500, 0.9, 400),
    "monitor": lambda: (lm.SensorMonitor(lm.FGN(0.7)).check, np.where(noise(10**7) > 3, 0, np.nan)),
    "NARX.fit": lambda: (km.NARX(lags=8, hidden=100).fit, *plant(20_000)),
    "NARX.fit by batches": lambda: (km.NARX(lags=8, hidden=100, trainer="lm").fit, *plant(20_000)),
    "NARX.simulate": lambda: (trained().simulate, endless(10**7), [0]),
    "closed loop": closed_loop,
}


@pytest.mark.parametrize("name", CALLS)
def test_ctrl_c_stops_it(name, ctrl_c):
    function, *arguments = CALLS[name]()
    ctrl_c(0.2)
    with pytest.raises(KeyboardInterrupt):
        function(*arguments)
