"""One job for each driver that shares its work among threads. Each gives an array."""

import numpy as np

import kalmanac as km
from support.networks import plant

TRACK = km.kinematic(axes=2, Q=0.1, R=1, P0=10, dt=1)
LORENZ = km.plants.lorenz63(euler_step=0.01)


def batch(model, runs=256, steps=200):
    return model.simulate(steps, runs, seed=0, threads=1).y


def study(threads):
    filters = {"ekf": km.ExtendedKalmanFilter(LORENZ), "pf": km.ParticleFilter(LORENZ, 16)}
    found = km.monte_carlo(LORENZ, filters, 50, 300, 0, diverged=50, threads=threads)
    return np.array([scores.rmse for scores in found.values()])


def shared_gain(threads):
    found = km.monte_carlo(TRACK, {"kf": km.KalmanFilter(TRACK)}, 50, 2000, 0, threads=threads)
    return found["kf"].rmse


def fit(threads):
    y, guess = batch(TRACK, 1, 2000)[0], {"q": 1.0, "r": 1.0}
    found = km.fit(lambda q, r: TRACK.replace(Q=q, R=r), y, guess, threads=threads)
    return np.array([found.params.q, found.params.r])


def networks(threads):
    net = km.NARX(lags=1, hidden=3, ensemble=4, epochs=(2, 2), seed=0)
    return net.fit(*plant(300), threads=threads).weights_


def filtering(kf, model, runs):
    return lambda threads: kf.filter(batch(model, runs), threads=threads).mean


JOBS = {
    "simulate": lambda threads: LORENZ.simulate(200, 256, seed=0, threads=threads).x,
    "filter": filtering(km.UnscentedKalmanFilter(LORENZ), LORENZ, 256),
    "particles": filtering(km.ParticleFilter(LORENZ, 200, seed=0), LORENZ, 8),
    "switching": filtering(km.IMMFilter([TRACK, TRACK.replace(Q=1)]), TRACK, 16),
    "smooth": lambda threads: km.KalmanFilter(TRACK).smooth(batch(TRACK), threads=threads).cov,
    "forecast": lambda threads: (
        km.KalmanFilter(TRACK).filter(batch(TRACK), threads=1).forecast(200, threads=threads).mean
    ),
    "study": study,
    "shared gain": shared_gain,
    "fit": fit,
    "networks": networks,
    "paths": lambda threads: km.longmemory.fgn(4096, 0.7, 200, 0, threads=threads),
}


def run_all(threads):
    return {name: job(threads) for name, job in JOBS.items()}
