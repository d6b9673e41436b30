"""The estimation algebra: the Lie algebra of the operators in the equation for the density."""

import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core._arrays import as_count
from ..core._libraries import optional_module
from ..core._options import as_choices
from ..models._base import StateSpaceModel
from ..models._linear import LinearModel
from ..models._nonlinear import ContinuousModel

_MOST_ELEMENTS = 200
_ARITHMETIC: dict[str, Any] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "power": operator.pow,
}
_SMOOTH = (
    "sqrt cbrt exp log sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh"
)
Orders = tuple[int, ...]


def _sympy() -> Any:
    return optional_module("sympy", "the estimation algebra")


@dataclass(frozen=True, eq=False)
class Operator:
    """A linear differential operator. Call it on a SymPy expression in the `states`.

    `terms` holds the coefficient of each derivative, by its order in each state.
    """

    states: tuple[Any, ...]
    terms: dict[Orders, Any]

    def _derivative(self, function: Any, orders: Iterable[int]) -> Any:
        pairs = [pair for pair in zip(self.states, orders, strict=True) if pair[1]]
        return function.diff(*pairs) if pairs else function

    def __call__(self, function: Any) -> Any:
        function = _sympy().sympify(function, strict=True)
        return (
            _sympy()
            .Add(*(c * self._derivative(function, k) for k, c in self.terms.items()))
            .expand()
        )

    def _after(self, other: "Operator") -> list[tuple[Orders, Any]]:
        """The terms of the product, by Leibniz's rule."""
        terms = []
        for (own, a), (theirs, b) in itertools.product(self.terms.items(), other.terms.items()):
            for spent in itertools.product(*(range(order + 1) for order in own)):
                orders = tuple(i - k + j for i, k, j in zip(own, spent, theirs, strict=True))
                terms.append(
                    (orders, math.prod(map(math.comb, own, spent)) * a * self._derivative(b, spent))
                )
        return terms

    def bracket(self, other: "Operator") -> "Operator":
        """[P, Q] = P Q - Q P."""
        if not isinstance(other, Operator) or other.states != self.states:
            raise TypeError(f"other is {other!r}; expected an Operator on {self.states}")
        return _collected(
            self.states, self._after(other) + [(k, -c) for k, c in other._after(self)]
        )

    def __repr__(self) -> str:
        def shown(orders: Orders, coefficient: Any) -> str:
            pairs = zip(self.states, orders, strict=True)
            derivative = "".join(f" d/d{state}" * order for state, order in pairs)
            return f"({coefficient}){derivative}" if derivative else str(coefficient)

        return " + ".join(itertools.starmap(shown, sorted(self.terms.items(), reverse=True))) or "0"


def _collected(states: tuple[Any, ...], terms: Iterable[tuple[Orders, Any]]) -> Operator:
    sums: dict[Orders, Any] = defaultdict(lambda: _sympy().S.Zero)
    for orders, coefficient in terms:
        sums[orders] += coefficient
    return Operator(states, {k: c for k, total in sums.items() if (c := total.expand()) != 0})


class _Span:
    """The span of some operators over the numbers, in echelon form."""

    def __init__(self) -> None:
        self._rows: list[dict[Any, Any]] = []

    def extend(self, element: Operator) -> bool:
        """Returns whether it was outside."""
        row = {
            (orders, term): weight
            for orders, coefficient in element.terms.items()
            for term, weight in coefficient.as_coefficients_dict().items()
        }
        for known in self._rows:
            pivot = next(iter(known))
            if share := row.get(pivot, 0) / known[pivot]:
                keys = dict.fromkeys([*row, *known])
                row = {k: w for k in keys if (w := row.get(k, 0) - share * known.get(k, 0)) != 0}
        self._rows += [row] * bool(row)
        return bool(row)


@dataclass(frozen=True, eq=False)
class Algebra:
    """The brackets that `estimation_algebra` found.

    Attributes:
        elements: Independent operators. The first is A0 = L - h' R^-1 h / 2, for the forward
            operator L; then come the entries of h, and then the brackets in order of depth.
        origins: For each element that is a bracket, the positions of its two operands.
        closed: Whether the elements span the whole algebra, which is then finite.
        case: For a linear model, the paper's case: 4 with process noise; else 3 if the dynamics are
            known; else 2 with an input; else 1. None for a nonlinear model.
    """

    elements: tuple[Operator, ...]
    origins: dict[int, tuple[int, int]]
    closed: bool
    case: int | None

    def __repr__(self) -> str:
        size = f"dimension {'' if self.closed else 'at least '}{len(self.elements)}"
        lines = [f"Estimation algebra: {size}" + f", case {self.case}" * bool(self.case)]
        for k, element in enumerate(self.elements):
            origin = "[A{}, A{}] = ".format(*self.origins[k]) if k in self.origins else ""
            lines.append(f"  A{k} = {origin}{element}")
        return "\n".join(lines)


def _exact(values: Any) -> Any:
    """The decimals as they are written, so that brackets cancel exactly."""
    return np.vectorize(lambda value: _sympy().Rational(repr(float(value))), [object])(values)


def _apply(operation: str, *operands: Any) -> Any:
    if operation in _ARITHMETIC:
        return _ARITHMETIC[operation](*operands)
    if operation not in _SMOOTH.split():
        raise ValueError(f"the model uses {operation}; expected arithmetic and smooth functions")
    return getattr(_sympy(), operation.replace("arc", "a"))(*operands)


def _symbolic(model: StateSpaceModel, unknown: Any, x: Any, u: Any) -> tuple[Any, Any, set[Any]]:
    """f, h, and the symbols of the unknown parameters."""
    sympy, known = _sympy(), list(getattr(model, "params", ()))
    names = known if unknown is None else as_choices("unknown", unknown, known)
    if isinstance(model, LinearModel):
        f, h = (
            sympy.Matrix(_exact(A) @ np.array(x) + (0 if B is None else _exact(B) @ np.array(u)))
            for A, B in ((model.F, model.B), (model.H, model.D))
        )
        return f, h, set()
    assert isinstance(model, ContinuousModel)
    p, symbols = _exact(model._table.first_row).tolist(), set()
    for name in names:
        at = model._table.columns(name)
        p[at] = [
            sympy.Symbol(name + "".join(f"_{i}" for i in k))
            for k in np.ndindex(model._table.shapes[name])
        ]
        symbols |= set(p[at])
    if len({*x, *u, *symbols}) < len(x) + len(u) + len(symbols):
        raise ValueError("a state, an input and an unknown share a name; expected distinct ones")
    leaves = {"x": x, "u": u, "p": p, "clock": sympy.symbols("t dt")}
    graphs: Any = model.f._graph, model.h._graph
    f, h = (sympy.Matrix(g.run(leaves | {"constant": _exact(g.constants)}, _apply)) for g in graphs)
    return f, h, symbols


def _require_constant(model: Any) -> None:
    if not isinstance(model, LinearModel | ContinuousModel) or not model.is_continuous:
        raise TypeError(f"model is {model!r}; expected a continuous model")
    varies = model._runs or any(part.by_step for part in model._parts.values())
    if varies or model._calls_back or callable(model.Q) or callable(model._sensor_noise()):
        raise ValueError(
            "expected a traced model whose Q and R are matrices, the same in every run and step"
        )
    if not model._observed_continuously:
        raise ValueError("the model has R; expected R_density, for a continuously observed signal")


def estimation_algebra(
    model: StateSpaceModel, depth: int = 3, unknown: Iterable[str] | str | None = None
) -> Algebra:
    """The brackets of a continuous model's operators, nested up to `depth` times. It needs SymPy.

    The `unknown` parameters, by default all, are symbols. An input counts as a fixed symbol.
    """
    _require_constant(model)
    sympy, n, depth = _sympy(), model.n_states, as_count("depth", depth, least=0)
    x = tuple(map(sympy.Symbol, model.states or [f"x{i}" for i in range(n)]))
    u = [sympy.Symbol("u" if model._inputs == 1 else f"u{i}") for i in range(model._inputs)]
    f, h, symbols = _symbolic(model, unknown, x, u)
    Q, R = _exact(model._noise.values[0, 0]), sympy.Matrix(_exact(model.R_density))

    def order(*states: int) -> Orders:
        return tuple(map(states.count, range(n)))

    forward = [(order(i), -f[i]) for i in range(n)]
    forward += [(order(i, j), Q[i, j] / 2) for i in range(n) for j in range(n)]
    forward += [(order(), -f.jacobian(x).trace() - (h.T * R.solve(h))[0] / 2)]
    generators = [_collected(x, forward), *(_collected(x, [(order(), entry)]) for entry in h)]
    span = _Span()
    elements = list(filter(span.extend, generators))
    origins, roots, newest = {}, len(elements), 0

    # By Jacobi's identity, brackets with the generators reach every other.
    for _ in range(depth):
        pairs = itertools.product(range(newest, len(elements)), range(roots))
        newest = len(elements)
        for j, i in pairs:
            if i < j and span.extend(element := elements[i].bracket(elements[j])):
                origins[len(elements)] = i, j
                elements.append(element)
            if len(elements) > _MOST_ELEMENTS:
                raise ValueError(
                    f"the algebra has passed {_MOST_ELEMENTS} elements; expected less depth"
                )
        if newest == len(elements):
            break

    slopes = f.col_join(h).jacobian(x).expand().free_symbols
    case = (
        4 if Q.any() else 3 if not f.free_symbols & symbols else 2 if f.free_symbols & set(u) else 1
    )
    return Algebra(
        tuple(elements), origins, newest == len(elements), None if slopes & set(x) else case
    )
