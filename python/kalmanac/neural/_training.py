"""Builds the compiled networks, and trains them off-line."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _core
from ..core import _engine
from ..core._arrays import Floats
from ..core._resources import require_memory
from ._history import Member
from ._recordings import Recording, scaling_of
from ._schedules import KALMAN_TRAINERS, TRAINERS
from ._structure import Structure

_Report = Callable[[float], None]


def make_networks(
    structure: Structure, tuning: dict[str, Any], scaling: Floats, members: int, seed: int
) -> _core.Networks:
    if structure.regressors == 0:
        raise ValueError("the network has nothing to predict from; expected inputs or lags")
    n, trainer = structure.weights, TRAINERS[tuning["trainer"]]
    dense = trainer in ("ekf", "factored", "unscented", "lm")
    widest = n if dense else max(before + 1 + direct for _, before, direct in structure.layers)
    taps = (structure.output_lags + 2) * structure.outputs
    if n * max(widest * 6, taps) >= 2**31:
        raise ValueError(f"the network has {n:,} weights, which is too many for {trainer!r}")
    size = 8 * members * n * (taps + 30 + widest * (0.5 if trainer == "ekf" else 7 if dense else 1))
    require_memory(int(size), "the ensemble", 'ask for fewer weights, or trainer="decoupled"')
    weights = structure.first_weights(seed, members)
    return _core.Networks(_engine.current.capsule, vars(structure), tuning, scaling, weights)


def read_networks(
    networks: _core.Networks, structure: Structure, members: int
) -> tuple[Floats, Floats, Floats]:
    """The members' weights, the scaling, and the members' standardised R."""
    weights, noise = np.empty((members, structure.weights)), np.empty((members, structure.outputs))
    networks.read(weights, scaling := np.empty((2, structure.inputs + structure.outputs)), noise)
    return weights, scaling, noise


def run_networks(
    networks: _core.Networks,
    weights: Floats,
    parts: dict[str, Floats],
    threads: int,
    report: _Report | None,
) -> Floats:
    """Each member's predictions, taught by the rows of y while they last."""
    shape = len(weights), len(parts["u"]), len(parts["first_y"])
    require_memory(24 * math.prod(shape), "the members' predictions", "use a shorter log")
    networks.run(parts | {"out": (out := np.empty(shape)), "weights": weights}, threads, report)
    return out


def usual_epochs(trainer: str, rows: int) -> tuple[int, int]:
    """Teacher-forced, then free-run. A filter learns from every row, so a long record needs few."""
    if trainer in KALMAN_TRAINERS:
        forced = min(max(round(150 / math.sqrt(rows)), 1), 5)
        return forced, 3 * forced if rows < 30_000 else 2
    return {"backprop": (30, 30), "lm": (30, 50)}.get(trainer, (300, 300))


@dataclasses.dataclass
class Course:
    """What the trainings of one fit have in common."""

    recordings: list[Recording]
    tuning: dict[str, Any]
    epochs: tuple[int, int] | None
    seed: int
    threads: int

    @property
    def rows(self) -> int:
        return sum(len(recording.y) for recording in self.recordings)

    @property
    def free_run(self) -> bool:
        """With no inputs a free run soon forgets the record, so by default it is not trained on."""
        return self.recordings[0].u.shape[1] > 0 if self.epochs is None else self.epochs[1] > 0

    @functools.cached_property
    def deviations(self) -> Floats:
        return scaling_of(self.recordings, False)[1, self.recordings[0].u.shape[1] :]

    def block(self, folds: int) -> int:
        """The rows in each stretch that cross-validation holds out."""
        return max(self.rows // (4 * folds), 1)

    def unit(self, structure: Structure) -> float:
        """What a standardised error of one is, as a share of the outputs' deviation."""
        if not structure.integrating:
            return 1
        steps = scaling_of(self.recordings, True)[1, structure.inputs :]
        return math.sqrt(np.mean((steps / self.deviations) ** 2))

    def train(
        self, structures: list[Structure], members: int, folds: int, report: _Report
    ) -> tuple[list[_core.Networks], list[Member]]:
        scalings = {
            kind: scaling_of(self.recordings, kind) for kind in {s.integrating for s in structures}
        }
        ensembles = [
            make_networks(s, self.tuning, scalings[s.integrating], members, self.seed)
            for s in structures
        ]
        trainer = TRAINERS[self.tuning["trainer"]]
        forced, free = self.epochs or usual_epochs(trainer, self.rows)
        if not self.free_run or not any(s.output_lags or s.integrating for s in structures):
            forced, free = forced + free, 0
        if self.epochs is None and not any(s.memory for s in structures):
            forced *= 2  # a regressor forgets as it goes, so it keeps on gaining
        plan = {
            **{"forced_epochs": forced, "free_epochs": free},
            "patience": 5 if trainer in (*KALMAN_TRAINERS, "lm") else 20,
            **{"folds": folds, "block": self.block(folds)},
        }
        parts = [recording.parts() for recording in self.recordings]
        found = _core.train_networks(ensembles, parts, plan, self.threads, report)
        return ensembles, [Member(*entry) for entry in found]
