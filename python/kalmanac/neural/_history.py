"""What happened in each epoch of a fit."""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..core._arrays import Floats, Immutable
from ..results import _plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENDINGS = (  # in the order of `kalmanac::Ending`
    "it finished its epochs",
    "the error reached a plateau",
    "the weights diverged, so the best earlier ones were kept",
)


class Member(NamedTuple):
    """A `kalmanac::TrainingHistory`."""

    epochs: list[tuple[bool, float, float]]
    least: float
    ending: int


class History(Immutable):
    """Each array has a row for each member and a column for each epoch, with NaN after it stopped.

    Errors are root mean squares of the standardised outputs.

    Attributes:
        training: Of the predictions that were made while it learned.
        simulation: Of a free run over the training record, with the weights at the epoch's end.
        free_run: Whether the epoch fed back the network's own outputs.
        stopped: Why each member stopped.
    """

    training: Floats
    simulation: Floats
    free_run: NDArray[np.bool_]
    stopped: tuple[str, ...]
    _table: Floats

    def __init__(self, table: Floats, stopped: Any) -> None:
        self._set(_table=table, stopped=tuple(stopped))
        self._set(free_run=table[..., 0] == 1, training=table[..., 1], simulation=table[..., 2])

    @classmethod
    def _of(cls, members: list[Member]) -> Self:
        table = np.full((len(members), max(len(member.epochs) for member in members), 3), np.nan)
        for rows, member in zip(table, members, strict=True):
            rows[: len(member.epochs)] = member.epochs
        return cls(table, (_ENDINGS[member.ending] for member in members))

    def plot(self, *, ax: Any = None) -> "Figure":
        """Draw both errors against the epoch, for every member."""
        (panel,) = axes = _plots.panels(1, ax)
        epochs = np.arange(1, self.training.shape[1] + 1)
        for k, name in enumerate(("training", "simulation")):
            errors = getattr(self, name)
            lines = panel.semilogy(
                epochs, np.where(errors < 1e6, errors, np.nan).T, f"C{k}", lw=0.8
            )
            lines[0].set_label(name)
        if self.free_run[0].any():
            switch = self.free_run[0].argmax() + 0.5
            panel.axvline(switch, color="0.5", ls=":", label="free-run training starts")
        panel.set(xlabel="epoch", ylabel="standardised RMSE")
        panel.locator_params("x", integer=True)
        figure: Figure = _plots.finish(axes)
        return figure

    def __repr__(self) -> str:
        members, epochs = self.training.shape
        return (
            f"History of {members} networks over {epochs} epochs; the best stopped as "
            f"{self.stopped[0]}"
        )
