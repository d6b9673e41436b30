"""The expectation step of EM: sums over one smoothed recording.

Residuals are formed before they are squared, so a large offset in the data costs no digits.
"""

import math

import numpy as np

from ..core._arrays import Floats
from ..drivers._log import Log
from ._regression import Sums, pseudo_inverse


def _times(matrices: Floats, rows: Floats) -> Floats:
    """A matrix, or one for each row, times each row."""
    product: Floats = (
        rows @ matrices[0].T
        if len(matrices) == 1
        else (matrices[: len(rows)] @ rows[..., None])[..., 0]
    )
    return product


def _with_states(mean_sums: Sums, rr: Floats, rx: Floats, xx: Floats) -> Sums:
    """Adds what the doubt about the states brings. They are the first entries of z."""
    n = len(xx)
    mean_sums.rr += rr
    mean_sums.rz[:, :n] += rx
    mean_sums.zz[:n, :n] += xx
    return mean_sums


def _of_means(residuals: Floats, z: Floats) -> Sums:
    return Sums(residuals.T @ residuals, residuals.T @ z, z.T @ z, len(z))


class Expectation:
    """A matrix has an axis of steps in front, of length 1 if it is constant. z is x and then u."""

    def __init__(self, log: Log, records: dict[str, Floats], inputs: int) -> None:
        assert log.y is not None
        self.log, self.records = log, records
        self._mean, self._cov, self._gain = records["mean"], records["cov"], records["gain"]
        self._y, self._n = log.y[0], self._mean.shape[1]
        self._z, self._ones = self._mean, np.ones(log.steps)
        if inputs:
            u = np.zeros((log.steps, inputs)) if log.u is None else log.u[0]
            self._z = np.hstack([self._mean, u])
        self._present = ~np.isnan(self._y)
        self._whole = bool(self._present.all())
        if not self._whole:
            seen = np.flatnonzero(self._present.any(axis=1))
            self._patterns, kinds = np.unique(self._present[seen], axis=0, return_inverse=True)
            self._order = seen[np.argsort(kinds.ravel(), kind="stable")]
            self._counts = np.bincount(kinds.ravel())

    def refresh(self) -> None:
        if self._z is not self._mean:
            self._z[:, : self._n] = self._mean
        # A product, since NumPy's sum is slow along this axis.
        self._cov_sum: Floats = (self._ones @ self._cov.reshape(self.log.steps, -1)).reshape(
            self._n, -1
        )

    @property
    def resolved(self) -> bool:
        return math.isfinite(sum(self._cov_sum.diagonal().tolist()))

    def prior(self, x0: Floats) -> Sums:
        residual = self._mean[:1] - x0[0].T
        return Sums(residual.T @ residual + self._cov[0], residual.T, np.ones((1, 1)), 1)

    def transition(self, A: Floats) -> Sums:
        """The covariance of x[k+1] with x[k] is P[k+1] G[k]', for the smoother's gain G."""
        n, z, cov, gain = self._n, self._z[:-1], self._cov, self._gain[:-1]
        F, before = A[: max(len(z), 1), :, :n], self._cov_sum - cov[-1]
        if len(A) == 1:
            cross = cov[1:].reshape(-1, n).T @ gain.reshape(-1, n)
            rx = cross - F[0] @ before
            carried = (rx + cross) @ F[0].T
        else:
            crosses = cov[1:] @ gain
            each = crosses - F @ cov[:-1]
            rx, carried = each.sum(axis=0), ((each + crosses) @ F.swapaxes(1, 2)).sum(axis=0)
        rr = self._cov_sum - cov[0] - carried  # only its symmetric part counts
        return _with_states(_of_means(self._mean[1:] - _times(A, z), z), rr, rx, before)

    def observation(self, A: Floats, R: Floats) -> Sums:
        residuals, H = self._y - _times(A, self._z), A[: len(self._y), :, : self._n]
        if self._whole and len(A) == 1:
            HP = H[0] @ self._cov_sum
            return _with_states(_of_means(residuals, self._z), HP @ H[0].T, -HP, self._cov_sum)
        if self._whole:
            rows, completion, unexplained = np.arange(len(residuals)), np.eye(len(R)), 0 * R
        else:
            rows, (completion, unexplained) = self._order, self._completion(R)
        cov = self._cov[rows]
        filled = (completion @ np.where(self._present, residuals, 0)[rows, :, None])[..., 0]
        H = completion @ (H if len(A) == 1 else H[rows])
        HP = H @ cov
        rr = np.tensordot(HP, H, ([0, 2], [0, 2])) + unexplained
        return _with_states(_of_means(filled, self._z[rows]), rr, -HP.sum(axis=0), cov.sum(axis=0))

    def _completion(self, R: Floats) -> tuple[Floats, Floats]:
        """The noise of a missing entry is a regression on those present, and a part that they do
        not explain. Gives that regression for each row, and the sum of those parts' covariances."""
        columns = self._patterns[:, None, :]
        regression = (R * columns) @ pseudo_inverse(R * columns * self._patterns[:, :, None])
        regression = np.where(self._patterns[:, :, None], np.eye(len(R)), regression * columns)
        unexplained = np.tensordot(self._counts, R - regression @ R, 1)
        return np.repeat(regression, self._counts, axis=0), unexplained
