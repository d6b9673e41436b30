"""The log-likelihood at many values of the parameters, by the fastest way that the model allows."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core._arrays import Floats
from ..core._errors import NumericalError
from ..drivers._repeated import Repeated
from ..drivers._series import run_series
from ..drivers._setup import Setup, threads_for
from ..filters._choice import gaussian_filter
from ..models._base import StateSpaceModel
from ..models._linear import LinearModel
from ..models._stacking import skeleton, stack
from ._recordings import Recordings, count_samples, single_runs
from ._surrogate import Surrogate
from ._unknowns import Unknowns

_MOST_AT_ONCE = 32
INVALID = (ValueError, ArithmeticError)  # from `build`, these mean that there is no such model


class Likelihood:
    """Called with the values at several points. It is not finite where the model fails.

    Models that differ only in their numbers share lanes. Any others are built and run one by one.
    """

    def __init__(
        self,
        build: Callable[..., Any],
        unknowns: Unknowns,
        data: Recordings,
        make: Any,
        threads: Any,
    ) -> None:
        self._build, self._unknowns, self._data, self._make = build, unknowns, data, make
        self._inputs = data.inputs
        self._first = self.model_at(unknowns.start)
        self._setup = self._setup_of(self._first)
        self._threads = threads_for(self._first, threads)
        logs = data.logs(self._setup.model)
        self.samples = count_samples(logs)
        self._logs = logs if self._first._runs else single_runs(logs)
        self._shares_lanes = False

    @property
    def integration_error(self) -> float:
        """Steps that adapt make the likelihood rough at about their tolerance."""
        model = self._setup.model
        if not model.is_continuous or (isinstance(model, LinearModel) and model.R is not None):
            return 0.0
        settings = getattr(model, "_settings", {}) | dict(
            self._setup.settings.get("integration", ())
        )
        default = {"adaptive": 1e-8, "stiff": 1e-6, "rk4": 0.0}[
            settings.get("integrator", "adaptive")
        ]
        return float(default and (settings.get("rtol") or default))

    def model_at(self, values: Floats) -> StateSpaceModel:
        model = self._build(**self._unknowns.named(values))
        if not isinstance(model, StateSpaceModel):
            raise TypeError(f"build returned a {type(model).__name__}; expected a Kalmanac model")
        return model

    def surrogate(self) -> tuple[Surrogate | None, dict[str, Any]]:
        """Finds whether the models can share lanes. Gives their surrogate and its parts, if any."""
        shared, moved, probes = skeleton(self._first), self._unknowns.start.copy(), []
        draws = any(parts.get("samples") for parts in self._setup.rule_parts.values())
        if shared is None or draws:  # each lane would draw its own
            return None, {}
        for i in range(len(moved)):
            moved[i], probe = self._probe(i)
            if probe is None or skeleton(probe) != shared:
                return None, {}
            probes.append(probe)
        self._shares_lanes = True
        if self._first._stationary:
            return None, {}  # its P0 is no simple function of the parameters
        if isinstance(self._first, LinearModel) and self._first._observed_continuously:
            return None, {}  # its matrices are compiled in
        surrogate = Surrogate(self._first, probes, _MOST_AT_ONCE)
        runs = Repeated(self._setup, surrogate.arrays, surrogate.runs, self._threads)
        logs = [log.parts() for log in self._logs]
        return surrogate, surrogate.parts | runs.parts() | {"moved": moved, "logs": logs}

    def exactly(self, model: StateSpaceModel) -> float:
        """It raises if the filter fails."""
        setup = self._setup_of(model)
        total = 0.0
        for log in self._data.logs(setup.model):
            outcome = run_series(
                setup, log, (), None, threads=self._threads, progress=False, warns=False
            )
            for error in outcome.errors.values():
                raise error
            total += float(np.sum(outcome.loglik))
        return total

    def __call__(self, values: Floats) -> list[float]:
        points = values.reshape(-1, len(self._unknowns.start))
        shares = (points[k : k + _MOST_AT_ONCE] for k in range(0, len(points), _MOST_AT_ONCE))
        return [loglik for share in shares for loglik in self._together(share).tolist()]

    def _together(self, points: Floats) -> Floats:
        if self._shares_lanes and len(points) > 1:
            models = [self._model_or_none(values) for values in points]
            valid = np.array([model is not None for model in models])
            if (whole := stack([model or self._first for model in models])) is not None:
                return self._in_lanes(
                    Repeated(self._setup_of(whole), {}, len(points), self._threads), valid
                )
        return np.array([self._alone(values) for values in points])

    def _setup_of(self, model: StateSpaceModel) -> Setup:
        return gaussian_filter(model, self._make)._setup.for_inputs(self._inputs)

    def _model_or_none(self, values: Floats) -> StateSpaceModel | None:
        try:
            return self.model_at(values)
        except INVALID:
            return None

    def _probe(self, i: int) -> tuple[float, StateSpaceModel | None]:
        values, (low, high) = self._unknowns.start.copy(), self._unknowns.box[:, i].tolist()
        start = float(values[i])
        for share in (0.25, -0.25, 1e-3, -1e-3):
            step = share * (start or 1.0)
            values[i] = start + math.copysign(
                min(abs(step), (high - start if step > 0 else start - low) / 2), step
            )
            if values[i] != start and (model := self._model_or_none(values)) is not None:
                return float(values[i]), model
        return start, None

    def _in_lanes(self, repeated: Repeated, valid: Any) -> Floats:
        count, final = len(valid), repeated.final
        total = np.where(valid, 0.0, np.nan)
        for log in self._logs:
            repeated.run(log, count)
            total += final["loglik"][:count]  # NaN where it failed
        return total

    def _alone(self, values: Floats) -> float:
        if (model := self._model_or_none(values)) is None:
            return -math.inf
        try:
            return self.exactly(model)
        except NumericalError:
            return -math.inf
