"""Reads a polynomial in x off a graph, and writes its Gaussian moments as more of the graph.

Only the monomials that occur are kept. Their coefficients are nodes, so they may depend on the
inputs, the parameters and time in any way.
"""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from .. import _core
from ..core._size_limits import LARGEST_DEGREE, MOST_MONOMIALS
from ._graph import Builder, Graph, GraphTooLargeError

Monomial = tuple[int, ...]  # the states that it multiplies, in order, with repeats
Polynomial = dict[Monomial, int]

_SPELLINGS = {
    "divide": "divides by a function of x",
    "power": "takes a power that is not a fixed whole number",
    "where": "chooses with np.where on a function of x",
    **dict.fromkeys(("less", "less_equal", "equal"), "compares a function of x"),
}


class NotPolynomialError(Exception):
    """The message names the operation."""


def _require_few(monomials: Any) -> None:
    if len(monomials) > MOST_MONOMIALS and sum(len(a) > 1 for a in monomials) > MOST_MONOMIALS:
        raise GraphTooLargeError(f"it has more than {MOST_MONOMIALS:,} monomials above degree 1")


class _Algebra:
    """A graph's operations, on polynomials."""

    def __init__(self, builder: Builder) -> None:
        self._builder = builder

    def __call__(self, operation: str, *operands: Polynomial) -> Polynomial:
        builder, (a, b) = self._builder, (operands[0], operands[-1])
        # Each operand's node if it does not depend on x, else None.
        plain: Any = [None if any(p) else p.get((), builder.zero) for p in operands]
        if None not in plain:
            return self._tidy({(): builder.apply(operation, *plain)})
        if operation in ("add", "subtract"):
            changed = {m: builder.apply(operation, a.get(m, builder.zero), b[m]) for m in b}
            return self._tidy(a | changed)
        if operation == "negative":
            return {m: builder.apply(operation, c) for m, c in a.items()}
        if operation == "multiply":
            return self._product(a, b)
        if operation == "divide" and plain[1] is not None:
            return {m: builder.apply(operation, c, plain[1]) for m, c in a.items()}
        if operation == "where" and plain[0] is not None:
            sides = {m: [p.get(m, builder.zero) for p in operands[1:]] for m in operands[1] | b}
            return {m: builder.apply(operation, plain[0], *pair) for m, pair in sides.items()}
        exponent = builder.values.get(plain[-1], -1.0)
        if operation == "power" and exponent > 0 and exponent.is_integer():
            return self._power(a, int(exponent))
        raise NotPolynomialError(
            _SPELLINGS.get(operation, f"applies np.{operation} to a function of x")
        )

    def _tidy(self, polynomial: Polynomial) -> Polynomial:
        zeros = self._builder.values
        return {m: c for m, c in polynomial.items() if zeros.get(c) != 0}

    def _product(self, a: Polynomial, b: Polynomial) -> Polynomial:
        if max(map(len, a), default=0) + max(map(len, b), default=0) > LARGEST_DEGREE:
            raise GraphTooLargeError(f"its degree is above {LARGEST_DEGREE}")
        builder, product = self._builder, Polynomial()
        for left, c in a.items():
            for right, d in b.items():
                monomial, term = tuple(sorted(left + right)), builder.apply("multiply", c, d)
                product[monomial] = builder.apply("add", product.get(monomial, builder.zero), term)
            _require_few(product)
        return self._tidy(product)

    def _power(self, base: Polynomial, exponent: int) -> Polynomial:
        result = base
        for bit in bin(exponent)[3:]:
            result = self._product(result, result)
            result = self._product(result, base) if bit == "1" else result
        return result


def _divisors(monomial: Monomial, most: int) -> Iterator[tuple[Monomial, Monomial, int]]:
    """Each divisor up to degree `most`, with the quotient and the number of ways to pick it."""
    powers = Counter(monomial)
    for taken in itertools.product(*(range(min(k, most) + 1) for k in powers.values())):
        if sum(taken) <= most:
            divisor = Counter(dict(zip(powers, taken, strict=True)))
            ways = math.prod(map(math.comb, powers.values(), taken))
            yield tuple(divisor.elements()), tuple((powers - divisor).elements()), ways


class Expansion:
    """A graph's outputs as polynomials in x - m.

    The leaves named x of `builder` are the mean m and then the n * n covariance P.
    """

    def __init__(self, graph: Graph, states: int) -> None:
        builder = self.builder = Builder()
        self.states = states
        leaves: dict[str, Any] = {
            name: {i: {(): builder.leaf(name, i)} for i in sorted(graph.reads(name))}
            for name in ("u", "p", "clock")
        }
        leaves["x"] = [{(): builder.leaf("x", i), (i,): builder.one} for i in range(states)]
        leaves["constant"] = [{(): builder.constant(value)} for value in graph.constants]
        self.outputs: list[Polynomial] = graph.run(leaves, _Algebra(builder))
        _require_few({monomial for output in self.outputs for monomial in output})
        self.degree = max((len(m) for output in self.outputs for m in output), default=0)
        self._moments = {Monomial(): builder.one}

    def hermite(self, most: int) -> list[Polynomial]:
        """For each output, c_a = E[d^a g] / a! for the monomials a up to degree `most`."""
        builder, results = self.builder, []
        divisors = functools.cache(lambda monomial: list(_divisors(monomial, most)))
        for output in self.outputs:
            result = Polynomial()
            for monomial, coefficient in output.items():
                for divisor, rest, ways in divisors(monomial):
                    if len(rest) % 2 == 0:
                        weight = self._times(ways, self._moment(rest))
                        term = builder.apply("multiply", coefficient, weight)
                        result[divisor] = builder.apply(
                            "add", result.get(divisor, builder.zero), term
                        )
            results.append(result)
        return results

    def spread(self, coefficients: list[int], tables: dict[str, Any]) -> list[int]:
        """The lower triangle, by columns, of a `kalmanac::HermiteSum`."""
        n = self.states
        P = [self._covariance(i, j) for i in range(n) for j in range(n)]
        return _core.trace_spread(self.builder.apply, tables, n, len(self.outputs), P, coefficients)

    def _dot(self, pairs: Iterable[tuple[int, int]]) -> int:
        total = self.builder.zero
        for pair in pairs:
            total = self.builder.apply("add", total, self.builder.apply("multiply", *pair))
        return total

    def _covariance(self, i: int, j: int) -> int:
        return self.builder.leaf("x", self.states * (1 + min(i, j)) + max(i, j))

    def _times(self, count: int, node: int) -> int:
        return self.builder.apply("multiply", self.builder.constant(count), node)

    def _moment(self, monomial: Monomial) -> int:
        """Isserlis: pair the first factor with each of the others."""
        if monomial not in self._moments:
            first, others = monomial[0], monomial[1:]
            self._moments[monomial] = self._dot(
                (self._times(count, self._covariance(first, j)), self._moment(without(others, j)))
                for j, count in Counter(others).items()
            )
        return self._moments[monomial]


def without(monomial: Monomial, state: int) -> Monomial:
    at = monomial.index(state)
    return monomial[:at] + monomial[at + 1 :]
