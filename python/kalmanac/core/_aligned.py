"""Lines up the measurements, inputs and stamps of a log by their names and dates."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ._arrays import Floats, as_floats
from ._columns import (
    Names,
    check_sides,
    choose_columns,
    entries_of,
    read_row,
    remembered,
    stamps_of_rows,
)
from ._dates import FILL_GAPS, check_dates, rows_at
from ._errors import Warn, warn_of_data
from ._stamps import Stamps, coarsest, read_stamps
from ._tables import Table, as_table
from ._times import check_zones


@dataclass(slots=True)
class Aligned:
    """Attributes:
    y, u: Arrays if they were labelled, and otherwise as they were given.
    t: The stamps that were given, or that were named; with a row for each run if those differ.
    dates: Those that the tables give their rows.
    table: Whose rows those are: y, or else u.
    run_dates: The dates of each table in a list of runs.
    """

    y: Any
    u: Any
    t: Stamps | None = None
    y_names: Names = None
    u_names: Names = None
    dates: Stamps | None = None
    table: Table | None = None
    run_dates: list[Stamps | None] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Tail:
    """What the end of a log hands on to a forecast, or to a log that starts from it.

    Attributes:
        rows: The last few labels of its rows, if they are dates or numbers.
        t: Likewise of the stamps that gave the model its time.
    """

    y_names: Names = None
    u_names: Names = None
    rows: Stamps | None = None
    t: Stamps | None = None


NO_TAIL = Tail()


def is_list_of_tables(value: Any) -> bool:
    table = as_table(value[0]) if isinstance(value, list | tuple) and value else None
    return table is not None and not table.flat


def _is_plain(value: Any) -> bool:
    return value is None or (type(value) is np.ndarray and value.dtype.names is None)


def read_columns(
    name: str, value: Any, wanted: Names, warn: Warn, stamps: str | None = None
) -> tuple[Any, Names]:
    """The numbers and names of a table, or of a list of labelled rows; anything else as it is."""
    if (table := as_table(value)) is not None:
        positions, names = choose_columns(name, table, wanted, warn, stamps)
        return table.numbers(name, positions), names
    of_tables = is_list_of_tables(value)
    if not (of_tables or (isinstance(value, list | tuple) and value and entries_of(value[0]))):
        return value, None
    parts: list[Any] = []
    doubts: list[str] = []
    for k, part in enumerate(value):
        if of_tables:
            numbers, names = read_columns(f"{name}[{k}]", part, wanted, warn, stamps)
        else:
            numbers, names = read_row(f"{name}[{k}]", part, wanted, stamps, doubts.append)
            del doubts[1:]  # the first stands for those of all the rows
        parts.append(numbers)
        wanted = wanted or remembered(names)
    if doubts:
        warn(doubts[0])
    return parts, wanted and tuple(wanted)


def as_consecutive(
    name: str, value: Any, wanted: Names = None, cure: str = FILL_GAPS, warn: Warn = warn_of_data
) -> Floats:
    """`as_floats` for rows that are one step apart, which checks the names and dates of a table."""
    table = as_table(value)
    numbers = as_floats(name, read_columns(name, table or value, wanted, warn)[0])
    if table is not None and table.dates is not None:
        check_dates(name, table.dates, None, warn, cure)
    return numbers


def align(
    y: Any, u: Any, t: Any, y_names: Names, u_names: Names, warn: Warn, ahead: Stamps | None = None
) -> Aligned:
    """The names are those expected, if any. A `t` that is text names a column of y or u.

    A forecast has no y, but may know the dates `ahead`, which then pick the rows of u.
    """
    column = t if isinstance(t, str) else None
    stamps = None if t is None or column is not None else read_stamps("t", t, warn)
    if _is_plain(y) and _is_plain(u) and column is None:
        return Aligned(y, u, stamps)
    y_table, u_table = as_table(y), as_table(u)
    if is_list_of_tables(y) or (y_table is None and is_list_of_tables(u)):
        return _align_runs(y, u, column or stamps, y_names, u_names, warn, ahead)
    y_source, u_source = y_table or y, u_table or u
    y_table, u_table = y_table or stamps_of_rows(y, column), u_table or stamps_of_rows(u, column)
    y_keys, u_keys = (None if table is None else table.dates for table in (y_table, u_table))
    found = Aligned(y, u, stamps, dates=y_keys, table=y_table)
    from_y = from_u = None
    if column is not None:
        from_y, from_u = (
            None if table is None else table.stamps(column, warn) for table in (y_table, u_table)
        )
        found.t = from_u if from_y is None else from_y
        if found.t is None:
            _refuse_column(column, y_table or u_table)
        if from_y is not None and from_u is not None:
            y_keys, u_keys = from_y, from_u
        elif u_keys is None and from_u is not None and from_u.is_temporal:
            u_keys = from_u
    found.y, found.y_names = read_columns("y", y_source, y_names, warn, column)
    found.u, found.u_names = read_columns("u", u_source, u_names, warn, column)
    check_sides((found.y_names, found.u_names), (y_names, u_names), warn)
    of_u = [u_keys] if u_keys is not None else u_table.possible_dates if u_table else []
    if not of_u:
        return found

    rows: Any = slice(None)
    own = from_y if stamps is None else stamps
    if y_keys is None and own is not None and own.is_temporal and own.values.ndim == 1:
        y_keys = own
    of_y = [y_keys] if y_keys is not None else y_table.possible_dates if y_table else []
    u_keys = of_u[0]
    if len(of_y) > 1 or len(of_u) > 1:
        if not (of_y or ahead):
            return found
        if (pair := _dates_meant(of_y or [ahead], of_u)) is None:
            side, several = ("y", of_y) if len(of_y) > 1 else ("u", of_u)
            warn(
                f"{side} has dates in {[dates.name for dates in several]}, and it is not clear "
                "which are those of its rows, so the rows of u are paired by position. Name one "
                "as t=, or drop the others"
            )
            return found
        y_keys, u_keys = pair[0] if of_y else None, pair[1]
    if y_keys is not None:
        if isinstance(rows := rows_at(y_keys, u_keys), str):
            warn(
                f"the rows of u cannot be matched to the dates of {'t' if y is None else 'y'}, "
                f"since {rows}, so they are paired by position. Give u one row for each date, or "
                "pass a plain array if that pairing is meant"
            )
            rows = slice(None)
    elif stamps is None:
        if ahead is not None and isinstance(rows := rows_at(ahead, u_keys), str):
            rows = slice(None)
        found.dates = u_keys if isinstance(rows, slice) else u_keys[rows]
        found.table = y_table or (u_table if isinstance(rows, slice) else None)
    if not isinstance(rows, slice):
        found.u = as_floats("u", found.u)[rows]
    if from_y is None and from_u is not None and not isinstance(rows, slice):
        found.t = from_u[rows]
    return found


def _dates_meant(of_y: Sequence[Any], of_u: list[Stamps]) -> tuple[Stamps, Stamps] | None:
    """Those by which to match the rows, where a table has several; None if that is in doubt."""
    pairs = [(a, b) for a in of_y for b in of_u]
    pairs = [(a, b) for a, b in pairs if a.name == b.name] or pairs
    tried = [(pair, rows_at(*pair)) for pair in pairs]
    matched = [(pair, np.arange(len(pair[1]))[at]) for pair, at in tried if not isinstance(at, str)]
    if not matched or (len(of_y) > 1 and len(matched) < len(pairs)):
        return None
    return matched[0][0] if all(np.array_equal(at, matched[0][1]) for _, at in matched) else None


def _align_runs(
    y: Any,
    u: Any,
    t: Stamps | str | None,
    y_names: Names,
    u_names: Names,
    warn: Warn,
    ahead: Stamps | None,
) -> Aligned:
    """A batch in which y or u is a list of tables. The first run's names hold for the others."""
    column, stamps = (t, None) if isinstance(t, str) else (None, t)
    y_by_run = is_list_of_tables(y)
    u_by_run = is_list_of_tables(u) and (not y_by_run or len(u) == len(y))
    shared = None if u_by_run else as_table(u)
    runs: list[Aligned] = []
    for k in range(len(y if y_by_run else u)):
        tables = y[k] if y_by_run else None, u[k] if u_by_run else shared
        runs.append(align(*tables, column, y_names, u_names, warn, ahead))
        y_names = y_names or remembered(runs[0].y_names)
        u_names = u_names or remembered(runs[0].u_names)
    if y_by_run:
        y, y_names = [run.y for run in runs], runs[0].y_names
    else:
        y, y_names = read_columns("y", y, y_names, warn, column)
    if u_by_run or shared is not None:
        u = [run.u[:, None] if np.ndim(run.u) == 1 else run.u for run in runs]
        u_names = runs[0].u_names
    else:
        u, u_names = read_columns("u", u, u_names, warn, column)
    dates = [run.dates for run in runs]
    if column is not None:
        named = [run.t for run in runs if run.t is not None]
        if not all(one.is_like(named[0]) for one in named):
            raise TypeError(
                f"the column {column!r}, named by t, is of different kinds in different runs; "
                "expected datetimes in all of them, or durations, or numbers"
            )
        stamps = stacked(named, warn)
        if stamps is not None and stamps.is_temporal:  # shared ones are checked as a log's are
            dates = [] if stamps.values.ndim == 1 else list(named)
    return Aligned(y, u, stamps, y_names, u_names, run_dates=dates)


def stacked(runs: Sequence[Stamps | None], warn: Warn) -> Stamps | None:
    """A row of stamps for each run, or the first run's if all agree.

    None unless every run has them, of one kind and one length.
    """
    first = runs[0]
    alike = [one for one in runs if one and first and one.is_like(first) and len(one) == len(first)]
    if first is None or len(alike) < len(runs):
        return None
    if odd := [one for one in alike if (one.zone is None) != (first.zone is None)]:
        check_zones(odd[0], first, warn)
    rows = [one.values for one in alike]
    if first.is_temporal and len({row.dtype for row in rows}) > 1:
        rows = [coarsest(row) for row in rows]
    values = np.stack(rows)
    if (values == values[0]).all():
        return first
    period = first.period if all(one.period == first.period for one in alike) else None
    return Stamps(values, first.zone, period, None, first.name)


def _refuse_column(column: str, table: Table | None) -> None:
    if table is None or table.flat:
        raise TypeError(
            f"t is {column!r}, but neither y nor u is a table with such a column; expected the "
            "stamps themselves"
        )
    raise ValueError(f"t is {column!r}; expected one of the columns {list(table.labels)}")
