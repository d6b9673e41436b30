"""A study's checked settings. It can run any share of its runs, in any process."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from .. import _core
from ..core import _engine
from ..core._arrays import Floats, as_finite
from ..core._errors import ignore
from ..drivers._log import Log, read_log
from ..drivers._setup import Setup, threads_for
from ..filters._base import Filter
from ..longmemory._processes import sensor_draws
from ..models._base import StateSpaceModel
from ..models._linear import LinearModel
from ..models._nonlinear import Model
from ..tracing._assembly import Layout
from ..tracing._compiler import compiled
from ..tracing._graph import Graph
from ._arguments import divergence_rule, shared_states
from ._tally import LEAST_CHUNK, Share, Tally, no_extremes

MOST_RUNS_AT_ONCE = 1 << 20
_MOST_DRAWN_AT_ONCE = 1 << 16  # runs
_MOST_NOISE_AT_ONCE = 1 << 21  # numbers


def _ints(values: Any) -> Any:
    return np.array(list(values), dtype=np.intc)


@dataclass(frozen=True, eq=False)
class Entrant:
    setup: Setup
    log: Log
    scored: dict[int, int]  # the truth's number for each of its own states that is scored
    rule: Graph | None

    @property
    def width(self) -> int:
        return 10 + 4 * len(self.scored)


@dataclass(frozen=True, eq=False)
class Pairing:
    first: int
    second: int
    states: list[int]  # that both score, as the truth numbers them

    @property
    def width(self) -> int:
        return 1 + 5 * len(self.states)


def as_entrants(
    filters: Any, truth: StateSpaceModel, log: Log, u: Any, t: Any, seed: int, diverged: Any
) -> dict[str, Entrant]:
    filters = {type(filters).__name__: filters} if isinstance(filters, Filter) else filters
    if not isinstance(filters, Mapping) or not all(isinstance(name, str) for name in filters):
        raise TypeError(f"filters is a {type(filters).__name__}; expected a dict of named filters")
    if not filters:
        raise ValueError("filters is empty; expected at least one")
    entrants = {}
    for name, kf in filters.items():
        if not isinstance(kf, Filter):
            raise TypeError(f"filters[{name!r}] is a {type(kf).__name__}; expected a filter")
        setup = kf._study_setup(seed).for_inputs(0 if u is None else truth._inputs)
        model = setup.model
        _require_same_sensor(name, model, truth)
        try:
            model._require_unchanged()
            own = read_log(
                model,
                u=u if model._inputs else None,
                t=log.labels.index if isinstance(t, str) and not model._inputs else t,
                steps=log.steps,
                runs=log.runs,
                like=log,
                warn=ignore,  # the truth's log has given any warning
            )
        except ValueError as error:
            raise ValueError(f"for the filter {name!r}, {error}") from error
        scored = shared_states(name, model, truth)
        rule = divergence_rule(diverged, list(scored.values()), truth.n_states)
        entrants[name] = Entrant(setup, own, scored, rule)
    return entrants


def _require_same_sensor(name: str, model: StateSpaceModel, truth: StateSpaceModel) -> None:
    if model.n_measurements != truth.n_measurements:
        raise ValueError(
            f"the filter {name!r} takes {model.n_measurements} measurements, "
            f"and the truth gives {truth.n_measurements}"
        )
    own, true = model.measurements, truth.measurements
    if own and true and own != true and set(own) == set(true):
        raise ValueError(f"the filter {name!r} measures {own}; expected the truth's order, {true}")
    if model._observed_continuously != truth._observed_continuously:
        raise ValueError(f"only one of the truth and the filter {name!r} has R_density")


@dataclass(frozen=True, eq=False)
class Plan:
    truth: StateSpaceModel
    log: Log
    entrants: dict[str, Entrant]
    seed: int
    quantiles: dict[str, Any]
    pattern: Floats | None
    dropout: Floats | None
    level: float
    keep_runs: bool
    instruction_set: str
    hurst: float | None = None

    @property
    def runs_at_once(self) -> int:
        """A power of two that bounds the memory of drawn parameters and of fractional noise."""
        if self.hurst is None:
            return _MOST_DRAWN_AT_ONCE if self.quantiles else 1 << 62
        fitting = _MOST_NOISE_AT_ONCE // (self.log.steps * self.truth.n_measurements)
        return min(max(1 << fitting.bit_length() >> 1, LEAST_CHUNK), _MOST_DRAWN_AT_ONCE)

    @property
    def noise_at_once(self) -> int:
        runs = 0 if self.hurst is None else min(self.runs_at_once, self.log.runs)
        return runs * self.log.steps * self.truth.n_measurements

    @property
    def pairings(self) -> list[Pairing]:
        scored = [set(entrant.scored.values()) for entrant in self.entrants.values()]
        pairs = itertools.combinations(range(len(scored)), 2)
        return [Pairing(a, b, sorted(both)) for a, b in pairs if (both := scored[a] & scored[b])]

    @property
    def shape(self) -> tuple[int, int]:
        """Of the sums; `kalmanac/studies/scores.hpp` gives their order."""
        widths = [e.width for e in self.entrants.values()] + [p.width for p in self.pairings]
        return self.log.steps + 1, 1 + sum(widths)

    def empty_tally(self, first: int, last: int) -> Tally:
        return Tally.empty(first, last, len(self.entrants), self.keep_runs)

    def run(self, first: int, size: int, threads: Any, report: Callable[[float], None]) -> Share:
        """One node of the tree. `report` is called now and then with the runs done."""
        tally = self.empty_tally(first, min(first + size, self.log.runs))
        for start, length in tally.gaps(min(size, self.runs_at_once)):
            count, done = min(length, tally.last - start), start - first
            by_run = np.zeros((len(self.entrants), 2, count)) if self.keep_runs else None
            share = Share(
                start, length, np.zeros(self.shape), no_extremes(len(self.entrants)), by_run
            )
            self._fill(share, count, {}, threads, lambda part: report(done + part * count))  # noqa: B023
            tally.add(share)
            report(done + count)
        return tally.total(size)

    def simulate(self, first: int, count: int) -> tuple[Floats, Floats]:
        """x and y as the filters meet them. `first` is a multiple of a power of two >= `count`."""
        truth, alone = self.truth, replace(self, entrants={})
        x = np.empty((count, self.log.steps, truth.n_states))
        y = np.empty((count, self.log.steps, truth.n_measurements))
        share = Share(first, count, np.zeros(alone.shape), no_extremes(0), None)
        alone._fill(share, count, {"x": x, "y": y}, None, lambda _: None)
        return x, y

    def drawn(self, first: int, count: int) -> dict[str, Floats]:
        """The truth's drawn parameters. Each entry has its own place in the generator."""
        if not self.quantiles:
            return {}
        assert isinstance(self.truth, Model)
        table, values = self.truth._table, {}
        uniforms = _core.parameter_draws(self.seed, first, count, table.size)
        for name, quantile in self.quantiles.items():
            shape = (count, *table.shapes[name])
            label = f"the result of draw[{name!r}]"
            values[name] = as_finite(
                label, quantile(uniforms[:, table.columns(name)].reshape(shape))
            )
            if values[name].shape != shape:
                raise ValueError(f"{label} has shape {values[name].shape}; expected {shape}")
        return values

    def parameter_rows(self, first: int, count: int) -> Floats:
        """Of shape (runs, 1 or steps, entries)."""
        assert isinstance(self.truth, Model)
        rows = self.truth._parts["params"].source()
        rows = rows[first : first + count] if len(rows) > 1 else rows
        rows = np.array(np.broadcast_to(rows, (count, *rows.shape[1:])), order="C")
        for name, values in self.drawn(first, count).items():
            columns = self.truth._table.columns(name)
            rows[:, 0, columns] = values.reshape(count, math.prod(values.shape[1:]))
        return rows

    def _fill(
        self, share: Share, count: int, runs: dict[str, Floats], threads: Any, report: Any
    ) -> None:
        engine = _engine.load(self.instruction_set)
        entrants = list(self.entrants.values())
        models = [self.truth, *(entrant.setup.model for entrant in entrants)]
        order = [list(entrant.scored.values()) for entrant in entrants]
        pairings = [
            {
                "first": pair.first,
                "second": pair.second,
                "first_states": _ints(map(order[pair.first].index, pair.states)),
                "second_states": _ints(map(order[pair.second].index, pair.states)),
            }
            for pair in self.pairings
        ]
        parts = runs | {
            "log": self.log.parts(),
            "first": share.first,
            "last": share.first + count,
            "seed": self.seed,
            "params": self.parameter_rows(share.first, count) if self.quantiles else None,
            "pattern": self.pattern,
            "dropout": self.dropout,
            "interval_width": -NormalDist().inv_cdf((1 - self.level) / 2),
            "entrants": [self._entrant_parts(e, k, share, engine) for k, e in enumerate(entrants)],
            "pairings": pairings,
            "sums": share.sums,
        }
        threads = min(threads_for(model, threads) for model in models)
        if self.hurst is not None:
            shape = count, self.log.steps, self.truth.n_measurements
            draws = sensor_draws(self.hurst, self.seed, share.first, shape, engine, threads)
            parts["log"] = self.log.parts() | {"sensor_draws": draws}
        _core.run_study(
            engine.capsule, self.truth._sampling_spec(engine.lanes), parts, threads, report
        )

    def _shares_gains(self, entrant: Entrant) -> bool:
        """Whether every run has the same gains, and a table of them is worth its making."""
        setup, model, log = entrant.setup, entrant.setup.model, entrant.log
        table = 8 * log.steps * (model.n_states + model.n_measurements) ** 2
        return (
            isinstance(model, LinearModel)
            and not (
                setup.members
                or setup.rules
                or setup.gate
                or model._runs
                or self.dropout is not None
            )
            and not (model._exact or model._observed_continuously or model._diffuse)
            and (log.t is None or len(log.t) == 1)
            and log.runs >= 64 * model.n_measurements
            and table <= 1 << 25
        )

    def _entrant_parts(
        self, entrant: Entrant, k: int, share: Share, engine: _engine.Engine
    ) -> dict[str, Any]:
        own, true = entrant.setup.model._angle_states(), self.truth._angle_states()
        pairs, rule = entrant.scored.items(), entrant.rule
        return {
            "model": entrant.setup.model_spec(engine, in_lanes=True),
            "filter": entrant.setup.spec,
            "log": entrant.log.parts(),
            "own": _ints(entrant.scored),
            "truth": _ints(entrant.scored.values()),
            "angles": _ints(at for at, (i, j) in enumerate(pairs) if i in own or j in true),
            "diverged": rule and compiled(rule, [(0, None)], Layout(engine.lanes)),
            "shares_gains": self._shares_gains(entrant),
            "worst": share.extremes[k, 0],
            "earliest": share.extremes[k, 1],
            "run_rmse": None if share.by_run is None else share.by_run[k, 0],
            "diverged_at": None if share.by_run is None else share.by_run[k, 1],
        }
