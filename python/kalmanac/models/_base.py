"""What every state-space model has."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from .. import _core
from ..core._arrays import Floats, Immutable, as_count
from ..core._options import as_choice, listed
from ..core._size_limits import LARGEST_SIZE
from ..core._times import TIME_UNITS, as_interval
from ._coefficients import (
    Coefficient,
    PerRun,
    aligned,
    as_covariance,
    as_matrix,
    common_runs,
    derived,
)
from ._start import Start, is_in_words

if TYPE_CHECKING:
    from ..results._simulation import Simulation
    from ._nonlinear import Model


class Needs(NamedTuple):
    """What a filter asks of a model's functions; see `Layout` for the three numbers."""

    lanes: int = 1
    slopes: str = ""  # which of f and h it wants the Jacobian of
    points: int = 1
    pack: int = 1
    closure: str = ""  # in place of slopes; see `Closure`
    integration: tuple[tuple[str, Any], ...] = ()  # settings that replace the model's
    as_source: bool = False


def as_names(name: str, value: Iterable[str] | None, count: int) -> tuple[str, ...] | None:
    if value is None:
        return None
    names = listed(value)
    if not all(isinstance(entry, str) for entry in names):
        raise TypeError(f"{name} is {value!r}; expected a list of names")
    if len(names) != count or len(set(names)) != count:
        raise ValueError(f"{name} is {list(names)}; expected {count} distinct names")
    return tuple(map(str, names))


def as_inputs(value: Any) -> tuple[int | None, tuple[str, ...] | None]:
    """The number of inputs and their names, from `inputs=`, which gives either or neither."""
    if value is None:
        return None, None
    if isinstance(value, Mapping):
        raise TypeError(f"inputs is {value!r}; expected a count or a list of names")
    if not np.iterable(value):
        return as_count("inputs", value, 0, LARGEST_SIZE), None
    names = listed(value)
    return len(names), as_names("inputs", names, len(names)) or None


def as_input_names(value: Any, columns: int) -> tuple[str, ...] | None:
    """For a model in which the columns of B and D settle the number of inputs."""
    count, names = as_inputs(value)
    if count not in (None, columns):
        reason = "one for each column of B or D" if columns else "since there is no B or D"
        raise ValueError(
            f"inputs is {list(names) if names else count}; expected {columns}, {reason}"
        )
    return names


class StateSpaceModel(Immutable):
    """The sizes, noise, prior and clock of a model."""

    n_states: int
    n_measurements: int
    states: tuple[str, ...] | None
    measurements: tuple[str, ...] | None
    inputs: tuple[str, ...] | None = None
    is_continuous: bool
    dt: float | None
    time_unit: str

    _TRANSITION_PARTS: ClassVar[tuple[str, ...]] = ("F", "B", "G", "Q")
    _parts: dict[str, Coefficient]
    _noise: Coefficient  # G Q G'
    _start: Start | None = None  # if P0 was given in words; its part is then the finite one
    _exact: bool
    _runs: int | None
    _inputs: int
    _measurement_reason: str  # where the number of measurements comes from
    _transition_uses_input: bool
    _observation_uses_input: bool
    _observed_continuously: bool = False  # the part named R is then R_density

    @property
    def Q(self) -> Floats:
        return self._parts["Q"].shown()

    @property
    def R(self) -> Any:
        """None if the signal is observed continuously."""
        return None if self._observed_continuously else self._sensor_noise()

    @property
    def R_density(self) -> Any:
        """None if the measurements are discrete."""
        return self._sensor_noise() if self._observed_continuously else None

    @property
    def G(self) -> Floats | None:
        return self._optional("G")

    @property
    def x0(self) -> Floats:
        return self._parts["x0"].shown()[..., 0]

    @property
    def P0(self) -> Any:
        """A matrix, or the words that it was given in."""
        return self._parts["P0"].shown() if self._start is None else self._start.given()

    @property
    def _diffuse(self) -> tuple[int, ...]:
        """The states that start diffuse."""
        return () if self._start is None else self._start.states("diffuse")

    @property
    def _stationary(self) -> tuple[int, ...]:
        return () if self._start is None else self._start.states("stationary")

    def simulate(
        self,
        steps: int | None = None,
        runs: int | None = None,
        u: Any = None,
        seed: int | None = None,
        *,
        t: Any = None,
        hurst: float | None = None,
        threads: int | None = None,
        progress: bool = True,
    ) -> "Simulation":
        """Draw states `.x` and measurements `.y`, with `runs` in front for a batch.

        `steps` defaults to the length of `t` or `u`. A run's draws depend only on the seed and its
        number. Without a seed a fresh one is drawn, and kept as `.seed`. With `hurst`, the
        measurement noise is fractional Gaussian noise from sample to sample, still of covariance R.
        """
        from ..drivers._simulate import simulate

        return simulate(self, steps, runs, u, t, seed, hurst, threads, progress)

    def replace(self, **changes: Any) -> Self:
        """A copy with some of the constructor's arguments changed."""
        arguments = self._arguments()
        if self.is_continuous and changes.keys() & {"R", "R_density"}:  # either ousts the other
            arguments |= {"R": None, "R_density": None}
        if unknown := sorted(changes.keys() - arguments.keys()):
            raise TypeError(f"replace got {unknown}; expected any of {sorted(arguments)}")
        return self._rebuilt(arguments | changes)

    def augment(self, *names: Any, P0: Any, Q: Any = 0.0, bounds: Any = None) -> "Model":
        """A model in which the named `params` are further states, which any filter estimates.

        They start at their present values. An array's entries become `name[0]` and so on.

        Args:
            P0: The covariance of that start, or a dict of variances by name.
            Q: Likewise, the noise of their random walk. Zero keeps them constant.
            bounds: `{name: (lower, upper)}`.
        """
        from ._augmented import augment

        return augment(self, names, P0, Q, bounds)

    def _arguments(self) -> dict[str, Any]:
        given: dict[str, Any] = {name: part.given() for name, part in self._parts.items()}
        names = {"states": self.states, "measurements": self.measurements, "inputs": self.inputs}
        start = {} if self._start is None else {"P0": self._start.given()}
        return self._with_noise_named({"G": None} | given | names | start)

    def _with_noise_named(self, arguments: dict[str, Any]) -> dict[str, Any]:
        if not self._observed_continuously or arguments.get("R") is None:
            return arguments
        return arguments | {"R": None, "R_density": arguments["R"]}

    def _sensor_noise(self) -> Any:
        return self._parts["R"].shown()

    def _choose_sensor(self, R: Any, R_density: Any) -> Any:
        if (R is None) == (R_density is None):
            given = "neither R nor R_density was" if R is None else "both R and R_density were"
            raise TypeError(
                f"{given} given; expected R for discrete measurements, or R_density for a signal "
                "that is observed continuously"
            )
        self._set(_observed_continuously=R is None)
        return R_density if R is None else R

    def _as_sensor_noise(self, R: Any, size: int, reason: str) -> tuple[Coefficient, bool]:
        name = "R_density" if self._observed_continuously else "R"
        noise, singular = as_covariance(name, R, size, reason)
        if singular and self._observed_continuously:
            raise ValueError("R_density is singular; expected noise in every part of the signal")
        return noise, singular

    def _of_run(self, run: int) -> Self:
        def pick(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: pick(entry) for name, entry in value.items()}
            return value.values[run] if isinstance(value, PerRun) else value

        if self._runs is None:
            return self
        return self._rebuilt(pick(self._arguments()))._for_inputs(self._inputs)

    def _refuse_diffuse(self, reason: str) -> None:
        if self._diffuse:
            some = "" if self.P0 == "diffuse" else f" for the states {list(self._diffuse)}"
            raise ValueError(
                f'P0 is "diffuse"{some}, which {reason}; expected variances there, such as 0 to '
                "start at x0"
            )

    def _angle_states(self) -> list[int]:
        return []

    def _rebuilt(self, arguments: dict[str, Any]) -> Self:
        return type(self)(**arguments)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_specs"}

    def _optional(self, name: str) -> Floats | None:
        return self._parts[name].shown() if name in self._parts else None

    def _set_clock(self, continuous: bool, dt: Any, time_unit: str) -> None:
        as_choice("time_unit", time_unit, TIME_UNITS)
        if dt is not None and (dt := as_interval("dt", dt, time_unit)) <= 0:
            raise ValueError(f"dt is {dt}; expected a positive interval")
        self._set(is_continuous=continuous, dt=dt, time_unit=time_unit)

    def _set_parts(
        self, parts: dict[str, Coefficient], Q: Any, G: Any, P0: Any, state_reason: str
    ) -> None:
        """Adds the process noise and the prior covariance to `parts`, and keeps them all."""
        n = self.n_states
        size, reason = n, state_reason
        if G is not None:
            gain = as_matrix("G", G, "column")
            size, reason = gain.shape[1], f"G has shape {gain.shape}"
            parts["G"] = gain.require_shape(n, size, state_reason)
        noise = parts["Q"] = as_covariance("Q", Q, size, reason)[0]
        start = Start.read(P0, n, state_reason) if is_in_words(P0) else None
        if start is None:
            parts["P0"] = as_covariance("P0", P0, n, state_reason)[0]
            if parts["P0"].by_step:
                raise ValueError("P0 has 3 dimensions; expected a matrix, or km.per_run of them")
        runs = common_runs({name: part.runs for name, part in parts.items()})
        if G is not None:
            gains, noises = aligned(gain, noise)
            with np.errstate(all="ignore"):
                noise = derived("Q", gains @ noises @ gains.swapaxes(2, 3), gain, noise)
            if not np.isfinite(noise.values).all():
                raise ValueError("G Q G' overflows; expected smaller values of G or Q")
        if start is not None and start.given() != "diffuse":
            parts["P0"] = start.finite_part(parts["F"], noise, self.is_continuous)
        self._set(_parts=parts, _noise=noise, _runs=runs, _start=start)

    def _require_steps(self, last: int) -> None:
        """Checks that every time-varying matrix reaches sample `last`."""
        for name, part in self._parts.items():
            needed = last if name in self._TRANSITION_PARTS else last + 1
            if part.steps is not None and part.steps < needed:
                raise ValueError(
                    f"{part.name} varies with time and has {part.steps} steps; "
                    f"expected at least {needed}, to reach sample {last}"
                )

    def _directly_measured(self) -> dict[int, int]:
        """For each state that is a measurement less its noise, which measurement that is."""
        return {}

    @staticmethod
    def _picked_states(H: Floats) -> dict[int, int]:
        picks = [(np.flatnonzero(row), row) for row in H]
        return {int(at[0]): j for j, (at, row) in enumerate(picks) if len(at) == row.sum() == 1}

    @property
    def _takes_interval(self) -> bool:
        """Whether time has any effect on the model."""
        return self.is_continuous

    @property
    def _needs_interval(self) -> bool:
        """Whether a step cannot be taken without knowing its length."""
        return self.is_continuous

    @property
    def _calls_back(self) -> bool:
        return False

    def _for_inputs(self, count: int) -> Self:
        """The model for u of this length, if it leaves that open."""
        return self

    def _degrees(self, closure: str) -> tuple[int, int]:
        """Those of f and h in x. Raises unless the closure can be taken."""
        return 1, 1

    def _require_unchanged(self) -> None:
        """Raises if a function no longer matches its compiled code."""

    def _outline(self) -> dict[str, Any]:
        """The sizes and clock, which every spec has."""
        default_dt = np.nan if self._needs_interval else 1.0
        return {
            "states": self.n_states,
            "measurements": self.n_measurements,
            "inputs": self._inputs,
            "continuous": self.is_continuous,
            "uses_time": self._takes_interval,
            "observed_continuously": self._observed_continuously,
            "exact": self._exact,
            "transition_uses_input": self._transition_uses_input,
            "observation_uses_input": self._observation_uses_input,
            "dt": default_dt if self.dt is None else self.dt,
        }

    def _spec_parts(self, needs: Needs) -> dict[str, Any]:
        parts = self._parts | {"Q": self._noise}
        varying = [
            (p.steps, name in self._TRANSITION_PARTS) for name, p in parts.items() if p.steps
        ]
        return self._outline() | {
            **{name: part.source() for name, part in parts.items()},
            "diffuse_states": np.array(self._diffuse, np.intc),
            "reach": 1 + min((steps for steps, moves in varying if moves), default=2**62),
            "samples": min((steps for steps, moves in varying if not moves), default=2**62),
        }

    def _spec(self, needs: Needs) -> _core.ModelSpec:
        specs: dict[Needs, _core.ModelSpec] = vars(self).setdefault("_specs", {})
        if needs not in specs:
            specs[needs] = _core.ModelSpec(self._spec_parts(needs))
        return specs[needs]

    def _sampling_spec(self, lanes: int) -> _core.ModelSpec:
        return self._spec(Needs(lanes, "f" * self.is_continuous))

    def _traits(self) -> list[str]:
        traits = [f"{self.n_states} states", f"{self.n_measurements} measurements"]
        traits += [f"{self._inputs} inputs"] * bool(self._inputs)
        traits = [trait.removesuffix("s") if trait.startswith("1 ") else trait for trait in traits]
        traits += ["continuous"] * self.is_continuous + [f"dt={self.dt}"] * bool(self.dt)
        traits += ["observed continuously"] * self._observed_continuously
        traits += [f"time-varying {part.name}" for part in self._parts.values() if part.by_step]
        if self._start is not None:
            traits.append(f"{self.P0 if isinstance(self.P0, str) else 'mixed'} start")
        return traits + [f"{self._runs} runs"] * bool(self._runs)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._traits())})"
