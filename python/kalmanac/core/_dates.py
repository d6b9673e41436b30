"""Checks the dates of a log's rows, and matches the rows of two tables by them."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._errors import Warn
from ._spacing import following, skipped_periods
from ._stamps import Stamps, in_one_unit
from ._times import check_zones

MOST_REMEMBERED = 2048  # enough to show the spacing, with several sessions of minutes
FILL_GAPS = "Add a row of NaN for each, as asfreq does in pandas and upsample in polars"


def _joined(earlier: Stamps | None, stamps: Stamps) -> Stamps:
    """The two in a row, if `stamps` carry on from the others."""
    if earlier is None or not earlier.is_like(stamps):
        return stamps
    before, after = in_one_unit(earlier, stamps)
    if not after[0] > before[-1]:
        return stamps
    both = stamps.holding(np.concatenate([before, after]))
    for freq in (stamps.freq, earlier.freq):
        if freq is not None and _follows(replace(earlier[-1:], freq=freq), stamps):
            return replace(both, freq=freq)
    return both


def _follows(earlier: Stamps, stamps: Stamps) -> bool:
    """Whether the frequency that `earlier` declares gives `stamps` next."""
    checked = stamps[:1] if stamps.freq == earlier.freq else stamps
    expected = following(earlier, len(checked))
    return expected is not None and np.array_equal(*in_one_unit(expected, checked))


def latest(earlier: Stamps | None, stamps: Stamps | None) -> Stamps | None:
    """A copy of the last few stamps, from which a later log or a forecast carries on."""
    if stamps is None:
        return None
    both = _joined(earlier, stamps)
    values = both.values[-MOST_REMEMBERED:].copy()
    return Stamps(values, both.zone, both.period, stamps.freq or both.freq, both.name)


def _doubt_about(
    name: str, dates: Stamps, earlier: Stamps | None, cure: str, past: str
) -> str | None:
    """What is wrong with these dates for rows that are taken to be one step apart, if anything.

    `earlier` are the last dates of what `past` names, and `cure` says what to do about a gap.
    """
    values = dates.values
    if (missing := np.isnat(values)).any():
        return f"{name} has no date at row {missing.argmax()}. Drop that row, or give it its date"
    if (falls := values[1:] < values[:-1]).any():
        row = int(falls.argmax()) + 1
        return (
            f"the dates of {name} fall at row {row}, from {dates.shown(row - 1)} to "
            f"{dates.shown(row)}, but the rows are taken in the order given. Sort them by date"
        )
    if (repeats := values[1:] == values[:-1]).any():
        row = int(repeats.argmax()) + 1
        return (
            f"the date {dates.shown(row)} of {name} repeats at row {row}, but each row is taken as "
            "a step of its own. Drop or average the repeated rows"
        )
    both = _joined(earlier, dates)
    if earlier is not None and earlier.is_like(dates) and both is dates:
        if np.isnat(earlier.values[-1]):
            return None
        return overlap(name, dates, earlier, past)
    skipped, before = skipped_periods(both), len(both) - len(dates)
    if dates.freq is not None and skipped is not None:
        skipped[before:] = 0
    first = max(before - 1, 0)
    if skipped is None or not skipped[first:].any():
        return None
    k, count = first + int(np.flatnonzero(skipped[first:])[0]), int(skipped[first:].sum())
    where = f"after the end of {past}" if k < before else f"before row {k + 1 - before}"
    return (
        f"the dates of {name} skip {count} period{'s' * (count > 1)}, first {where}, between "
        f"{both.shown(k)} and {both.shown(k + 1)}, but the rows are taken as consecutive. {cure}"
    )


def overlap(name: str, dates: Stamps, earlier: Stamps, past: str = "start") -> str:
    return (
        f"{name} begins at {dates.shown(0)}, but {past} has already reached "
        f"{earlier.shown(len(earlier) - 1)}. Pass only the later rows, so that none counts twice"
    )


def check_dates(
    name: str,
    dates: Stamps,
    earlier: Stamps | None,
    warn: Warn,
    cure: str = FILL_GAPS,
    check_zone: bool = True,
    past: str = "start",
) -> None:
    """Warns of the first doubt."""
    if check_zone and earlier is not None and earlier.is_like(dates):
        check_zones(dates, earlier, warn)
    if (doubt := _doubt_about(name, dates, earlier, cure, past)) is not None:
        warn(doubt)


def upcoming(past: Stamps, expected: Stamps | None, dates: Stamps, count: int) -> Stamps | None:
    """The dates of a forecast whose inputs have these `dates`, which may also cover the `past`.

    They are those `expected` from the spacing, unless the inputs lack some, as they do over a
    holiday. They are then the first `count` of the inputs' dates that follow the past.
    """
    if not past.is_like(dates) or (past.zone is None) != (dates.zone is None):
        return expected
    if expected is not None and not isinstance(rows_at(expected, dates), str):
        return expected
    before, held = in_one_unit(past, dates)
    later, rows = np.unique(held, return_index=True)
    rows = rows[later > before[-1]][: count + 1]
    if len(rows) < count:
        return expected
    if expected is not None and len(before) > 1:
        # Inputs that are sampled faster than the log do not say which dates its rows would have.
        shortest = np.diff(held[rows], prepend=before[-1]).min()
        if 2 * shortest <= np.diff(before).min():
            return expected
    return dates[rows[:count]]


def rows_at(wanted: Stamps, dates: Stamps) -> NDArray[Any] | slice | str:
    """The row of `dates` that has each wanted date, or else the reason why there is none."""
    if not wanted.is_like(dates):
        return "they are of different kinds"
    if (wanted.zone is None) != (dates.zone is None):
        return "only one of them has a time zone"
    sought, held = in_one_unit(wanted, dates)
    if sought.shape == held.shape and sought.tobytes() == held.tobytes():
        return slice(None)
    order = np.argsort(held, kind="stable")
    held = held[order]
    first, end = (np.searchsorted(held, sought, side) for side in ("left", "right"))
    if (unmatched := end - first != 1).any():
        row = int(unmatched.argmax())
        return f"it has {end[row] - first[row] or 'no'} rows for {wanted.shown(row)}"
    return order[first]
