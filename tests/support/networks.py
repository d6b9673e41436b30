"""A small nonlinear plant for networks to learn."""

import numpy as np


def plant(rows, seed=0, inputs=1, outputs=1, noise=0.01, gain=1.0):
    """(u, y), each of one axis if it has one column. `gain` may vary by row."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, (rows // 3 + 1, inputs)), 3, 0)[:rows]
    drive = np.tanh(2 * u @ (np.eye(inputs, outputs) + 0.3)) * np.reshape(gain, (-1, 1))
    y = np.zeros((rows, outputs))
    for k in range(1, rows):
        y[k] = 0.6 * y[k - 1] - 0.1 * np.sin(y[k - 1, ::-1]) ** 2 + 0.5 * drive[k - 1]
    return u.squeeze(), (y + rng.normal(0, noise, y.shape)).squeeze()


def rmse(a, b):
    return np.sqrt(np.nanmean((a - b) ** 2))
