"""Exact draws of a stationary series. A path depends only on the seed and its own number."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from .. import _core
from ..core import _engine
from ..core._arrays import Floats
from ..core._engine import Engine
from ._toeplitz import coloured

_NUMBERS_AT_ONCE = 1 << 16  # which stay in the cache


def normals(
    engine: Engine,
    seed: int,
    first: int,
    paths: int,
    count: int,
    channel: int = 0,
    scales: Floats | None = None,
) -> Floats:
    rows = np.empty((paths, count))
    _core.normal_rows(
        engine.capsule, rows, seed, first, channel, np.empty(0) if scales is None else scales
    )
    return rows


def root_of_spectrum(eigenvalues: Floats, row: Floats) -> Floats | None:
    """None if one is negative by more than the rounding of the transform of `row`."""
    if eigenvalues.min() < -2e-15 * np.abs(row).sum():
        return None
    return np.sqrt(np.maximum(eigenvalues, 0))


class PathSource:
    """Davies and Harte's embedding in a circulant matrix. Where no modest one is positive, as for
    a short stretch of a sharp resonance, the Cholesky factor serves."""

    def __init__(self, covariances: Callable[[int], Floats], n: int) -> None:
        from scipy import fft

        self._n, self._covariances = n, covariances
        self._scales: Floats | None = None
        for stretch in (1, 2, 4, 8):
            self._half = half = fft.next_fast_len(max(stretch * n - 1, 1), real=True)
            row = covariances(half + 1)
            if (root := root_of_spectrum(fft.dct(row, 1), 2 * row)) is not None:
                # A real and an imaginary part for each frequency, of which the two ends lack one.
                self._scales = np.repeat(root * np.sqrt(half), 2)
                self._scales[[0, -2]] *= np.sqrt(2)
                return

    def fill(
        self,
        out: Floats,
        seed: int,
        first: int = 0,
        channel: int = 0,
        threads: int = 1,
        engine: Engine | None = None,
    ) -> None:
        """A path to each row of `out`, from number `first` on."""
        from scipy import fft

        engine, n, scales = engine or _engine.current, self._n, self._scales
        if scales is None:
            covariances = self._covariances(n)
            for k, row in enumerate(out):
                row[:] = coloured(covariances, normals(engine, seed, first + k, 1, n, channel)[0])
            return
        share = max(1, _NUMBERS_AT_ONCE // len(scales))

        def fill_share(k: int) -> None:
            rows = out[k : k + share]
            spectra = normals(engine, seed, first + k, len(rows), len(scales), channel, scales)
            rows[:] = fft.irfft(spectra.view(complex), 2 * self._half, overwrite_x=True)[:, :n]

        starts = range(0, len(out), share)
        if threads == 1 or len(starts) < 4:
            for start in starts:
                fill_share(start)
            return
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(fill_share, starts))
