"""What a graph shows of the angles among its outputs, as a `kalmanac::Winding`.

A sigma-point filter must count the whole turns that an angle makes between its points. That takes
further calls of the function, unless the graph proves one of two simple cases.
"""

import enum
from collections.abc import Iterable

from ._graph import COMPARISONS, LEAVES, Graph

# Every way to write a jump by a whole turn has one of these.
_WRAPPING = {"arctan2", "arctan", "fmod", "floor", "ceil", "rint", "trunc", "sign", *COMPARISONS}


class Winding(enum.IntEnum):
    UNKNOWN = 0
    CONTINUOUS = enum.auto()
    WITHIN_HALF_TURN = enum.auto()


class _Kind(enum.IntEnum):
    """How a node depends on x. Among the first three, each includes those before it."""

    CONSTANT = 0
    AFFINE = enum.auto()
    CONTINUOUS = enum.auto()
    BEARING = enum.auto()  # the direction of an affine vector or an elevation, plus a constant
    OTHER = enum.auto()


def _kind_of(operation: str, kinds: list[_Kind], last_operation: str) -> _Kind:
    """From the kinds of a node's operands, and the operation that gave the last of them."""
    highest, shifts = max(kinds), operation in ("add", "subtract", "negative")
    alone = sum(kind != _Kind.CONSTANT for kind in kinds) == 1
    if highest == _Kind.CONSTANT:
        return highest
    if operation == "arctan2" and (highest == _Kind.AFFINE or last_operation in ("sqrt", "hypot")):
        return _Kind.BEARING
    if highest == _Kind.BEARING and shifts and alone:
        return highest
    if highest > _Kind.CONTINUOUS or operation in _WRAPPING:
        return _Kind.OTHER
    scales = operation == "multiply" or (operation == "divide" and kinds[1] == _Kind.CONSTANT)
    return highest if shifts or (scales and alone) else _Kind.CONTINUOUS


def winding_of(graph: Graph | None, angles: Iterable[int]) -> Winding:
    """`angles` are positions among the outputs. A function with no graph may do anything."""
    if graph is None or not (outputs := [graph.outputs[i] for i in angles]):
        return Winding.UNKNOWN
    kinds: list[_Kind] = []
    for operation, operands in graph.nodes:
        if operation in LEAVES:
            kinds.append(_Kind.AFFINE if operation == "x" else _Kind.CONSTANT)
        else:
            last_operation = graph.nodes[operands[-1]][0]
            kinds.append(_kind_of(operation, [kinds[i] for i in operands], last_operation))
    found = {kinds[output] for output in outputs}
    if max(found) <= _Kind.CONTINUOUS:
        return Winding.CONTINUOUS
    return Winding.WITHIN_HALF_TURN if found == {_Kind.BEARING} else Winding.UNKNOWN
