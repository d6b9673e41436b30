"""A forecast is the filter run on from its last state with every measurement missing."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core._aligned import is_list_of_tables
from ..core._arrays import as_count, shape_of
from ..core._columns import stamps_of_rows
from ..core._dates import rows_at, upcoming
from ..core._errors import warn_of_data
from ..core._resources import require_memory
from ..core._spacing import following
from ..core._stamps import Stamps
from ..core._tables import Table, as_table
from ..models._base import StateSpaceModel
from ..models._coefficients import PerRun
from ..results._forecast import Forecast
from ..results._gaussian import State
from ..results._labels import Labels
from ._log import read_log
from ._series import run_series
from ._setup import Setup


def _first_table(u: Any) -> Table | None:
    """u itself, the first run of a list of tables, or the dates of a list of rows."""
    runs = u.values if isinstance(u, PerRun) else u
    return as_table(runs[0] if is_list_of_tables(runs) else u) or stamps_of_rows(u, None)


def _count_rows(u: Any) -> int:
    if (table := _first_table(u)) is not None:
        return len(table)
    by_run = isinstance(u, PerRun)
    shape = shape_of("u", u.values if by_run else u)
    return shape[by_run or len(shape) == 3] if len(shape) > by_run else 0


def _by_time_step(model: StateSpaceModel, final: State, past: Labels, steps: int) -> Stamps | None:
    """The stamps that the model's own dt leads to, after a log that had stamps."""
    if not past.stamped or model.dt is None or past.index is None:
        return None
    time, later = final._position["t"][:1], model.dt * np.arange(1, steps + 1)
    if (clock := final._clock) is None:
        stamps = Stamps(time + later)
    else:
        stamps = replace(clock, last=clock.last[:1], time=clock.time[:1]).stamps_at(time, later)
    stamps.name = past.index.name if isinstance(past.index, Stamps) else "t"
    return stamps


def _continued(stamps: Stamps | None, steps: int) -> Stamps | None:
    return None if stamps is None else following(stamps, steps)


def forecast(
    setup: Setup,
    final: State,
    past: Labels,
    steps: Any,
    u: Any,
    t: Any,
    threads: Any,
    progress: bool,
) -> Forecast:
    steps = None if steps is None else as_count("steps", steps)
    model, tail, table = setup.model, final._tail, as_table(u)
    first = table or _first_table(u)
    dates = None if first is None else first.dates
    count = steps or (0 if u is None or t is not None else _count_rows(u))
    ahead = by_step = None
    if t is None and count and (final._position["step"] == final._position["step"][0]).all():
        require_memory(64 * count, "the result", "ask for fewer steps")
        by_step = _by_time_step(model, final, past, count)
        if by_step is None or not model._takes_interval:
            ahead = _continued(tail.rows, count)
            if tail.rows and dates and len(dates) > count:
                ahead = upcoming(tail.rows, ahead, dates, count)
        ahead = ahead or by_step
        if model._takes_interval and model.dt is None and dates is None:
            t = _continued(tail.t, count)  # the model must step as its labels do
    log = read_log(model, u=table or u, t=t, steps=steps, start=final, ahead=ahead)
    outcome = run_series(
        setup,
        log.without_measurements(setup.model.n_measurements),
        ("mean", "cov", "y_mean", "y_cov"),
        final,
        threads=threads,
        progress=progress,
        advice="ask for fewer steps",
    )
    index = log.labels.index
    if ahead is not None and (dates is None or (index is None and log.t is None)):
        # A pandas index of these dates declares its frequency, as the log's may have.
        index = replace(ahead, freq=ahead.freq or "infer") if ahead.is_datetime else ahead
    moves_by_dt = by_step is not None and by_step is ahead and by_step.is_temporal
    if moves_by_dt and ahead and dates and isinstance(reason := rows_at(ahead, dates), str):
        warn_of_data(
            "the forecast moves by the model's dt, but the rows of u cannot be matched to those "
            f"dates, since {reason}. Pass the dates of u as t="
        )
    labels = Labels(log.steps, index, log.labels.first, model, past.given_measurements)
    return Forecast(outcome.records, labels, outcome.failed)
