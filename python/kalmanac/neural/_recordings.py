"""Checks the logs that a network is given, and cuts them into pieces with every input."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..core import _tables
from ..core._aligned import align, read_columns
from ..core._arrays import Floats, as_floats, require_finite, shape_of
from ..core._dates import check_dates
from ..core._errors import ignore, warn_of_data


class Recording(NamedTuple):
    """Both have a row for each sample. NaN is missing."""

    u: Floats
    y: Floats

    def parts(self) -> dict[str, Floats]:
        """For `kalmanac::Recording`. Before row 0, each output is taken to have its first value."""
        u, y = np.ascontiguousarray(self.u), np.ascontiguousarray(self.y)
        if not len(y):
            return {"u": u, "y": y, "first_y": np.zeros(y.shape[1])}
        return {"u": u, "y": y, "first_y": y[np.isnan(y).argmin(0), np.arange(y.shape[1])]}


class Columns(NamedTuple):
    """The names of a table's columns, if it had any, and whether it had only one axis."""

    names: tuple[str, ...] | None
    flat: bool

    @classmethod
    def of(cls, name: str, value: Any) -> "Columns":
        if (table := _tables.as_table(value)) is None:
            rows, names = read_columns(name, value, None, ignore)
            return cls(names, len(shape_of(name, rows)) == 1)
        labels = [table.labels[j] for j in table.data_columns()]
        is_named = not table.flat or isinstance(labels[0], str)
        return cls(tuple(map(str, labels)) if is_named else None, table.flat)

    def expected_in(self, name: str, value: Any) -> tuple[str, ...] | None:
        """The names by which to read a table. It must have them all, unless there is only one."""
        table = _tables.as_table(value)
        if table is None or table.flat or not self.names:
            return self.names
        if (given := Columns.of(name, table).names) == self.names:
            return None
        if len(self.names) > 1 and not set(self.names) <= set(table.labels):
            raise ValueError(f"{name} has the columns {given}; expected {self.names}")
        return self.names


def lined_up(u: Any, y: Any, columns: tuple[Columns, Columns], where: str = "") -> tuple[Any, Any]:
    """u and y, with the columns of tables matched by name and their rows by date."""
    u, y = _tables.as_table(u) or u, _tables.as_table(y) or y
    names = columns[1].expected_in(f"y{where}", y), columns[0].expected_in(f"u{where}", u)
    given = align(y, u, None, *names, warn_of_data)
    if given.dates is not None:
        check_dates(("u" if y is None else "y") + where, given.dates, None, warn_of_data)
    return given.u, given.y


def as_table(name: str, value: Any, width: int | None = None) -> Floats:
    table = as_floats(name, value)
    if table.ndim not in (1, 2):
        raise ValueError(
            f"{name} has shape {table.shape}; expected (T,) or (T, columns). "
            "Several logs go to fit as recordings=[(u, y), ...]"
        )
    rows = table[:, None] if table.ndim == 1 else table
    if width is not None and rows.shape[1] != width:
        raise ValueError(f"{name} has shape {table.shape}; expected (T, {width})")
    require_finite(name, table, np.isinf(table))
    return rows


def as_recording(
    u: Any, y: Any, widths: tuple[int | None, int | None] = (None, None), where: str = ""
) -> Recording:
    """Without u, there are no inputs."""
    outputs = as_table(f"y{where}", y, widths[1])
    if u is None and widths[0]:
        raise ValueError(f"u{where} is None; expected (T, {widths[0]})")
    inputs = np.empty((len(outputs), 0)) if u is None else as_table(f"u{where}", u, widths[0])
    if len(inputs) != len(outputs):
        raise ValueError(
            f"u{where} has {len(inputs)} rows and y has {len(outputs)}; expected the same number"
        )
    if not outputs.size:
        raise ValueError(f"y{where} has shape {outputs.shape}; expected some samples")
    return Recording(inputs, outputs)


def as_pairs(u: Any, y: Any, recordings: Iterable[Any] | None) -> list[tuple[Any, Any]]:
    if recordings is None:
        if y is None:
            raise TypeError("y is missing; expected fit(u, y) or fit(recordings=[(u, y), ...])")
        return [(u, y)]
    if u is not None or y is not None:
        raise TypeError("both recordings and u or y were given; expected one or the other")
    pairs = list(recordings)
    for k, pair in enumerate(pairs):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"recordings[{k}] is a {type(pair).__name__}; expected a pair (u, y)")
    if not pairs:
        raise ValueError("recordings is empty; expected pairs (u, y)")
    return [(u, y) for u, y in pairs]


def pieces(recording: Recording) -> list[Recording]:
    """The stretches with every input, each from its first measured output."""
    usable = np.concatenate([[False], ~np.isnan(recording.u).any(1), [False]])
    found = []
    for first, last in np.flatnonzero(np.diff(usable)).reshape(-1, 2):
        measured = ~np.isnan(recording.y[first:last])
        if measured.any(0).all():
            start = first + measured.any(1).argmax()
            found.append(Recording(recording.u[start:last], recording.y[start:last]))
    return found


def first_rows(recordings: list[Recording], count: int) -> list[Recording]:
    """About `count` rows in all, from the start of each recording."""
    share = count / sum(len(recording.y) for recording in recordings)
    kept = [max(int(share * len(recording.y)), 256) for recording in recordings]
    cut = (Recording(u[:n], y[:n]) for (u, y), n in zip(recordings, kept, strict=True))
    return [piece for recording in cut for piece in pieces(recording)]


def scaling_of(recordings: list[Recording], integrating: bool) -> Floats:
    """A row of centres and one of scales: of the inputs, then of the outputs or their
    increments."""
    columns = list(np.concatenate([u for u, _ in recordings]).T)
    for j in range(recordings[0].y.shape[1]):
        parts = []
        for _, y in recordings:
            rows = np.flatnonzero(~np.isnan(y[:, j]))
            parts.append(np.diff(y[rows, j]) / np.diff(rows) if integrating else y[rows, j])
        columns.append(np.concatenate(parts))
    scaling = np.empty((2, len(columns)))
    for k, column in enumerate(columns):
        size = np.abs(column).max(initial=0) or 1  # so that no square overflows
        varies = len(column) and np.ptp(column / size) > 0
        scaling[:, k] = (
            (size * np.mean(column / size), size * np.std(column / size))
            if varies
            else (column[:1].sum(), size)
        )
    return scaling
