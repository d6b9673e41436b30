"""Seeded models on which a diffuse start is hard, as exact decimals, each with a log."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

import kalmanac as km
from support.precise import exact, solve

KINDS = [
    "slow",
    "repeated",
    "unobservable",
    "singular",
    "leading gap",
    "late sensor",
    "mixed",
    "no sensor noise",
    "late regressor",
    "autoregression",
]


@dataclass
class Case:
    matrices: dict
    P0: np.ndarray  # a diagonal, with infinities for the diffuse states
    y: np.ndarray

    @property
    def model(self):
        start = ["diffuse" if np.isinf(v) else v for v in self.P0]
        return km.LinearModel(**{k: v.astype(float) for k, v in self.matrices.items()}, P0=start)

    def answer(self):
        return solve(**self.matrices, P0=np.diag(self.P0), y=self.y)


def harmonics(period, count):
    angles = 2 * np.pi * np.arange(1, count + 1) / period
    return [np.array([[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]]) for a in angles]


def _modes(rng, n, sizes=(1, 0.99, 0.9, 0.8, -0.7, 0.6, 0.4, -0.3, 0.2)):
    return np.diag(rng.choice(sizes, n, replace=False))


def _mixed_up(rng, F, H):
    """The same system in other coordinates. The change and its inverse are integers."""
    F, H = exact(F), exact(H)
    for _ in range(2 * len(F)):
        i, j = rng.choice(len(F), 2, replace=False)
        sign = int(rng.choice([-1, 1]))
        F[i] += sign * F[j]
        F[:, j] -= sign * F[:, i]
        H[:, j] -= sign * H[:, i]
    return F, H


def _system(rng, kind):
    n, m = int(rng.integers(3, 6)), int(rng.integers(1, 3))
    F, H = _modes(rng, n), rng.choice([-2, -1, 1, 2], (m, n))
    if kind == "slow":
        count = int(rng.integers(1, 4))
        F = block_diag([[1, 1], [0, 1]], *harmonics(rng.uniform(40, 60), count))
        return F, [[1, 0] * (count + 1)]
    if kind == "repeated":
        F = rng.choice([1, 0.9, -1]) * np.eye(n) + np.diag(rng.random(n - 1) < 0.8, 1)
    if kind == "unobservable":
        hidden = int(rng.integers(1, 3))
        F = _modes(rng, n, (1, 0.99, 0.9, 0.8, -0.7, -0.9))
        H[:, -hidden:], F[-hidden:, 0] = 0, 0.5
    if kind == "singular":
        F[-1, -1], F[-2, -2], F[-2, -1] = 0, rng.choice([0, 0.5]), 1
        H[:, -1] *= rng.random() < 0.7
    if kind == "late sensor":
        first, second = (_mixed_up(rng, _modes(rng, k), np.ones((1, k))) for k in (2, 3))
        return block_diag(first[0], second[0]), block_diag(first[1], second[1])
    if kind == "late regressor":
        H = np.ones((40, 1, 4))
        H[:, 0, 1], H[:, 0, 2] = 2000 + np.arange(40), np.arange(40) >= rng.integers(5, 35)
        return np.diag([1, 1, 1, 0.5]), H
    if kind == "autoregression":
        roots = [*rng.uniform(-0.95, 0.95, n), 0.01]
        return np.vstack([-np.poly(roots)[1:], np.eye(n, n + 1)]), np.eye(1, n + 1)
    return _mixed_up(rng, F, H)


def draw(kind, seed, steps=40):
    rng = np.random.default_rng([KINDS.index(kind), seed])
    F, H = map(exact, _system(rng, kind))
    m, n = H.shape[-2:]
    G = rng.integers(-2, 3, (n, int(rng.choice([0, 1, n]))))
    Q, R, P0 = exact(G @ G.T) / 10, np.eye(m) + 0.5, np.full(n, np.inf)
    if kind == "no sensor noise":
        Q, R = Q + exact(np.eye(n)) / 10, np.diag(rng.random(m) < 0.3) * 1.0
    if kind == "mixed":
        P0[rng.choice(n, int(rng.integers(1, n)), replace=False)] = rng.choice([0, 0.5, 4])
    y = 10 + rng.standard_normal((steps, m))
    y[rng.random(y.shape) < rng.choice([0, 0.2])] = np.nan
    if kind == "late sensor":
        y[: rng.integers(10, 30), 1] = np.nan
    else:
        y[: rng.integers(10, 25) if kind == "leading gap" else rng.choice([0, 0, 1, 4])] = np.nan
    return Case({"F": F, "H": H, "Q": Q, "R": exact(R)}, P0, y)
