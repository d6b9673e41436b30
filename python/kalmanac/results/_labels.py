"""The names and the index that results carry into tables and plots."""

import importlib
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core._arrays import Floats, is_pandas
from ..models._base import StateSpaceModel

if TYPE_CHECKING:
    import pandas as pd


def optional_module(name: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        raise ImportError(f"{purpose} needs {package}: pip install {package}") from error


@dataclass(frozen=True, eq=False)
class Labels:
    steps: int
    index: Any  # a pandas index or an array of stamps; None counts samples from `first`
    first: int
    model: StateSpaceModel
    given_measurements: tuple[str, ...] | None
    stamped: bool = False  # whether the filter was told the times

    @staticmethod
    def columns_of(y: Any) -> tuple[str, ...] | None:
        names = [y.name] if y.ndim == 1 else list(y.columns)
        usable = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
        return tuple(names) if usable else None

    @property
    def states(self) -> tuple[str, ...]:
        return self.model.states or tuple(f"x{i}" for i in range(self.model.n_states))

    @property
    def measurements(self) -> tuple[str, ...]:
        return self.given_measurements or tuple(f"y{i}" for i in range(self.model.n_measurements))

    def rows(self) -> Any:
        return np.arange(self.first, self.first + self.steps) if self.index is None else self.index

    def axis(self) -> tuple[Any, str]:
        """Positions that Matplotlib can draw, and their name."""
        rows = self.rows()
        if is_pandas(rows, "PeriodIndex"):
            rows = rows.to_timestamp()
        if is_pandas(rows, "TimedeltaIndex"):
            return rows.total_seconds(), "seconds"
        if self.index is None or rows.dtype.kind not in "fiuM":
            return np.arange(self.first, self.first + self.steps), "sample"
        return rows, str(getattr(rows, "name", None) or "time")

    def continued(self, steps: int, first: int) -> Any:
        """The next `steps` labels of an evenly spaced index, if sample `first` is the next."""
        index = self.index
        if index is None or first != self.first + self.steps:
            return None
        if is_pandas(index, "PeriodIndex"):
            later = optional_module("pandas", "an index").period_range(index[-1], periods=steps + 1)
            return later[1:].rename(index.name)
        if is_pandas(index, "DatetimeIndex") and (spacing := index.freq or index.inferred_freq):
            pandas = optional_module("pandas", "an index")
            return pandas.date_range(index[-1], periods=steps + 1, freq=spacing, name=index.name)[
                1:
            ]
        values = np.asarray(index)
        if len(values) < 2 or values.dtype.kind not in "fiuMm":
            return None
        gaps = np.diff(values)
        if not gaps[0] or not np.allclose(gaps / gaps[0], 1):
            return None
        later = values[-1] + gaps[-1] * np.arange(1, steps + 1)
        if is_pandas(index, "Index"):
            return optional_module("pandas", "an index").Index(later, name=index.name)
        return later

    def frame(self, columns: list[tuple[str, Floats]]) -> "pd.DataFrame":
        """Each column has shape (steps,), or (runs, steps) for an index of run and sample."""
        pandas = optional_module("pandas", "to_frame()")
        if not columns:
            raise ValueError("no per-sample field was stored; name some in keep=")
        index = self.rows() if is_pandas(self.index, "Index") else pandas.Index(self.rows())
        if not is_pandas(self.index, "Index"):
            index.name = "sample" if self.index is None else "t"
        if columns[0][1].ndim == 2:
            runs = range(len(columns[0][1]))
            index = pandas.MultiIndex.from_product([runs, index], names=["run", index.name])
        table: pd.DataFrame = pandas.DataFrame(
            {i: values.flatten() for i, (_, values) in enumerate(columns)}, index=index
        )
        table.columns = pandas.Index([name for name, _ in columns])
        return table

    def measurement_columns(self) -> tuple[str, ...]:
        """The measurements' names, kept apart from any that a state also has."""
        return tuple(f"{name}_y" if name in self.states else name for name in self.measurements)


def named_columns(names: tuple[str, ...], suffix: str, values: Floats) -> list[tuple[str, Floats]]:
    return [(name + suffix, values[..., i]) for i, name in enumerate(names)]
