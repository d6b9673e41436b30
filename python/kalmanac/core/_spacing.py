"""Finds the rule by which stamps are spaced, the periods that they skip, and what comes next.

The rules are equal steps, months, working days, and sessions within a day. Days and months are
counted on the local clock, so a change to daylight-saving time leaves daily stamps regular.
"""

import contextlib
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ._stamps import Stamps, coarsest
from ._zones import Ticks, offsets_at

_FRIDAY, _SATURDAY = 4, 5
_WEEKDAYS = np.arange(7) < _SATURDAY
_HOLIDAY = 4  # the most working days in a row that pass for a holiday
_LONG_HOLIDAY = 7  # the same in a calendar that shows shorter holidays too
_MOST_SHIFT = 5  # the days by which weekends and holidays may move a monthly stamp
_JITTER = 0.2  # the most, in periods, by which a step may miss a whole number of them
_LONGEST_CLOSURE = 11  # in days, between two sessions


@dataclass(frozen=True)
class Spacing:
    """Attributes:
    skipped: How many periods are absent between each stamp and the next.
    ahead: Gives the stamps that lie 1, 2, ... periods after the last.
    """

    skipped: Ticks
    ahead: Callable[[Ticks], Ticks]

    def then(self, convert: Callable[[Ticks], Ticks]) -> "Spacing":
        return Spacing(self.skipped, lambda k: convert(self.ahead(k)))


def _is_uniform(steps: Ticks) -> bool:
    return bool((steps == steps[0]).all())


def _is_nearly_uniform(steps: Any) -> bool:
    return bool(steps.max() - steps.min() <= 1e-5 * steps[0])


def _equal_steps(ticks: Ticks, on_grid: bool = False) -> Spacing | None:
    """Unless the stamps are known to lie `on_grid`, most of the steps must be one period."""
    steps = np.diff(ticks)
    step = np.gcd.reduce(steps) if on_grid else steps.min()
    if on_grid or (2 * np.count_nonzero(steps == step) > len(steps) and not (steps % step).any()):
        return Spacing(steps // step - 1, lambda k: ticks[-1] + step * k)
    if _is_nearly_uniform(steps):  # such as thirtieths of a second, rounded to ticks
        return Spacing(0 * steps, lambda k: ticks[-1] + np.round(steps.mean() * k).astype(np.int64))
    return None


def _weekday(days: Ticks) -> Ticks:
    return (days + 3) % 7  # 1970 began on a Thursday


def _first_day(months: Ticks) -> Ticks:
    return months.astype("M8[M]").astype("M8[D]").view(np.int64)


def _working_day(days: Any, count: Any, roll: Any, week: Any = _WEEKDAYS) -> Ticks:
    found = np.busday_offset(np.asarray(days).astype("M8[D]"), count, roll, week.tolist())
    return np.asarray(found).view(np.int64)


def _last_day(months: Ticks) -> Ticks:
    return _first_day(months + 1) - 1


def _same_day(into: int, months: Ticks) -> Ticks:
    return np.minimum(_first_day(months) + into, _last_day(months))


def _first_working_day(into: int, week: Any, months: Ticks) -> Ticks:
    """Among the days that are at least `into` days after the first of the month."""
    return _working_day(_first_day(months) + into, 0, "forward", week)


def _last_working_day(months: Ticks) -> Ticks:
    return _working_day(_last_day(months), 0, "backward")


def _months(days: Ticks) -> Spacing | None:
    """Stamps that keep one place in the month: a day, the end, a working day or a weekday."""
    months, steps = days.astype("M8[D]").astype("M8[M]").view(np.int64), np.diff(days)
    if steps.min() < 21 or np.diff(months).min() < 1:
        return None
    into, left, weekday = (
        days - _first_day(months),
        _last_day(months) - days,
        _weekday(days),
    )
    place: Callable[[Ticks], Ticks]  # gives the day in each month
    if not left.any():
        place = _last_day
    elif (into == np.minimum(into.max(), into + left)).all():
        place = partial(_same_day, into.max())
    elif _is_uniform(steps) and (len(steps) > 1 or steps[0] % 7 == 0):
        return None
    elif _is_uniform(weekday) and _is_uniform(into // 7):
        place = partial(_first_working_day, into[0] // 7 * 7, np.arange(7) == weekday[0])
    elif left.max() <= _MOST_SHIFT:
        place = _last_working_day
    elif np.ptp(into) <= _MOST_SHIFT:
        place = partial(_first_working_day, into.min(), _WEEKDAYS)
    else:
        return None
    spacing = _equal_steps(months, on_grid=True)
    return spacing and spacing.then(place)


def _working_days(days: Ticks) -> Spacing | None:
    """Daily stamps that leave out the same days of every week, and holidays."""
    counts, weeks = np.bincount(_weekday(days), minlength=7), (days + 3) // 7
    if days[-1] - days[0] >= 21:
        week = 4 * counts > counts.max()
    elif weeks[-1] > weeks[0] and not counts[_SATURDAY:].any():
        week = _WEEKDAYS
    else:
        return None
    if week.all() or week.sum() < 2:
        return None
    dates = days.astype("M8[D]")
    skipped = np.busday_count(dates[:-1] + 1, dates[1:], week.tolist()).astype(np.int64)
    if 2 * np.count_nonzero(skipped) > len(skipped):
        return None
    has_holidays = ((skipped > 0) & (skipped <= _HOLIDAY)).any()
    skipped[skipped <= (_LONG_HOLIDAY if has_holidays else _HOLIDAY)] = 0
    return Spacing(skipped, lambda k: _working_day(days[-1], k, "backward", week))


def _business_days(days: Ticks, on_grid: bool) -> Spacing | None:
    """Steps of several working days; or of one, if they are known to lie `on_grid`."""
    counts = np.busday_count(days[0].astype("M8[D]"), days.astype("M8[D]")).astype(np.int64)
    if not on_grid and (_weekday(days).max() >= _SATURDAY or np.diff(counts).min() < 2):
        return None
    spacing = _equal_steps(counts, on_grid)
    return spacing and spacing.then(lambda later: _working_day(days[0], later, "forward"))


def _sessions(local: Ticks, steps: Ticks, day: int) -> Spacing | None:
    """Equal steps that pause at the same hours each day, or over weekends, as a market's do."""
    step = int(steps.min())
    long = np.flatnonzero(steps > step)
    if step < day // 86400 or day % step or 2 * len(long) > len(steps):
        return None
    days, hour = np.divmod(local, day)
    hours, counts = np.unique(hour, return_counts=True)
    usual, weekday = hours[counts > 1], _weekday(days)
    closes = np.isin(hour[long], usual) & ~np.isin((hour[long] + step) % day, hours)
    opens = np.isin(hour[long + 1], usual) & ~np.isin((hour[long + 1] - step) % day, hours)
    daily = (closes | opens) & (steps[long] < _LONGEST_CLOSURE * day)
    weekend = (weekday[long] == _FRIDAY) & np.isin(days[long + 1] - days[long], (2, 3))
    pauses = long[daily | (weekend & (_SATURDAY not in weekday))]
    skipped, uneven = np.divmod(steps - step, step)
    skipped[pauses] = uneven[pauses] = 0
    if not len(pauses) or uneven.any():
        return None

    def ahead(k: Ticks) -> Ticks:
        in_week = weekday * day + hour
        slots = np.unique(in_week)
        if daily.any() or days[-1] - days[0] < 7:
            slots = (np.union1d(weekday, range(_SATURDAY))[:, None] * day + hours).ravel()
        weeks, slot = np.divmod(np.searchsorted(slots, in_week[-1]) + k, len(slots))
        return np.asarray(local[-1] - in_week[-1] + 7 * day * weeks + slots[slot])

    return Spacing(skipped, ahead)


def _on_calendar(ticks: Ticks, second: int, stamps: Stamps) -> Spacing | None:
    day, zone, steps = 86400 * second, stamps.zone, np.diff(ticks)
    if steps[0] < day and _is_uniform(steps):
        return _equal_steps(ticks)

    def offsets(at: Ticks) -> Any:
        return 0 if zone is None else second * offsets_at(zone, at // second)

    def in_utc(local: Ticks) -> Ticks:
        """A time that the clocks jump over moves forward with them."""
        utc = local - offsets(local - offsets(local))
        return np.asarray(np.maximum(utc, local - offsets(utc)))

    local, on_grid = ticks + offsets(ticks), stamps.period is not None
    days, hour = np.divmod(local, day)
    usual_hour = np.sort(hour)[len(hour) // 2] if np.diff(days).min() > 0 else -1
    if 2 * np.count_nonzero(hour == usual_hour) > len(hour):
        if _is_uniform(steps) and not _is_uniform(hour):
            return _equal_steps(ticks)
        spacing = _months(days)
        if spacing is None and not _is_uniform(np.diff(days)):
            spacing = _working_days(days) or _business_days(days, on_grid=False)
        if spacing is None and re.fullmatch(r"period\[\d*B]", stamps.period or ""):
            spacing = _business_days(days, on_grid=True)
        spacing = spacing or _equal_steps(days, on_grid)
        return spacing and spacing.then(lambda later: in_utc(later * day + usual_hour))
    if _is_uniform(np.diff(local)) and local[1] > local[0]:
        spacing = _equal_steps(local)
    else:
        spacing = _sessions(local, steps, day)
    return spacing.then(in_utc) if spacing else _equal_steps(ticks, on_grid)


def _spacing_of(stamps: Stamps) -> tuple[Spacing | None, np.dtype[Any]]:
    """Of two or more rising stamps that are not floats; and the type of the ticks that it gives."""
    values = coarsest(stamps.values) if stamps.is_temporal else stamps.values
    ticks = values.view(np.int64)
    if int(ticks[-1]) - int(ticks[0]) >= 2**63:
        return None, values.dtype
    unit = np.datetime_data(values.dtype)[0] if stamps.is_datetime else None
    second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}.get(unit or "")
    spacing = _equal_steps(ticks) if second is None else _on_calendar(ticks, second, stamps)
    return spacing, values.dtype


def _without_jitter(stamps: Stamps) -> Stamps | None:
    """Dates that are rounded or jitter about equal steps, moved onto those steps."""
    steps = np.diff(stamps.values).view(np.int64)
    single = np.abs(steps / np.median(steps) - 1) < _JITTER
    if np.count_nonzero(single) < max(2 * len(steps) / 3, 5):
        return None
    period = steps[single].mean()
    if stamps.is_datetime:  # so that nights and weekends are still whole numbers of periods
        day = np.timedelta64(1, "D") / np.diff(stamps.values[:2])[0] * steps[0]
        if abs((each_day := round(day / period)) * period / day - 1) < 0.01:
            period = day / each_day
    counts = np.round(steps / period)
    if counts.min() < 1 or (np.abs(steps / period - counts)[counts < 10] > _JITTER).any():
        return None
    ticks = np.append(0, np.cumsum(counts.astype(np.int64))) * round(period)
    return stamps.holding(stamps.values[0] + ticks.view(np.diff(stamps.values[:2]).dtype))


def skipped_periods(stamps: Stamps) -> Ticks | None:
    """For each step of rising dates, the periods that it skips. None if there is no sign of any."""
    if len(stamps) < 3 or stamps.freq is not None:
        return None
    if _is_uniform(np.diff(stamps.values).view(np.int64)):
        return None
    spacing = _spacing_of(stamps)[0]
    if spacing is None and (even := _without_jitter(stamps)) is not None:
        spacing = _spacing_of(even)[0]
    return None if spacing is None else spacing.skipped


def _by_pandas(stamps: Stamps, count: int) -> Stamps | None:
    """By the frequency that an index declares, or the length of a lone period."""
    pandas, last = sys.modules["pandas"], stamps[-1:].to_index()[0]
    if stamps.period is not None:
        later = pandas.period_range(last, periods=count + 1)[1:].to_timestamp()
        return stamps.holding(np.asarray(later))
    # A date may be out of range, or not exist locally. Each zone library has its own errors.
    with contextlib.suppress(Exception):
        later = pandas.date_range(last, periods=count + 1, freq=stamps.freq)[1:]
        values = np.asarray(later if later.tz is None else later.tz_convert(None))
        return replace(stamps, values=values)
    return None


def _falling_further(stamps: Stamps, count: int) -> Stamps | None:
    """The next `count` of two or more falling stamps, if these skip no period."""
    values, k = stamps.values, np.arange(1, count + 1)
    if values.dtype.kind == "f":
        steps = np.diff(values)
        return stamps.holding(values[-1] + steps[-1] * k) if _is_nearly_uniform(-steps) else None
    if stamps.freq is not None:
        return _by_pandas(stamps, count)
    spacing, dtype = _spacing_of(stamps[::-1])
    if spacing is None:
        return None
    ticks = spacing.ahead(1 - len(values) - np.append(0, k)).astype(np.int64).view(dtype)
    if ticks[0] != values[-1] or not (ticks[1:] < ticks[:-1]).all():
        return None
    return _in_unit_of(stamps, ticks[1:])


def _in_unit_of(stamps: Stamps, ticks: Any) -> Stamps:
    """The ticks as stamps like these, and in their unit if that holds them."""
    as_before = ticks.astype(stamps.values.dtype)
    return stamps.holding(as_before if (as_before.astype(ticks.dtype) == ticks).all() else ticks)


def following(stamps: Stamps, count: int) -> Stamps | None:
    """The next `count` stamps, if these rise or fall by a rule."""
    values, k = stamps.values, np.arange(1, count + 1)
    if values.ndim == 1 and len(values) > 1 and (values[1:] < values[:-1]).all():
        return _falling_further(stamps, count)
    if values.ndim != 1 or not (values[1:] >= values[:-1]).all() or values[-1] != values[-1]:
        return None
    rising = stamps[np.append(True, values[1:] > values[:-1])]
    is_declared = stamps.freq is not None or (stamps.period is not None and len(rising) == 1)
    if is_declared and (later := _by_pandas(stamps, count)) is not None:
        return later
    if len(rising) < 2:
        return None
    if values.dtype.kind == "f":
        steps = np.diff(values)
        is_even = steps[0] > 0 and _is_nearly_uniform(steps)
        return stamps.holding(values[-1] + steps[-1] * k) if is_even else None
    spacing, dtype = _spacing_of(rising)
    if spacing is None:
        return None
    ticks = spacing.ahead(k).astype(np.int64).view(dtype)
    if not (ticks[1:] >= ticks[:-1]).all() or ticks[0] <= rising.values[-1].astype(dtype):
        return None  # they overflowed
    return _in_unit_of(stamps, ticks)
