"""The result of filtering or smoothing a log."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..core._arrays import Floats, Immutable, read_only
from . import _plots
from ._diagnostics import Diagnostics
from ._forecast import Forecast
from ._gaussian import State, deviations, normal_interval, short
from ._labels import Labels, named_columns

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from ..drivers._log import Log
    from ..drivers._series import Outcome
    from ..drivers._setup import Setup


class Estimate(Immutable):
    """Per-sample fields have T rows, with `runs` in front for a batch, and are chosen by `keep=`.

    They are NaN after the end of a ragged run, and from the failure of a failed one.

    Attributes:
        loglik: The log-likelihood of the measurements, for each run of a batch.
        final: The posterior at the last row; pass it or the estimate as `start=` to carry on.
        failed: For each run of a batch, whether its arithmetic failed.
    """

    loglik: Any
    final: State
    failed: Any
    _records: dict[str, NDArray[Any]]
    _errors: dict[int, Exception]
    _setup: "Setup"
    _labels: Labels
    _smoothed: bool
    _y: Floats | None

    def __init__(self, outcome: "Outcome", setup: "Setup", log: "Log", smoothed: bool) -> None:
        plottable = log.y is not None and log.batch is None and "mean" in outcome.records
        self._set(
            loglik=outcome.loglik,
            final=outcome.final,
            failed=outcome.failed,
            _records=outcome.records,
            _errors=outcome.errors,
            _setup=setup,
            _labels=log.labels,
            _smoothed=smoothed,
            _y=log.y[0].copy() if plottable and log.y is not None else None,
        )

    def _field(self, name: str) -> NDArray[Any]:
        if name in ("Q", "R") and name.lower() not in self._setup.field_sizes:
            raise AttributeError(f"the filter has no rule for {name}; see km.noise")
        if name not in self._records:
            raise AttributeError(f'{name} was not stored; add "{name}" to keep=')
        return read_only(self._records[name])

    @property
    def mean(self) -> Floats:
        """Shape (T, n)."""
        return self._field("mean")

    @property
    def cov(self) -> Floats:
        """Shape (T, n, n). After a diffuse start, what is not yet resolved is infinite."""
        return self._field("cov")

    @property
    def std(self) -> Floats:
        """Shape (T, n). It comes with "cov", or can be kept alone in less memory."""
        if "std" not in self._records and "cov" in self._records:
            self._records["std"] = deviations(self.cov)
        return self._field("std")

    @property
    def innovation(self) -> Floats:
        """Shape (T, m): each measurement less its prediction; NaN where it is missing."""
        return self._field("innovation")

    @property
    def whitened(self) -> Floats:
        """Shape (T, m): the innovations times the inverse Cholesky factor of their covariance.

        If the model is right these are independent standard normals. An entry is NaN if it is
        missing, or if its variance is zero or infinite.
        """
        return self._field("whitened")

    @property
    def nis(self) -> Floats:
        """Shape (T,): the normalised innovation squared; NaN where the whole row is missing."""
        return self._field("nis")

    @property
    def rejected(self) -> NDArray[np.bool_]:
        """Shape (T,): the rows that the gate rejected."""
        return self._field("rejected")

    @property
    def y_mean(self) -> Floats:
        """Shape (T, m): the one-step prediction of each measurement. Not kept by default."""
        return self._field("y_mean")

    @property
    def y_cov(self) -> Floats:
        """Shape (T, m, m): the covariance of each innovation. Not kept by default."""
        return self._field("y_cov")

    @property
    def ess(self) -> Floats:
        """Shape (T,): a particle filter's effective sample size, after each update."""
        return self._field("ess")

    @property
    def Q(self) -> Floats:
        """Shape (T, k, k): the noise of the k states that `process_noise=` acts on, after each row.

        For a rule that adds to the model's Q, it is what was added on the way to the row.
        """
        return self._field("Q")

    @property
    def R(self) -> Floats:
        """Shape (T, k): the variances that `measurement_noise=` acts on, after each row."""
        return self._field("R")

    @property
    def errors(self) -> Mapping[int, Exception]:
        """Why each failed run of a batch failed."""
        return MappingProxyType(self._errors)

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The lower and upper bounds that hold each state with probability `level`."""
        return normal_interval(self.mean, self.std, level)

    def forecast(
        self,
        steps: int | None = None,
        u: Any = None,
        t: Any = None,
        *,
        threads: int | None = None,
        progress: bool = True,
    ) -> Forecast:
        """The states and measurements of the `steps` samples after the last.

        `u` and `t` have a row for each of those samples, as the rest of the log would. The step to
        the first of them uses the log's last input.
        """
        from ..drivers._forecast import forecast

        return forecast(self._setup, self.final, self._labels, steps, u, t, threads, progress)

    def diagnostics(self, level: float = 0.95, lags: int | None = None) -> Diagnostics:
        """Check that the innovations are the size that the model says, and white.

        The runs of a batch are pooled, and rejected rows are left out. `lags` defaults to 10, or
        fewer for a short log.
        """
        whitened = self.whitened
        if self._setup.gate is not None:
            whitened = np.where(self.rejected[..., None], np.nan, whitened)
        return Diagnostics(whitened, self._labels, level, lags)

    def to_frame(self) -> "pd.DataFrame":
        """The stored fields as a table with the log's own index, under a level of runs if any."""
        labels, stored = self._labels, self._records.keys()
        columns: list[tuple[str, Any]] = []
        if "mean" in stored:
            columns += named_columns(labels.states, "", self.mean)
        if stored & {"cov", "std"}:
            columns += named_columns(labels.states, "_std", self.std)
        for name, suffix in (("y_mean", "_predicted"), ("innovation", "_innovation")):
            if name in stored:
                columns += named_columns(labels.measurements, suffix, self._records[name])
        flags = ("nis", "ess", "rejected") if self._setup.gate else ("nis", "ess")
        return labels.frame(
            columns + [(name, self._records[name]) for name in flags if name in stored]
        )

    def plot(
        self,
        states: Iterable[int | str] | int | str | None = None,
        *,
        level: float = 0.95,
        run: int = 0,
        ax: Any = None,
    ) -> "Figure":
        """Draw states with their intervals, by default the first eight, on `ax` or a new figure.

        A state that is measured directly is drawn over its measurements.
        """
        labels, runs = self._labels, self.final._runs
        chosen = _plots.choose(labels.states, states)
        mean, std = _plots.one_run(self.mean, runs, run), _plots.one_run(self.std, runs, run)
        moments = (mean, *normal_interval(mean, std, level))
        legend = "smoothed" if self._smoothed else "filtered"
        axes = _plots.draw_bands(labels, labels.states, chosen, moments, legend, level, ax)
        measured, x = self._setup.model._directly_measured(), labels.axis()[0]
        for panel, i in zip(axes, chosen, strict=True):
            if self._y is not None and i in measured:
                y = self._y[:, measured[i]]
                panel.plot(x, y, ".", color="0.45", ms=3, zorder=1, label="measured")
                if (rejected := self._records.get("rejected")) is not None and rejected.any():
                    panel.plot(x[rejected], y[rejected], "x", color="C3", label="rejected")
        figure: Figure = _plots.finish(axes)
        return figure

    def __repr__(self) -> str:
        kind, runs = "Smoothed" if self._smoothed else "Filtered", self.final._runs
        size = f"{runs} runs of " * (runs is not None) + f"{self._labels.steps} samples"
        rows = {"model": repr(self._setup.model), "log-likelihood": short(self.loglik)}
        if runs is None:
            rows |= {"final mean": short(self.final.mean), "final std": short(self.final.std)}
        else:
            rows["failed runs"] = str(len(self._errors))
        if self._setup.gate and "rejected" in self._records:
            rows["rejected rows"] = str(self.rejected.sum())
        rows["stored"] = ", ".join(self._records) or "nothing per sample"
        lines = [f"  {name:<16}{value}" for name, value in rows.items()]
        return "\n".join(
            [
                f"{kind} estimate: {size}, {self._setup.representation}"
                + " form" * (not self._setup.members),
                *lines,
            ]
        )
