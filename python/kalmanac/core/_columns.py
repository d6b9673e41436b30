"""Matches the columns of a table, or the entries of one row, to the names that a model expects."""

import datetime
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ._arrays import Floats, as_floats, cells_as_floats
from ._errors import Warn, warn_of_data
from ._libraries import is_pandas
from ._stamps import read_dates
from ._tables import Table, as_table, is_stored_index

Names = tuple[str, ...] | None
Entries = tuple[Sequence[Any], Sequence[Any]]
_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
_SQUARE = ("F", "Q", "P0", "R", "R_density")
_SWAPPED = "If y and u are not swapped, rename the columns or pass plain arrays"


class Remembered(tuple[str, ...]):
    """Names that come from an earlier log or row. They move columns only if all of them match."""

    __slots__ = ()


def remembered(names: Names) -> Names:
    return Remembered(names) if names else None


def names_in(labels: Sequence[Any]) -> Names:
    """The labels, if they can serve as names."""
    usable = all(isinstance(label, str) for label in labels) and len(set(labels)) == len(labels)
    return tuple(map(str, labels)) if usable and labels else None


def _loosely(label: Any) -> Any:
    """A header as it reads, whatever its case, its padding and a file's byte order mark."""
    return label.strip(" \t\ufeff").casefold() if isinstance(label, str) else None


def _naming_level(labels: Sequence[Any], wanted: tuple[str, ...]) -> Sequence[Any]:
    """Of labels that have several levels, the level with the most of the wanted names."""
    if not labels or not all(isinstance(label, tuple) and label for label in labels):
        return labels
    sought = set(map(_loosely, wanted))
    levels = zip(*labels, strict=False)
    best = max(levels, key=lambda level: len(sought.intersection(map(_loosely, level))))
    return labels if sought.isdisjoint(map(_loosely, best)) else best


def match_names(
    name: str, labels: Sequence[Any], wanted: tuple[str, ...], warn: Warn
) -> list[int] | None:
    """The position of each wanted name among the labels, or None if they have none in common."""
    if tuple(labels) == wanted:
        return list(range(len(wanted)))
    labels = _naming_level(labels, wanted)
    places: dict[Any, list[int]] = {}
    for j, label in enumerate(labels):
        places.setdefault(label if label in wanted else (_loosely(label),), []).append(j)
    found = {one: places[one] for one in wanted if one in places}
    if len(found) == len(wanted):
        if repeated := [one for one, at in found.items() if len(at) > 1]:
            raise ValueError(f"{name} has several columns named {repeated[0]!r}; expected one")
        return [at[0] for at in found.values()]
    absent = [one for one in wanted if one not in found]
    for one in absent:
        if len(places.get((_loosely(one),), ())) == 1:
            found[one] = places.pop((_loosely(one),))
    if len(labels) != len(wanted) and len(found) < len(wanted):
        if not found and not any(isinstance(label, str) for label in labels):
            return None
        lacking = [one for one in wanted if one not in found]
        raise ValueError(
            f"{name} has the columns {list(labels)}, without {lacking}; expected {list(wanted)}"
        )
    if not found:
        return None
    if len(found) < len(wanted) and isinstance(wanted, Remembered):
        warn(
            f"{name} has the columns {list(labels)}, but the earlier ones were {list(wanted)}, so "
            "it is read by position. Rename the columns, or pass a plain array"
        )
        return list(range(len(labels)))
    taken = {at[0] for at in found.values()}
    others = (j for j in range(len(labels)) if j not in taken)
    positions = [found[one][0] if one in found else next(others) for one in wanted]
    if len(found) < len(wanted) or positions != list(range(len(labels))):
        pairs = zip(wanted, positions, strict=True)
        guesses = ", ".join(f"{labels[j]!r} as {one!r}" for one, j in pairs if one in absent)
        warn(
            f"{name} has the columns {list(labels)}, but {list(wanted)} are expected, so it is "
            f"read with {guesses}. Rename the columns, or pass a plain array"
        )
    return positions


def choose_columns(
    name: str, table: Table, wanted: Names, warn: Warn, stamps: str | None = None
) -> tuple[list[int], Names]:
    """The positions of the columns to read, in order, and their names."""
    usable = table.data_columns(None if stamps in (wanted or ()) else stamps)
    labels = [table.labels[j] for j in usable]
    if wanted and not (table.flat and len(wanted) > 1):
        if dated := [one for one in wanted if one in table.labels and one not in labels]:
            raise TypeError(f"{name} holds dates in column {dated[0]!r}; expected real numbers")
        if (positions := match_names(name, labels, wanted, warn)) is not None:
            as_they_stand = isinstance(wanted, Remembered) and positions == list(range(len(labels)))
            own = names_in(labels) if as_they_stand else None
            return [usable[j] for j in positions], own or tuple(wanted)
    return usable, names_in(labels)


def _order_of(name: str, labels: Sequence[Any], wanted: Names) -> list[int] | None:
    """The position of each wanted name, if the labels are those names."""
    if not wanted or len(labels) != len(wanted):
        return None
    labels = list(_naming_level(labels, wanted))
    if set(labels) == set(wanted):
        return [labels.index(one) for one in wanted]
    loose = list(map(_loosely, wanted))
    if any(_loosely(label) in set(loose) - {loose[j]} for j, label in enumerate(labels)):
        warn_of_data(
            f"{name} has the labels {labels}, but {list(wanted)} are expected, so it is read by "
            "position. Rename them, or pass a plain array"
        )
    return None


def in_order(name: str, value: Any, rows: Names, columns: Names) -> Any:
    """A labelled vector or matrix, with each axis in the order of those names if it has them.

    A vector lies along `rows`. The labels of one axis serve for both in a matrix that `name`
    shows to be square.
    """
    if isinstance(value, np.ndarray) or not (rows or columns) or (table := as_table(value)) is None:
        return value
    down = None if table.index is None else _order_of(name, table.index.tolist(), rows)
    across = None if table.flat else _order_of(name, table.labels, columns)
    if name in _SQUARE and not table.flat and len(table) == len(table.labels):
        down, across = down or across, across or down
    array = np.asarray(value)[down or slice(None)]
    return array if across is None else array[:, across]


def check_sides(found: tuple[Names, Names], expected: tuple[Names, Names], warn: Warn) -> None:
    """Warns if the names found in y and u are those expected of each other."""
    y, u, measurements, inputs = (set(names or ()) for names in (*found, *expected))
    if not y or y == measurements or (u and u == inputs):
        return
    if y == inputs and (u or measurements):
        warn(f"y has the columns {sorted(y)}, which name the inputs. {_SWAPPED}")
    elif u and u == measurements:
        warn(f"u has the columns {sorted(u)}, which name the measurements. {_SWAPPED}")


def entries_of(row: Any) -> Entries | None:
    """The labels and the cells of a mapping, a named tuple, a pandas row or a NumPy record."""
    if isinstance(row, np.ndarray | list | float | int | None):
        return None
    if isinstance(row, Mapping):
        return list(row), list(row.values())
    if hasattr(row, "_fields"):
        return row._fields, row
    if isinstance(row, np.void) and row.dtype.names:
        return row.dtype.names, [row[field] for field in row.dtype.names]
    if is_pandas(row, "Series"):
        return row.index.tolist(), row.tolist()
    return None


def _is_time(cell: Any) -> bool:
    if isinstance(cell, float | int):
        return False
    if isinstance(cell, str):
        return read_dates(cell) is not None
    return isinstance(cell, _TIMES) or is_pandas(cell, "Period")


def _data_entries(entries: Entries, wanted: Names, stamps: str | None) -> list[tuple[Any, Any]]:
    """Each label and cell, but for dates and the named `stamps`."""
    return [
        (label, cell)
        for label, cell in zip(*entries, strict=True)
        if label in (wanted or ())
        or not (_is_time(cell) or (stamps and label == stamps) or is_stored_index(label))
    ]


def stamps_of_rows(rows: Any, stamps: str | None) -> Table | None:
    """The dates, and the named `stamps`, of a list of labelled rows; None if it has neither."""
    if not (isinstance(rows, list | tuple) and rows and (first := entries_of(rows[0]))):
        return None
    labels = [
        k for k, cell in zip(*first, strict=True) if _is_time(cell) or (stamps and k == stamps)
    ]
    cells = np.empty(len(rows), [(str(label), object) for label in labels])
    for k, row in enumerate(rows if labels else ()):
        entries = dict(zip(*entries_of(row) or ((), ()), strict=True))
        cells[k] = tuple(map(entries.get, labels))
    if is_pandas(rows[0], "Series") and _is_time(rows[0].name):  # its place in the index
        pandas = sys.modules["pandas"]
        index = pandas.Index([getattr(row, "name", None) for row in rows], object)
        return as_table(pandas.DataFrame({str(k): cells[str(k)] for k in labels}, index))
    return as_table(cells) if labels else None


def count_columns(value: Any, known: Names, stamps: str | None) -> int | None:
    """Of a table, or of the first in a list of tables or labelled rows; None for anything else.

    If it has all the `known` names, they alone count.
    """
    first = value[0] if isinstance(value, list | tuple) and value else None
    table, entries = as_table(value if first is None else first), entries_of(first)
    if table is not None and not table.flat:
        labels = [table.labels[j] for j in table.data_columns(stamps)]
    elif entries is not None:
        labels = [label for label, _ in _data_entries(entries, None, stamps)]
    else:
        return None
    return len(known if known and set(known) <= set(labels) else labels)


def read_row(
    name: str, row: Any, wanted: Names, stamps: str | None = None, warn: Warn = warn_of_data
) -> tuple[Floats, Names]:
    """One sample, and its names if it has any. It may also be a table of one row."""
    if type(row) in (float, list) or (type(row) is np.ndarray and row.dtype.names is None):
        return as_floats(name, row), None
    if (entries := entries_of(row)) is None:
        table = as_table(row)
        if table is None or table.flat:
            return as_floats(name, row), None
        if len(row) != 1:
            return table.numbers(name), None
        positions, names = choose_columns(name, table, wanted, warn, stamps)
        return table.numbers(name, positions)[0], names
    kept = _data_entries(entries, wanted, stamps)
    labels = [label for label, _ in kept]
    matched = match_names(name, labels, wanted, warn) if wanted else None
    if matched is not None:
        kept = [kept[j] for j in matched]
    elif wanted and len(wanted) > 1 and isinstance(row, Mapping):  # its order may mean nothing
        raise ValueError(f"{name} has the keys {labels}; expected {list(wanted)}")
    names = names_in(labels) if matched is None else wanted
    if all(type(cell) is float for _, cell in kept):
        return np.array([cell for _, cell in kept]), names
    cells = np.fromiter((cell for _, cell in kept), object, len(kept))
    return cells_as_floats(name, cells, lambda at: f"column {kept[at[0]][0]!r}"), names


def as_row(name: str, row: Any, wanted: Names) -> Floats:
    """`as_floats` for one sample, whose entries are matched by name if it has names."""
    return read_row(name, row, wanted)[0]


def stamp_in(label: str, *rows: Any) -> Any:
    """The cell of this name, in the first of the rows that has one; else None."""
    for row in rows:
        if (entries := entries_of(row)) is not None:
            if label in entries[0]:
                return entries[1][list(entries[0]).index(label)]
        elif (table := as_table(row)) is not None and len(table) == 1:
            stamps = table.stamps(label, warn_of_data)
            if stamps is not None:
                return stamps[0, ...]
    return None
