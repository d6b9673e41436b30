"""Times `fit` against statsmodels and `fit_em` against pykalman, from data to fitted model."""

from race import best_times, verdict  # isort: skip

import sys
import warnings

import numpy as np
import statsmodels.api as sm
from pykalman import KalmanFilter as PyKalman
from scipy.linalg import block_diag

import kalmanac as km

NILE = sm.datasets.nile.load_pandas().data["volume"].to_numpy(float)


def structural(trend, period):
    """The model of UnobservedComponents with a level, and perhaps a slope and a dummy seasonal."""
    F, H = np.triu(np.ones((1 + trend, 1 + trend))), np.eye(1 + trend)[0]
    if period:
        season = np.eye(period - 1, k=-1)
        season[0] = -1
        F, H = block_diag(F, season), np.append(H, np.eye(period - 1)[0])

    def build(irregular, **variances):
        Q = np.zeros(len(F))
        Q[: len(variances)] = list(variances.values())
        return km.LinearModel(F=F, H=H, Q=Q, R=irregular, P0="diffuse")

    return build


def race_fit(title, steps, period=0, **true):
    build = structural("slope" in true, period)
    y = NILE if steps is None else build(**true).replace(P0=1).simulate(steps, seed=1).y[:, 0]
    level = "lltrend" if "slope" in true else "llevel"

    def ours():  # it is told nothing of the scale
        return km.fit(build, y, guess=dict.fromkeys(true, 1.0), threads=1)

    def theirs():
        peer = sm.tsa.UnobservedComponents(
            y, level, seasonal=period or None, use_exact_diffuse=True
        )
        return peer.fit(disp=False)

    gain = ours().loglik - theirs().llf
    assert gain > -1e-6, f"{title}: the likelihood is {-gain} short"
    best = best_times({"ours": ours, "theirs": theirs}, rounds=9)
    print(
        f"{title:34}{1e3 * best['ours']:8.2f} ms   statsmodels {1e3 * best['theirs']:7.1f} ms   "
        f"log-likelihood {gain:+.1e}"
    )
    return best["theirs"] / best["ours"]


def race_em(title, start, y, free, iterations=20):
    names = {
        "F": "transition_matrices",
        "H": "observation_matrices",
        "Q": "transition_covariance",
        "R": "observation_covariance",
        "x0": "initial_state_mean",
        "P0": "initial_state_covariance",
    }

    def ours():
        return km.fit_em(start, y, free, iterations=iterations, tol=None).model

    def theirs():
        peer = PyKalman(
            **{theirs: np.array(getattr(start, name)) for name, theirs in names.items()}
        )
        return peer.em(y, n_iter=iterations, em_vars=[names[name] for name in free])

    model, peer = ours(), theirs()
    for name in free:
        np.testing.assert_allclose(getattr(model, name), getattr(peer, names[name]), 1e-6, 1e-8)
    best = best_times({"ours": ours}, rounds=9) | best_times({"theirs": theirs}, rounds=2)
    print(f"{title:34}{1e3 * best['ours']:8.2f} ms   pykalman {1e3 * best['theirs']:10.1f} ms")
    return best["theirs"] / best["ours"]


def main():
    warnings.simplefilter("ignore")
    fits = {
        "Nile, local level": {"steps": None, "irregular": 1, "level": 1},
        "local level, 2000 samples": {"steps": 2000, "irregular": 4, "level": 0.5},
        "linear trend, 1000 samples": {"steps": 1000, "irregular": 4, "level": 0.5, "slope": 0.01},
        "trend and season, 600 samples": {"steps": 600, "period": 12, "irregular": 4}
        | {"level": 0.5, "slope": 0.01, "seasonal": 0.2},
    }
    targets = {f"fit: {name}": (race_fit(name, **case), 10) for name, case in fits.items()}

    tracker = km.kinematic(1, 2, Q=0.3, R=2, P0=1).discretise(1)
    y, start = tracker.simulate(1000, seed=1).y, tracker.replace(Q=1, R=1)
    level = km.LinearModel(F=1, H=1, Q=1000, R=10000, x0=1000, P0=1e6)
    for name, case in {
        "Nile, Q and R": (level, NILE[:, None], ("Q", "R")),
        "4 states, 1000 samples, Q and R": (start, y, ("Q", "R")),
        "the same, everything free": (start, y, ("F", "H", "Q", "R", "x0", "P0")),
    }.items():
        targets[f"fit_em: {name}"] = race_em(name, *case), 200
    return verdict(targets)


if __name__ == "__main__":
    sys.exit(main())
