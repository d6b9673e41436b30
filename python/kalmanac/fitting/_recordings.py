"""The data of a fit: one log, a batch, or several recordings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..core._errors import ignore, warn_of_data
from ..core._tables import as_table
from ..drivers._log import Log, count_inputs, read_log
from ..models._base import StateSpaceModel


def _is_log(value: Any) -> bool:
    return as_table(value) is not None or np.ndim(value) > 0


def _with_tables(given: dict[str, Any]) -> dict[str, Any]:
    """A table remembers its dates, so they are read once for all the models of a fit."""
    return given | {name: as_table(given[name]) or given[name] for name in "yu"}


def _as_recording(k: int, entry: Any, u: Any, t: Any) -> dict[str, Any]:
    if isinstance(entry, tuple) and 2 <= len(entry) <= 3 and _is_log(entry[0]):
        entry = dict(zip("yut", entry, strict=False))
    if not isinstance(entry, Mapping):
        return {"y": entry, "u": u, "t": t}
    if entry.get("y") is None or entry.keys() - set("yut"):
        raise ValueError(f"recordings[{k}] has {list(entry)}; expected y, and perhaps u and t")
    return {"u": u, "t": t, **entry}


class Recordings:
    def __init__(self, y: Any, u: Any, t: Any, recordings: Any) -> None:
        if (y is None) == (recordings is None):
            given = "neither y nor recordings was" if y is None else "both y and recordings were"
            raise TypeError(f"{given} given; expected one")
        self._listed, self._has_warned = y is None, False
        if y is not None:
            self._given = [_with_tables({"y": y, "u": u, "t": t})]
            return
        if not isinstance(recordings, Sequence) or isinstance(recordings, str) or not recordings:
            raise TypeError(f"recordings is a {type(recordings).__name__}; expected a list of logs")
        size = len(recordings)
        t = [t] * size if isinstance(t, str) else t
        for name, value in (("u", u), ("t", t)):
            if value is not None and (not isinstance(value, Sequence) or len(value) != size):
                raise ValueError(
                    f"{name} must be a list with an entry for each of {size} recordings"
                )
        rows = zip(range(size), recordings, u or [None] * size, t or [None] * size, strict=True)
        self._given = [_with_tables(_as_recording(*row)) for row in rows]

    @property
    def inputs(self) -> int:
        return count_inputs(self._given[0]["u"], t=self._given[0]["t"])

    def logs(self, model: StateSpaceModel) -> list[Log]:
        """Only the first call warns. The first recording's names hold for the others."""
        logs: list[Log] = []
        for k, given in enumerate(self._given):
            warn = ignore if self._has_warned else partial(self._warn, k)
            try:
                logs.append(read_log(model, **given, like=logs[0] if logs else None, warn=warn))
            except (ValueError, TypeError) as error:
                if not self._listed:
                    raise
                raise type(error)(f"in recordings[{k}], {error}") from error
        self._has_warned = True
        return logs

    def _warn(self, k: int, message: str) -> None:
        warn_of_data(f"in recordings[{k}], {message}" if self._listed else message)


def single_runs(logs: list[Log]) -> list[Log]:
    def one(log: Log, run: int) -> Log:
        rows = {name: getattr(log, name) for name in "yut"}
        picked = {k: a[run % len(a), None] for k, a in rows.items() if a is not None}
        return replace(log, batch=None, **picked)

    return [one(log, run) if log.batch else log for log in logs for run in range(log.runs)]


def count_samples(logs: list[Log]) -> int:
    """The rows in which something was measured."""
    count = 0
    for log in logs:
        assert log.y is not None
        count += int(np.count_nonzero(~np.isnan(log.y).all(axis=2))) * (log.runs // len(log.y))
    if not count:
        raise ValueError("every measurement is missing; expected some to fit")
    return count
