"""Free-run test errors of `km.NARX()` beside linear ARX, SysIdentPy and scikit-learn's MLP.

Ours is the median of ten seeds, or of as many as the argument says. Each peer takes the size, from
a small grid, whose free run best fits the training record.
"""

from race import best_times, verdict  # isort: skip

import itertools
import sys
import time
import warnings

import numpy as np
from scipy import signal
from sklearn.neural_network import MLPRegressor
from sysidentpy.basis_function import Polynomial
from sysidentpy.model_structure_selection import FROLS

import kalmanac as km
import records

TARGETS = {
    "Tanks": [0.28],
    "Silverbox": [0.23, 0.60, 0.23],
    "Drive 1": [0.11],
    "Drive 2": [0.11],
    "EMPS": [12.6],
}


def taps(u, y, lags):
    past = [y[lags - i : len(y) - i] for i in range(1, lags + 1)]
    return np.column_stack(past + [u[lags - i : len(u) - i] for i in range(lags + 1)]), y[lags:]


# Each of these fits standardised data, and returns a function like `NARX.simulate`.


def arx(u, y, lags):
    X, target = taps(u, y, lags)
    w = np.linalg.lstsq(np.c_[X, np.ones(len(X))], target)[0]

    def simulate(u, y0):
        drive, poles = signal.lfilter(w[lags:-1], 1, u)[len(y0) :] + w[-1], np.r_[1, -w[:lags]]
        state = signal.lfiltic([1], poles, y0[::-1][:lags])
        return np.r_[y0, signal.lfilter([1], poles, drive, zi=state)[0]]

    return simulate


def polynomial(u, y, lags, degree):
    """It gets the first 4000 rows at most, since all of Silverbox takes it minutes."""
    model = FROLS(ylag=lags, xlag=lags, basis_function=Polynomial(degree), n_info_values=20)
    model.fit(X=u[:4000, None], y=y[:4000, None])

    def simulate(u, y0):
        first = len(y0) - model.max_lag
        return np.r_[y0[:first], model.predict(X=u[first:, None], y=y0[first:, None])[:, 0]]

    return simulate


def perceptron(u, y, lags, units=10):
    """The default tolerance, 1e-4, stops it at a far larger error on Silverbox."""
    model = MLPRegressor(
        hidden_layer_sizes=(units,), activation="tanh", tol=1e-6, max_iter=2000, random_state=0
    )
    (inner, outer), (biases, offset) = model.fit(*taps(u, y, lags)).coefs_, model.intercepts_

    def simulate(u, y0):
        y, drive = (
            np.r_[y0, np.zeros(len(u) - len(y0))],
            taps(u, u, lags)[0][:, lags:] @ inner[lags:],
        )
        for k in range(len(y0), len(u)):
            sums = y[k - lags : k][::-1] @ inner[:lags] + drive[k - lags] + biases
            y[k] = np.tanh(sums) @ outer[:, 0] + offset[0]
        return y

    return simulate


PEERS = {
    "linear ARX": (arx, [(lags,) for lags in (1, 2, 3, 5, 8)]),
    "SysIdentPy": (polynomial, list(itertools.product((2, 5), (2, 3)))),
    "MLP": (perceptron, [(2,), (5,)]),
}


def error(simulate, u, y, seen):
    return np.nan_to_num(np.sqrt(np.mean((simulate(u, y[:seen]) - y)[seen:] ** 2)), nan=np.inf)


def timed(fit, *arguments):
    began = time.perf_counter()
    return fit(*arguments), time.perf_counter() - began


def peer_row(bench, fit, grid):
    u0, y0 = bench.train

    def scaled(u, y):
        return (u - u0.mean()) / u0.std(), (y - y0.mean()) / y0.std()

    fits = [timed(fit, *scaled(u0, y0), *size) for size in grid]
    simulate, seconds = min(
        fits, key=lambda f: error(f[0], *scaled(u0[:10_000], y0[:10_000]), bench.seen)
    )
    errors = [
        error(simulate, *scaled(*test), bench.seen) * y0.std() for test in bench.tests.values()
    ]
    return [*errors, seconds]


def our_row(bench, seed):
    net, seconds = timed(km.NARX(seed=seed).fit, *bench.train)
    return [*(error(net.simulate, *test, bench.seen) for test in bench.tests.values()), seconds]


def one_network(bench):
    """Both have five lags and ten tanh units."""
    u, y = ((part - part.mean()) / part.std() for part in bench.train)
    best = best_times(
        {
            "ours": lambda: km.NARX(5, 10, ensemble=1, seed=0).fit(u, y),
            "MLP": lambda: perceptron(u, y, 5),
            "loose": lambda: MLPRegressor(
                hidden_layer_sizes=(10,), activation="tanh", random_state=0
            ).fit(*taps(u, y, 5)),
        },
        2,
    )
    print(
        f"\nOne network on Silverbox: ours {best['ours']:.2f} s, the MLP {best['MLP']:.2f} s, or "
        f"{best['loose']:.2f} s at its default tolerance"
    )
    return {"one network over the MLP": (best["MLP"] / best["ours"], 10)}


def main(seeds=10):
    warnings.simplefilter("ignore")
    benchmarks, targets = records.load(), {}
    for name, bench in benchmarks.items():
        rows = {"ours": np.median([our_row(bench, seed) for seed in range(seeds)], 0)}
        rows |= {peer: peer_row(bench, *recipe) for peer, recipe in PEERS.items()}
        print(f"\n{name} {', '.join(bench.tests)}")
        for who, (*errors, seconds) in rows.items():
            listed = "".join(f"{bench.unit * error:10.3g}" for error in errors)
            print(f"  {who:12}{listed}   fit {seconds:.3g} s", flush=True)
        for test, goal, found in zip(bench.tests, TARGETS[name], rows["ours"], strict=False):
            targets[f"{goal} over {name} {test}"] = goal / (bench.unit * found), 1
    return verdict(targets | one_network(benchmarks["Silverbox"]))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
