"""Writes a graph as LLVM assembly, for one number or for lanes.

The function has the signature of `kalmanac::Function`. No operation is reordered or fused, so the
arithmetic is NumPy's.
"""

from dataclasses import dataclass

from ._graph import LEAVES, Node

_INSTRUCTIONS = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_PREDICATES = {"less": "olt", "less_equal": "ole", "equal": "oeq"}
_INTRINSICS = {"absolute": "fabs"} | {n: n for n in ("sqrt", "floor", "ceil", "rint", "trunc")}
_C_NAMES = {"power": "pow"}

# Where an output goes: value[row] if the column is None, else matrix[column * stride + row].
Place = tuple[int, int | None]


@dataclass(frozen=True)
class Program:
    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]
    places: tuple[Place, ...]
    lanes: int


class Writer:
    """Lanes are two registers wide, and are done one register at a time."""

    def __init__(self, program: Program) -> None:
        self.library: set[str] = set()  # the C functions that the code calls
        self._lanes, self._width = program.lanes, max(program.lanes // 2, 1)
        self._type = "double" if self._width == 1 else f"<{self._width} x double>"
        self._flags = "i1" if self._width == 1 else f"<{self._width} x i1>"
        self._lines: list[str] = []
        self._declarations: set[str] = set()

        values: list[str] = []
        for operation, operands in program.nodes:
            if operation in LEAVES:
                values.append(self._leaf(operation, operands[0]))
            else:
                values.append(self._operation(operation, *(values[i] for i in operands)))
        for output, (row, column) in zip(program.outputs, program.places, strict=True):
            entry = str(row)
            if column is not None:
                entry = self._emit(f"add i64 {self._emit(f'mul i64 %stride, {column}')}, {row}")
            pointer = self._pointer("value" if column is None else "matrix", entry)
            self._lines.append(
                f"store {self._type} {values[output]}, {self._type}* {pointer}, align 8"
            )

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
        head = f"define void @function({arguments}, i64 %stride) nounwind {{"
        return "\n".join([*sorted(self._declarations), head, "entry:", *body, "ret void", "}"])

    def _emit(self, instruction: str) -> str:
        name = f"%v{len(self._lines)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def _pointer(self, array: str, entry: str) -> str:
        if self._lanes > 1:
            entry = self._emit(f"add i64 {self._emit(f'mul i64 {entry}, {self._lanes}')}, %first")
        pointer = self._emit(f"getelementptr double, double* %{array}, i64 {entry}")
        return self._emit(f"bitcast double* {pointer} to {self._type}*")

    def _leaf(self, array: str, position: int) -> str:
        kind = self._type
        if array != "constant":
            return self._emit(
                f"load {kind}, {kind}* {self._pointer(array, str(position))}, align 8"
            )
        pointer = self._emit(f"getelementptr double, double* %constant, i64 {position}")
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
            return self._emit(f"{_INSTRUCTIONS[name]} {kind} {a}, {b}")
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
        self.library.add(name)
        kinds = ", ".join(["double"] * len(operands))
        self._declarations.add(f"declare double @kalmanac_{name}({kinds}) nounwind")

        def call(numbers: list[str]) -> str:
            arguments = ", ".join(f"double {number}" for number in numbers)
            return self._emit(f"call double @kalmanac_{name}({arguments})")

        if self._width == 1:
            return call(list(operands))
        result = "undef"
        for i in range(self._width):
            number = call(
                [self._emit(f"extractelement {self._type} {a}, i32 {i}") for a in operands]
            )
            result = self._emit(f"insertelement {self._type} {result}, double {number}, i32 {i}")
        return result
