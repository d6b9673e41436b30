"""Runs one filter over one log again and again, while the caller rewrites the model's numbers."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _core
from ..core import _engine
from ..core._arrays import Floats
from ..core._resources import require_memory
from ._log import Log
from ._series import empty_final, shapes_of_final, suits_lanes
from ._setup import Setup


class Repeated:
    """`arrays` replace the model's `numbers` of the same names. They have one row, or `runs`."""

    def __init__(self, setup: Setup, arrays: Mapping[str, Floats], runs: int, threads: int) -> None:
        self._setup, self._engine, self._threads = setup, _engine.current, threads
        self._in_lanes = suits_lanes(setup, runs)
        parts = setup.model._spec_parts(setup.needs(self._engine, self._in_lanes))
        sources = {name: array.reshape(*array.shape[:2], -1) for name, array in arrays.items()}
        self._spec = _core.ModelSpec(parts | sources)
        self.final = empty_final(shapes_of_final(setup, runs))

    def smoothed_records(self, log: Log) -> dict[str, Floats]:
        """Room for the means and covariances of one run, and the smoother's transposed gains."""
        n = self._setup.model.n_states
        shapes = {"mean": (log.steps, n), "cov": (log.steps, n, n), "gain": (log.steps, n, n)}
        require_memory(16 * sum(map(math.prod, shapes.values())), "the smoother", "use less data")
        return {name: np.zeros(shape) for name, shape in shapes.items()}

    def parts(self) -> dict[str, Any]:
        """For compiled code that makes the runs itself."""
        return {
            "engine": self._engine.capsule,
            "model": self._spec,
            "filter": self._setup.spec,
            "final": self.final,
            "in_lanes": self._in_lanes,
            "threads": self._threads,
        }

    def run(self, log: Log, runs: int, smoothed: dict[str, Any] | None = None) -> None:
        """Fills the first `runs` rows of `final`."""
        self.final["status"].fill(0)
        _core.run_series(
            self._engine.capsule,
            self._spec,
            self._setup.spec,
            vars(log) | {"runs": runs},
            {},
            smoothed or {},
            self.final,
            smoothed is not None,
            self._in_lanes,
            self._threads,
            None,
        )
