"""Predictions beyond the end of a log."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from ..core._arrays import Floats, read_only
from . import _plots
from ._gaussian import Gaussian, deviations, normal_interval, short
from ._labels import Labels, named_columns

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Forecast(Gaussian):
    """Row j is j + 1 samples after the log's last, with `runs` in front for a batch.

    Attributes:
        mean, cov: Of the states.
        y_mean, y_cov: Of the measurements, with their noise; for a model with `R_density`, of the
            signal's rate h(x), without its white noise.
        failed: For each run of a batch, whether its arithmetic failed.
    """

    y_mean: Floats
    y_cov: Floats
    failed: Any
    _labels: Labels

    def __init__(self, arrays: dict[str, Floats], labels: Labels, failed: Any) -> None:
        self._set(**arrays, failed=failed, _labels=labels)

    @property
    def y_std(self) -> Floats:
        return read_only(deviations(self.y_cov))

    def y_interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The lower and upper bounds that hold each measurement with probability `level`."""
        return normal_interval(self.y_mean, self.y_std, level)

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """Each state and measurement with its deviation and interval, on the continued index."""
        labels, columns = self._labels, []
        for names, mean, std in (
            (labels.states, self.mean, self.std),
            (labels.measurement_columns(), self.y_mean, self.y_std),
        ):
            lower, upper = normal_interval(mean, std, level)
            for suffix, values in (("", mean), ("_std", std), ("_lower", lower), ("_upper", upper)):
                columns += named_columns(names, suffix, values)
        return labels.frame(columns)

    def plot(
        self,
        measurements: Iterable[int | str] | int | str | None = None,
        *,
        states: Iterable[int | str] | int | str | None = None,
        level: float = 0.95,
        run: int = 0,
        ax: Any = None,
    ) -> "Figure":
        """Draw measurements with their intervals, or else `states`, on `ax` or a new figure."""
        if states is not None and measurements is not None:
            raise ValueError("both measurements and states were given; expected one of them")
        labels, runs = self._labels, len(self.mean) if self.mean.ndim == 3 else None
        names, wanted, mean, std = labels.measurements, measurements, self.y_mean, self.y_std
        if states is not None:
            names, wanted, mean, std = labels.states, states, self.mean, self.std
        mean, std = _plots.one_run(mean, runs, run), _plots.one_run(std, runs, run)
        moments, chosen = (mean, *normal_interval(mean, std, level)), _plots.choose(names, wanted)
        axes = _plots.draw_bands(labels, names, chosen, moments, "forecast", level, ax)
        figure: Figure = _plots.finish(axes)
        return figure

    def __repr__(self) -> str:
        title = f"Forecast of {self._labels.steps} samples"
        if self.mean.ndim == 3:
            return f"{title} for {len(self.mean)} runs"
        return (
            f"{title}\n  first y  {short(self.y_mean[0])} with std {short(self.y_std[0])}"
            f"\n  last y   {short(self.y_mean[-1])} with std {short(self.y_std[-1])}"
        )
