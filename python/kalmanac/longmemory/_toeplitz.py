"""The Cholesky factor of a series' covariance matrix, applied without being stored.

A short series takes the Schur recursion of `kalmanac/longmemory/schur.hpp`. For a long one, the
effect of the first half of the steps on the second half's generators is a convolution, which makes
the whole O(n log^2 n). Both are exact.
"""

from typing import Any

import numpy as np

from .. import _core
from ..core import _engine
from ..core._arrays import Floats
from ..core._errors import NumericalError

LONGEST_DIRECT = 6000
_LONGEST_LEAF = 2000
_WORK_BETWEEN_SIGNALS = 1 << 26


def _generators(covariances: Floats, x: Floats) -> Floats:
    generators = np.zeros((3, len(covariances)))
    generators[0], generators[1, :-1], generators[2, : len(x)] = covariances, covariances[1:], x
    return generators


def _step(generators: Floats, steps: int, **extras: Any) -> Floats:
    """Changes `generators` in place, and gives the rows of `innovations`."""
    results, share = np.empty((3, steps)), max(1, _WORK_BETWEEN_SIGNALS // generators.shape[1])
    for done in range(0, steps, share):
        if not _core.schur(
            _engine.current.capsule, generators, results, done, min(share, steps - done), extras
        ):
            raise NumericalError("the covariance matrix of the series is singular to rounding")
    return results


def _convolved(spectrum: Any, pair: Floats, size: int) -> Floats:
    """What a transfer makes of the (column, excess) on the last axis but one of `pair`."""
    from scipy import fft

    inputs = fft.rfft(pair, size)
    outputs = spectrum[0] * inputs[..., :1, :]
    outputs += spectrum[1] * inputs[..., 1:, :]
    result: Floats = fft.irfft(outputs, size, overwrite_x=True)
    return result


def _advance(
    generators: Floats, steps: int, results: Floats, wants_transfer: bool
) -> tuple[Floats, Any, int]:
    """Takes the first `steps`. Gives the generators of the rest, and the transfer's spectrum and
    its length."""
    from scipy import fft

    count = generators.shape[1]
    size = fft.next_fast_len(count + wants_transfer, real=True)
    spectrum = fft.rfft(transfer := _halve(generators[:, :steps], results, True), size)
    rest = _convolved(spectrum, generators[:2], size)[:, steps:count]
    rest[2] += generators[2, steps:]
    return rest, (transfer, spectrum), size


def _halve(generators: Floats, results: Floats, wants_transfer: bool) -> Any:
    """Fills `results`, and gives the transfer of all the steps if that is wanted."""
    from scipy import fft

    count = generators.shape[1]
    if count <= (_LONGEST_LEAF if wants_transfer else LONGEST_DIRECT):
        transfer = np.zeros((2, 3, count + 1)) if wants_transfer else None
        results[:] = _step(generators.copy(), count, transfer=transfer)
        return transfer
    half = count // 2
    rest, (first, early), size = _advance(generators, half, results[:, :half], wants_transfer)
    second = _halve(rest, results[:, half:], wants_transfer)
    if not wants_transfer:
        return None
    late = fft.rfft(second, size)
    product = late[0] * early[:, :1]
    product += late[1] * early[:, 1:2]
    transfer = fft.irfft(product, size, overwrite_x=True)[..., : count + 1]
    transfer[:, 2, : half + 1] += first[:, 2]
    return transfer


def innovations(covariances: Floats, x: Floats) -> Floats:
    """Three rows: the variance of each sample's forecast from those before it, the partial
    autocorrelation at the next lag, and that forecast's error."""
    _halve(_generators(covariances, x), results := np.empty((3, len(x))), False)
    return results


def predict(covariances: Floats, x: Floats, cumulative: bool) -> tuple[Floats, Floats]:
    """The mean and variance, given x, of the samples that follow it up to the length of
    `covariances`, or of their running sums."""
    generators, n = _generators(covariances, x), len(x)
    steps = len(covariances) - n
    if n <= LONGEST_DIRECT:
        _step(generators, n)
        rest = generators[:, n:].copy()
    else:
        rest = _advance(generators, n, np.empty((3, n)), False)[0].copy()
    mean, spread = -rest[2], np.zeros(steps)
    _step(rest, steps, spread=spread, cumulative=cumulative)
    return mean.cumsum() if cumulative else mean, spread


def coloured(covariances: Floats, normals: Floats) -> Floats:
    """The Cholesky factor times `normals`."""
    generators = _generators(covariances, np.empty(0))
    series: Floats = _step(generators, len(normals), normals=normals)[2]
    return series
