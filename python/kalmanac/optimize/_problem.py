"""A problem that is compiled once and solved many times."""

import contextlib
import functools
import itertools
import math
import threading
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core._arrays import Floats, as_finite
from ..core._bounds import as_box, inside
from ..core._errors import TracingWarning, warn
from ..models._domain import Domain
from ..models._function import ModelFunction
from ..models._parameters import Parameters, ParameterTable
from ..models._signature import Signature, as_entries, read_signature
from ..tracing._assembly import Layout
from ..tracing._compiler import compiled
from ..tracing._derivatives import jacobian
from ..tracing._graph import Builder, Graph, GraphTooLargeError
from ._constraints import Constraint, python_function, read_constraints
from ._options import read_options
from ._solve import as_start, build, limits_of, solve

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class Problem:
    """Traces the objective and the constraints, and compiles them with their exact derivatives.

    Each function takes x and may take `p`, which holds the `params`. One that cannot be traced is
    called back and differenced, with a warning. The other arguments are those of `km.minimize`,
    but a constraint's own `jac` and `hess` are not used.
    """

    __slots__ = (
        "_busy",
        "_checks",
        "_display",
        "_optimiser",
        "_row",
        "_solved",
        "_start",
        "_table",
        "_traced",
    )

    def __init__(
        self,
        fun: Callable[..., Any],
        x0: Any,
        *,
        params: Mapping[str, Any] | None = None,
        method: str | None = None,
        bounds: Any = None,
        constraints: Any = (),
        tol: float | None = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        self._start, self._table = as_start(x0), ParameterTable(params)
        if self._table.coefficient.by_run:
            raise ValueError("params has km.per_run values; expected one value, changed by solve")
        n, self._row = len(self._start), self._table.first_row.copy()
        box, settings = as_box(bounds, n), read_options(method, tol, options, n)
        centre = inside(self._start, box)
        spread = np.minimum(0.1 * np.maximum(np.abs(centre), 0.1), (box[1] - box[0]) / 10)
        domain = Domain.around(centre, np.diag(spread**2), box, self._table, 1.0)

        listed = read_constraints(constraints, n)
        pieces = [_piece(Constraint("fun", 0, 0, fun), domain, 1)]
        pieces += [_piece(constraint, domain, None) for constraint in listed]
        functions = [piece for piece in pieces if isinstance(piece, ModelFunction)]
        if obstacles := [f"{f._name}: {f._obstacle}" for f in functions if f._obstacle]:
            warn(
                f"the problem will call back into Python, which is slow. {'. '.join(obstacles)}",
                TracingWarning,
            )
        sizes = [p._shape[0] if isinstance(p, ModelFunction) else len(p) for p in pieces[1:]]
        limits = limits_of(box, listed, sizes)
        self._optimiser = build(self._parts(pieces, bool(settings.get("noise"))), limits, settings)
        self._checks = [check for function in functions for check in _checks_of(function)]
        self._traced, self._display = not obstacles, settings.get("disp", False)
        self._busy, self._solved = threading.Lock(), False

    @property
    def compiled(self) -> bool:
        """Whether every function runs as machine code."""
        return self._traced

    @property
    def params(self) -> Parameters:
        return self._table.unpack(self._row.copy())

    def solve(
        self, x0: Any = None, *, params: Mapping[str, Any] | None = None, callback: Any = None
    ) -> "OptimizeResult":
        """Solve it, and return what `km.minimize` does.

        Args:
            x0: Start afresh from here. Without it, a call starts warm from the last solution and
                its multipliers.
            params: Those that change. They keep their new values for later calls.
        """
        plain = type(x0) is np.ndarray and x0.dtype == np.float64 and x0.shape == self._start.shape
        ready = x0 is None or (plain and math.isfinite(sum(x0.tolist())))
        start = x0 if ready else as_start(x0, len(self._start))
        if not self._busy.acquire(blocking=False):
            raise RuntimeError("this Problem is being solved already; give each thread its own")
        try:
            for name, function, point, answer in self._checks:
                if np.asarray(function(point.copy()), float).tobytes() != answer:
                    raise ValueError(
                        f"{name} no longer computes what it did when the Problem was built: a "
                        "variable that it uses has changed. Put such values in params="
                    )
            if params is not None:
                self._set_params(params)
            start = self._start if start is None and not self._solved else start
            self._solved = False
            result = solve(self._optimiser, start, callback, self._display)
            self._solved = result["success"]
            return result
        finally:
            self._busy.release()

    def __repr__(self) -> str:
        kind = "compiled" if self._traced else "called back"
        return f"Problem({len(self._start)} variables, params {list(self._table.shapes)}, {kind})"

    def _set_params(self, params: Any) -> None:
        if not isinstance(params, Mapping):
            raise TypeError(f"params is a {type(params).__name__}; expected a dict")
        row, shapes = self._row.copy(), self._table.shapes
        for name, given in params.items():
            if name not in shapes:
                raise ValueError(f"params has {name!r}; expected any of {list(shapes)}")
            value = as_finite(f"params[{name!r}]", given)
            if value.shape != shapes[name]:
                raise ValueError(
                    f"params[{name!r}] has shape {value.shape}; expected {shapes[name]}"
                )
            row[self._table.columns(name)] = value.ravel()
        self._row[:] = row

    def _parts(self, pieces: list[Any], noisy: bool) -> list[dict[str, Any]]:
        """Traced functions that follow one another are compiled together."""

        def group(entry: tuple[int, Any]) -> int:
            at, piece = entry
            return -1 if getattr(piece, "_graph", None) and (at or not noisy) else at

        n, parts = len(self._start), []
        for _, entries in itertools.groupby(enumerate(pieces), group):
            first, *rest = (piece for _, piece in entries)
            if not isinstance(first, ModelFunction):
                parts.append({"outputs": len(first), "matrix": first})
            elif first._graph is None:
                parts.append(_called_back(first, self._table, self._row))
            else:
                parts.append(
                    _compile([f._graph for f in (first, *rest)], n) | {"params": self._row}
                )
        return parts


def _piece(given: Constraint, domain: Domain, outputs: int | None) -> ModelFunction | Floats:
    if given.matrix is not None:
        return given.matrix
    fun, args = given.fun, given.args
    signature = Signature(True, ()) if args else read_signature(given.name, fun, ("p",), True)
    function = (lambda x: fun(x, *args)) if args else fun
    outputs = (
        outputs or as_entries(given.name, domain.call(function, signature, domain.probes[0])).size
    )
    return ModelFunction(given.name, function, signature, (outputs,), domain, True)


def _called_back(function: ModelFunction, table: ParameterTable, row: Floats) -> dict[str, Any]:
    def with_params(x: Floats) -> Any:
        return function._function(x, p=table.unpack(row.copy()))

    fun = with_params if function._signature.keywords else function._function
    described = python_function(function._name, fun, (), *function._shape)
    return {"outputs": function._shape[0], "fun": described, "jac": None, "hess": None, "order": 0}


def _compile(graphs: list[Any], n: int) -> dict[str, Any]:
    """A derivative whose graph would be too large is left to differences."""
    builder = Builder()
    outputs = [node for graph in graphs for node in builder.insert(graph)]
    levels: list[Graph] = [builder.finish(outputs)]
    with contextlib.suppress(GraphTooLargeError):
        levels.append(jacobian(levels[0], n))
        total = builder.zero
        for k, node in enumerate(outputs):
            total = builder.apply(
                "add", total, builder.apply("multiply", builder.leaf("u", k), node)
            )
        levels.append(jacobian(jacobian(builder.finish([total]), n), n))
    code = [compiled(g, [(i, None) for i in range(len(g.outputs))], Layout()) for g in levels]
    linear = len(levels) > 1 and not levels[1].reads("x")
    return {"outputs": len(outputs), "compiled": code, "linear": linear, "order": len(code) - 1}


def _checks_of(function: ModelFunction) -> list[tuple[str, Any, Floats, bytes]]:
    """Calls that take a few microseconds and show a captured variable that has changed."""
    checks = []
    for at in function._domain.probes[:0:-1] if function._graph else ():
        call = function._function
        if function._signature.keywords:
            call = functools.partial(call, p=function._domain.parameters.unpack(at["p"].copy()))
        with contextlib.suppress(Exception), np.errstate(all="raise"):  # the point is made up
            checks.append(
                (function._name, call, at["x"], np.asarray(call(at["x"].copy()), float).tobytes())
            )
    return checks if function._branches else checks[:1]
