"""Names, numbers and graphs as C++. No text of the user's reaches a file but through
`identifiers`."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..tracing._assembly import Place
from ..tracing._graph import LEAVES, Graph

_FORMS = {
    **{"add": "{} + {}", "subtract": "{} - {}", "multiply": "{} * {}", "divide": "{} / {}"},
    **{"less": "T({} < {})", "less_equal": "T({} <= {})", "equal": "T({} == {})"},
    **{"negative": "-{}", "absolute": "std::abs({})", "power": "std::pow({}, {})"},
    "where": "{} != 0 ? {} : {}",
    "sign": "{0} > 0 ? T(1) : {0} < 0 ? T(-1) : {0}",
    # A NaN on either side comes through.
    "minimum": "{0} <= {1} || std::isnan({0}) ? {0} : {1}",
    "maximum": "{0} >= {1} || std::isnan({0}) ? {0} : {1}",
}


def identifiers(names: Iterable[str]) -> list[str]:
    """Distinct words of ASCII letters, digits and single underscores, to put after a prefix."""
    found: dict[str, None] = {}
    for name in names:
        # A Greek letter becomes its own name, and an accent is dropped.
        spelled = (
            f"_{title.split()[-1].lower()}_"
            if (title := unicodedata.name(c, "")).startswith("GREEK")
            else c
            for c in unicodedata.normalize("NFKD", name)
            if not unicodedata.combining(c)
        )
        word = stem = (
            "_".join(re.findall("[A-Za-z0-9]+", "".join(spelled)))[:40].rstrip("_") or "unnamed"
        )
        count = 1
        while word in found:
            word = f"{stem}_{(count := count + 1)}"
        found[word] = None
    return list(found)


def number(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, int | np.integer):
        return str(int(value))
    if math.isnan(value):
        return "NAN"
    return repr(float(value)) if math.isfinite(value) else "-" * bool(value < 0) + "INFINITY"


def table(declaration: str, values: Any, columns: int = 0) -> str:
    """An array, with a line for each row if it has `columns`."""
    entries = [number(value) for value in np.ravel(values)]
    if len(line := f"{declaration}[] = {{{', '.join(entries)}}};") <= 96:
        return line
    width = columns or len(entries)
    rows = (", ".join(entries[k : k + width]) + "," for k in range(0, len(entries), width))
    lines = (
        textwrap.fill(row, 96, initial_indent="    ", subsequent_indent="    ") for row in rows
    )
    return "\n".join([f"{declaration}[] = {{", *lines, "};"])


def function(name: str, graph: Graph, places: Sequence[Place], leaves: dict[str, list[str]]) -> str:
    """`leaves` names the entries of x, u, p and the clock. Any others keep their positions."""
    body: list[str] = []
    values: list[str] = []
    for operation, operands in graph.nodes:
        if operation == "constant":
            values.append(f"T({number(graph.constants[operands[0]])})")
            continue
        if operation in LEAVES:
            known, (k,) = leaves[operation], operands
            variable = known[k] if k < len(known) else f"moment{k}"
            expression = f"{operation}[{k}]"
        else:
            call = f"std::{operation.replace('arc', 'a')}({', '.join(['{}'] * len(operands))})"
            variable = f"v{len(body)}"
            expression = _FORMS.get(operation, call).format(*(values[i] for i in operands))
        body.append(f"const T {variable} = {expression};")
        values.append(variable)
    for (row, column), output in zip(places, graph.outputs, strict=True):
        target = f"value[{row}]" if column is None else f"matrix[{column} * stride + {row}]"
        body.append(f"{target} = {values[output]};")
    used = graph.operations | {"value" if column is None else "matrix" for _, column in places}
    arguments = [f"const T* {leaf}" if leaf in used else "const T*" for leaf in LEAVES[:4]]
    arguments += [f"T* {array}" if array in used else "T*" for array in ("value", "matrix")]
    arguments += ["int stride" if "matrix" in used else "int"]
    return "\n".join(
        [
            "template <class T>",
            f"void {name}({', '.join(arguments)}) {{",
            *(f"  {line}" for line in body),
            "}",
        ]
    )
