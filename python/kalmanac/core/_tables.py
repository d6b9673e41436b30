"""One view of the tables of pandas, polars and Arrow, and of NumPy's structured arrays."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ._arrays import Floats, as_floats, cells_as_floats
from ._errors import Warn, ignore
from ._libraries import column_array, is_arrow, is_pandas, is_polars
from ._stamps import Stamps, read_dates, read_stamps

_PEEK = 32  # the rows that show whether a column could hold dates


class Table:
    """Attributes:
    labels: Of the columns.
    flat: Whether it is one column by itself, such as a Series.
    index: That of a pandas object, or else None.
    """

    def __init__(self, source: Any, labels: Sequence[Any], flat: bool, index: Any = None) -> None:
        self._source, self.labels, self.flat, self.index = source, tuple(labels), flat, index

    def __len__(self) -> int:
        return len(self._source)

    def __bool__(self) -> bool:
        return True

    def _column(self, j: int) -> Any:
        source = self._source
        if self.flat:
            return source
        if self.index is not None:
            return source.iloc[:, j]
        return source.column(j) if hasattr(type(source), "column") else source[self.labels[j]]

    @functools.cached_property
    def _numeric(self) -> list[bool]:
        """Whether each column's type is one of plain numbers."""
        if self.index is None:
            heads = (column_array(self._column(j)[:0]) for j in range(len(self.labels)))
            return [head.dtype.kind in "fiub" for head in heads]
        dtypes = [self._source.dtype] if self.flat else self._source.dtypes.tolist()
        return [dtype.kind in "fiub" for dtype in dtypes]

    @functools.cached_property
    def _date_columns(self) -> dict[int, Stamps]:
        found = {}
        for j, is_numeric in enumerate(() if self.flat else self._numeric):
            if not is_numeric and (dates := dates_in(self._column(j), self.labels[j])) is not None:
                found[j] = dates
        return found

    @functools.cached_property
    def possible_dates(self) -> list[Stamps]:
        """The levels of the index that hold dates, or else the columns that do.

        One that never changes, such as the day of an export, gives way to those that do.
        """
        index = self.index
        levels = [] if index is None else map(index.get_level_values, range(index.nlevels))
        indexed = [dates for level in levels if (dates := dates_in(level, level.name)) is not None]
        if indexed and index.nlevels == 1:
            return indexed
        columns = list(self._date_columns.values())
        if len(indexed + columns) < 2:
            return indexed + columns
        return _changing(indexed) or _changing(columns) or indexed or columns

    @property
    def dates(self) -> Stamps | None:
        """Those of the rows, if it is clear which they are."""
        return self.possible_dates[0] if len(self.possible_dates) == 1 else None

    @property
    def is_dated_by_column(self) -> bool:
        return any(dates is self.dates for dates in self._date_columns.values())

    @property
    def row_labels(self) -> Any:
        """The pandas index, unless a column dates the rows; then a copy of those dates."""
        if self.dates is None or (self.index is not None and not self.is_dated_by_column):
            return self.index
        return self.dates.copy()

    def stamps(self, label: str, warn: Warn) -> Stamps | None:
        """Those in the column, or the index, of this name."""
        if label in self.labels and not self.flat:
            column = self._column(self.labels.index(label))
        elif self.index is not None and label in self.index.names:
            column = self.index.get_level_values(label)
        else:
            return None
        return replace(read_stamps(f"the column {label!r}, named by t,", column, warn), name=label)

    def data_columns(self, stamps: str | None = None) -> list[int]:
        """The positions of the columns that hold no dates, stored index or named `stamps`."""
        return [
            j
            for j, label in enumerate(self.labels)
            if j not in self._date_columns
            and (self.flat or not (is_stored_index(label) or (stamps and label == stamps)))
        ]

    def numbers(self, name: str, positions: Sequence[int] | None = None) -> Floats:
        """Those columns, or else all, side by side. A flat table gives a vector."""
        chosen = list(range(len(self.labels)) if positions is None else positions)
        if self.index is not None and all(self._numeric[j] for j in chosen):
            whole = chosen == list(range(len(self.labels)))
            part = self._source if whole else self._source.iloc[:, chosen]
            return as_floats(name, part.to_numpy(dtype=np.float64, na_value=np.nan))
        columns = [self._numbers_in(name, j) for j in chosen]
        if self.flat:
            return columns[0]
        return np.column_stack(columns) if columns else np.empty((len(self._source), 0))

    def _numbers_in(self, name: str, j: int) -> Floats:
        column, label = self._column(j), self.labels[j]
        if self.index is not None and self._numeric[j]:
            return np.asarray(column.to_numpy(dtype=np.float64, na_value=np.nan))
        cells = column if isinstance(column, np.ndarray) else column_array(column)
        if cells.dtype.kind in "fiub":
            return as_floats(name, cells)

        def place(at: tuple[int, ...]) -> str:
            where = f"row {at[0]}" if label in (None, "") else f"column {label!r}, row {at[0]}"
            return where if self.dates is None else f"{where} ({self.dates.shown(at[0])})"

        return cells_as_floats(name, cells, place)


def is_stored_index(label: Any) -> bool:
    """Whether Arrow made this column from a pandas index that had no name."""
    return isinstance(label, str) and label.startswith("__index_level_")


def _changing(columns: list[Stamps]) -> list[Stamps]:
    ticks = (dates.values.view(np.int64) for dates in columns)
    return [dates for dates, at in zip(columns, ticks, strict=True) if (at[1:] != at[:1]).any()]


def dates_in(column: Any, name: Any) -> Stamps | None:
    """The dates in a column or an index. A long one of other text is not read to its end."""
    if (
        is_pandas(column, "MultiIndex")
        or getattr(getattr(column, "dtype", 0), "kind", "O") in "fiub"
    ):
        return None
    if getattr(getattr(column, "dtype", 0), "kind", "O") not in "Mm" and len(column) > _PEEK:
        head = column.iloc[:_PEEK] if is_pandas(column, "Series") else column[:_PEEK]
        if read_dates(head, ignore) is None:
            return None
    dates = read_dates(column, ignore)
    if dates is None or dates.values.ndim != 1 or _are_fiscal_years(column, dates):
        return None
    return replace(dates, name=name)


def _are_fiscal_years(column: Any, dates: Stamps) -> bool:
    """Whether text such as 2008-09, 2009-10 names pairs of years, though it reads as months."""
    if dates.values.dtype != "M8[D]":
        return False
    months = dates.values[~np.isnat(dates.values)].astype("M8[M]").view(np.int64)
    years, month = np.divmod(months, 12)
    if not len(months) or not np.ptp(years) or ((1971 + years) % 100 != month + 1).any():
        return False
    texts = [cell.strip() for cell in column_array(column).tolist() if isinstance(cell, str)]
    return bool(texts) and max(map(len, texts)) == len("2008-09")


def as_table(value: Any) -> Table | None:
    """None unless `value` is a table, or a column of one."""
    if isinstance(value, np.ndarray):
        fields = value.dtype.names
        return Table(value, fields, False) if fields and value.ndim == 1 else None
    if value is None or isinstance(value, Table):
        return value
    if isinstance(value, list | tuple | float | int):
        return None
    if is_pandas(value, "Series"):
        return Table(value, [value.name], True, value.index)
    if is_pandas(value, "DataFrame"):
        return Table(value, value.columns.tolist(), False, value.index)
    if is_polars(value, "Series"):
        return Table(value, [value.name or None], True)
    if is_polars(value, "DataFrame"):
        return Table(value, value.columns, False)
    if is_arrow(value, "Array", "ChunkedArray"):
        return Table(value, [None], True)
    if is_arrow(value, "Table", "RecordBatch"):
        return Table(value, value.schema.names, False)
    return None
