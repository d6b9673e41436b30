"""One of a model's functions: traced if it can be, and called back if not."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core._arrays import Floats, as_finite, as_floats, as_number
from ..core._columns import Names, as_row
from ..tracing._assembly import Layout, Place
from ..tracing._compiler import compiled
from ..tracing._derivatives import jacobian
from ..tracing._graph import Graph, GraphTooLargeError
from ..tracing._polynomial import NotPolynomialError
from ..tracing._trace import explain, trace
from ._closures import Closure, close
from ._domain import Domain, Leaves
from ._signature import GraphFunction, Signature, shaped

_LINEAR = {"x", "constant", "add", "subtract", "negative", "multiply", "divide"}


def _vector(size: int) -> list[Place]:
    return [(i, None) for i in range(size)]


class ModelFunction:
    """A model's `f` or `h`. Call it, or its `jacobian` or `hessian`, with x and any of u, t, dt.

    The parameters are the model's, or those of its first run. Without `dt`, the step is the
    model's `dt`, or 1 if it has none.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        signature: Signature,
        shape: tuple[int, ...],
        domain: Domain,
        may_trace: bool,
        states: Names = None,
        inputs: Names = None,
    ) -> None:
        self._states, self._inputs = states, inputs
        self._name, self._function, self._signature = name, function, signature
        self._shape, self._domain = shape, domain
        self._graph: Graph | None = None
        self._obstacle: str | None = None  # why there is no graph, if one was wanted
        self._answers: list[Floats] = []  # at the probes, when it was traced
        self._closures: dict[str, Closure] = {}
        if may_trace:
            self._obstacle = self._try_tracing()
        if self._graph is None:
            self._check_shape()

    def __call__(self, x: Any, *, u: Any = None, t: float = 0.0, dt: float | None = None) -> Floats:
        return self._evaluate(self._leaves(x, u, t, dt)).reshape(self._shape)

    def jacobian(self, x: Any, *, u: Any = None, t: float = 0.0, dt: float | None = None) -> Floats:
        """The exact derivative of each output by each state, of shape (outputs, n)."""
        return self._derivative(1, self._leaves(x, u, t, dt))

    def hessian(self, x: Any, *, u: Any = None, t: float = 0.0, dt: float | None = None) -> Floats:
        """The exact second derivatives, of shape (outputs, n, n)."""
        return self._derivative(2, self._leaves(x, u, t, dt))

    def __repr__(self) -> str:
        kind = "called back" if self._graph is None else f"{len(self._graph.nodes)} nodes"
        return f"<model function {self._name}: {kind}>"

    def _leaves(self, x: Any, u: Any, t: float, dt: float | None) -> Leaves:
        if u is None and "u" in self._signature.keywords:
            raise ValueError(f"{self._name} takes inputs; expected u")
        u = np.zeros(self._domain.inputs) if u is None else u
        if self._states and type(x) is not np.ndarray:
            x = as_row("x", x, self._states)
        if self._inputs and type(u) is not np.ndarray:
            u = as_row("u", u, self._inputs)
        leaves = {"x": as_finite("x", x).ravel(), "u": as_finite("u", u).ravel()}
        for name, values in leaves.items():
            if len(values) != self._domain.sizes[name]:
                raise ValueError(
                    f"{name} has {len(values)} entries; expected {self._domain.sizes[name]}"
                )
        clock = np.array(
            [as_number("t", t), self._domain.dt if dt is None else as_number("dt", dt)]
        )
        return leaves | {"p": self._domain.parameters.first_row, "clock": clock}

    def _derivative(self, order: int, at: Leaves) -> Floats:
        if self._graph is None:
            raise ValueError(f"{self._name} is not traced, so it has no exact derivatives")
        graph = self._slopes if order == 1 else self._curvatures
        return graph.evaluate(at).reshape(self._shape + (self._domain.states,) * order)

    @functools.cached_property
    def _slopes(self) -> Graph:
        assert self._graph is not None
        return jacobian(self._graph, self._domain.states)

    @functools.cached_property
    def _curvatures(self) -> Graph:
        return jacobian(self._slopes, self._domain.states)

    def _entries(self, result: Any) -> Any:
        return shaped(self._name, result, self._shape, covariance=self._name in ("Q", "R")).ravel()

    def _convert(self, result: Any) -> Floats:
        if isinstance(result, np.ndarray) and result.shape == self._shape:
            return as_floats(f"the result of {self._name}", result).ravel()
        return as_floats(f"the result of {self._name}", self._entries(result))

    def _call(self, at: Leaves) -> Any:
        return self._domain.call(self._function, self._signature, at)

    def _evaluate(self, at: Leaves) -> Floats:
        return self._convert(self._call(at)).copy()

    def _trace(self) -> Graph:
        return trace(lambda leaves: self._entries(self._call(leaves)), self._domain.sizes)

    def _try_tracing(self) -> str | None:
        probes = self._domain.probes
        try:
            graph = self._trace()
            answers = [self._evaluate(at) for at in probes]
            repeatable = np.array_equal(self._evaluate(probes[0]), answers[0], equal_nan=True)
        except Exception as error:
            return explain(error)
        if not repeatable or not all(map(graph.agrees, probes, answers)):
            return "its answers differ from its trace, so it may be random or stateful"
        self._graph, self._answers = graph, answers
        return None

    def _check_shape(self) -> None:
        try:
            result = self._call(self._domain.probes[0])
        except Exception:  # the probe is made up; if a real call fails too, the user will see it
            return
        self._convert(result)

    def _require_unchanged(self) -> None:
        """One arbitrary point shows a changed variable, unless that sits in a branch it misses."""
        if self._graph is None or isinstance(self._function, GraphFunction):
            return
        telling = next((k for k in (2, 1, 0) if np.isfinite(self._answers[k]).all()), 2)
        now = self._evaluate(self._domain.probes[telling])
        same = now.tobytes() == self._answers[telling].tobytes()
        if same and self._branches:
            same = repr(self._trace()) == repr(self._graph)
        if not same:
            raise ValueError(
                f"{self._name} no longer computes what it did when the model was built: a variable "
                "that it uses has changed. Put such values in params= and change them with "
                "model.replace(params=...), or build the model again"
            )

    @property
    def _branches(self) -> bool:
        return self._graph is not None and self._graph.branches

    def _matrix(self) -> Floats | None:
        """H, if the function is just H x."""
        if self._graph is None or not self._graph.operations <= _LINEAR:
            return None
        origin = {"x": np.zeros(self._domain.states)}
        if self._slopes.operations != {"constant"} or self._graph.evaluate(origin).any():
            return None
        return self._slopes.evaluate(origin).reshape(-1, self._domain.states)

    def _closure(self, rule: str, with_spread: bool) -> Closure:
        advice = "UnscentedKalmanFilter takes any model"
        if self._graph is None:
            reason = self._obstacle or "the model has compile=False"
            raise ValueError(
                f"{self._name} is not traced, so it is not known to be a polynomial: "
                f"{reason}. {advice}"
            )
        try:
            if rule not in self._closures:
                self._closures[rule] = close(self._graph, self._domain.states, rule, with_spread)
        except NotPolynomialError as error:
            raise ValueError(
                f"{self._name} is not a polynomial in x: it {error}. {advice}"
            ) from None
        except GraphTooLargeError as error:
            raise ValueError(
                f"the moment expansion of {self._name} passes the size limit: {error}. {advice}"
            ) from None
        return self._closures[rule]

    def _places(self, rows: int, columns: int) -> list[Place]:
        transposed = self._name.startswith("h")
        return [(j, i) if transposed else (i, j) for i in range(rows) for j in range(columns)]

    def _describe(self, layout: Layout) -> dict[str, Any]:
        """The function as the bindings take it."""
        rows, columns = (*self._shape, 0)[:2]
        if self._graph is not None:
            places = self._places(rows, columns) if columns else _vector(rows)
            return compiled(self._graph, places, layout)
        return {
            "function": self._function,
            "convert": self._convert,
            "make_params": self._domain.parameters.unpack,
            "takes_x": self._signature.takes_x,
            "keywords": self._signature.keywords,
            "transposed": self._name == "h_jacobian",
            "rows": rows,
            "columns": columns,
        }

    def _describe_with_jacobian(self, layout: Layout) -> dict[str, Any] | None:
        """One function for the value and the Jacobian, or None if differences must do."""
        if self._graph is None:
            return None
        try:
            graph = jacobian(self._graph, self._domain.states, with_value=True)
        except GraphTooLargeError:
            return None
        return self._compile_with_slope(graph, layout)

    def _describe_closure(self, closure: Closure, layout: Layout) -> dict[str, Any]:
        name = self._name
        described = {f"{name}_jacobian": self._compile_with_slope(closure.value_and_slope, layout)}
        if (graph := closure.spread) is not None:
            code = compiled(graph, _vector(len(graph.outputs)), dataclasses.replace(layout, pack=1))
            described[f"{name}_spread"] = code | closure.tables
        return described

    def _compile_with_slope(self, graph: Graph, layout: Layout) -> dict[str, Any]:
        rows = self._shape[0]
        return compiled(graph, _vector(rows) + self._places(rows, self._domain.states), layout)
