"""Decides what the stamps and dates of a log mean to its model: time, labels, or both."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core._aligned import NO_TAIL, Aligned, Tail, stacked
from ..core._arrays import Floats
from ..core._columns import Names
from ..core._dates import FILL_GAPS, MOST_REMEMBERED, check_dates, latest, overlap
from ..core._errors import Warn, ignore
from ..core._stamps import Stamps, in_one_unit, read_stamps
from ..core._times import Clock, as_times, check_interval
from ..models._base import StateSpaceModel
from ..results._gaussian import State

_GIVE_TIME = "Pass the dates, or the name of their column, as t=; or pass plain arrays"


def reads_time(model: Any) -> bool:
    """Whether the time itself enters the model, and not only the intervals."""
    if members := getattr(model, "_models", None):
        return any(map(reads_time, members))
    return hasattr(model, "_reads") and bool(model._reads("t"))


@dataclass(slots=True)
class Timeline:
    """Attributes:
    stamps: Those from which the model takes its time, if any.
    index: What labels the rows of the results: a pandas index, Stamps or None.
    rows: The dates of the rows, or else their labels if those are numbers.
    """

    stamps: Stamps | None
    index: Any
    rows: Stamps | None

    @classmethod
    def of(
        cls, given: Aligned, named: bool, model: StateSpaceModel, start: State | None, warn: Warn
    ) -> "Timeline":
        """`named` says whether the stamps come from a column that t names."""
        if given.t is None and given.run_dates and _runs_give_time(given, model, start, warn):
            given, named = replace(given, t=stacked(given.run_dates, warn)), True
        stamps, dates, table = given.t, given.dates, given.table
        if stamps is None and table is None and dates is None:
            return cls(None, None, None)
        own = None
        if stamps is not None and stamps.values.ndim == 1:
            own = stamps.copy()
            own.name = stamps.name if named else "t"
        index: Any = None if named or table is None else table.row_labels
        if index is None:
            index = own if named or dates is None else dates.copy()
        rows = own if own is not None and own.is_temporal and (named or dates is None) else dates
        if rows is None and (index is own or index.dtype.kind in "fiu"):
            rows = own if index is own else _numbers_of(index)
        if stamps is None and dates is not None and _dates_give_time(given, model, start):
            stamps = dates
        elif stamps is None and given.y is not None and table and table.possible_dates:
            if model._takes_interval and not model._needs_interval and model.dt is None:
                warn(f"y has dates, but the model's time counts its rows. {_GIVE_TIME}")
        elif stamps is not None and _only_label_rows(stamps, model, start):
            stamps = None
        return cls(stamps, index, rows)

    def times(
        self, by_run: bool, absolute: bool, model: StateSpaceModel, start: State | None, warn: Warn
    ) -> tuple[Floats, Any]:
        """With shape (runs or 1, steps, 1), and the origin that they count from."""
        assert self.stamps is not None
        shape = self.stamps.values.shape
        if len(shape) != 1 + by_run or 0 in shape:
            raise ValueError(f"t has shape {shape}; expected (T,), or km.per_run of (runs, T)")
        times, origin = as_times(
            self.stamps,
            model.time_unit,
            None if start is None else start._clock,
            first=start is None,
            absolute=absolute or reads_time(model),
            warn=warn,
        )
        return times.reshape(-1, shape[-1], 1), origin

    def clock(self, times: Floats, origin: Any, unit: str, lengths: NDArray[Any] | None) -> Clock:
        assert self.stamps is not None
        last = np.arange(len(times)), -1 if lengths is None else lengths - 1
        stamps = self.stamps.values.reshape(times.shape[:2])
        return Clock(origin, unit, self.stamps.holding(stamps[last]), times[..., 0][last])

    def check(
        self, given: Aligned, model: StateSpaceModel, earlier: Stamps | None, used: int, warn: Warn
    ) -> None:
        """Warns of dates that the model would get wrong, among the first `used`."""
        assert self.rows is not None
        name = "y" if given.y is not None and given.table is not None else "u"
        name = name if self.rows is given.dates else "t"
        dates = self.rows if used >= len(self.rows) else self.rows[:used]
        if self.stamps is not None and model._needs_interval:
            if given.y is not None and earlier and _repeats_the_end(earlier, dates, model):
                warn(overlap(name, dates, earlier))
        else:
            self.check_steps(name, dates, given, model, earlier, warn)

    def check_steps(
        self,
        name: str,
        dates: Stamps,
        given: Aligned,
        model: StateSpaceModel,
        earlier: Stamps | None,
        warn: Warn,
    ) -> None:
        """For rows that the model takes to be one step apart, whatever their dates."""
        cure, past = FILL_GAPS, "start"
        if given.y is None:
            cure, past = f"Give {name} a row for each", "the log"
        elif given.u is not None:
            cure += ", but give u its values there"
        cure += ", or pass the dates as t=" * model._needs_interval
        check_dates(name, dates, earlier, warn, cure, self.stamps is None, past)
        if self.stamps is None and given.y is not None and model._takes_interval and model.dt:
            check_interval(name, dates, model.dt, model.time_unit, warn)

    def tail(self, earlier: Tail, names: tuple[Names, Names], lengths: NDArray[Any] | None) -> Tail:
        rows, stamps = self.rows, self.stamps
        if rows is None and stamps is None and names == (None, None):
            return NO_TAIL
        if stamps is not None and stamps.values.ndim != 1:
            stamps = None
        if lengths is not None:
            end = int(lengths[0]) if (lengths == lengths[0]).all() else 0
            rows, stamps = (both[:end] if both and end else None for both in (rows, stamps))
        return Tail(names[0], names[1], latest(earlier.rows, rows), latest(earlier.t, stamps))


def _numbers_of(index: Any) -> Stamps:
    stamps = read_stamps("the index", index[-MOST_REMEMBERED:])
    stamps.name = index.name
    return stamps


def _dates_give_time(given: Aligned, model: StateSpaceModel, start: State | None) -> bool:
    """Whether the dates of a table stand in for t."""
    assert given.dates is not None
    clock = None if start is None else start._clock
    carries_on = clock is not None and clock.is_dated and given.dates.is_datetime
    if not model._takes_interval:  # the time then only has to keep up with the dates
        if clock is None or not carries_on:
            return False
        last, dates = in_one_unit(clock.last, given.dates)
        first = dates[..., 0] if dates[..., 0].size == last.size else dates[..., 0].min()
        return bool((first > last).all() and (dates[..., 1:] >= dates[..., :-1]).all())
    if model.dt is not None:
        return False
    if model._needs_interval or carries_on:
        return True
    # This model can also count samples, and does so unless y has dates by their very type.
    table = given.table
    if table is None or given.y is None or table.dates is None:
        return False
    dtype = None if table.index is None or table.is_dated_by_column else table.index.dtype
    return dtype is None or dtype.kind in "Mm" or given.dates.period is not None


def _runs_give_time(
    given: Aligned, model: StateSpaceModel, start: State | None, warn: Warn
) -> bool:
    """Whether the dates of a list of tables stand in for t."""
    if (dates := stacked(given.run_dates, ignore)) is None:
        return False
    if _dates_give_time(replace(given, dates=dates), model, start):
        return True
    if model._takes_interval and model.dt is None and given.y is not None:
        warn(
            "the tables of this batch have dates, but the model's time counts their rows. "
            + _GIVE_TIME
        )
    return False


def _only_label_rows(stamps: Stamps, model: StateSpaceModel, start: State | None) -> bool:
    """Whether datetimes follow a log whose dates a model without time had no use for."""
    if start is None or model._takes_interval or not stamps.is_datetime or stamps.values.ndim != 1:
        return False
    is_timed = start._clock is not None and start._clock.is_dated
    return not is_timed and start._tail.rows is not None and start._tail.rows.is_datetime


def _repeats_the_end(earlier: Stamps, dates: Stamps, model: StateSpaceModel) -> bool:
    """Readings may share a stamp, so that is a doubt only if no others do."""
    if model._observed_continuously or not earlier.is_like(dates):
        return False
    before, after = in_one_unit(earlier, dates)
    return bool(before[-1] == after[0] and np.diff(before).all() and np.diff(after).all())
