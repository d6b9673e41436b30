"""An ensemble that has seen data: the compiled networks, and what Python knows about them."""

import dataclasses
from typing import Any, Self

import numpy as np

from .._core import Networks
from ..core._arrays import Floats, require_finite
from ..core._columns import as_row
from ..core._errors import NumericalError
from ..core._options import as_flag
from ..core._progress import Progress
from ..core._resources import available_cores
from ._history import History
from ._recordings import Columns, Recording
from ._schedules import tuning
from ._settings import checked
from ._structure import Structure
from ._training import make_networks, read_networks, run_networks


@dataclasses.dataclass
class Trained:
    settings: dict[str, Any]  # as they were when it began
    structure: Structure
    networks: Networks
    members: int
    seed: int
    first_scaling: Floats  # NaN where it is found on-line
    inputs: Columns
    outputs: Columns
    history: History | None = None
    candidates: dict[Structure, float] = dataclasses.field(default_factory=dict)

    @classmethod
    def blank(
        cls,
        settings: dict[str, Any],
        structure: Structure,
        members: int,
        seed: int,
        scaling: Floats,
        *rest: Any,
    ) -> Self:
        """Ready to learn on-line."""
        networks = make_networks(structure, tuning(settings, True), scaling, members, seed)
        return cls(settings, structure, networks, members, seed, scaling, *rest)

    def keep_best(self) -> None:
        self.networks.keep([0])
        self.members = 1

    def retune(self, changes: dict[str, Any]) -> None:
        self.settings = self.settings | changes
        self.networks.tune(tuning(self.settings, True))

    @property
    def output_names(self) -> tuple[str, ...]:
        return self.outputs.names or tuple(f"y{j}" for j in range(self.structure.outputs))

    def as_rows(self, u: Any, y: Any) -> tuple[Floats, Floats]:
        s = self.structure
        inputs = as_row("u", () if u is None else u, self.inputs.names)
        outputs = as_row("y", np.full(s.outputs, np.nan) if y is None else y, self.outputs.names)
        for name, row, size in (("u", inputs, s.inputs), ("y", outputs, s.outputs)):
            if row.ndim > 1 or row.size != size:
                raise ValueError(f"{name} has shape {row.shape}; expected one row of {size}")
        require_finite("u", inputs)
        require_finite("y", outputs, np.isinf(outputs))
        if s.memory and not self.networks.rows() and np.isnan(outputs).any():
            raise ValueError("y has a missing entry; expected every output in the first row")
        return np.atleast_1d(inputs), np.atleast_1d(outputs)

    def read(self) -> tuple[Floats, Floats, Floats]:
        return read_networks(self.networks, self.structure, self.members)

    def run(self, log: Recording, progress: bool = True) -> Floats:
        """Each member's predictions, taught by the rows of y while they last."""
        require_finite("u", log.u)
        parts = log.parts()
        if np.isnan(parts["first_y"]).any():
            if self.structure.output_lags or self.structure.integrating:
                raise ValueError(
                    f"output {np.isnan(parts['first_y']).argmax()} has no value to start from; "
                    "expected at least one that is not missing"
                )
            parts["first_y"] = np.zeros(self.structure.outputs)
        with Progress("predicting", progress) as report:
            return run_networks(self.networks, self.read()[0], parts, available_cores(), report)

    def summarise(self, votes: Floats, return_std: bool) -> Any:
        """The median, and a spread that one member which runs away cannot spoil."""
        votes = np.where(np.isfinite(votes), votes, np.inf)
        median = np.median(votes, 0)
        if not (finite := np.isfinite(median).all(1)).all():
            sample = int(finite.argmin())
            raise NumericalError(
                f"the network's output overflowed at sample {sample}: it is unstable for this "
                "input",
                sample,
            )
        if not as_flag("return_std", return_std):
            return self.shaped(median)
        if self.members < 2:
            raise ValueError(
                "return_std needs the spread of several networks; expected ensemble=2 or more"
            )
        return self.shaped(median), self.shaped(1.4826 * np.median(np.abs(votes - median), 0))

    def shaped(self, rows: Floats) -> Floats:
        return rows[..., 0] if self.outputs.flat else rows

    def __str__(self) -> str:
        s = self.structure
        rows = {
            "inputs, outputs": f"{s.inputs}, {s.outputs}" + " (as increments)" * s.integrating,
            "lags": f"{s.output_lags} of y, {s.input_lags} of u",
            "hidden units": ", ".join(map(str, s.hidden)) or "none",
            "ensemble": f"{self.members} of {s.weights} weights",
        }
        if self.history is not None:
            rows["free-run RMSE"] = (
                f"{np.nanmin(self.history.simulation[0]):.3g}, standardised, for the best member "
                "in training"
            )
            rows["stopped as"] = self.history.stopped[0]
        return "\n".join(f"  {name:17}{text}" for name, text in rows.items())

    def contents(self) -> dict[str, Any]:
        """Plain values and arrays, from which `rebuilt` makes the same again."""
        history = self.history
        return {
            "settings": self.settings,
            "structure": vars(self.structure),
            **{"members": self.members, "seed": self.seed, "first_scaling": self.first_scaling},
            **{"inputs": self.inputs, "outputs": self.outputs},
            "history": history and {"table": history._table, "stopped": history.stopped},
            "candidates": [[vars(s), error] for s, error in self.candidates.items()],
            "stream": self.networks.state(),
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return self.rebuilt, (self.contents(),)

    @classmethod
    def rebuilt(cls, contents: dict[str, Any]) -> Self:
        structure = Structure.checked(contents["structure"])
        scaling = contents["first_scaling"]
        if (
            scaling.shape != (2, structure.inputs + structure.outputs)
            or not 0 < contents["members"] <= 10_000
        ):
            raise ValueError("the network's sizes do not agree")
        trained = cls.blank(
            checked(contents["settings"]),
            structure,
            contents["members"],
            contents["seed"],
            scaling,
            *(
                Columns(names and tuple(names), flat)
                for names, flat in (contents["inputs"], contents["outputs"])
            ),
            None if contents["history"] is None else History(**contents["history"]),
            {Structure.checked(fields): error for fields, error in contents["candidates"]},
        )
        trained.networks.restore(contents["stream"])
        return trained
