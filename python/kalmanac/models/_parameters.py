"""A model's named parameters, and the `p` that its functions receive."""

import keyword
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..core._arrays import Floats, read_only
from ._coefficients import Coefficient, PerRun, common_runs, split_runs


class Parameters(Mapping[str, Any]):
    """Values by name, as `p.g` or `p["g"]`."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        vars(self).update(values)

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"there is no parameter {name!r}; params= has {list(self)}")

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("parameters are immutable; use model.replace(params={...})")

    def __repr__(self) -> str:
        return f"Parameters({vars(self)})"


class ParameterTable:
    """Every parameter's entries in one row, with a row for each run if any differs by run."""

    def __init__(self, params: Any) -> None:
        if not isinstance(params, Mapping | None):
            raise TypeError(
                f"params is a {type(params).__name__}; expected a dict of named numbers"
            )
        arrays, counts = {}, {}
        for name, value in (params or {}).items():
            if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
                raise ValueError(f"params has the key {name!r}; expected a Python identifier")
            array, by_run = split_runs(f"params[{name!r}]", value)
            arrays[name], counts[name] = read_only(array), len(array) if by_run else None
        runs = common_runs(counts)
        self.shapes = {name: array.shape[1:] for name, array in arrays.items()}
        self.given = {
            n: PerRun(a) if counts[n] else a[0] if a.ndim > 1 else float(a[0])
            for n, a in arrays.items()
        }
        flat = [
            np.broadcast_to(a.reshape(len(a), -1), (runs or 1, a[0].size)) for a in arrays.values()
        ]
        rows = np.hstack([np.zeros((runs or 1, 0)), *flat])
        self.size: int = rows.shape[1]
        self.first_row: Floats = rows[0]
        self.coefficient = Coefficient("params", rows[:, None, :, None], runs is not None)

    def columns(self, name: str) -> slice:
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        at = list(self.shapes).index(name)
        return slice(sum(sizes[:at]), sum(sizes[: at + 1]))

    def unpack(self, row: Any) -> Parameters:
        values, first = {}, 0
        for name, shape in self.shapes.items():
            last = first + math.prod(shape)
            values[name] = read_only(row[first:last].reshape(shape)) if shape else row[first]
            first = last
        return Parameters(values)


def changed_params(old: Mapping[str, Any], changes: Mapping[str, Any]) -> Any:
    """`params` after a model's arguments change. A new name is a slip, unless a function is new."""
    new = changes.get("params", {})
    if not isinstance(new, Mapping):
        return new
    if (unknown := set(new) - set(old)) and not any(map(callable, changes.values())):
        raise ValueError(f"params has {sorted(unknown)}; expected any of {list(old)}")
    return {**old, **new}
