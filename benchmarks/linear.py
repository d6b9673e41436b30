"""The linear filter beside FilterPy, statsmodels, simdkalman, dynamax and a numba loop."""

from race import FORMS, Side, best_times, race, verdict  # isort: skip

import functools
import sys

import filterpy.kalman
import jax
import numpy as np
import simdkalman
from dynamax.linear_gaussian_ssm import inference as dynamax
from statsmodels.tsa.statespace import kalman_filter, kalman_smoother

import kalmanac as km
import numba_loops

NO_GAPS = "dynamax, no gaps"  # an easier job, shown beside the real one
LATE = -50  # answers are compared here, where the peers' differing priors no longer matter


def tracking(axes, runs, steps, missing=0.05, dense=False):
    """Constant velocity with correlated measurement noise; `dense` rotates away every zero."""
    rng, dt, eye = np.random.default_rng(1), 0.1, np.eye(axes)
    y = np.cumsum(rng.standard_normal((runs, steps, axes)), axis=1)
    y[rng.random((runs, steps)) < missing] = np.nan
    F, H = np.kron([[1, dt], [0, 1]], eye), np.kron([[1.0, 0]], eye)
    Q = np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], 0.5 * eye)
    if dense:
        turn = np.linalg.qr(rng.standard_normal(F.shape))[0]
        F, H, Q = turn @ F @ turn.T, H @ turn.T, turn @ Q @ turn.T
    prior = {"x0": np.zeros(2 * axes), "P0": 10 * np.eye(2 * axes)}
    return {"F": F, "H": H, "Q": Q, "R": 0.2 * eye + 0.05} | prior, y


def late(means, covs):
    return np.array(means[..., LATE, :]), np.array(covs[..., LATE, :, :])


def with_kalmanac(p, y, smooth, form="ud"):
    kf = km.KalmanFilter(km.LinearModel(**p), form=form)

    def run():
        est = (kf.smooth if smooth else kf.filter)(y, keep=("mean", "cov"), threads=1)
        return late(est.mean, est.cov)

    return run


def with_numba(p, y, smooth):
    m, n = p["H"].shape

    def run():
        means, covs = np.empty((*y.shape[:2], n)), np.empty((*y.shape[:2], n, n))
        numba_loops.numba_filter(n, m, "kf")(*p.values(), y, means, covs)
        if smooth:
            numba_loops.numba_rts(n)(p["F"], p["Q"], means[0], covs[0])
        return late(means, covs)

    return run


def new_filterpy(p):
    kf = filterpy.kalman.KalmanFilter(*p["H"].shape[::-1])
    kf.F, kf.H, kf.Q, kf.R, kf.x, kf.P = (value.copy() for value in p.values())
    return kf


def with_filterpy(p, y, smooth):
    def one(series):
        kf = new_filterpy(p)
        means, covs = kf.batch_filter([None if np.isnan(row[0]) else row for row in series])[:2]
        return late(*(kf.rts_smoother(means, covs)[:2] if smooth else (means, covs)))

    return lambda: tuple(zip(*map(one, y), strict=True))


def with_statsmodels(p, y, smooth):
    """The models are built beforehand, and store only what was asked of the others."""

    def build(series):
        peer = kalman_smoother.KalmanSmoother(*p["H"].shape)
        peer.bind(series.copy())
        peer["transition"], peer["design"], peer["selection"] = p["F"], p["H"], np.eye(len(p["F"]))
        peer["state_cov"], peer["obs_cov"] = p["Q"], p["R"]
        peer.initialize_known(p["x0"], p["P0"])
        return peer

    def one(peer):
        if smooth:
            done = peer.smooth(kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV)
            return late(done.smoothed_state.T, done.smoothed_state_cov.T)
        done = peer.filter(
            conserve_memory=kalman_filter.MEMORY_NO_GAIN | kalman_filter.MEMORY_NO_SMOOTHING
        )
        return late(done.filtered_state.T, done.filtered_state_cov.T)

    peers = [build(series) for series in y]
    return lambda: tuple(zip(*map(one, peers), strict=True))


def with_simdkalman(p, y, smooth):
    peer = simdkalman.KalmanFilter(p["F"], p["Q"], p["H"], p["R"])

    def run():
        done = peer.compute(y, 0, p["x0"], p["P0"], smooth, not smooth, observations=False)
        states = (done.smoothed if smooth else done.filtered).states
        return late(states.mean, states.cov)

    return run


def with_dynamax(p, y, smooth, gaps=True):
    """Compiled beforehand. It has no notion of a gap, so there it is given H = 0 and y = 0.

    Without gaps every run has the same covariances, and it computes them only once.
    """
    data = jax.numpy.asarray(y)

    def one(series):
        seen = ~jax.numpy.isnan(series[:, 0])
        H = p["H"] * seen[:, None, None] if gaps else p["H"]
        params = dynamax.make_lgssm_params(p["x0"], p["P0"], p["F"], p["Q"], p["H"], p["R"])
        params = params._replace(emissions=params.emissions._replace(weights=H))
        if smooth:
            done = dynamax.lgssm_smoother(params, jax.numpy.nan_to_num(series))
            return done.smoothed_means, done.smoothed_covariances
        done = dynamax.lgssm_filter(params, jax.numpy.nan_to_num(series))
        return done.filtered_means, done.filtered_covariances

    compiled = jax.jit(jax.vmap(one)) if len(y) > 1 else jax.jit(lambda data: one(data[0]))
    return lambda: late(*map(np.asarray, compiled(data)))


def whole(title, p, y, smooth=False):
    def side(build, data):
        return Side(build(p, data, smooth), data[..., 0].size, with_kalmanac(p, data, smooth))

    def part(steps):
        return y[:, :steps] if len(y) == 1 else y[: steps // y.shape[1]]

    ours = {form: side(functools.partial(with_kalmanac, form=form), y) for form in FORMS}
    peers = {
        "numba loop": side(with_numba, y),
        "statsmodels": side(with_statsmodels, part(100_000)),
        "dynamax": side(with_dynamax, part(250_000)),
        "simdkalman": side(with_simdkalman, part(2000) if len(y) == 1 else part(250_000)),
        "FilterPy": side(with_filterpy, part(2000)),
    }
    if len(y) > 1:
        peers[NO_GAPS] = side(functools.partial(with_dynamax, gaps=False), np.nan_to_num(y))
    return race(title, ours, peers, rtol=1e-5)


def stream():
    p, y = tracking(2, 1, 20_000, missing=0)
    rows, packed = list(y[0]), np.zeros((9, 4, 4))
    packed[0], packed[1], packed[2, :2], packed[3, :2, :2] = p["F"], p["Q"], p["H"], p["R"]

    def ours(kf):
        kf.reset()
        step = kf.step
        for row in rows:
            step(row)
        return kf.mean, kf.cov

    def loop():
        step = numba_loops.numba_step(4, 2)
        for row in rows:
            step(packed, row)
        return packed[8, 0], packed[4]

    def peer():
        kf = new_filterpy(p)
        for row in rows[-4000:]:
            kf.predict()
            kf.update(row)
        return kf.x, kf.P

    filters = {form: km.KalmanFilter(km.LinearModel(**p), form=form) for form in FORMS}
    forms = {form: Side(functools.partial(ours, kf), len(rows)) for form, kf in filters.items()}
    peers = {"numba loop": Side(loop, len(rows)), "FilterPy": Side(peer, 4000)}
    return race("stream, n=4", forms, peers)


def two_threads():
    p, y = tracking(2, 20_000, 500)
    kf = km.KalmanFilter(km.LinearModel(**p))
    best = best_times({k: functools.partial(kf.filter, y, keep=(), threads=k) for k in (1, 2)}, 15)
    print(f"\nbatch with keep=(): {1e9 * best[1] / y[..., 0].size:.0f} ns a step on one thread")
    return best[1] / best[2]


def main():
    print(f"Times faster than each peer, on one thread, with {km.instruction_set()}")
    streaming = stream()
    series = whole("series, n=4", *tracking(2, 1, 100_000))
    whole("series, n=4, dense", *tracking(2, 1, 100_000, dense=True))
    whole("series, n=12", *tracking(6, 1, 20_000))
    whole("smoother, n=4", *tracking(2, 1, 100_000), smooth=True)
    batch = whole("batch, n=4", *tracking(2, 2000, 500))
    whole("batch, n=4, dense", *tracking(2, 2000, 500, dense=True))
    del batch["numba loop"], batch[NO_GAPS]
    return verdict(
        {
            "series, against statsmodels": (series["statsmodels"], 20),
            "stream, against FilterPy": (streaming["FilterPy"], 100),
            "batch, against the best library": (min(batch.values()), 10),
            "two threads, against one": (two_threads(), 1.7),
        }
    )


if __name__ == "__main__":
    sys.exit(main())
