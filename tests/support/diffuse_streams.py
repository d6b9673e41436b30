"""The streams in the files named `diffuse_*`, each saved before its start was known."""

import numpy as np
from scipy.linalg import block_diag

import kalmanac as km

Y = 5 + np.sin(np.arange(14.0)) + np.where(np.arange(14) == 1, np.nan, 0)
F = block_diag([[1, 1], [0, 1]], [[-1, -1], [1, 0]])


def model(**changes):
    return km.LinearModel(F, [1, 0, 1, 0], [0.3, 0, 0.1, 0], 0.5, P0="diffuse").replace(**changes)


# How each filter is made, and how many rows it had taken.
STREAMS = {
    "ud": (lambda: km.KalmanFilter(model(), lag=20), 3),
    "sqrt": (lambda: km.KalmanFilter(model(), "sqrt", lag=20), 1),
    "joseph": (lambda: km.KalmanFilter(model(), "joseph"), 4),
    "exact": (lambda: km.KalmanFilter(model(R=0), lag=20), 3),
    "window": (lambda: km.KalmanFilter(model(), lag=20), 7),  # only its window is still diffuse
    "adaptive": (lambda: km.KalmanFilter(model(), process_noise=km.noise.Innovation(), lag=20), 3),
    "bank": (lambda: km.FilterBank([model(), model(R=km.per_run([1, 2]))]), 3),
}


def in_mid_stream(name):
    make, rows = STREAMS[name]
    kf = make()
    for y in Y[:rows]:
        kf.step(y)
    return kf, Y[rows:]
