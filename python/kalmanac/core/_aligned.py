"""Lines up the measurements, inputs and stamps of a log by their names and dates."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ._arrays import Floats, as_floats
from ._columns import Names, choose_columns, entries_of, read_row
from ._dates import FILL_GAPS, check_dates, rows_at
from ._errors import Warn, ignore, warn_of_data
from ._stamps import Stamps, read_stamps
from ._tables import Table, as_table


@dataclass(slots=True)
class Aligned:
    """Attributes:
    y, u: Arrays if they were labelled, and otherwise as they were given.
    t: The stamps that were given, or that were named.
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
    for k, part in enumerate(value):
        if of_tables:
            numbers, names = read_columns(f"{name}[{k}]", part, wanted, warn, stamps)
        else:
            numbers, names = read_row(f"{name}[{k}]", part, wanted, stamps, ignore if k else warn)
        parts.append(numbers)
        wanted = wanted or names
    return parts, wanted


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
    if column is None and is_list_of_tables(y):
        return _align_runs(y, u, stamps, y_names, u_names, warn)
    y_table, u_table = as_table(y), as_table(u)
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
    found.y, found.y_names = read_columns("y", y_table or y, y_names, warn, column)
    found.u, found.u_names = read_columns("u", u_table or u, u_names, warn, column)
    if u_keys is None:
        return found

    rows: Any = slice(None)
    own = from_y if stamps is None else stamps
    if y_keys is None and own is not None and own.is_temporal and own.values.ndim == 1:
        y_keys = own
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
    found.u = found.u[rows]
    if from_y is None and from_u is not None and not isinstance(rows, slice):
        found.t = from_u[rows]
    return found


def _align_runs(
    y: Any, u: Any, stamps: Stamps | None, y_names: Names, u_names: Names, warn: Warn
) -> Aligned:
    """A batch that is given as a list of tables. The first run's names hold for the others."""
    by_run = is_list_of_tables(u) and len(u) == len(y)
    shared = None if by_run else as_table(u)
    runs = []
    for k, table in enumerate(y):
        runs.append(align(table, u[k] if by_run else shared, None, y_names, u_names, warn))
        y_names, u_names = y_names or runs[0].y_names, u_names or runs[0].u_names
    if by_run or shared is not None:
        u = [run.u[:, None] if np.ndim(run.u) == 1 else run.u for run in runs]
    else:
        u, u_names = read_columns("u", u, u_names, warn)
    dates = [run.dates for run in runs]
    return Aligned([run.y for run in runs], u, stamps, y_names, u_names, run_dates=dates)


def _refuse_column(column: str, table: Table | None) -> None:
    if table is None or table.flat:
        raise TypeError(
            f"t is {column!r}, but neither y nor u is a table with such a column; expected the "
            "stamps themselves"
        )
    raise ValueError(f"t is {column!r}; expected one of the columns {list(table.labels)}")
