"""The maximisation step of EM. Each equation of a model is a regression v = A z + noise."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..core._arrays import Floats

Flags = NDArray[np.bool_]


@dataclass
class Sums:
    """Of the expected products of the residual r = v - A z and of z, over `count` rows."""

    rr: Floats
    rz: Floats
    zz: Floats
    count: int

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.rr + other.rr, self.rz + other.rz, self.zz + other.zz, self.count + other.count
        )


def _units(matrix: Floats) -> Floats:
    variances = np.diagonal(matrix, axis1=-2, axis2=-1)
    return np.sqrt(np.where(variances > 0, variances, 1))


def pseudo_inverse(matrix: Floats) -> Floats:
    """Of symmetric matrices, with the rank judged in the units of their diagonals."""
    units = _units(matrix)
    eigenvalues, vectors = np.linalg.eigh(matrix / units[..., None] / units[..., None, :])
    kept = eigenvalues > 1e-14 * eigenvalues[..., -1:]
    vectors = vectors / units[..., None]
    inverse: Floats = (
        vectors * (kept / np.where(kept, eigenvalues, 1))[..., None, :]
    ) @ vectors.swapaxes(-1, -2)
    return inverse


def is_definite(matrix: Floats) -> bool:
    units = _units(matrix)
    return not matrix.size or bool(np.linalg.eigvalsh(matrix / units / units[:, None])[0] > 1e-12)


def coefficient_change(sums: Sums, free: Flags, noise: Floats) -> Floats:
    """Generalised least squares on the free entries of A. For whole columns the noise cancels."""
    change = np.zeros(free.shape)
    if (free == free[0]).all():
        change[:, free[0]] = sums.rz[:, free[0]] @ pseudo_inverse(sums.zz[free[0]][:, free[0]])
        return change
    (i, j), weight = np.nonzero(free), pseudo_inverse(noise)
    change[i, j] = pseudo_inverse(weight[i][:, i] * sums.zz[j][:, j]) @ (weight @ sums.rz)[i, j]
    return change


def scatter(sums: Sums, change: Floats | None) -> Floats:
    """The mean square of the residual once A has changed."""
    rr = sums.rr
    if change is not None:
        rr = rr + change @ (sums.zz @ change.T - 2 * sums.rz.T)
    return (rr + rr.T) / (2 * sums.count)


class CovariancePattern:
    """Which entries of a covariance are free. Those that are linked form blocks, and a block that
    is wholly free is just the scatter."""

    def __init__(self, free: Flags, start: Floats) -> None:
        linked = free | (start != 0)
        while not np.array_equal(wider := linked @ linked | linked, linked):
            linked = wider
        blocks = {tuple(np.flatnonzero(row).tolist()) for row in linked if (free[row]).any()}
        self.free = free
        self.partial = [
            at for block in sorted(blocks) if not free[at := np.ix_(block, block)].all()
        ]

    def best(self, present: Floats, scatter: Floats) -> Floats:
        result = np.where(self.free, scatter, present)
        for at in self.partial:
            result[at] = _scored(present[at], scatter[at], self.free[at])
        return result


def _merit(noise: Floats, scatter: Floats) -> float:
    if not (noise.diagonal() > 0).all() or not is_definite(noise):
        return -np.inf
    return float(-np.linalg.slogdet(noise)[1] - np.trace(np.linalg.solve(noise, scatter)))


def _scored(noise: Floats, scatter: Floats, free: Flags) -> Floats:
    """One step of Fisher's scoring, halved until it gains. EM needs no more than a gain."""
    (i, j), weight = np.nonzero(np.triu(free)), pseudo_inverse(noise)
    information = weight[i][:, i] * weight[j][:, j] + weight[i][:, j] * weight[j][:, i]
    step = np.zeros(noise.shape)
    step[i, j] = pseudo_inverse(information) @ (weight @ (scatter - noise) @ weight)[i, j]
    step, before = step + step.T, _merit(noise, scatter)
    for length in 0.5 ** np.arange(30):
        if _merit(trial := noise + length * step, scatter) >= before:
            result: Floats = trial
            return result
    return noise
