"""Turns a study's sums into statistics with standard errors."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core._arrays import Floats, Immutable, read_only


class Average(NamedTuple):
    """A figure from a study, with its standard error."""

    value: Any
    stderr: Any


def _ratio(a: Any, b: Any) -> Any:
    with np.errstate(all="ignore"):
        return np.where(b > 0, a / b, np.nan)[()]


def _average(count: Any, total: Any, squares: Any) -> Average:
    mean = _ratio(total, count)
    return Average(
        mean, np.sqrt(_ratio(np.maximum(squares - total * mean, 0), count * (count - 1)))
    )


def _root(mean_square: Average) -> Average:
    root = np.sqrt(mean_square.value)
    return Average(root, np.where(root == 0, 0.0, _ratio(mean_square.stderr, 2 * root)))


def _band(count: Floats, freedom: Floats, level: float) -> tuple[Floats, Floats]:
    """Of the mean of `count` independent chi-squares, with that much freedom in all."""
    from scipy.special import chdtri

    lower, upper = (_ratio(chdtri(freedom, (1 + s * level) / 2), count) for s in (1, -1))
    return lower, upper


class Scores(Immutable):
    """How one filter did. Each step's figures are over the runs that have not yet diverged.

    Each of the first six has its standard error beside it, such as `rmse_stderr`. A figure is NaN
    at a step where no run gives it, such as the NIS without a measurement.

    Attributes:
        rmse, bias: Of the estimate less the truth, with shape (steps, n).
        coverage: The share of runs whose interval holds the truth, with shape (steps, n).
        nees, nis: The mean normalised error and innovation squared, with shape (steps,). A
            consistent filter has n and m, within `nees_band` and `nis_band`.
        diverged: The share of all runs that have diverged by each step.
        survivors: How many runs each step's figures come from.
        states: The names of the n states that the filter shares with the truth.
        diverged_runs: How many diverged in all.
        worst_run: The surviving run with the largest RMSE, or None.
        first_diverged_run: The run that diverged soonest, or None.
    """

    rmse: Floats
    rmse_stderr: Floats
    bias: Floats
    bias_stderr: Floats
    coverage: Floats
    coverage_stderr: Floats
    nees: Floats
    nees_stderr: Floats
    nis: Floats
    nis_stderr: Floats
    diverged: Floats
    diverged_stderr: Floats
    survivors: NDArray[np.int64]
    states: tuple[str, ...]
    diverged_runs: int
    worst_run: int | None
    first_diverged_run: int | None
    _sums: Floats
    _level: float
    _by_run: Floats | None
    _overall: dict[str, Average]

    def __init__(
        self,
        sums: Floats,
        extremes: Floats,
        by_run: Floats | None,
        states: tuple[str, ...],
        runs: int,
        level: float,
    ) -> None:
        steps, last, n = sums[:-1], sums[-1], len(states)
        alive, lost = steps[:, :1], steps[:, 1]
        errors, squares, fourths, covered = (steps[:, 10 + k :: 4] for k in range(4))
        figures = {
            "rmse": _root(_average(alive, squares, fourths)),
            "bias": _average(alive, errors, squares),
            "coverage": _average(alive, covered, covered),
            "nees": _average(*steps[:, [2, 4, 5]].T),
            "nis": _average(*steps[:, [6, 8, 9]].T),
            "diverged": _average(runs, lost, lost),
        }
        for name, (value, stderr) in figures.items():
            self._set(**{name: value, f"{name}_stderr": stderr})
        overall = {
            "rmse": _average(last[0], *last[2:4]),
            "nees": _average(*last[4:7]),
            "nis": _average(*last[7:10]),
            "coverage": _average(last[0], *last[10:12]),
            "diverged": _average(runs, last[1], last[1]),
            "rmse_by_state": _root(_average(last[0], *last[12 : 12 + 2 * n].reshape(n, 2).T)),
        }
        worst, earliest = (int(run) if run >= 0 else None for run in extremes[:, 1])
        self._set(survivors=alive[:, 0].astype(np.int64), states=states, diverged_runs=int(last[1]))
        self._set(worst_run=worst, first_diverged_run=earliest)
        self._set(_sums=steps, _level=level, _by_run=by_run, _overall=overall)

    @property
    def overall(self) -> Mapping[str, Average]:
        """Means over the surviving runs of each run's own figure, and the share that diverged.

        "rmse" is over all steps and states, and "rmse_by_state" over all steps. "nees" and "nis"
        are divided by their degrees of freedom, so that 1 is right.
        """
        return MappingProxyType(self._overall)

    @property
    def nees_band(self) -> tuple[Floats, Floats]:
        return _band(self._sums[:, 2], self._sums[:, 3], self._level)

    @property
    def nis_band(self) -> tuple[Floats, Floats]:
        return _band(self._sums[:, 6], self._sums[:, 7], self._level)

    @property
    def run_rmse(self) -> Floats:
        """Each run's RMSE over all steps and states; NaN if it did not survive."""
        return read_only(np.asarray(self._kept("run_rmse")[0]))

    @property
    def diverged_at(self) -> NDArray[np.int64]:
        """The step at which each run diverged, or -1."""
        return read_only(np.asarray(self._kept("diverged_at")[1], dtype=np.int64))

    def _kept(self, name: str) -> Floats:
        if self._by_run is None:
            raise AttributeError(f"{name} was not kept; pass keep_runs=True")
        return self._by_run

    def __repr__(self) -> str:
        rmse = self._overall["rmse"]
        return f"Scores(rmse={rmse.value:.5g} ± {rmse.stderr:.2g}, {self.diverged_runs} diverged)"


class Difference(Immutable):
    """One filter's errors less another's, on the same data and the runs that both survive.

    Attributes:
        rmse, rmse_stderr: With shape (steps, n), for the `states` that both score.
        survivors: How many runs each step's figures come from.
    """

    rmse: Floats
    rmse_stderr: Floats
    survivors: NDArray[np.int64]
    states: tuple[str, ...]
    _overall: dict[str, Average]

    def __init__(self, sums: Floats, sign: int, states: tuple[str, ...], runs: int) -> None:
        count, last = sums[:-1, :1], sums[-1]
        gap, total, gaps, products, totals = (sums[:-1, 1 + k :: 5] for k in range(5))
        a, b = (np.sqrt(np.maximum(_ratio(total + s * gap, 2 * count), 0)) for s in (1, -1))
        rmse = np.where(a + b == 0, 0.0, _ratio(_ratio(gap, count), a + b))
        # To first order it moves with the mean of (a + b) gap - rmse total, over 4 a b.
        p, q = a + b, -rmse
        spread = _average(
            count, p * gap + q * total, p * p * gaps + 2 * p * q * products + q * q * totals
        )
        lopsided = _ratio(_average(count, gap, gaps).stderr, 2 * (a + b))
        stderr = np.where(
            a + b == 0, 0.0, np.where(a * b > 0, _ratio(spread.stderr, 4 * a * b), lopsided)
        )
        overall = {
            "rmse": _average(last[0], sign * last[1], last[2]),
            "diverged": _average(runs, sign * (last[3] - last[4]), last[3] + last[4]),
        }
        self._set(rmse=sign * rmse, rmse_stderr=stderr, survivors=count[:, 0].astype(np.int64))
        self._set(states=states, _overall=overall)

    @property
    def overall(self) -> Mapping[str, Average]:
        """The mean difference in a run's "rmse", and that in the share "diverged"."""
        return MappingProxyType(self._overall)

    def __repr__(self) -> str:
        shown = (f"{name}={v:.4g} ± {s:.2g}" for name, (v, s) in self._overall.items())
        return f"Difference({', '.join(shown)})"
