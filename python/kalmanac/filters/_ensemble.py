"""Filters that carry a sample of states."""

from dataclasses import replace
from typing import Any

import numpy as np

from .. import _core
from ..core._arrays import Floats, as_count, as_number, as_seed
from ..core._resources import require_memory
from ..drivers._setup import Setup
from ..models._base import StateSpaceModel
from ._base import Filter


class SampleFilter(Filter):
    __slots__ = ("_seeded",)

    def __init__(
        self, model: StateSpaceModel, method: str, gate: float | None, options: dict[str, Any]
    ) -> None:
        n, m = Setup.checked_model(model).n_states, model.n_measurements
        model._refuse_diffuse("cannot be drawn from")
        name = "particles" if method == "particles" else "members"
        # The generator's counter has 32 bits for the draws of one step.
        draws = (max(n, m) + 1) // 2 * getattr(model, "_settings", {}).get("substeps", 1)
        size = as_count(name, options[name], least=2, most=2**32 // draws - 64)
        require_memory(8 * size * (4 * n + 2 * m + 4), f"{name}={size}", "choose fewer")
        self._seeded = options["seed"] is not None
        options = options | {name: size, "seed": as_seed(options["seed"])}
        super().__init__(
            Setup(model, "sqrt", gate, method, options | {"members": size}), 0, options
        )

    @property
    def seed(self) -> int:
        """The seed in use; without one given, a fresh one."""
        return int(self._options["seed"])

    def _study_setup(self, seed: int) -> Setup:
        """Without a seed of its own it takes the study's, so that the study can be repeated."""
        setup = self._setup
        return setup if self._seeded else replace(setup, settings=setup.settings | {"seed": seed})

    def _sample(self) -> Floats:
        """A row for each member: its state, then its weight."""
        members = _core.save_stream(self)["members"][:-1]
        return members.reshape(-1, self.model.n_states + 1)


class ParticleFilter(SampleFilter):
    """The bootstrap particle filter, with systematic resampling. `R` must not be singular.

    Its `loglik` is an estimate whose exponential is unbiased, and its results have `ess`, the
    effective sample size. The innovations and the `gate` treat the particles' predictions as
    Gaussian.

    Args:
        particles: How many.
        seed: A run's draws depend only on this and its number.
        resample_below: Resample when the effective sample size is below this share of them.
    """

    __slots__ = ()

    def __init__(
        self,
        model: StateSpaceModel,
        particles: int = 1000,
        *,
        seed: int | None = None,
        resample_below: float = 0.5,
        gate: float | None = None,
    ) -> None:
        if not 0 <= (resample_below := as_number("resample_below", resample_below)) <= 1:
            raise ValueError(f"resample_below is {resample_below}; expected a share from 0 to 1")
        if Setup.checked_model(model)._exact:
            raise ValueError(
                "R is singular, so no particle could match y; expected some noise in R"
            )
        options = {"particles": particles, "seed": seed, "resample_below": resample_below}
        super().__init__(model, "particles", gate, options)

    @property
    def particles(self) -> Floats:
        """The stream's particles, one to a row."""
        return self._sample()[:, :-1]

    @property
    def weights(self) -> Floats:
        """Their weights, which sum to one."""
        return self._sample()[:, -1]

    @property
    def ess(self) -> float:
        """The stream's effective sample size."""
        return float(1 / np.sum(self.weights**2))


class EnsembleKalmanFilter(SampleFilter):
    """The stochastic ensemble Kalman filter, in which each member sees its own perturbed y.

    Args:
        members: How many.
        seed: A run's draws depend only on this and its number.
    """

    __slots__ = ()

    def __init__(
        self,
        model: StateSpaceModel,
        members: int = 100,
        *,
        seed: int | None = None,
        gate: float | None = None,
    ) -> None:
        super().__init__(model, "ensemble", gate, {"members": members, "seed": seed})

    @property
    def members(self) -> Floats:
        """The stream's members, one to a row."""
        return self._sample()[:, :-1]
