"""Hurst's rescaled range."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core._arrays import Floats, Immutable, as_finite
from ..core._errors import warn
from ..core._options import as_flag
from ..results import _plots
from ..results._gaussian import short
from ._series import as_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class RescaledRange(Immutable):
    """`hurst`, from the mean R/S in `values` for each block length in `sizes`.

    `expected` is what white noise would give. A batch has `paths` in front.
    """

    hurst: Any
    sizes: Floats
    values: Floats
    expected: Floats
    corrected: bool

    def plot(self, *, run: int = 0, ax: Any = None) -> "Figure":
        """Draw R/S against the block length on logarithmic axes, with the fitted curve."""
        runs = len(self.values) if self.values.ndim > 1 else None
        values, hurst = (
            _plots.one_run(self.values, runs, run),
            _plots.one_run(self.hurst, runs, run),
        )
        shape = self.expected * self.sizes ** (hurst - 0.5) if self.corrected else self.sizes**hurst
        (panel,) = axes = _plots.panels(1, ax)
        panel.loglog(self.sizes, values, "o", ms=4, color="0.3", label="measured")
        panel.loglog(
            self.sizes, shape * np.exp(np.log(values / shape).mean()), label=f"H = {hurst:.3f}"
        )
        panel.loglog(self.sizes, self.expected, "--", color="0.6", label="white noise")
        panel.set(xlabel="block length", ylabel="R/S")
        figure: Figure = _plots.finish(axes)
        return figure

    def __repr__(self) -> str:
        return f"RescaledRange(hurst={short(self.hurst)}, corrected={self.corrected})"


def _of_white_noise(size: int) -> float:
    """Anis and Lloyd (1976), for a deviation that divides by the block's length."""
    k = np.arange(1, size)
    ratio = math.exp(math.lgamma((size - 1) / 2) - math.lgamma(size / 2)) / math.sqrt(math.pi)
    return ratio * float(np.sqrt((size - k) / k).sum())


def _mean_ratio(rows: Floats, size: int) -> Floats:
    """Over the blocks that are not constant."""
    blocks = rows[:, : rows.shape[1] // size * size].reshape(len(rows), -1, size)
    varies = np.ptp(blocks, axis=2) > 0
    if not varies.any(axis=1).all():
        raise ValueError(f"x is constant within each block of {size}; expected longer sizes")
    blocks = blocks - blocks.mean(axis=2, keepdims=True)
    ratios = np.ptp(blocks.cumsum(axis=2), axis=2) / np.where(varies, blocks.std(axis=2), np.inf)
    means: Floats = ratios.sum(axis=1) / varies.sum(axis=1)
    return means


def rescaled_range(
    x: Any, corrected: bool = True, *, sizes: Any = None, path: bool = False
) -> RescaledRange:
    """Estimate the Hurst exponent from how the range of the running sum grows with its length.

    It is far less accurate than `fit_fgn`, and has no standard error.

    Args:
        corrected: Whether to divide out the curve of white noise, which removes the bias at 0.5.
        sizes: The block lengths; by default up to 20, from 8 to half of the series.
        path: Whether x is a running sum, whose increments are the noise.
    """
    corrected = as_flag("corrected", corrected)
    rows, batch = as_series(x, 32 if sizes is None else 4, varied=True, path=path)
    n = rows.shape[1]
    lengths = np.unique(
        np.geomspace(8, n // 2, 20).round() if sizes is None else as_finite("sizes", sizes)
    )
    if len(lengths) < 2 or lengths[0] < 3 or lengths[-1] > n or (lengths % 1).any():
        raise ValueError(f"sizes is {sizes}; expected two or more whole lengths from 3 to {n}")
    rows = rows - rows.mean(axis=1, keepdims=True)
    values = np.column_stack([_mean_ratio(rows, int(size)) for size in lengths])
    expected = np.array([_of_white_noise(int(size)) for size in lengths])
    heights = np.log(values / expected * np.sqrt(lengths) if corrected else values)
    hurst = np.polyfit(np.log(lengths), heights.T, 1)[0]
    near, far = (
        np.mean((rows[:, lag:] - rows[:, :-lag]) ** 2, axis=1) for lag in (1, min(16, n // 4))
    )
    if not path and ((hurst > 0.85) & (far > 4.5 * near)).any():  # fGn's ratio stays below 3.1
        warn(
            "x looks like a path, such as a random walk, rather than noise; path=True takes its "
            "increments"
        )
    result = RescaledRange()
    result._set(sizes=lengths, expected=expected, corrected=corrected)
    result._set(hurst=hurst if batch else float(hurst[0]), values=values if batch else values[0])
    return result
