"""The result of a Monte Carlo study."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core._arrays import Floats, Immutable, as_count, read_only
from ..core._errors import NumericalError
from ..core._libraries import optional_module
from ..drivers._series import as_fields, run_series
from ..mixtures._estimate import MixtureEstimate
from ..results._estimate import Estimate
from ..results._labels import named_columns
from ._bound import cramer_rao
from ._plan import Entrant, Plan
from ._plot import plot_study
from ._scores import Average, Difference, Scores
from ._tally import LEAST_CHUNK, Share

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_HEADINGS = {
    "rmse": "RMSE",
    "nees": "NEES / n",
    "nis": "NIS / m",
    "coverage": "coverage",
    "diverged": "diverged",
}


@dataclass(frozen=True, eq=False)
class Replay:
    """One run of a study.

    Attributes:
        x, y: The true states, and the measurements as the filters met them.
        params: The truth's parameters that were drawn.
        estimates: By filter. That of a filter whose arithmetic failed ends before the failure.
        errors: Why each such filter failed.
    """

    run: int
    x: Floats
    y: Floats
    params: dict[str, Any]
    estimates: dict[str, Estimate]
    errors: dict[str, NumericalError]

    def __repr__(self) -> str:
        return f"Replay(run {self.run}, estimates of {list(self.estimates)}, errors={self.errors})"


class Study(Immutable, Mapping[str, Scores]):
    """The `Scores` of each filter, by name. Printing it gives a summary table.

    Attributes:
        runs, steps, seed: As asked for; without a seed, the one that was drawn.
        failed: The number of runs in which the truth itself failed. From then on they count for
            no filter, and not as diverged.
    """

    runs: int
    steps: int
    seed: int
    failed: int
    _plan: Plan
    _scores: dict[str, Scores]
    _pairs: dict[tuple[str, str], tuple[Floats, tuple[str, ...]]]

    def __init__(self, plan: Plan, total: Share) -> None:
        runs, names, true_names = plan.log.runs, list(plan.entrants), plan.log.labels.states
        widths = [e.width for e in plan.entrants.values()] + [p.width for p in plan.pairings]
        sound, *blocks = np.split(total.sums, np.cumsum([1, *widths[:-1]]), axis=1)
        scores = {}
        for k, (name, entrant) in enumerate(plan.entrants.items()):
            states = tuple(true_names[i] for i in entrant.scored.values())
            by_run = None if total.by_run is None else total.by_run[k]
            scores[name] = Scores(blocks[k], total.extremes[k], by_run, states, runs, plan.level)
        pairs = {
            (names[p.first], names[p.second]): (sums, tuple(true_names[i] for i in p.states))
            for p, sums in zip(plan.pairings, blocks[len(names) :], strict=True)
        }
        self._set(runs=runs, steps=plan.log.steps, seed=plan.seed, failed=runs - int(sound[-1, 0]))
        self._set(_plan=plan, _scores=scores, _pairs=pairs)

    def __getitem__(self, name: str) -> Scores:
        if not isinstance(name, str) or name not in self._scores:
            raise KeyError(f"there is no filter {name!r}; expected one of {list(self)}")
        return self._scores[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._scores)

    def __len__(self) -> int:
        return len(self._scores)

    def difference(self, first: str, second: str) -> Difference:
        """The first filter's errors less the second's. Pairing makes its standard errors small."""
        if self[first] is self[second]:
            raise ValueError(f"both filters are {first!r}; expected two different ones")
        for pair, sign in (((first, second), 1), ((second, first), -1)):
            if pair in self._pairs:
                sums, states = self._pairs[pair]
                return Difference(sums, sign, states, self.runs)
        raise ValueError(f"{first!r} and {second!r} have no state in common")

    def bound(self, runs: int | None = None) -> Floats:
        """The posterior Cramér-Rao bound: the least RMSE of any filter, for each step and state.

        It needs the truth's noise to be additive. Its expectations are taken over the study's first
        `runs` runs, by default at most 2048.
        """
        if self._plan.hurst not in (None, 0.5):
            raise ValueError("the study has hurst, and the bound needs white measurement noise")
        count = min(self.runs, 2048) if runs is None else as_count("runs", runs, most=self.runs)
        return cramer_rao(self._plan, count)

    def replay(self, run: int) -> Replay:
        """Simulate and filter one run again, such as `study[name].worst_run`, and keep it all."""
        run, plan = as_count("run", run, least=0, most=self.runs - 1), self._plan
        first = run - run % LEAST_CHUNK
        x, y = (read_only(a[-1]) for a in plan.simulate(first, run - first + 1))
        estimates, errors = {}, {}
        for name, entrant in plan.entrants.items():
            try:
                estimates[name] = _filter_run(entrant, run, y)
            except NumericalError as error:
                errors[name] = error
                if error.sample:
                    estimates[name] = _filter_run(entrant, run, y[: error.sample])
        params = {name: values[0] for name, values in plan.drawn(run, 1).items()}
        return Replay(run, x, y, params, estimates, errors)

    def summary(self) -> "pd.DataFrame":
        """A row for each filter, with its `overall` figures and their standard errors."""
        rows: dict[str, dict[str, Any]] = {name: {} for name in self}
        for name, scores in self.items():
            for figure in _HEADINGS:
                rows[name][figure], rows[name][f"{figure}_stderr"] = scores.overall[figure]
            rows[name]["diverged_runs"] = scores.diverged_runs
        pandas = optional_module("pandas", "summary()")
        table: pd.DataFrame = pandas.DataFrame.from_dict(rows, "index").rename_axis("filter")
        return table

    def to_frame(self) -> "pd.DataFrame":
        """Every figure, with a row for each filter and step."""
        frames = {}
        for name, scores in self.items():
            columns: list[tuple[str, Any]] = []
            for figure in ("rmse", "bias", "coverage", "nees", "nis", "diverged"):
                for field in (figure, f"{figure}_stderr"):
                    values = getattr(scores, field)
                    by_state = values.ndim == 2
                    columns += (
                        named_columns(scores.states, f"_{field}", values)
                        if by_state
                        else [(field, values)]
                    )
            for figure, band in (("nees", scores.nees_band), ("nis", scores.nis_band)):
                columns += [(f"{figure}_lower", band[0]), (f"{figure}_upper", band[1])]
            columns.append(("survivors", scores.survivors))
            frames[name] = self._plan.log.labels.frame(columns)
        table: pd.DataFrame = optional_module("pandas", "to_frame()").concat(
            frames, names=["filter"]
        )
        return table

    def plot(
        self, states: Iterable[int | str] | int | str | None = None, *, ax: Any = None
    ) -> "Figure":
        """Draw the RMSE of the truth's states beside the bound, the NEES, and any divergence."""
        figure: Figure = plot_study(self, self._plan.log.labels, states, ax)
        return figure

    def __repr__(self) -> str:
        rows = [["", *_HEADINGS.values()]]
        for name, scores in self.items():
            figures = [_shown(scores.overall[figure]) for figure in list(_HEADINGS)[:-1]]
            lost = scores.diverged_runs
            rows.append(
                [name, *figures, f"{lost} ({100 * lost / self.runs:.3g} %)" if lost else "0"]
            )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        first, *others = self
        for name in (name for name in others if (first, name) in self._pairs):
            gap = _shown(self.difference(name, first).overall["rmse"])
            lines.append(f"  RMSE of {name} less {first}, paired: {gap}")
        lines += [f"  The truth failed in {self.failed} runs."] * bool(self.failed)
        title = f"Monte Carlo study: {self.runs} runs of {self.steps} steps, seed {self.seed}"
        return "\n".join([title, *lines])


def _shown(average: Average) -> str:
    return "-" if np.isnan(average.value) else f"{average.value:.4g} ± {average.stderr:.2g}"


def _filter_run(entrant: Entrant, run: int, y: Floats) -> Estimate:
    setup, log, steps = entrant.setup, entrant.log, len(y)
    setup = replace(
        setup, model=setup.model._of_run(run), settings=setup.settings | {"first_run": run}
    )
    u, t = (None if a is None else a[min(run, len(a) - 1), None, :steps] for a in (log.u, log.t))
    index = None if log.labels.index is None else log.labels.index[:steps]
    labels = replace(log.labels, steps=steps, index=index, model=setup.model)
    log = replace(log, batch=None, steps=steps, y=y[None], u=u, t=t, labels=labels)
    kind = MixtureEstimate if setup.method == "mixture" else Estimate
    return kind(run_series(setup, log, as_fields(None, setup), None), setup, log, False)
