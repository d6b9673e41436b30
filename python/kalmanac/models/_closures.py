"""How the polynomial and bilinear filters turn a function into a mean, a slope and a spread.

| Closure | Mean | Slope | Spread |
|---|---|---|---|
| exact | E[g] | E[dg/dx] | what the slope leaves of the covariance |
| midpoint | E[g] | halfway between the estimates before and after the update | none |
| mixed | E[g] | at x = 0 | none |
| linear | of the tangent at x = 0 | at x = 0 | none |
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..tracing._derivatives import jacobian
from ..tracing._graph import Builder, Graph
from ..tracing._polynomial import Expansion, Monomial, Polynomial, without

# Up to here straight-line code is several times as fast as loops over tables, and compiles quickly.
_MOST_UNROLLED_PRODUCTS = 1500


@dataclass(frozen=True)
class Closure:
    """The graphs take as x the mean, then P, then the mean's last correction."""

    degree: int
    value_and_slope: Graph
    spread: Graph | None = None  # its lower triangle, or if there are tables its coefficients
    tables: dict[str, Any] = field(default_factory=dict)  # a `kalmanac::PolynomialSpread`


def close(graph: Graph, states: int, rule: str, with_spread: bool) -> Closure:
    expansion = Expansion(graph, states)
    builder, spreads = expansion.builder, with_spread and rule == "exact" and expansion.degree > 1
    terms = expansion.hermite(expansion.degree if spreads else 1)
    value = [output.get((), builder.zero) for output in terms]
    slope = [output.get((i,), builder.zero) for output in terms for i in range(states)]
    if rule != "exact":
        mean, origin = [builder.leaf("x", i) for i in range(states)], [builder.zero] * states
        point = _midpoint(builder, mean) if rule == "midpoint" else origin
        slope = builder.insert(jacobian(graph, states), {"x": point})
        if rule == "linear":
            value = builder.insert(graph, {"x": origin})
            for k, entry in enumerate(slope):
                term = builder.apply("multiply", entry, mean[k % states])
                value[k // states] = builder.apply("add", value[k // states], term)
    value_and_slope = builder.finish(value + slope)
    if not spreads:
        return Closure(expansion.degree, value_and_slope)
    coefficients, tables = _tabulate(terms, states, expansion.degree)
    monomials = sum(len(degree["factors"]) for degree in tables["degrees"])
    if (monomials + len(coefficients)) * (monomials + len(terms)) <= _MOST_UNROLLED_PRODUCTS:
        whole = builder.finish(expansion.spread(coefficients, tables))
        return Closure(expansion.degree, value_and_slope, whole)
    return Closure(expansion.degree, value_and_slope, builder.finish(coefficients), tables)


def _midpoint(builder: Builder, mean: list[int]) -> list[int]:
    n, half = len(mean), builder.constant(0.5)
    halves = [builder.apply("multiply", half, builder.leaf("x", n + n * n + i)) for i in range(n)]
    return [builder.apply("subtract", *pair) for pair in zip(mean, halves, strict=True)]


def _tabulate(terms: list[Polynomial], states: int, top: int) -> tuple[list[int], dict[str, Any]]:
    """The coefficients above degree 1, by degree and then by output, and their tables."""
    levels: dict[int, set[Monomial]] = {degree: set() for degree in range(top + 1)}
    for output in terms:
        for monomial in output:
            levels[len(monomial)].add(monomial)
    for degree in range(top, 2, -1):
        levels[degree - 1] |= {without(m, state) for m in levels[degree] for state in set(m)}

    coefficients: list[int] = []
    positions, degrees = [], []
    below: dict[Monomial, int] = {(i,): i for i in range(states)}
    for degree in range(2, top + 1):
        level = {monomial: k for k, monomial in enumerate(sorted(levels[degree]))}
        ranges = []
        for row, output in enumerate(terms):
            if own := sorted(level.keys() & output.keys()):
                ranges.append((row, len(coefficients), len(coefficients) + len(own)))
                coefficients += [output[monomial] for monomial in own]
                positions += [level[monomial] for monomial in own]
        factors = [[(state, below[without(m, state)]) for state in m] for m in level]
        degrees.append({"factors": _ints(factors), "ranges": _ints(ranges)})
        below = level
    return coefficients, {"monomial": _ints(positions), "degrees": degrees}


def _ints(values: Any) -> Any:
    return np.array(values, dtype=np.intc)
