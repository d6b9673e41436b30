"""The reference for diffuse starts: the joint Gaussian of a whole log, in 260 decimal digits.

A diffuse state has the prior variance 1e120, and nothing else is done about it. The measurements'
covariance is factored once, and every filtered and smoothed moment is read from that factor.
"""

import decimal
import math
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

KAPPA, INFINITE, ZERO = Decimal("1e120"), Decimal("1e65"), Decimal("1e-90")


def exact(values):
    """An array of decimals. A float is read as it prints, so 0.9 is nine tenths."""
    return np.vectorize(lambda v: Decimal(str(v)), [object])(np.asarray(values, object))


def rounded(values):
    """Floats. Where a variance of 1e120 cancels exactly, 260 digits leave 1e-140, which is zero."""
    values = np.where(np.abs(values) < ZERO, 0, values)
    infinite = np.abs(values) > INFINITE
    return np.where(infinite, np.copysign(np.inf, values.astype(float)), values).astype(float)


@dataclass
class Answer:
    filtered_mean: np.ndarray
    filtered_cov: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    whitened: np.ndarray  # NaN where an entry is missing, or its variance is zero or infinite
    loglik: float


def solve(F, H, Q, R, P0, y):
    """H may have an axis of steps. P0 is a matrix, with infinities for the diffuse states."""
    with decimal.localcontext(prec=260), np.errstate(all="ignore"):
        prior = np.where(np.isinf(P0), KAPPA, exact(np.where(np.isinf(P0), 0, P0)))
        H = np.broadcast_to(exact(H), (len(y), *np.shape(H)[-2:]))
        return _solve(exact(F), H, exact(Q), exact(R), prior, np.asarray(y))


def _solve(F, H, Q, R, prior, y):
    steps, n = len(y), len(F)
    P = [prior]
    for _ in range(steps - 1):
        P.append(F @ P[-1] @ F.T + Q)
    seen = np.argwhere(~np.isnan(y))
    X = np.empty((len(seen), steps, n), object)  # the covariance of each entry with each state
    for a, (k, i) in enumerate(seen):
        X[a, k], row = P[k] @ H[k, i], H[k, i]
        for later in range(k + 1, steps):
            X[a, later] = F @ X[a, later - 1]
        for earlier in range(k - 1, -1, -1):
            X[a, earlier] = (row := row @ F) @ P[earlier]
    S = np.array(
        [
            [X[a, k] @ H[k, j] + (R[i, j] if k == at else 0) for k, j in seen]
            for a, (at, i) in enumerate(seen)
        ]
    )
    e = np.array([Decimal(y[k, i]) for k, i in seen])

    mean, cov = exact(np.zeros((steps, n))), np.array(P)
    filtered_mean, filtered_cov = mean.copy(), cov.copy()
    whitened, deviance = np.full(y.shape, np.nan), 0.0
    for a, (k, i) in enumerate(seen):  # Gaussian elimination
        if (s := S[a, a]) < ZERO:
            continue
        weights = S[a, a + 1 :] / s
        S[a + 1 :, a + 1 :] -= np.outer(weights, S[a, a + 1 :])
        X[a + 1 :] -= weights[:, None, None] * X[a]
        e[a + 1 :] -= weights * e[a]
        mean += X[a] * (e[a] / s)
        cov -= (X[a] / s)[:, :, None] * X[a][:, None]
        filtered_mean[k:], filtered_cov[k:] = mean[k:], cov[k:]
        if s < INFINITE:
            whitened[k, i] = e[a] / s.sqrt()
        deviance += math.log(2 * math.pi * float(s if s < INFINITE else s / KAPPA))
        deviance += float(e[a] ** 2 / s)
    moments = map(rounded, (filtered_mean, filtered_cov, mean, cov))
    return Answer(*moments, whitened, -deviance / 2)
