"""SciPy's constraints, as limits on the outputs of a function or a matrix."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core._arrays import Floats, as_finite, as_floats


@dataclass
class Constraint:
    name: str
    lower: Any
    upper: Any
    fun: Any = None
    jac: Any = None
    hess: Any = None
    args: tuple[Any, ...] = ()
    matrix: Floats | None = None


def as_arguments(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def dense(value: Any) -> Any:
    """SciPy lets a matrix be sparse, or an operator."""
    if hasattr(value, "toarray"):
        return value.toarray()
    return value.matmat(np.eye(value.shape[1])) if hasattr(value, "matmat") else value


def python_function(name: str, function: Any, args: tuple[Any, ...], *shape: int) -> Any:
    """As the bindings take it; None for what is not callable, such as "2-point"."""

    def convert(result: Any) -> Floats:
        if result is None:
            raise TypeError(f"{name} returned None; expected numbers")
        values = as_floats(f"the result of {name}", dense(result))
        if [k for k in values.shape if k != 1] != [k for k in shape if k != 1]:
            expected = "one number" if shape == (1,) else f"shape {shape}"
            raise ValueError(f"{name} returned shape {values.shape}; expected {expected}")
        return values.ravel()

    return (function, args, convert) if callable(function) else None


def read_constraints(constraints: Any, variables: int) -> list[Constraint]:
    several = isinstance(constraints, Iterable) and not isinstance(constraints, Mapping | str)
    listed = constraints if several else () if constraints is None else [constraints]
    return [_read(f"constraints[{k}]", entry, variables) for k, entry in enumerate(listed)]


def _read(name: str, given: Any, variables: int) -> Constraint:
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or not given.keys() <= {"type", "fun", "jac", "args"}:
            raise ValueError(
                f"{name} has the type {given.get('type')!r} and the keys {list(given)}; expected "
                '"eq" or "ineq", with "fun" and any of "jac" and "args"'
            )
        args = given.get("args", ())
        args = tuple(args) if isinstance(args, list) else as_arguments(args)
        upper = 0.0 if kind == "eq" else math.inf
        found = Constraint(name, 0.0, upper, given.get("fun"), given.get("jac"), None, args)
    elif not hasattr(given, "lb") or not (hasattr(given, "A") or hasattr(given, "fun")):
        raise TypeError(
            f"{name} is a {type(given).__name__}; "
            "expected a dict, a LinearConstraint or a NonlinearConstraint"
        )
    elif np.any(given.keep_feasible):
        raise ValueError(f"{name} has keep_feasible, but only bounds are kept during the search")
    elif hasattr(given, "A"):
        matrix = np.array(as_finite(f"{name}.A", dense(given.A)), ndmin=2, order="C")
        if matrix.shape[1:] != (variables,):
            raise ValueError(f"{name}.A has shape {matrix.shape}; expected {variables} columns")
        return Constraint(name, given.lb, given.ub, matrix=matrix)
    else:
        found = Constraint(name, given.lb, given.ub, given.fun, given.jac, given.hess)
    if not callable(found.fun):
        raise TypeError(f"the fun of {name} is a {type(found.fun).__name__}; expected a function")
    return found
