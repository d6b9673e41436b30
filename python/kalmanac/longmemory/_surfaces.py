"""Fractional Brownian surfaces, by Stein's intrinsic embedding (2002)."""

import math
from typing import Any

import numpy as np

from ..core import _engine
from ..core._arrays import Floats, as_count, as_seed
from ..core._errors import NumericalError
from ..core._resources import require_memory
from ..core._size_limits import LARGEST_COUNTER
from ._paths import normals, root_of_spectrum
from ._processes import as_hurst


class Embedding:
    """A stationary field whose covariance is c - r^2H + bend r^2 out to r = 1, and then falls to
    zero at `reach`. A random plane makes up for the last term. r = 1 is the grid's diagonal."""

    def __init__(self, sides: tuple[int, int], hurst: float) -> None:
        from scipy import fft

        self._sides, self._hurst, self._diagonal = (
            sides,
            hurst,
            max(math.hypot(sides[0] - 1, sides[1] - 1), 1),
        )
        power, reach = 2 * hurst, 1 if hurst <= 0.75 else 2
        tail = power * (2 - power) / 18 * (reach - 1)
        self._bend = (power - 4 * tail) / 2
        # The covariance is summed over the periods, of which no second one reaches the grid.
        rows, columns = self.periods = tuple(
            fft.next_fast_len(side + math.ceil(reach * self._diagonal), real=True) for side in sides
        )
        require_memory(64 * rows * columns, f"a surface of shape {sides}", "ask for a smaller one")
        r = np.hypot(np.arange(rows + 1)[:, None], np.arange(columns + 1)) / self._diagonal
        near = tail + 1 - self._bend - r**power + self._bend * r**2
        covariance = np.where(r <= 1, near, tail * np.maximum(reach - r, 0) ** 3 / np.maximum(r, 1))
        covariance = covariance[:-1] + covariance[:0:-1]
        covariance = covariance[:, :-1] + covariance[:, :0:-1]
        if (root := root_of_spectrum(fft.rfft2(covariance).real, covariance)) is None:
            raise NumericalError(f"the embedding of a surface with hurst = {hurst} is not positive")
        self._root = root

    def surface(self, white: Floats) -> Floats:
        """From a normal for each point of the period, and two for the plane."""
        from scipy import fft

        (rows, columns), noise = self._sides, white[:-2].reshape(self.periods)
        field = fft.irfft2(fft.rfft2(noise) * self._root, noise.shape)[:rows, :columns]
        plane = white[-2] * np.arange(rows)[:, None] + white[-1] * np.arange(columns)
        field = field - field[0, 0] + math.sqrt(2 * self._bend) / self._diagonal * plane
        heights: Floats = field * (self._diagonal**self._hurst / math.sqrt(2))
        return heights


def surface(shape: Any, hurst: float, paths: int | None = None, seed: int | None = None) -> Floats:
    """An exact fractional Brownian surface on a grid, or `paths` of them.

    `shape` is (rows, columns), or one side of a square. Points r cells apart differ with the
    variance r^(2 hurst), and the first is zero.
    """
    given = list(shape) if np.iterable(shape) else [shape, shape]
    if len(given) != 2:
        raise ValueError(f"shape is {shape}; expected (rows, columns)")
    sides = as_count("shape", given[0], most=2**14), as_count("shape", given[1], most=2**14)
    count, seed = (
        1 if paths is None else as_count("paths", paths, most=LARGEST_COUNTER),
        as_seed(seed),
    )
    require_memory(8 * count * math.prod(sides), "the surfaces", "ask for fewer")
    embedding, out = Embedding(sides, as_hurst(hurst)), np.empty((count, *sides))
    for k in range(count):
        white = normals(_engine.current, seed, k, 1, math.prod(embedding.periods) + 2, channel=1)
        out[k] = embedding.surface(white[0])
    return out[0] if paths is None else out
