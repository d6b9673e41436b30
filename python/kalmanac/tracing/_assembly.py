"""Writes a graph as LLVM assembly, for one number or for lanes.

The function has the signature of `kalmanac::Function`. No operation is reordered. A product and a
sum may be fused into one rounding, but only in a graph with no jump or edge that this could cross.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from ._graph import LEAVES, Graph, Node
from ._libm import vector_function
from ._remembered import SLOTS, remembering

_INSTRUCTIONS = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_PREDICATES = {"less": "olt", "less_equal": "ole", "equal": "oeq"}
_INTRINSICS = {"absolute": "fabs"} | {n: n for n in ("sqrt", "floor", "ceil", "rint", "trunc")}
_SMOOTH = {*LEAVES, *_INSTRUCTIONS, "negative", "exp", "sin", "cos", "tanh", "arctan"}
_C_NAMES = {"power": "pow"}
_MOST_PLAIN_STORES = 1024

# Where an output goes: value[row] if the column is None, else matrix[column * stride + row].
Place = tuple[int, int | None]


@dataclass(frozen=True)
class Layout:
    """How the engine holds a function's arguments and results."""

    lanes: int = 1
    points: int = 1  # how many x, one after another, are evaluated side by side
    pack: int = 1  # columns are padded to this many rows, and will be loaded that many at a time
    # For a stencil: exp and the like may be a few ulps from the scalar ones, and keep their last
    # arguments and results in `matrix`.
    stencil: bool = False
    as_source: bool = False  # whether the graph is wanted for C++ source, in place of machine code


@dataclass(frozen=True)
class Program:
    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]
    places: tuple[Place, ...]
    layout: Layout
    blanks: tuple[tuple[Place, int], ...] = ()  # the start and length of each stretch of zeros


def program_for(graph: Graph, places: Iterable[Place], layout: Layout) -> Program:
    """LLVM's time grows as the square of the stores, so a large sparse result is blanked first."""
    if len(graph.outputs) <= _MOST_PLAIN_STORES or layout.points > 1:
        return Program(graph.nodes, graph.outputs, tuple(places), layout)
    zeros = {
        node
        for node, (operation, operands) in enumerate(graph.nodes)
        if operation == "constant" and graph.constants[operands[0]] == 0
    }
    kept, blank_rows = {}, defaultdict(list)
    for (row, column), node in zip(places, graph.outputs, strict=True):
        if node in zeros:
            blank_rows[column].append(row)
        else:
            kept[row, column] = node
    blanks = []
    for column, rows in blank_rows.items():
        packs = sorted({row // layout.pack for row in rows})
        for _, stretch in itertools.groupby(enumerate(packs), lambda pair: pair[1] - pair[0]):
            (_, first), *rest = stretch
            blanks.append(((first * layout.pack, column), (1 + len(rest)) * layout.pack))
    return Program(graph.nodes, tuple(kept.values()), tuple(kept), layout, tuple(blanks))


def stencil_memory(graph: Graph, lanes: int) -> int:
    """How many entries of `matrix` are enough for a stencil's code."""
    inline = {*LEAVES, *_INSTRUCTIONS, *_PREDICATES, *_INTRINSICS}
    return SLOTS * lanes * sum(operation not in inline for operation, _ in graph.nodes)


class Writer:
    """Lanes are done half at a time."""

    def __init__(self, program: Program) -> None:
        self.library: set[str] = set()  # the C functions that the code calls
        layout, self._outputs = program.layout, len(program.outputs)
        self._lanes, self._points, self._stencil = layout.lanes, layout.points, layout.stencil
        self._remembered = 0  # the entries of `matrix` that are taken
        self._width = max(layout.lanes // 2, layout.points)
        self._fuse = " contract" * all(operation in _SMOOTH for operation, _ in program.nodes)
        self._type = "double" if self._width == 1 else f"<{self._width} x double>"
        self._flags = "i1" if self._width == 1 else f"<{self._width} x i1>"
        # 512-bit registers would lower the clock for a single run.
        self._attributes = '"prefer-vector-width"="256" "min-legal-vector-width"="256"' * (
            layout.lanes == 1
        )
        self._lines: list[str] = []
        self._declarations: set[str] = set()

        for place, length in program.blanks:
            self._blank(place, length)
        values: list[str] = []
        for operation, operands in program.nodes:
            if operation in LEAVES:
                values.append(self._leaf(operation, operands[0]))
            else:
                values.append(self._operation(operation, *(values[i] for i in operands)))
        results = {
            place: values[i] for place, i in zip(program.places, program.outputs, strict=True)
        }
        if layout.pack > 1:
            self._store_packs(results, layout.pack)
        else:
            for place, result in results.items():
                self._store(result, place)

    def text(self) -> str:
        names = ("constant", "x", "u", "p", "clock", "value", "matrix")
        arguments = ", ".join(f"double* noalias %{name}" for name in names)
        body = self._lines
        if self._lanes > 1:
            body = [
                "br label %loop",
                "loop:",
                "%first = phi i64 [0, %entry], [%next, %loop]",
                *body,
                f"%next = add i64 %first, {self._width}",
                f"%more = icmp ult i64 %next, {self._lanes}",
                "br i1 %more, label %loop, label %done",
                "done:",
            ]
        head = f"define void @function({arguments}, i64 %stride) nounwind {self._attributes} {{"
        return "\n".join([*sorted(self._declarations), head, "entry:", *body, "ret void", "}"])

    def _emit(self, instruction: str) -> str:
        name = f"%v{len(self._lines)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def _pointer(self, array: str, entry: str, kind: str) -> str:
        if self._lanes > 1:
            entry = self._emit(f"add i64 {self._emit(f'mul i64 {entry}, {self._lanes}')}, %first")
        pointer = self._emit(f"getelementptr double, double* %{array}, i64 {entry}")
        return f"{kind}* {self._emit(f'bitcast double* {pointer} to {kind}*')}, align 8"

    def _strided(self, row: int, column: int | None) -> str:
        if column is None:
            return str(row)
        return self._emit(f"add i64 {self._emit(f'mul i64 %stride, {column}')}, {row}")

    def _vector(self, numbers: list[str]) -> str:
        vector = "undef"
        for i, number in enumerate(numbers):
            vector = self._emit(
                f"insertelement <{len(numbers)} x double> {vector}, double {number}, i32 {i}"
            )
        return vector

    def _write(self, kind: str, value: str, array: str, entry: str) -> None:
        self._lines.append(f"store {kind} {value}, {self._pointer(array, entry, kind)}")

    def _blank(self, place: Place, length: int) -> None:
        """In all the lanes at once, and before any store, since a pack may hold results too."""
        self.library.add("memset")
        self._declarations.add("declare i8* @kalmanac_memset(double*, i32, i64) nounwind")
        array = "value" if place[1] is None else "matrix"
        entry = self._emit(f"mul i64 {self._strided(*place)}, {self._lanes}")
        start = self._emit(f"getelementptr double, double* %{array}, i64 {entry}")
        size = 8 * length * self._lanes
        self._emit(f"call i8* @kalmanac_memset(double* {start}, i32 0, i64 {size})")

    def _store(self, result: str, place: Place) -> None:
        array = "value" if place[1] is None else "matrix"
        if self._points == 1:
            return self._write(self._type, result, array, self._strided(*place))
        for k in range(self._points):  # the values of each point follow those of the last
            number = self._emit(f"extractelement {self._type} {result}, i32 {k}")
            self._write("double", number, array, str(k * self._outputs + place[0]))

    def _store_packs(self, results: dict[Place, str], pack: int) -> None:
        """A wide load of entries that were stored one by one would stall."""
        for first, column in dict.fromkeys((row // pack * pack, column) for row, column in results):
            vector = self._vector([results.get((first + i, column), "0.0") for i in range(pack)])
            array = "value" if column is None else "matrix"
            self._write(f"<{pack} x double>", vector, array, self._strided(first, column))

    def _leaf(self, array: str, position: int) -> str:
        kind = self._type
        if array == "x" and self._points > 1:
            entries = [self._strided(position, k) for k in range(self._points)]
            return self._vector(
                [
                    self._emit(f"load double, {self._pointer(array, entry, 'double')}")
                    for entry in entries
                ]
            )
        if array != "constant" and self._points == 1:
            return self._emit(f"load {kind}, {self._pointer(array, str(position), kind)}")
        pointer = self._emit(f"getelementptr double, double* %{array}, i64 {position}")
        number = self._emit(f"load double, double* {pointer}")
        if self._width == 1:
            return number
        first = self._emit(f"insertelement {kind} undef, double {number}, i32 0")
        return self._emit(
            f"shufflevector {kind} {first}, {kind} undef, <{self._width} x i32> zeroinitializer"
        )

    def _literal(self, number: float) -> str:
        return (
            f"{number}"
            if self._width == 1
            else f"<{', '.join([f'double {number}'] * self._width)}>"
        )

    def _choose(self, predicate: str, a: str, b: str, yes: str, no: str) -> str:
        flags = self._emit(f"fcmp {predicate} {self._type} {a}, {b}")
        return self._emit(f"select {self._flags} {flags}, {self._type} {yes}, {self._type} {no}")

    def _operation(self, name: str, *operands: str) -> str:
        kind, a, b = self._type, operands[0], operands[-1]
        zero, one = self._literal(0.0), self._literal(1.0)
        if name in _INSTRUCTIONS:
            return self._emit(f"{_INSTRUCTIONS[name]}{self._fuse} {kind} {a}, {b}")
        if name in _PREDICATES:
            return self._choose(_PREDICATES[name], a, b, one, zero)
        if name == "negative":
            return self._emit(f"fneg {kind} {a}")
        if name == "where":
            return self._choose("une", a, zero, operands[1], b)
        if name in ("minimum", "maximum"):  # a NaN on either side comes through
            chosen = self._choose("ole" if name == "minimum" else "oge", a, b, a, b)
            return self._choose("uno", a, a, a, chosen)
        if name == "sign":
            return self._choose(
                "ogt", a, zero, one, self._choose("olt", a, zero, self._literal(-1.0), a)
            )
        if name in _INTRINSICS:
            suffix = "f64" if self._width == 1 else f"v{self._width}f64"
            function = f"{kind} @llvm.{_INTRINSICS[name]}.{suffix}"
            self._declarations.add(f"declare {function}({kind})")
            return self._emit(f"call {function}({kind} {a})")
        return self._call(_C_NAMES.get(name, name.replace("arc", "a")), operands)

    def _call(self, name: str, operands: tuple[str, ...]) -> str:
        if self._stencil and (whole := vector_function(name, self._width, len(operands))):
            self.library.add(whole)
            self._declarations.add(remembering(whole, self._width, len(operands)))
            slots = self._emit(f"getelementptr double, double* %matrix, i64 {self._remembered}")
            self._remembered += SLOTS * self._width
            arguments = "".join(f", {self._type} {operand}" for operand in operands)
            return self._emit(f"call {self._type} @remembering_{whole}(double* {slots}{arguments})")
        self.library.add(name)
        kinds = ", ".join(["double"] * len(operands))
        self._declarations.add(f"declare double @kalmanac_{name}({kinds}) nounwind")

        def call(numbers: list[str]) -> str:
            arguments = ", ".join(f"double {number}" for number in numbers)
            return self._emit(f"call double @kalmanac_{name}({arguments})")

        if self._width == 1:
            return call(list(operands))
        return self._vector(
            [
                call([self._emit(f"extractelement {self._type} {a}, i32 {i}") for a in operands])
                for i in range(self._width)
            ]
        )
