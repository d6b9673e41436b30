"""The reference: every state and measurement of a log as one joint Gaussian, with no recursion."""

import numpy as np
from scipy.linalg import block_diag


def root(P):
    values, vectors = np.linalg.eigh(P)
    return vectors * np.sqrt(np.where(values > 1e-13 * values.max(), values, 0))


class Joint:
    """Each variable is mean + A e + C d, for standard normals e and a flat prior on d."""

    def __init__(self, model, steps, u=None):
        n, m = model.n_states, model.n_measurements

        def at(matrix, k):
            return matrix[k] if matrix.ndim == 3 else matrix

        def push(matrix, k, rows):
            return np.zeros(rows) if matrix is None else at(matrix, k) @ u[k]

        self.diffuse = isinstance(model.P0, str)
        G = np.eye(n) if model.G is None else model.G
        process = [at(G, k) @ root(at(model.Q, k)) for k in range(steps - 1)]
        sensor = [root(at(model.R, k)) for k in range(steps)]
        prior = np.zeros((n, n)) if self.diffuse else root(model.P0)
        noises = block_diag(prior, *process, *sensor)
        # Columns: the mean, then d, then e.
        noises = np.hstack([np.zeros((len(noises), 1 + n)), noises])
        x = noises[:n].copy()
        x[:, 0], x[:, 1 : 1 + n] = model.x0, self.diffuse * np.eye(n)
        self.x, self.y = [], []
        for k in range(steps):
            y = at(model.H, k) @ x + noises[n * steps + m * k :][:m]
            y[:, 0] += push(model.D, k, m)
            self.x.append(x)
            self.y.append(y)
            if k + 1 < steps:
                x = at(model.F, k) @ x + noises[n * (k + 1) :][:n]
                x[:, 0] += push(model.B, k, n)
        self.x, self.y, self.n = np.array(self.x), np.array(self.y), n

    def given(self, y, target):
        """The mean and covariance of `target` given the rows y, and their log-likelihood."""
        n, seen = self.n, ~np.isnan(y)
        rows = self.y[: len(y)][seen]
        e, C, A = y[seen] - rows[:, 0], rows[:, 1 : 1 + n], rows[:, 1 + n :]
        mean, spread, log_det = target[..., 0], target[..., 1 + n :], 0.0
        if self.diffuse:  # solve for d, and keep the combinations of y that are free of it
            basis, sizes, _ = np.linalg.svd(C)
            solve = target[..., 1 : 1 + n] @ np.linalg.pinv(C)
            mean, spread, log_det = mean + solve @ e, spread - solve @ A, 2 * np.log(sizes).sum()
            e, A = basis[:, n:].T @ e, basis[:, n:].T @ A
        U, s, Vt = np.linalg.svd(A, full_matrices=False)
        rank = np.count_nonzero(s > 1e-11 * s.max(initial=0))
        white, Vt = U[:, :rank].T @ e / s[:rank], Vt[:rank]
        mean, spread = mean + spread @ Vt.T @ white, spread - spread @ Vt.T @ Vt
        count = rank + n * self.diffuse
        log_det += 2 * np.log(s[:rank]).sum()
        loglik = -0.5 * (count * np.log(2 * np.pi) + log_det + white @ white)
        return mean, spread @ spread.swapaxes(-1, -2), loglik

    def smoothed(self, y):
        return self.given(y, self.x[: len(y)])

    def filtered(self, y, first=0):
        rows = [self.given(y[: k + 1], self.x[k]) for k in range(first, len(y))]
        return np.array([row[0] for row in rows]), np.array([row[1] for row in rows])

    def predicted_measurements(self, y):
        rows = [self.given(y[:k], self.y[k]) for k in range(len(y))]
        return np.array([row[0] for row in rows]), np.array([row[1] for row in rows])
