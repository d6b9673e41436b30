"""Finds where graphs jump or bend as time passes, for `kalmanac::BreakPoints`.

The result is a graph of switches: values that are equal at two times only if there is no break
point between them. A threshold on a monotonic function of t is such a value. So that a threshold on
any other function is one too, that function's turning points are break points as well. This is
exact for piecewise linear and quadratic functions, and for any chain of functions of one argument.

A wave or a staircase has no last break point, so its switches are held while it has no effect.
"""

import contextlib
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, Literal

from ._derivatives import time_derivatives
from ._graph import COMPARISONS, LEAVES, Builder, Graph, GraphTooLargeError, Node
from ._symbols import Symbol, apply, node_of

_ROUNDINGS = ("floor", "ceil", "rint", "trunc")
_STEPS = (*COMPARISONS, *_ROUNDINGS, "sign")  # these are constant between their jumps
_REPEATING = (*_ROUNDINGS, "fmod", "sin", "cos", "tan")  # these have break points without end

# Which landmarks count even if no threshold watches them. "pulses" are those of a smooth bump.
Landmarks = Literal["none", "pulses", "all"]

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
    **dict.fromkeys(("cosh", "tanh", "arctan", "exp", "expm1"), lambda a: a < 0),
    "power": lambda a, b: a < 0,
    "divide": lambda a, b: b < 0,
    "multiply": lambda a, b: a < 0 if a.node == b.node else 0,
}

# The operands whose own turning points are landmarks too, however a square in them is spelled.
_ARGUMENTS = dict.fromkeys(_LANDMARKS, slice(None)) | {"divide": slice(1, 2), "multiply": slice(0)}

# A dose such as t * exp(-t) is zero at its start and again soon after, so one long step would see
# none of it. Steps therefore also end where the size of an exponent passes each of these levels.
_LEVELS = (4, 16, 64)
_EXPONENTS: dict[str, Callable[..., Any]] = {
    **{name: lambda a: a for name in ("exp", "expm1", "cosh", "tanh")},
    "power": lambda a, b: b * apply("log", a),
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

    def moves(self, node: int) -> bool:
        """Whether time changes it between break points, with the states held still."""
        self.follows_time(node)
        return self._moves[node]

    def is_steady(self, node: int) -> bool:
        """Whether it is constant between break points, whatever the moving states are."""
        return not self.moves(node) and not self._on_state[node]

    def is_switch(self, node: int) -> bool:
        """For a node that is piecewise constant: whether it is a function of time alone."""
        self.follows_time(node)
        operation, operands = self._builder.nodes[node]
        if operation in LEAVES or self._on_state[node]:
            return False
        return any(self._moves[i] for i in operands)


class _Gates:
    """When each node that repeats in time has an effect on the outputs.

    It has none in the branch of a `where` that is not taken, or beside a factor that is zero. No
    gate reads a state, since a filter looks at other states than the mean. A factor is a gate only
    if it does not repeat, so two factors can never hide each other's break points.
    """

    def __init__(
        self, builder: Builder, nodes: Sequence[Node], outputs: Sequence[int], decays: bool
    ) -> None:
        """With `decays`, an exponential that has underflowed is such a factor. That needs it to be
        monotonic between break points."""
        self._builder = builder
        survey = _Survey(builder, ())
        repeats: set[int] = set()
        nonzero: list[int] = []  # for each node, a condition without which it is zero
        for node, (operation, operands) in enumerate(nodes):
            inner = () if operation in LEAVES else operands
            if not repeats.isdisjoint(inner) or (
                operation in _REPEATING and any(map(survey.moves, inner))
            ):
                repeats.add(node)
            decaying = decays and operation == "exp" and survey.follows_time(node)
            if node not in repeats and (decaying or survey.is_steady(node)):
                nonzero.append(self._not(self._not(node)))
            elif operation == "multiply":
                nonzero.append(self._both(*(nonzero[i] for i in inner)))
            else:
                keeps_zero = operation in ("negative", "divide")
                nonzero.append(nonzero[inner[0]] if keeps_zero else builder.one)

        self._open = dict.fromkeys(repeats.intersection(outputs), builder.one)
        for node in sorted(repeats, reverse=True):
            operation, operands = nodes[node]
            gates = [builder.one] * len(operands)
            if operation == "where" and survey.is_steady(operands[0]):
                gates[1:] = self._not(self._not(operands[0])), self._not(operands[0])
            elif operation == "multiply":
                gates = [nonzero[i] for i in reversed(operands)]
            for operand, gate in zip(operands, gates, strict=True):
                if operand in repeats:
                    here = self._both(self._open.get(node, builder.one), gate)
                    self._open[operand] = self._either(self._open.get(operand, here), here)

    def applied(self, switch: int, source: int) -> int:
        """The switch while its `source` has an effect, and otherwise a value that it never has."""
        gate = self._open.get(source, self._builder.one)
        return self._builder.apply("where", gate, switch, self._builder.constant(0.5))

    def _not(self, a: int) -> int:
        return self._builder.apply("equal", a, self._builder.zero)

    def _both(self, a: int, b: int) -> int:
        return self._builder.apply("multiply", a, b)

    def _either(self, a: int, b: int) -> int:
        if self._builder.one in (a, b):
            return self._builder.one
        return a if a == b else self._builder.apply("maximum", a, b)


def switches_of(
    graphs: Sequence[Graph], constant_states: Collection[int], landmarks: Landmarks
) -> Graph | None:
    """None if there are no break points.

    A threshold may involve the `constant_states`, whose rates are zero.
    """
    builder = Builder()
    survey = _Survey(builder, constant_states)
    outputs = [output for graph in graphs for output in builder.insert(graph)]
    nodes = list(builder.nodes)

    def symbols(*positions: int) -> list[Symbol]:
        return [Symbol(builder, position) for position in positions]

    # Each entry is paired with the node that it comes from.
    found: list[tuple[int, int]] = []
    watched: list[tuple[int, int]] = []
    for node, (operation, operands) in enumerate(nodes):
        if operation in _THRESHOLDS and any(map(survey.follows_time, operands)):
            switch, quantity = _THRESHOLDS[operation](*symbols(node, *operands))
            if survey.is_switch(switch.node):
                found.append((switch.node, node))
                watched.append((quantity.node, node))
    under_threshold = builder.ancestors(quantity for quantity, _ in watched)
    exponentials: list[int] = []
    for node, (operation, operands) in enumerate(nodes):
        if operation not in _LANDMARKS or not survey.follows_time(node):
            continue
        counts = landmarks == "all" or node in under_threshold
        if counts or (landmarks == "pulses" and operation in ("tanh", "cosh")):
            found.append((node_of(builder, _LANDMARKS[operation](*symbols(*operands))), node))
        if counts or landmarks == "pulses":
            watched += [(i, node) for i in operands[_ARGUMENTS[operation]] if survey.moves(i)]
        if landmarks == "all" and operation in _EXPONENTS and survey.moves(operands[-1]):
            exponentials.append(node)
    with contextlib.suppress(GraphTooLargeError):  # the thresholds themselves still count
        quantities = [quantity for quantity, _ in watched]
        slopes = symbols(*time_derivatives(builder, quantities)) if watched else []
        found += [((s < 0).node, node) for s, (_, node) in zip(slopes, watched, strict=True)]
        for node in exponentials:
            operation, operands = nodes[node]
            size = abs(_EXPONENTS[operation](*symbols(*operands)))
            found += [((size < level).node, node) for level in _LEVELS]
    found = [(switch, node) for switch, node in found if survey.is_switch(switch)]
    if not found:
        return None
    kept = [switch for switch, _ in found]
    with contextlib.suppress(GraphTooLargeError):  # they are right without gates too
        gates = _Gates(builder, nodes, outputs, decays=landmarks == "all")
        kept = [gates.applied(switch, node) for switch, node in found]
    return builder.finish(dict.fromkeys(kept))
