"""Runs a Monte Carlo study."""

import os
from collections.abc import Mapping
from typing import Any

from ..core import _engine
from ..core._arrays import as_count, as_probability, as_seed
from ..core._errors import warn
from ..core._options import as_flag
from ..core._progress import Progress
from ..core._resources import require_memory
from ..drivers._log import count_inputs
from ..drivers._setup import threads_for
from ..drivers._simulate import as_sensor_hurst, read_simulation
from ..filters._base import Filter
from ..models._base import StateSpaceModel
from ._arguments import as_dropout, as_pattern, as_quantiles
from ._checkpoint import Checkpoint, read_checkpoint
from ._plan import MOST_RUNS_AT_ONCE, Plan, as_entrants
from ._schedule import as_executor, run_here, run_on
from ._study import Study
from ._tally import power_of_two_above


def monte_carlo(
    truth: StateSpaceModel,
    filters: Mapping[str, Filter] | Filter,
    steps: int | None = None,
    runs: int | None = None,
    seed: int | None = None,
    *,
    u: Any = None,
    t: Any = None,
    hurst: float | None = None,
    draw: Mapping[str, Any] | None = None,
    pattern: Any = None,
    dropout: Any = None,
    diverged: Any = None,
    level: float = 0.95,
    keep_runs: bool = False,
    threads: int | None = None,
    executor: Any = None,
    chunk: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Study:
    """Simulate `truth`, run every filter on the same data, and report how each did.

    No run is stored. The result depends on the seed, and not on `threads`, `executor` or `chunk`.

    Args:
        truth: The model that makes the data, which are those of its `simulate`.
        filters: By name. States are matched with the truth's by name, or else by position.
        steps, runs, seed, u, t, hurst: As for `simulate`.
        draw: A SciPy distribution or a quantile function for any of the truth's `params`, which is
            then drawn afresh for each run.
        pattern: Measure every so many steps, or where this array is true; its rows repeat.
        dropout: The chance of losing a row of measurements, or one chance for each entry.
        diverged: The largest error allowed, for all states or for each. Or a NumPy function of any
            of `error`, `mean`, `x`, `std` and `nees` that is true once a run has diverged. A run
            whose filter fails always has.
        level: The probability of the intervals and the chi-square bands.
        keep_runs: Whether to keep each run's RMSE, and the step at which it diverged.
        threads: By default one for each core, or with an executor one for each task.
        executor: A `concurrent.futures.Executor` or a Dask client to share the runs among.
        chunk: The runs in one task, rounded up to a power of two.
        checkpoint: A file in which to keep the progress, and from which to resume.
        progress: Whether long work may show a progress bar.
    """
    if not isinstance(truth, StateSpaceModel):
        raise TypeError(f"truth is a {type(truth).__name__}; expected a Kalmanac model")
    found = None if checkpoint is None else read_checkpoint(checkpoint)
    seed = as_seed(found[0].get("seed") if found and seed is None else seed)
    truth = truth._for_inputs(count_inputs(u, t=t))
    log = read_simulation(truth, steps, runs, u, t)
    if log.batch is None:
        raise TypeError("runs is missing; expected the number of runs")
    _require_moderate(truth)
    plan = Plan(
        truth,
        log,
        as_entrants(filters, truth, log, u, t, seed, diverged),
        seed,
        as_quantiles(draw, truth),
        as_pattern(pattern, truth.n_measurements),
        as_dropout(dropout, truth.n_measurements),
        as_probability("level", level),
        as_flag("keep_runs", keep_runs),
        _engine.current.name,
        as_sensor_hurst(hurst, truth),
    )
    executor = as_executor(executor)
    threads = threads_for(truth, 1 if executor is not None and threads is None else threads)
    chunk = None if chunk is None else power_of_two_above(as_count("chunk", chunk, most=2**32))
    _require_room(plan, threads)

    tally = plan.empty_tally(0, log.runs)
    file = None if checkpoint is None else Checkpoint(checkpoint, plan, tally, found)
    with Progress("studying", progress) as bar:

        def report(done: float) -> None:
            bar(done / log.runs)
            if file:
                file.save_if_due()

        try:
            if executor is None:
                run_here(
                    plan, tally, chunk if file or chunk else MOST_RUNS_AT_ONCE, threads, report
                )
            else:
                run_on(executor, plan, tally, chunk, threads, report)
        finally:
            if file:
                file.save()
    study = Study(plan, tally.total(log.runs))
    _warn_of_losses(study, asked=diverged is not None)
    return study


def _require_moderate(truth: StateSpaceModel) -> None:
    """The standard errors come from fourth powers."""
    size = max(truth._parts["P0"].values.max(), truth._noise.values.max())
    if size and not 1e-140 <= size <= 1e140:
        raise ValueError(
            f"the truth's largest variance in P0 and Q is {size:.3g}; "
            "expected units in which it is between 1e-140 and 1e140"
        )


def _require_room(plan: Plan, threads: int) -> None:
    """The tree holds an array for each of its levels, and each thread a few more."""
    rows, width = plan.shape
    arrays = plan.log.runs.bit_length() + 8 * threads
    kept = 2 * len(plan.entrants) * plan.log.runs * plan.keep_runs
    working = sum(
        40 * (setup.model.n_states + setup.model.n_measurements) ** 2 + 3 * setup.snapshot_size
        for setup in (entrant.setup for entrant in plan.entrants.values())
    )
    require_memory(
        8
        * (
            rows * width * arrays
            + plan.noise_at_once
            + kept
            + working * threads * _engine.current.lanes
        ),
        "the study",
        "ask for fewer steps, filters or threads, or leave out keep_runs",
    )


def _warn_of_losses(study: Study, asked: bool) -> None:
    if study.failed:
        warn(f"the truth itself failed in {study.failed} of {study.runs} runs; see .failed")
    counts = [f"{name} in {r.diverged_runs}" for name, r in study.items() if r.diverged_runs]
    if counts and not asked:
        warn(
            f"of {study.runs} runs, the arithmetic failed for {', '.join(counts)}. Those count as "
            "diverged; set diverged= to stop a run before its errors swamp the statistics"
        )
    elif lost := [name for name, scores in study.items() if scores.diverged_runs == study.runs]:
        warn(f"every run diverged for {', '.join(lost)}, whose figures are NaN from there on")
