"""A filter's fixed settings, apart from the state of its stream."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import _core
from ..core._arrays import Floats, as_probability, as_threads
from ..core._engine import Engine
from ..core._options import as_choice
from ..models._base import Needs, StateSpaceModel
from ..models._nonlinear import warn_of_unseen_breaks
from ..noise._rules import Rule
from ..results._gaussian import State

FORMS = ("ud", "sqrt", "joseph")  # in the order of `kalmanac::FormId`
# In the order of `kalmanac::Method`.
METHODS = ("tangent", "sigma_points", "sampling", "particles", "ensemble", "polynomial", "mixture")


@dataclass(frozen=True)
class Setup:
    model: StateSpaceModel
    form: str
    gate: float | None
    method: str = "tangent"
    settings: dict[str, Any] = field(default_factory=dict)  # of the method, for the engine
    rules: dict[str, Rule] = field(default_factory=dict)  # for process_noise and measurement_noise

    @staticmethod
    def checked_model(model: Any) -> StateSpaceModel:
        if not isinstance(model, StateSpaceModel):
            raise TypeError(f"model is a {type(model).__name__}; expected a Kalmanac model")
        return model

    def __post_init__(self) -> None:
        self.checked_model(self.model)
        as_choice("form", self.form, FORMS)
        if self.gate is not None:
            object.__setattr__(self, "gate", as_probability("gate", self.gate))
        self.require_discrete("a gate", self.gate is not None)
        self.require_discrete(
            "a particle or ensemble filter", self.method in ("particles", "ensemble")
        )
        self.require_discrete("iterations", self.settings.get("iterations", 1) > 1)
        self.require_discrete("a noise rule", bool(self.rules))
        if self.rules:
            self.rule_parts  # noqa: B018 (it checks them against the model)
        elif self.method == "sigma_points":  # rules are added to a setup that has been checked
            warn_of_unseen_breaks(self.model)

    def require_discrete(self, feature: str, wanted: bool = True) -> None:
        if wanted and self.model._observed_continuously:
            raise ValueError(
                f"the model has R_density, but discrete measurements are needed for {feature}; "
                "give it R = R_density / dt, and pass the increments divided by dt"
            )

    @property
    def working_form(self) -> str:
        """Without measurement noise, the Joseph form cannot tell a zero variance from rounding."""
        return "ud" if self.form == "joseph" and self.model._exact else self.form

    @property
    def members(self) -> int:
        return int(self.settings.get("members", 0))

    @property
    def representation(self) -> str:
        """What a snapshot holds: one of the forms, or a sample."""
        kind = "particles" if self.method == "particles" else "members"
        return f"{self.members} {kind}" if self.members else self.working_form

    @property
    def snapshot_size(self) -> int:
        n = self.model.n_states
        return self.members * (n + 1) + 1 if self.members else (n + 4) * n

    @property
    def start_size(self) -> int:
        """Of the record of a diffuse start: see `kalmanac::diffuse::Unknowns`."""
        return _core.start_size(self.model.n_states)

    @functools.cached_property
    def rule_parts(self) -> dict[str, dict[str, Any]]:
        return {
            name.replace("noise", "rule"): rule._parts(name, self.model)
            for name, rule in self.rules.items()
        }

    @property
    def learned_size(self) -> int:
        model = self.model
        sizes = model.n_states, model.n_measurements, model._inputs
        return _core.learned_size(self.spec, *sizes) if self.rules else 0

    @property
    def field_sizes(self) -> dict[str, int]:
        """The length of each axis in `FIELDS` that this filter has."""
        sizes = {"n": self.model.n_states, "m": self.model.n_measurements}
        for axis, name in (("q", "process_rule"), ("r", "measurement_rule")):
            if name in self.rule_parts:
                sizes[axis] = len(self.rule_parts[name]["chosen"])
        return sizes | ({"k": self.members} if self.method == "mixture" else {})

    def lane_needs(self, lanes: int) -> Needs:
        return Needs(
            lanes,
            slopes="fh" * (self.method == "tangent"),
            closure=self.settings.get("closure", ""),
            integration=self.settings.get("integration", ()),
        )

    def needs(self, engine: Engine, in_lanes: bool = False) -> Needs:
        if in_lanes:
            return self.lane_needs(engine.lanes)
        needs = self.lane_needs(1)
        if self.method != "sigma_points":
            return needs._replace(pack=engine.pack)
        points = 2 * self.model.n_states + 1
        return needs._replace(points=points if points <= 12 else 8)

    def model_spec(self, engine: Engine, in_lanes: bool = False) -> _core.ModelSpec:
        if self.members:
            return self.model._sampling_spec(engine.lanes)
        return self.model._spec(self.needs(engine, in_lanes))

    def for_inputs(self, count: int) -> "Setup":
        model = self.model._for_inputs(count)
        return self if model is self.model else replace(self, model=model)

    def for_smoothing(self) -> "Setup":
        """Given a diffuse start the covariance grows from zero, and is at first too near singular
        for the Joseph form to go back through."""
        return replace(self, form="ud") if self.form == "joseph" and self.model._diffuse else self

    def gate_limits(self, size: int) -> Floats | None:
        """Entry d is the largest NIS accepted with d degrees of freedom."""
        if self.gate is None:
            return None
        from scipy.special import chdtri

        # With no freedom the NIS is zero, or infinite if an exact measurement disagrees.
        return np.concatenate([[0.0], chdtri(np.arange(1.0, size + 1), 1 - self.gate)])

    @functools.cached_property
    def spec(self) -> _core.FilterSpec:
        gate = self.gate_limits(self.model.n_measurements)
        return _core.FilterSpec(
            {
                "form": FORMS.index(self.working_form),
                "gate": gate,
                "method": METHODS.index(self.method),
            }
            | self.settings
            | self.rule_parts
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "spec"}

    def as_start(self, start: Any) -> State | None:
        state: State | None = getattr(start, "final", start)
        if state is not None and not isinstance(state, State):
            raise TypeError(f"start is a {type(start).__name__}; expected an Estimate or its final")
        if state is not None and state.mean.shape[-1] != self.model.n_states:
            raise ValueError(
                f"start has {state.mean.shape[-1]} states; the model has {self.model.n_states}"
            )
        gaussian = state is not None and state._form in FORMS and not self.members
        if state is not None and not gaussian and state._form != self.representation:
            held, needed = (
                "a mean and covariance" if kind in FORMS else kind
                for kind in (state._form, self.representation)
            )
            raise ValueError(f"start holds {held}; expected {needed}")
        if gaussian and state is not None and np.isinf(state.cov).any():
            self._require_slopes()
        if state is not None and self.rules and state._rules and state._rules != self.rules:
            raise ValueError(
                f"start has learned by the rules {state._rules}; expected {self.rules}"
            )
        clock = None if state is None else state._clock
        if clock is not None and clock.is_dated and clock.unit != self.model.time_unit:
            raise ValueError(
                f"start counts time in {clock.unit!r}; "
                f"expected the model's time_unit {self.model.time_unit!r}"
            )
        return state

    def _require_slopes(self) -> None:
        """Only a tangent can be taken without a finite covariance."""
        if self.method != "tangent" and hasattr(self.model, "params"):
            raise ValueError(
                "start still has infinite variances from its diffuse prior; expected finite ones, "
                "or a Kalman or extended filter"
            )

    def start_parts(self, start: State | None, runs: int) -> dict[str, Any]:
        """The arrays of `start` for the compiled code, with one row for each run."""
        if start is None:
            return {}
        position, inputs = start._position, self.model._inputs
        if position["u"].shape[1] != inputs:
            if self.model._transition_uses_input and position["u"].size:
                raise ValueError(f"start has {position['u'].shape[1]} inputs; expected {inputs}")
            position = position | {"u": np.full((1, inputs), np.nan)}
        if "learned" in position and position["learned"].shape[1] != self.learned_size:
            if self.rules:
                raise ValueError("start has learned its noise on a model of other sizes")
            position = {name: array for name, array in position.items() if name != "learned"}
        rows = {
            name: np.ascontiguousarray(np.broadcast_to(array, (runs, *array.shape[1:])))
            for name, array in position.items()
        }
        return rows | {"form": 0 if self.members else FORMS.index(start._form)}


def threads_for(model: StateSpaceModel, threads: Any) -> int:
    """Callbacks hold the GIL, and their exceptions must come back on the caller's thread."""
    count = as_threads(threads)
    return 1 if model._calls_back else count
