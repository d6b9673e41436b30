"""Expression graphs: what a traced function computes, one scalar operation to a node."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core._arrays import Floats
from ..core._size_limits import LARGEST_GRAPH

# An operation and its operands, which are earlier nodes. A leaf's one operand is a position in x,
# u, p, the clock (t, then dt) or the constants.
Node = tuple[str, tuple[int, ...]]
LEAVES = ("x", "u", "p", "clock", "constant")

_UNARY = (
    "negative sqrt cbrt exp expm1 log log1p sin cos tan arcsin arccos arctan sinh cosh tanh "
    "arcsinh arccosh arctanh absolute sign floor ceil rint trunc"
)
_BINARY = "add subtract multiply divide power arctan2 hypot fmod minimum maximum"
COMPARISONS = ("less", "less_equal", "equal")  # these give 1.0 or 0.0

# Saved models hold these names, so none may ever change its meaning.
ARITY = (
    dict.fromkeys(_UNARY.split(), 1)
    | dict.fromkeys([*_BINARY.split(), *COMPARISONS], 2)
    | {"where": 3}
)


class GraphTooLargeError(Exception):
    pass


def compute(operation: str, *operands: Any) -> Any:
    if operation == "where":
        return operands[1] if operands[0] != 0 else operands[2]
    return np.float64(getattr(np, operation)(*operands))


@dataclass(frozen=True)
class Graph:
    """Constants are kept apart, so that functions which differ only in them share their code."""

    nodes: tuple[Node, ...]
    constants: tuple[float, ...]
    outputs: tuple[int, ...]

    @property
    def operations(self) -> set[str]:
        return {operation for operation, _ in self.nodes}

    @functools.cached_property
    def branches(self) -> bool:
        """Whether some part of it counts only at some points."""
        return not self.operations.isdisjoint(("where", "minimum", "maximum", *COMPARISONS))

    @property
    def zero_outputs(self) -> set[int]:
        """The positions of the outputs that are the constant zero."""
        outputs = enumerate(self.nodes[output] for output in self.outputs)
        return {k for k, (name, at) in outputs if name == "constant" and self.constants[at[0]] == 0}

    def reads(self, leaf: str) -> set[int]:
        return {operands[0] for operation, operands in self.nodes if operation == leaf}

    def run(self, leaves: Mapping[str, Any], apply: Callable[..., Any]) -> list[Any]:
        """The outputs, with `apply(operation, *operands)` doing the arithmetic."""
        values: list[Any] = []
        for operation, operands in self.nodes:
            if operation in LEAVES:
                values.append(leaves[operation][operands[0]])
            else:
                values.append(apply(operation, *(values[i] for i in operands)))
        return [values[i] for i in self.outputs]

    def agrees(self, leaves: Mapping[str, Any], answer: Floats) -> bool:
        """Whether it gives, to rounding, what the traced function itself answered there."""
        scale = np.abs(answer[np.isfinite(answer)]).max(initial=0)
        return np.allclose(self.evaluate(leaves), answer, 1e-9, 1e-13 * scale, equal_nan=True)

    def evaluate(self, leaves: Mapping[str, Any]) -> Floats:
        with np.errstate(all="ignore"):
            return np.array(self.run({**leaves, "constant": self.constants}, compute), dtype=float)

    def evaluate_many(self, leaves: Mapping[str, Any], shape: tuple[int, ...]) -> Floats:
        """For leaves whose entries broadcast to `shape`. The outputs are on a last axis."""

        def apply(operation: str, *operands: Any) -> Any:
            return np.asarray(getattr(np, operation)(*operands), dtype=float)

        with np.errstate(all="ignore"):
            outputs = self.run({**leaves, "constant": self.constants}, apply)
        return np.stack([np.broadcast_to(output, shape) for output in outputs], axis=-1)

    def is_well_formed(self, sizes: Mapping[str, int]) -> bool:
        sizes = {**sizes, "clock": 2, "constant": len(self.constants)}
        for position, (operation, operands) in enumerate(self.nodes):
            count, limit = (
                (1, sizes[operation]) if operation in LEAVES else (ARITY.get(operation), position)
            )
            if len(operands) != count or not all(
                type(i) is int and 0 <= i < limit for i in operands
            ):
                return False
        return all(type(i) is int and 0 <= i < len(self.nodes) for i in self.outputs)


class Builder:
    """Grows a graph, sharing equal subexpressions and folding constants. Nodes are integers."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.values: dict[int, float] = {}  # of the constant nodes
        self.objection: Exception | None = None  # kept in case the traced function catches it
        self._known: dict[object, int] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def _add(self, key: object, node: Node) -> int:
        if key not in self._known:
            if len(self.nodes) >= LARGEST_GRAPH:
                raise GraphTooLargeError(f"it has more than {LARGEST_GRAPH:,} operations")
            self._known[key] = len(self.nodes)
            self.nodes.append(node)
        return self._known[key]

    def leaf(self, name: str, position: int) -> int:
        return self._add((name, position), (name, (position,)))

    def constant(self, value: float) -> int:
        node = self._add(float(value).hex(), ("constant", ()))
        self.values[node] = float(value)
        return node

    def apply(self, operation: str, *operands: int) -> int:
        if all(node in self.values for node in operands):
            with np.errstate(all="ignore"):
                return self.constant(compute(operation, *(self.values[i] for i in operands)))
        shortcut = self._simplified(operation, operands)
        return (
            self._add((operation, operands), (operation, operands))
            if shortcut is None
            else shortcut
        )

    def _simplified(self, operation: str, operands: Sequence[int]) -> int | None:
        a, b = operands[0], operands[-1]
        if operation == "add" and self.zero in operands:
            return b if a == self.zero else a
        if operation == "subtract" and self.zero in operands:
            return a if b == self.zero else self.apply("negative", b)
        if operation == "multiply" and self.zero in operands:
            return self.zero
        if operation == "multiply" and self.one in operands:
            return b if a == self.one else a
        if operation == "divide" and (b == self.one or a == self.zero):
            return a
        if operation == "where" and (a in self.values or operands[1] == b):
            return operands[1] if self.values.get(a) else b
        if operation == "power" and b in self.values:
            return self._power(a, self.values[b])
        return None

    def _power(self, base: int, exponent: float) -> int | None:
        if exponent == 0.5:
            return self.apply("sqrt", base)
        if not exponent.is_integer() or abs(exponent) > 32:
            return None
        if exponent < 0:
            return self.apply(
                "divide", self.one, self.apply("power", base, self.constant(-exponent))
            )
        if exponent <= 1:
            return base if exponent else self.one
        half = self.apply("power", base, self.constant(exponent // 2))
        return self.apply(
            "multiply", self.apply("multiply", half, half), base if exponent % 2 else self.one
        )

    def insert(self, graph: Graph, leaves: Mapping[str, Any] | None = None) -> list[int]:
        """Adds a graph and returns its outputs. Its leaves are this one's, or those given."""
        own = {
            name: {i: self.leaf(name, i) for i in sorted(graph.reads(name))} for name in LEAVES[:-1]
        }
        constants = [self.constant(value) for value in graph.constants]
        return graph.run({**own, **(leaves or {}), "constant": constants}, self.apply)

    def ancestors(self, outputs: Iterable[int]) -> set[int]:
        """Those nodes, and all that they are computed from."""
        needed = set(outputs)
        for position in range(len(self.nodes) - 1, -1, -1):
            operation, operands = self.nodes[position]
            if position in needed and operation not in LEAVES:
                needed.update(operands)
        return needed

    def finish(self, outputs: Iterable[int]) -> Graph:
        """The graph of just what the outputs need."""
        outputs = list(outputs)
        needed = self.ancestors(outputs)
        renumbered: dict[int, int] = {}
        nodes: list[Node] = []
        constants: list[float] = []

        def keep(position: int) -> int:
            """Leaves are numbered at first use, so the structure does not depend on their order."""
            if position not in renumbered:
                operation, operands = self.nodes[position]
                if operation == "constant":
                    operands = (len(constants),)
                    constants.append(self.values[position])
                elif operation not in LEAVES:
                    operands = tuple(keep(i) for i in operands)
                renumbered[position] = len(nodes)
                nodes.append((operation, operands))
            return renumbered[position]

        for position in sorted(needed):
            if self.nodes[position][0] not in LEAVES:
                keep(position)
        kept = tuple(keep(position) for position in outputs)
        return Graph(tuple(nodes), tuple(constants), kept)
