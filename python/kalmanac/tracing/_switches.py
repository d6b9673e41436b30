"""Finds where graphs jump or bend as time passes, for `kalmanac::BreakPoints`.

The result is a graph of switches: values that are equal at two times only if there is no break
point between them. A threshold on a monotonic function of t is such a value. So that a threshold on
any other function is one too, that function's turning points are break points as well. This is
exact for piecewise linear and quadratic functions, and for any chain of functions of one argument.
"""

import contextlib
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

from ._derivatives import time_derivatives
from ._graph import COMPARISONS, LEAVES, Builder, Graph, GraphTooLargeError
from ._symbols import Symbol, apply, node_of

_ROUNDINGS = ("floor", "ceil", "rint", "trunc")
_STEPS = (*COMPARISONS, *_ROUNDINGS, "sign")  # these are constant between their jumps

# Each takes the result r and the operands. It gives the switch, and the quantity that it watches.
_THRESHOLDS: dict[str, Callable[..., tuple[Any, Any]]] = {
    "less": lambda r, a, b: (r, a - b),
    "less_equal": lambda r, a, b: (r, a - b),
    **{name: lambda r, a, b: (a < b, a - b) for name in ("equal", "minimum", "maximum")},
    **{name: lambda r, a: (a < 0, a) for name in ("absolute", "sign")},
    **{name: lambda r, a: (r, a) for name in _ROUNDINGS},
    "fmod": lambda r, a, b: (apply("rint", (a - r) / b), a / b),
    "arctan2": lambda r, a, b: (a < 0, a),
}

# The switch at which a smooth function turns, has a pole, or is at the middle of its rise.
_LANDMARKS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("sin", "tan"), lambda a: apply("rint", a / math.pi)),
    "cos": lambda a: apply("floor", a / math.pi),
    **dict.fromkeys(("cosh", "tanh", "arctan", "exp"), lambda a: a < 0),
    "power": lambda a, b: a < 0,
    "divide": lambda a, b: b < 0,
    "multiply": lambda a, b: a < 0 if a.node == b.node else 0,
}


class _Survey:
    """Which nodes depend on the moving states, and which of the rest change between breaks."""

    def __init__(self, builder: Builder, constant_states: Collection[int]) -> None:
        self._builder, self._constant_states = builder, constant_states
        self._on_state: list[bool] = []
        self._moves: list[bool] = []

    def follows_time(self, node: int) -> bool:
        """Whether it is a function of time alone that is not piecewise constant."""
        for operation, operands in self._builder.nodes[len(self._moves) : node + 1]:
            if operation in LEAVES:
                self._on_state.append(operation == "x" and operands[0] not in self._constant_states)
                self._moves.append((operation, operands) == ("clock", (0,)))
            else:
                values = operands[1:] if operation == "where" else operands
                self._on_state.append(any(self._on_state[i] for i in operands))
                self._moves.append(operation not in _STEPS and any(self._moves[i] for i in values))
        return self._moves[node] and not self._on_state[node]

    def is_switch(self, node: int) -> bool:
        """For a node that is piecewise constant: whether it is a function of time alone."""
        self.follows_time(node)
        operation, operands = self._builder.nodes[node]
        if operation in LEAVES or self._on_state[node]:
            return False
        return any(self._moves[i] for i in operands)


def switches_of(
    graphs: Sequence[Graph], constant_states: Collection[int], all_landmarks: bool
) -> Graph | None:
    """None if there are no break points.

    A threshold may involve the `constant_states`, whose rates are zero. With `all_landmarks`, the
    turning points of every smooth forcing count, and not only of those under a threshold.
    """
    builder = Builder()
    survey = _Survey(builder, constant_states)
    for graph in graphs:
        builder.insert(graph)
    nodes = list(enumerate(builder.nodes))

    def symbols(*positions: int) -> list[Symbol]:
        return [Symbol(builder, position) for position in positions]

    found: list[int] = []
    watched: list[int] = []
    for node, (operation, operands) in nodes:
        if operation in _THRESHOLDS and any(map(survey.follows_time, operands)):
            switch, quantity = _THRESHOLDS[operation](*symbols(node, *operands))
            if survey.is_switch(switch.node):
                found.append(switch.node)
                watched.append(quantity.node)
    under_threshold = builder.ancestors(watched)
    for node, (operation, operands) in nodes:
        counts = all_landmarks or node in under_threshold
        if operation in _LANDMARKS and counts and survey.follows_time(node):
            found.append(node_of(builder, _LANDMARKS[operation](*symbols(*operands))))
    with contextlib.suppress(GraphTooLargeError):  # the thresholds themselves still count
        slopes = symbols(*time_derivatives(builder, watched)) if watched else []
        found += [(slope < 0).node for slope in slopes]
    kept = [node for node in dict.fromkeys(found) if survey.is_switch(node)]
    return builder.finish(kept) if kept else None
