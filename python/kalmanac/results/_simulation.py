"""Runs drawn from a model."""

from typing import TYPE_CHECKING, Any

from ..core._arrays import Floats, Immutable
from ._labels import Labels, named_columns

if TYPE_CHECKING:
    import pandas as pd


class Simulation(Immutable):
    """Attributes:
    x: The true states, of shape (T, n), with `runs` in front for a batch.
    y: The measurements, of shape (T, m) likewise.
    seed: The seed that gives these draws.
    failed: For each run of a batch, whether it overflowed; it is NaN from there on.
    """

    x: Floats
    y: Floats
    seed: int
    failed: Any
    _labels: Labels

    def __init__(self, x: Floats, y: Floats, seed: int, failed: Any, labels: Labels) -> None:
        self._set(x=x, y=y, seed=seed, failed=failed, _labels=labels)

    def to_frame(self) -> "pd.DataFrame":
        """A pandas table of the states and measurements, with a row for each sample."""
        labels = self._labels
        states = named_columns(labels.states, "", self.x)
        return labels.frame(states + named_columns(labels.measurement_columns(), "", self.y))

    def __repr__(self) -> str:
        return f"Simulation(x of shape {self.x.shape}, y of shape {self.y.shape}, seed={self.seed})"
