"""What a graph shows of the angles among its outputs, as a `kalmanac::Winding`.

A sigma-point filter must count the whole turns that an angle makes between its points. That takes
further calls of the function, unless the graph proves one of two simple cases.
"""

import enum
from collections.abc import Iterable

from ._graph import COMPARISONS, LEAVES, Graph

# Every way to write a jump by a whole turn has one of these.
_WRAPPING = {"arctan2", "arctan", "fmod", "floor", "ceil", "rint", "trunc", "sign", *COMPARISONS}
_SUMS = ("add", "subtract", "negative")


class Winding(enum.IntEnum):
    UNKNOWN = 0
    CONTINUOUS = enum.auto()
    BEARING = enum.auto()


class _Kind(enum.IntEnum):
    """How a node depends on x. Each kind includes those before it."""

    CONSTANT = 0
    AFFINE = enum.auto()
    CONTINUOUS = enum.auto()
    ANY = enum.auto()


def _kind_of(operation: str, operands: list[_Kind]) -> _Kind:
    highest = max(operands)
    if highest in (_Kind.CONSTANT, _Kind.ANY):
        return highest
    if operation in _WRAPPING:
        return _Kind.ANY
    factors = {"multiply": operands, "divide": operands[1:]}.get(operation, [])
    return highest if operation in _SUMS or _Kind.CONSTANT in factors else _Kind.CONTINUOUS


def _is_bearing(graph: Graph, kinds: list[_Kind], output: int, state_angles: set[int]) -> bool:
    """Whether it is a sum of constants, distinct angles of the state, and at most one direction."""
    terms, seen, directions = [output], set(), 0
    while terms:
        if kinds[term := terms.pop()] == _Kind.CONSTANT:
            continue
        if term in seen:
            return False
        seen.add(term)
        operation, operands = graph.nodes[term]
        if operation in _SUMS:
            terms += operands
        elif operation == "arctan2":
            is_elevation = graph.nodes[operands[1]][0] in ("sqrt", "hypot")
            if not is_elevation and max(kinds[i] for i in operands) > _Kind.AFFINE:
                return False
            directions += 1
        elif operation != "x" or operands[0] not in state_angles:
            return False
    return directions <= 1


def winding_of(graph: Graph | None, angles: Iterable[int], state_angles: Iterable[int]) -> Winding:
    """`angles` are positions among the outputs. A function with no graph may do anything."""
    if graph is None or not (outputs := [graph.outputs[i] for i in angles]):
        return Winding.UNKNOWN
    kinds: list[_Kind] = []
    for operation, operands in graph.nodes:
        if operation in LEAVES:
            kinds.append(_Kind.AFFINE if operation == "x" else _Kind.CONSTANT)
        else:
            kinds.append(_kind_of(operation, [kinds[i] for i in operands]))
    if all(kinds[output] <= _Kind.CONTINUOUS for output in outputs):
        return Winding.CONTINUOUS
    bearings = all(_is_bearing(graph, kinds, output, set(state_angles)) for output in outputs)
    return Winding.BEARING if bearings else Winding.UNKNOWN
