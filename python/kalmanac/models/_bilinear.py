"""Models that are quadratic in the state, given by their coefficients."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core._arrays import Floats, read_only
from ..tracing._trace import trace
from ._base import as_input_names
from ._coefficients import Coefficient, PerRun, as_matrix, common_runs, split_runs
from ._labelled import by_name
from ._nonlinear import ContinuousModel, Model
from ._parameters import Parameters
from ._signature import GraphFunction, Signature, as_entries, taking_x_and

_OF_F = ("offset", "F", "quadratic", "B")
_OF_H = ("measurement_offset", "H", "D")
_Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Terms:
    """Each adds its value times z[left] z[right] to an output, where z is 1, then x, then u."""

    places: _Indices  # the rows are output, left and right
    values: Callable[[Any, Any], Any]  # of t and p


class QuadraticMap:
    def __init__(self, outputs: int) -> None:
        self.terms: list[Terms] = []
        self.keywords: set[str] = set()
        self._outputs = outputs

    @property
    def __signature__(self) -> inspect.Signature:
        return taking_x_and(sorted(self.keywords))

    def __call__(self, x: Any, u: Any = (), p: Any = None, t: Any = 0.0) -> list[Any]:
        z, out = np.concatenate([[1.0], x, u]), [0.0] * self._outputs
        for terms in self.terms:
            rows, left, right = terms.places
            products = terms.values(t, p) * (z[left] * z[right])
            for row, product in zip(rows.tolist(), products, strict=True):
                out[row] = out[row] + product
        return out


def _at_time(name: str, function: Any, t: Any) -> Any:
    with np.errstate(all="ignore"):
        return as_entries(
            name, function(t=t) if isinstance(function, GraphFunction) else function(t)
        )


def _packed(tensor: Any) -> Any:
    """The weight of each x_i x_j with i <= j."""
    i, j = np.triu_indices(tensor.shape[-1])
    return tensor[..., i, j] + tensor[..., j, i] * (i != j)


def _as_quadratic(value: Any, n: int) -> Coefficient:
    array, by_run = split_runs("quadratic", value)
    shape, pairs = array.shape[1:], n * (n + 1) // 2
    if shape[-3:] == (n, n, n) and len(shape) <= 4:
        array = _packed(array)
    elif n == 1 and shape in ((), (1,)):
        array = array.reshape(-1, 1, 1)
    elif shape[-2:] != (n, pairs) or len(shape) > 3:
        raise ValueError(
            f"quadratic has shape {shape}; expected {(n, n, n)} or {(n, pairs)}, since F is {n} by "
            f"{n}, with an axis of steps in front if it varies with time"
        )
    by_step = array.ndim == 4
    return Coefficient("quadratic", array if by_step else array[:, None], by_run, by_step)


def _as_offset(name: str, value: Any, size: int) -> Coefficient:
    array, by_run = split_runs(name, value)
    if array.ndim == 1:
        array = array[:, None] * np.ones(size)
    elif array.ndim == 3 and array.shape[1:] != (size, 1):  # a row for each step
        array = array[..., None]
    part = as_matrix(name, PerRun(array) if by_run else array[0], "column")
    return part.require_shape(size, 1, f"it needs {size} entries, or a row of them for each step")


def _read_coefficients(given: dict[str, Any]) -> dict[str, Coefficient]:
    """A function of time is stood in for by zeros of its shape."""
    given = {
        name: np.zeros(_at_time(name, value, np.float64(0)).shape) if callable(value) else value
        for name, value in given.items()
    }
    parts = {name: as_matrix(name, given.get(name), "row") for name in ("F", "H")}
    (n, columns), m = parts["F"].shape, parts["H"].shape[0]
    if n != columns:
        raise ValueError(f"F has shape {(n, columns)}; expected a square matrix")
    parts["H"].require_shape(m, n, f"F is {n} by {n}")
    inputs = 0
    for name, rows in (("B", n), ("D", m)):
        if name in given:
            parts[name] = as_matrix(name, given[name], "column")
            inputs = inputs or parts[name].shape[1]
            parts[name].require_shape(rows, inputs, f"it maps {inputs} inputs to {rows} rows")
    for name, size in (("offset", n), ("measurement_offset", m)):
        if name in given:
            parts[name] = _as_offset(name, given[name], size)
    if "quadratic" in given:
        parts["quadratic"] = _as_quadratic(given["quadratic"], n)
    return parts


def _places(part: Coefficient, n: int) -> _Indices:
    """For each entry, its row and the two factors in z that it weighs."""
    rows, columns = np.indices(part.shape).reshape(2, -1)
    if part.name == "quadratic":
        return np.array([rows, *(1 + index[columns] for index in np.triu_indices(n))])
    first = {"F": 1, "H": 1, "B": 1 + n, "D": 1 + n}.get(part.name, 0)
    return np.array([rows, 0 * rows, first + columns])


def _entries_in_time(part: Coefficient, function: Any, n: int) -> Callable[[Any, Any], Any]:
    if part.by_step:
        raise ValueError(f"{part.name} is a function of t, and must give its value at that time")

    def entries(t: Any, _: Any) -> Any:
        value = _at_time(part.name, function, t)
        value = _packed(value) if part.name == "quadratic" and value.shape == (n, n, n) else value
        return np.broadcast_to(value.ravel(), part.values.size)

    return entries


class MapBuilder:
    """Zeros are dropped, and entries that vary by run or step become the parameter `terms`."""

    def __init__(self, n: int) -> None:
        self._n = n
        self._varying: list[Floats] = []

    def build(self, outputs: int, parts: list[Coefficient], given: dict[str, Any]) -> QuadraticMap:
        result = QuadraticMap(outputs)
        for part in parts:
            places = _places(part, self._n)
            result.keywords |= {"u"} if part.name in ("B", "D") else set()
            if callable(function := given[part.name]):
                result.terms.append(Terms(places, _entries_in_time(part, function, self._n)))
                result.keywords.add("t")
                continue
            entries = part.source()
            varies = (entries != entries[0, 0]).any(axis=(0, 1))
            fixed = ~varies & (entries[0, 0] != 0)
            result.terms.append(Terms(places[:, fixed], self._constant(entries[0, 0, fixed])))
            if varies.any():
                result.terms.append(Terms(places[:, varies], self._stored(entries[..., varies])))
                result.keywords.add("p")
        return result

    @staticmethod
    def _constant(values: Floats) -> Callable[[Any, Any], Any]:
        return lambda t, p: values

    def _stored(self, entries: Floats) -> Callable[[Any, Any], Any]:
        first = sum(earlier.shape[2] for earlier in self._varying)
        self._varying.append(entries)
        return lambda t, p: p.terms[first : first + entries.shape[2]]

    def table(self) -> Floats | None:
        """Of shape (runs, steps, entries). A coefficient with fewer steps repeats its last."""
        if not self._varying:
            return None
        runs, steps = np.max([entries.shape[:2] for entries in self._varying], axis=0)
        rows = [e[:, np.arange(steps).clip(max=e.shape[1] - 1)] for e in self._varying]
        return np.concatenate([np.broadcast_to(r, (runs, *r.shape[1:])) for r in rows], axis=2)


class BilinearModel(Model):
    """What `Model.bilinear` makes."""

    _TRANSITION_PARTS = (*_OF_F, "G", "Q", "params")
    _of_time: dict[str, Any]

    def __init__(self, **arguments: Any) -> None:
        if unexpected := {"f", "h", "f_jacobian", "h_jacobian", "params"} & set(arguments):
            raise TypeError(f"bilinear got {sorted(unexpected)}; its coefficients stand for them")
        arguments = by_name(**arguments)
        given = {name: arguments.pop(name, None) for name in _OF_F + _OF_H}
        given = {name: value for name, value in given.items() if value is not None}
        parts = _read_coefficients(given)
        common_runs({name: part.runs for name, part in parts.items()})
        m, n = parts["H"].shape
        builder = MapBuilder(n)
        f, h = (
            builder.build(size, [parts[name] for name in names if name in parts], given)
            for size, names in ((n, _OF_F), (m, _OF_H))
        )
        table, gain = builder.table(), parts.get("B") or parts.get("D")
        width = 0 if gain is None else gain.shape[1]
        names = as_input_names(arguments.pop("inputs", None), width)
        self._set(n_states=n, _of_time={k: v for k, v in given.items() if callable(v)})
        super().__init__(
            f,
            h,
            params=None if table is None else {"terms": table[0, 0]},
            inputs=names or width or None,
            **arguments,
        )
        stored = {name: part for name, part in parts.items() if name not in self._of_time}
        self._parts.update(stored)
        self._set(_runs=common_runs({name: part.runs for name, part in self._parts.items()}))
        if table is not None:
            self._parts["params"] = Coefficient("params", table[..., None])

    def _coefficient(self, name: str) -> Any:
        return self._of_time.get(name) or self._optional(name)

    @property
    def F(self) -> Any:
        return self._coefficient("F")

    @property
    def H(self) -> Any:
        return self._coefficient("H")

    @property
    def B(self) -> Any:
        return self._coefficient("B")

    @property
    def D(self) -> Any:
        return self._coefficient("D")

    @property
    def offset(self) -> Any:
        value = self._coefficient("offset")
        return value[..., 0] if isinstance(value, np.ndarray) else value

    @property
    def measurement_offset(self) -> Any:
        value = self._coefficient("measurement_offset")
        return value[..., 0] if isinstance(value, np.ndarray) else value

    @property
    def quadratic(self) -> Any:
        """The tensor, symmetric in its last two axes, or the function that was given."""
        packed, n = self._coefficient("quadratic"), self.n_states
        if not isinstance(packed, np.ndarray):
            return packed
        halves = np.zeros((*packed.shape[:-1], n, n))
        halves[(..., *np.triu_indices(n))] = packed / 2
        return read_only(halves + halves.swapaxes(-1, -2))

    @property
    def params(self) -> Parameters:
        return Parameters({})

    def _for_inputs(self, count: int) -> "BilinearModel":
        return self

    def _arguments(self) -> dict[str, Any]:
        arguments = dict.fromkeys(_OF_F + _OF_H) | super()._arguments() | self._of_time
        if "quadratic" in self._parts:  # as a tensor, which cannot be mistaken for steps
            by_run = self._parts["quadratic"].by_run
            arguments["quadratic"] = PerRun(self.quadratic) if by_run else self.quadratic
        for name in ("f", "h", "f_jacobian", "h_jacobian", "params"):
            del arguments[name]
        return arguments | {"inputs": self.inputs}

    def _portable_arguments(self) -> dict[str, Any]:
        arguments = {k: v for k, v in super()._portable_arguments().items() if k not in ("f", "h")}
        traced = self._of_time if self.compiled else {}
        return arguments | {name: self._as_graph(name, value) for name, value in traced.items()}

    def _as_graph(self, name: str, function: Any) -> GraphFunction:
        graph = trace(lambda at: _at_time(name, function, at["clock"][0]).ravel(), {})
        shape = _at_time(name, function, np.float64(0)).shape
        return GraphFunction(Signature(False, ("t",)), {0: graph}, shape, self.n_states, {})


class ContinuousBilinearModel(BilinearModel, ContinuousModel):
    """What `ContinuousModel.bilinear` makes."""
