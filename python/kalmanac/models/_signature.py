"""How a user's function is called, and how its result is read."""

import inspect
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..tracing._graph import Graph
from ..tracing._symbols import Symbol, SymbolArray, node_of

KEYWORDS = ("u", "p", "t", "dt")


@dataclass(frozen=True)
class Signature:
    takes_x: bool
    keywords: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class GraphFunction:
    """Stands in for a traced function in a model that has been saved or pickled.

    It holds a graph for each number of inputs that the function was traced with.
    """

    signature: Signature
    graphs: dict[int, Graph]
    shape: tuple[int, ...]
    states: int
    parameters: dict[str, tuple[int, ...]]

    def __call__(
        self, x: Any = None, u: Any = (), p: Any = None, t: Any = 0.0, dt: Any = 0.0
    ) -> Any:
        inputs = len(u) if "u" in self.signature.keywords else next(iter(self.graphs))
        if inputs not in self.graphs or (x is not None and len(x) != self.states):
            raise ValueError(
                f"this function was saved for {self.states} states and "
                f"{' or '.join(map(str, self.graphs))} inputs; inputs= fixes their number"
            )
        values = [entry for name in self.parameters for entry in np.ravel(p[name])] if p else []
        leaves = {"x": () if x is None else x, "u": u, "p": values, "clock": (t, dt)}
        symbols = (entry for leaf in leaves.values() for entry in leaf if isinstance(entry, Symbol))
        if (symbol := next(symbols, None)) is None:
            return self.graphs[inputs].evaluate(leaves).reshape(self.shape)
        builder = symbol.builder
        nodes = {name: [node_of(builder, entry) for entry in leaf] for name, leaf in leaves.items()}
        outputs = [Symbol(builder, node) for node in builder.insert(self.graphs[inputs], nodes)]
        return np.array(outputs, dtype=object).reshape(self.shape).view(SymbolArray)


def taking_x_and(keywords: Iterable[str]) -> inspect.Signature:
    """The `__signature__` of a callable that stands in for a model's function."""
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    return inspect.Signature([inspect.Parameter(name, kind) for name in ("x", *keywords)])


def read_signature(name: str, function: Any, allowed: tuple[str, ...], needs_x: bool) -> Signature:
    if isinstance(function, GraphFunction):
        return function.signature
    if not callable(function):
        raise TypeError(f"{name} is a {type(function).__name__}; expected a function of x")
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # some built-in functions do not say
        return Signature(True, ())
    takes_x = needs_x or (bool(parameters) and parameters[0].name not in KEYWORDS)
    if takes_x and not parameters:
        raise TypeError(f"{name} takes no arguments; expected x first")
    keywords = []
    for parameter in parameters[takes_x:]:
        variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        optional = variadic or parameter.default is not parameter.empty
        if parameter.name in allowed and not variadic:
            keywords.append(parameter.name)
        elif not optional:
            raise TypeError(
                f"{name} takes {parameter.name!r}; expected x, then any of {', '.join(allowed)}. "
                "Pass constants in params= and read them from p"
            )
    return Signature(takes_x, tuple(keywords))


def as_entries(name: str, result: Any) -> Any:
    """A result as an array of objects. In a list, an array of one entry counts as a number."""
    if result is None:
        raise TypeError(f"{name} returned None; expected numbers")
    if isinstance(result, list | tuple) and any(np.ndim(entry) == 0 for entry in result):
        result = [
            entry.item() if isinstance(entry, np.ndarray) and entry.size == 1 else entry
            for entry in result
        ]
    return np.array(result, dtype=object)


def shaped(name: str, result: Any, shape: tuple[int, ...], covariance: bool) -> Any:
    """`result` with the given shape; a covariance may come as a number or a diagonal."""
    entries = as_entries(name, result)
    if covariance and entries.shape in ((), (1,), shape[:1]):
        matrix = np.full(shape, 0.0, dtype=object)
        np.fill_diagonal(matrix, entries)
        return matrix
    if [size for size in entries.shape if size != 1] != [size for size in shape if size != 1]:
        raise ValueError(f"{name} returned shape {entries.shape}; expected {shape}")
    return entries.reshape(shape)
