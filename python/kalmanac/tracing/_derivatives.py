"""Exact derivatives of a graph with respect to x or t, as more of the graph."""

from collections.abc import Callable
from typing import Any

from ..core._size_limits import LARGEST_GRAPH
from ._graph import LEAVES, Builder, Graph, GraphTooLargeError
from ._symbols import Symbol, apply, node_of


def _or_zero(condition: Any, value: Any) -> Any:
    return apply("where", condition, value, 0)


def _power(r: Any, a: Any, b: Any, da: Any, db: Any) -> Any:
    return b * a ** (b - 1) * da + _or_zero(r, r * apply("log", a)) * db


# Each takes the result r, the operands, and the operands' derivatives.
_RULES: dict[str, Callable[..., Any]] = {
    "add": lambda r, a, b, da, db: da + db,
    "subtract": lambda r, a, b, da, db: da - db,
    "multiply": lambda r, a, b, da, db: da * b + a * db,
    "divide": lambda r, a, b, da, db: (da - r * db) / b,
    "negative": lambda r, a, da: -da,
    "power": _power,
    # A length has no slope at zero, but v * norm(v) has; this choice gives it.
    "sqrt": lambda r, a, da: _or_zero(da, da * (0.5 / r)),
    "hypot": lambda r, a, b, da, db: _or_zero(r, (a * da + b * db) / r),
    "cbrt": lambda r, a, da: da / (3 * r * r),
    "exp": lambda r, a, da: r * da,
    "expm1": lambda r, a, da: apply("exp", a) * da,
    "log": lambda r, a, da: da / a,
    "log1p": lambda r, a, da: da / (1 + a),
    "sin": lambda r, a, da: apply("cos", a) * da,
    "cos": lambda r, a, da: -apply("sin", a) * da,
    "tan": lambda r, a, da: (1 + r * r) * da,
    "arcsin": lambda r, a, da: da / apply("sqrt", 1 - a * a),
    "arccos": lambda r, a, da: -da / apply("sqrt", 1 - a * a),
    "arctan": lambda r, a, da: da / (1 + a * a),
    "arctan2": lambda r, a, b, da, db: (b * da - a * db) / (a * a + b * b),
    "sinh": lambda r, a, da: apply("cosh", a) * da,
    "cosh": lambda r, a, da: apply("sinh", a) * da,
    "tanh": lambda r, a, da: (1 - r * r) * da,
    "arcsinh": lambda r, a, da: da / apply("sqrt", a * a + 1),
    "arccosh": lambda r, a, da: da / apply("sqrt", a * a - 1),
    "arctanh": lambda r, a, da: da / (1 - a * a),
    "absolute": lambda r, a, da: apply("sign", a) * da,
    "fmod": lambda r, a, b, da, db: da - apply("trunc", a / b) * db,
    "minimum": lambda r, a, b, da, db: apply("where", a <= b, da, db),
    "maximum": lambda r, a, b, da, db: apply("where", a >= b, da, db),
    "where": lambda r, c, a, b, dc, da, db: apply("where", c, da, db),
}  # every other operation is constant between its jumps


def _gradients(builder: Builder, outputs: list[int], states: int, leaf: str = "x") -> list[int]:
    """Forward mode, carrying for each node only the derivatives that are not zero."""
    slopes: list[dict[int, int]] = []
    for node, (operation, operands) in enumerate(builder.nodes[: max(outputs) + 1]):
        own: dict[int, int] = {operands[0]: builder.one} if operation == leaf else {}
        if operation not in LEAVES and operation in _RULES:
            values = [Symbol(builder, i) for i in (node, *operands)]
            for j in sorted({j for i in operands for j in slopes[i]}):
                changes = [Symbol(builder, slopes[i].get(j, builder.zero)) for i in operands]
                own[j] = node_of(builder, _RULES[operation](*values, *changes))
        slopes.append({j: slope for j, slope in own.items() if slope != builder.zero})
    if sum(len(slopes[output]) for output in outputs) > LARGEST_GRAPH:
        raise GraphTooLargeError(f"it has more than {LARGEST_GRAPH:,} derivatives")
    return [slopes[output].get(j, builder.zero) for output in outputs for j in range(states)]


def time_derivatives(builder: Builder, outputs: list[int]) -> list[int]:
    """The derivative of each of those nodes by t, with x held still."""
    return _gradients(builder, outputs, 1, "clock")


def jacobian(graph: Graph, states: int, with_value: bool = False) -> Graph:
    """The derivative of each output by each state, row by row, after the outputs if asked."""
    builder = Builder()
    outputs = builder.insert(graph)
    return builder.finish(outputs * with_value + _gradients(builder, outputs, states))
