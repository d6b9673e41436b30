"""The names and the index that results carry into tables and plots."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core._arrays import Floats
from ..core._libraries import is_pandas, optional_module
from ..core._stamps import Stamps
from ..core._tables import dates_in
from ..models._base import StateSpaceModel

if TYPE_CHECKING:
    import pandas as pd


def axis_of(index: Any, steps: int, first: int = 0) -> tuple[Any, str]:
    """Positions that Matplotlib can draw for a pandas index or for stamps, and their name."""
    stamps = index
    if is_pandas(index, "Index"):
        if index.dtype.kind in "fiu":
            return index, str(index.name or "time")
        stamps = dates_in(index, index.name)
    if stamps is None:
        return np.arange(first, first + steps), "sample"
    if stamps.is_temporal and not stamps.is_datetime:
        return stamps.values / np.timedelta64(1, "s"), "seconds"
    name = "time" if stamps.name in (None, "t") else str(stamps.name)
    return (stamps.values if stamps.zone is None else stamps.as_given()), name


@dataclass(frozen=True, eq=False)
class Labels:
    steps: int
    index: Any  # a pandas index or Stamps; None counts samples from `first`
    first: int
    model: StateSpaceModel
    given_measurements: tuple[str, ...] | None
    stamped: bool = False  # whether the filter was told the times

    @property
    def states(self) -> tuple[str, ...]:
        return self.model.states or tuple(f"x{i}" for i in range(self.model.n_states))

    @property
    def measurements(self) -> tuple[str, ...]:
        return self.given_measurements or tuple(f"y{i}" for i in range(self.model.n_measurements))

    def axis(self) -> tuple[Any, str]:
        """Positions that Matplotlib can draw, and their name."""
        return axis_of(self.index, self.steps, self.first)

    def frame(self, columns: list[tuple[str, Floats]]) -> "pd.DataFrame":
        """Each column has shape (steps,), or (runs, steps) for an index of run and sample."""
        pandas = optional_module("pandas", "to_frame()")
        if not columns:
            raise ValueError("no per-sample field was stored; name some in keep=")
        index = self.index.to_index() if isinstance(self.index, Stamps) else self.index
        if index is None:
            index = pandas.Index(np.arange(self.first, self.first + self.steps), name="sample")
        if columns[0][1].ndim == 2:
            runs = range(len(columns[0][1]))
            index = pandas.MultiIndex.from_product([runs, index], names=["run", index.name])
        table: pd.DataFrame = pandas.DataFrame(
            {i: values.flatten() for i, (_, values) in enumerate(columns)}, index=index
        )
        table.columns = pandas.Index(_distinct([name for name, _ in columns]))
        return table

    def measurement_columns(self) -> tuple[str, ...]:
        """The measurements' names, kept apart from any that a state also has."""
        return tuple(f"{name}_y" if name in self.states else name for name in self.measurements)


def _distinct(names: list[str]) -> list[str]:
    """A name that an earlier column has gains underscores until no other has it."""
    given, found = set(names), dict[str, None]()
    for name in names:
        unique = name
        while unique in found or (unique != name and unique in given):
            unique += "_"
        found[unique] = None
    return list(found)


def named_columns(names: tuple[str, ...], suffix: str, values: Floats) -> list[tuple[str, Floats]]:
    return [(name + suffix, values[..., i]) for i, name in enumerate(names)]
