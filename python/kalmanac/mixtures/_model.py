"""The members of a mixture, as one model that the drivers can run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .. import _core
from ..core._arrays import Floats, as_finite, read_only
from ..core._resources import require_memory
from ..drivers._setup import Setup
from ..filters._choice import comparable
from ..filters._gaussian import GaussianFilter
from ..filters._kalman import KalmanFilter
from ..models._base import Needs, StateSpaceModel, as_names
from ..models._coefficients import Coefficient, PerRun
from ..models._limits import as_position
from ..models._linear import LinearModel
from ..results._gaussian import State


def _agreed(what: str, values: Sequence[Any]) -> Any:
    """The one value among those that are given."""
    given = list(dict.fromkeys(value for value in values if value is not None))
    if len(given) > 1:
        raise ValueError(
            f"the members differ in {what}: {given[0]} and {given[1]}; expected the same"
        )
    return given[0] if given else None


def _as_positions(
    mapping: Any, models: Sequence[StateSpaceModel]
) -> tuple[list[list[int]], tuple[str, ...] | None]:
    """Where each member's states sit among the mixture's, and the names of those."""
    named = [model.states for model in models if model.states]
    if mapping is None and len(named) == len(models):
        names = tuple(dict.fromkeys(n for own in sorted(named, key=len, reverse=True) for n in own))
        if not set.intersection(*map(set, named)):
            raise ValueError("the members have no state name in common; expected some, or mapping=")
        return [list(map(names.index, own)) for own in named], names
    if mapping is None:
        sizes = sorted({model.n_states for model in models})
        if len(sizes) > 1:
            raise ValueError(
                f"the members have {sizes} states; expected each to name its own in states=, "
                "or mapping= to give their positions"
            )
        return [list(range(sizes[0]))] * len(models), _agreed("their states", named)
    rows = [list(np.atleast_1d(row)) for row in (mapping if np.iterable(mapping) else [mapping])]
    if list(map(len, rows)) != (sizes := [model.n_states for model in models]):
        raise ValueError(f"mapping is {mapping}; expected lists of positions, of lengths {sizes}")
    size = len({entry for row in rows for entry in row})
    positions = [[as_position("mapping", entry, None, size) for entry in row] for row in rows]
    if any(len(set(row)) < len(row) for row in positions) or len(set().union(*positions)) < size:
        raise ValueError(f"mapping is {mapping}; expected distinct positions for each member")
    known = {
        i: n
        for row, m in zip(positions, models, strict=True)
        for i, n in zip(row, m.states or (), strict=False)
    }
    whole = len(set(known.values())) == size
    return positions, tuple(known[i] for i in range(size)) if whole else None


def _as_chances(name: str, value: Any, shape: tuple[int, ...]) -> Floats:
    chances = np.array(as_finite(name, value), order="C")
    if chances.shape != shape:
        raise ValueError(
            f"{name} has shape {chances.shape}; expected {shape}, for {shape[0]} members"
        )
    if (chances < 0).any() or not chances.any(axis=-1).all():
        raise ValueError(f"{name} has a negative entry, or only zeros; expected probabilities")
    return read_only(chances)


class MixtureModel(StateSpaceModel):
    """A filter whose model has `per_run` values stands for a member for each run."""

    members: tuple[GaussianFilter, ...]
    counts: list[int]
    prior: Floats
    switching: Floats | None
    values: dict[str, Floats]  # of each parameter, for each member
    _setups: list[Setup]
    _positions: list[list[int]]
    _measurement_angles: list[int]

    def __init__(
        self,
        members: Sequence[GaussianFilter],
        prior: Any = None,
        switching: Any = None,
        values: Mapping[str, Floats] | None = None,
        mapping: Any = None,
        states: Any = None,
        inputs: int = 0,
    ) -> None:
        setups = [comparable(member)._setup.for_inputs(inputs) for member in members]
        models = [setup.model for setup in setups]
        counts = [model._runs or 1 for model in models]
        size = sum(counts)
        positions, names = _as_positions(mapping, models)
        n = 1 + max(map(max, positions))
        diffuse = {
            frozenset(row[i] for i in model._diffuse)
            for row, model in zip(positions, models, strict=True)
        }
        if any(diffuse) and (
            switching is not None or len(diffuse) > 1 or min(map(len, positions)) < n
        ):
            raise ValueError(
                'a member has P0="diffuse", which can be neither mixed nor weighed against a '
                "different start; expected a covariance"
            )
        if switching is not None:
            switching = _as_chances("switching", switching, (size, size))
            if (off := np.abs(switching.sum(axis=1) - 1) > 1e-6).any():
                row = int(np.argmax(off))
                raise ValueError(
                    f"row {row} of switching sums to {switching[row].sum():g}; expected 1"
                )
        if any(len(column) != size for column in (values or {}).values()):
            raise ValueError(f"the parameters do not have a value for each of {size} members")
        m = _agreed("their number of measurements", [model.n_measurements for model in models])
        angles = [getattr(model, "_angles", {}).get("measurement_angles", ()) for model in models]
        timed = [model for model in models if model._takes_interval]
        self._set(
            members=tuple(members),
            counts=counts,
            prior=_as_chances("prior", np.ones(size) if prior is None else prior, (size,)),
            switching=switching,
            values={name: read_only(np.array(column)) for name, column in (values or {}).items()},
            n_states=n,
            n_measurements=m,
            states=as_names("states", states or names, n),
            measurements=_agreed("their measurements", [model.measurements for model in models]),
            inputs=_agreed("their inputs", [model.inputs for model in models]),
            is_continuous=any(model.is_continuous for model in models),
            dt=_agreed("dt", [model.dt for model in models]),
            time_unit=_agreed("time_unit", [model.time_unit for model in timed]) or "s",
            _setups=setups,
            _positions=positions,
            _measurement_angles=list(_agreed("measurement_angles", list(map(tuple, angles)))),
            _exact=False,
            _runs=None,
            _inputs=_agreed("their number of inputs", [model._inputs or None for model in models])
            or 0,
            _measurement_reason=models[0]._measurement_reason,
            _transition_uses_input=any(model._transition_uses_input for model in models),
            _observation_uses_input=any(model._observation_uses_input for model in models),
            _observed_continuously=_agreed(
                "having R_density", [m._observed_continuously for m in models]
            ),
        )
        lanes = sum(count + 16 for count in counts)
        require_memory(
            8 * lanes * (60 * n * n + 8 * m * m + 200), f"{size} members", "choose fewer"
        )

    @property
    def _models(self) -> list[StateSpaceModel]:
        return [setup.model for setup in self._setups]

    @property
    def _parts(self) -> dict[str, Coefficient]:  # type: ignore[override]
        raise AttributeError("a mixture has no matrices; its members' models are in .models")

    def _arguments(self) -> dict[str, Any]:
        return {
            "members": self.members,
            "prior": self.prior,
            "switching": self.switching,
            "values": self.values,
            "mapping": self._positions,
            "states": self.states,
            "inputs": self._inputs,
        }

    def _for_inputs(self, count: int) -> Self:
        if all(model._for_inputs(count) is model for model in self._models):
            return self
        return self.replace(inputs=count)

    def _angle_states(self) -> list[int]:
        pairs = zip(self._positions, self._models, strict=True)
        return sorted({row[i] for row, model in pairs for i in model._angle_states()})

    def _require_steps(self, last: int) -> None:
        for model in self._models:
            model._require_steps(last)

    def _require_unchanged(self) -> None:
        for model in self._models:
            model._require_unchanged()

    def _directly_measured(self) -> dict[int, int]:
        return {self._positions[0][i]: j for i, j in self._models[0]._directly_measured().items()}

    @property
    def _takes_interval(self) -> bool:
        return any(model._takes_interval for model in self._models)

    @property
    def _needs_interval(self) -> bool:
        return any(model._needs_interval for model in self._models)

    @property
    def _calls_back(self) -> bool:
        return any(model._calls_back for model in self._models)

    def _sampling_spec(self, lanes: int) -> _core.ModelSpec:
        return self._spec(Needs(lanes))

    def _spec_parts(self, needs: Needs) -> dict[str, Any]:
        own = [s.model._spec_parts(s.lane_needs(needs.lanes)) for s in self._setups]
        sets = [
            {
                "model": _core.ModelSpec(parts),
                "filter": setup.spec,
                "count": count,
                "position": np.array(row, np.intc),
            }
            for parts, setup, count, row in zip(
                own, self._setups, self.counts, self._positions, strict=True
            )
        ]
        scaled = self.prior / self.prior.max()
        with np.errstate(divide="ignore"):
            log_prior = np.log(scaled / scaled.sum())
        switching = self.switching
        return self._outline() | {
            "sets": sets,
            "log_prior": log_prior,
            "switching": None if switching is None else switching / switching.sum(1, keepdims=True),
            "state_angles": np.array(self._angle_states(), np.intc),
            "measurement_angles": np.array(self._measurement_angles, np.intc),
            **{name: min(parts[name] for parts in own) for name in ("reach", "samples")},
        }

    def _traits(self) -> list[str]:
        sizes = {
            "members": len(self.prior),
            "states": self.n_states,
            "measurements": self.n_measurements,
        }
        return [f"{size} {name.removesuffix('s' * (size == 1))}" for name, size in sizes.items()]


@dataclass(frozen=True)
class MixtureSetup(Setup):
    model: MixtureModel

    @property
    def representation(self) -> str:
        """Runs of like members, so that only a mixture with the same layout carries on."""
        kinds = [
            f"{count} x {s.model.n_states}-state {s.working_form}" + f" {s.rules}" * bool(s.rules)
            for count, s in zip(self.model.counts, self.model._setups, strict=True)
        ]
        return "a mixture of " + ", ".join(kinds)

    @property
    def snapshot_size(self) -> int:
        n, pairs = self.model.n_states, zip(self.model.counts, self.model._setups, strict=True)
        own = sum(count * (setup.snapshot_size + setup.learned_size) for count, setup in pairs)
        return self._starts_size + own + self.members * (n + n * n + 1)

    @property
    def _starts_size(self) -> int:
        """A snapshot begins with the members' diffuse starts, if their models have any."""
        pairs = zip(self.model.counts, self.model._setups, strict=True)
        return sum(count * setup.start_size for count, setup in pairs if setup.model._diffuse)

    def start_parts(self, start: State | None, runs: int) -> dict[str, Any]:
        """The earlier mixture may have had room for diffuse starts where this has none, or not."""
        parts = super().start_parts(start, runs)
        if start is not None and (spare := parts["snapshot"].shape[1] - self.snapshot_size):
            padded = np.pad(parts["snapshot"], ((0, 0), (max(-spare, 0), 0)))
            starts, rest = np.split(padded, [max(spare, 0)], axis=1)
            parts["snapshot"] = np.ascontiguousarray(rest)
            if starts.any():
                self._merge_starts(parts["snapshot"])
        return parts

    def _merge_starts(self, snapshots: Floats) -> None:
        """Rewrites each member's belief from its whole mean and covariance, which follow them."""
        runs, n, members = len(snapshots), self.model.n_states, self.members
        means, covs, _ = np.split(
            snapshots[:, -members * (n + n * n + 1) :], [members * n, -members], 1
        )
        if not np.isfinite(covs).all():
            raise ValueError(
                'start still has infinite variances; expected members with P0="diffuse"'
            )
        first = at = 0
        for count, setup, states in zip(
            self.model.counts, self.model._setups, self.model._positions, strict=True
        ):
            own = slice(first, first := first + count)
            x0 = means.reshape(runs, members, n)[:, own].reshape(-1, n)[:, states]
            P0 = covs.reshape(runs, members, n, n)[:, own].reshape(-1, n, n)[:, states][..., states]
            still = LinearModel(np.eye(n), np.ones(n), 0, 1, x0=PerRun(x0), P0=PerRun(P0))
            beliefs = KalmanFilter(still, setup.working_form).filter([np.nan], keep=()).final
            for belief in beliefs._position["snapshot"].reshape(runs, count, -1).swapaxes(0, 1):
                snapshots[:, at : at + setup.snapshot_size] = belief
                at += setup.snapshot_size + setup.learned_size
