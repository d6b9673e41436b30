"""Values that record what is done to them, and that NumPy accepts in place of numbers."""

import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from ._graph import ARITY, COMPARISONS, Builder


class UntraceableError(Exception):
    """The message says what to write instead."""


def _operator(name: str, reflected: bool = False) -> Callable[[Any, Any], Any]:
    def method(self: "Symbol", other: Any) -> Any:
        operands = (other, self) if reflected else (self, other)
        if isinstance(other, Symbol | numbers.Real):
            return _rule(name)(*operands)
        return getattr(np, name)(*operands)

    return method


class Symbol:
    """One node of a graph. `truth` marks a comparison, since NumPy adds those as `or`."""

    __slots__ = ("builder", "node", "truth")
    shape, ndim, size = (), 0, 1

    def __init__(self, builder: Builder, node: int, truth: bool = False) -> None:
        self.builder, self.node, self.truth = builder, node, truth

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __floordiv__, __rfloordiv__ = _operator("floor_divide"), _operator("floor_divide", True)
    __mod__, __rmod__ = _operator("remainder"), _operator("remainder", True)
    __pow__, __rpow__ = _operator("power"), _operator("power", True)
    __and__, __rand__ = _operator("bitwise_and"), _operator("bitwise_and", True)
    __or__, __ror__ = _operator("bitwise_or"), _operator("bitwise_or", True)
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")

    def __neg__(self) -> Any:
        return apply("negative", self)

    def __pos__(self) -> Any:
        return self

    def __abs__(self) -> Any:
        return apply("absolute", self)

    def __invert__(self) -> Any:
        return apply("equal", self, 0)

    def _refuse(self, reason: str) -> NoReturn:
        self.builder.objection = UntraceableError(reason)
        raise self.builder.objection

    def __bool__(self) -> NoReturn:
        self._refuse(
            "it branches on a value; np.where(condition, a, b), np.minimum, np.maximum and np.clip "
            "would compile in place of if, min and max"
        )

    def __float__(self) -> NoReturn:
        self._refuse(
            "it turns a value into a plain number; np.sin and the like would compile in place of "
            "math.sin, and filling np.zeros_like(x) or building np.array([...]) in place of "
            "filling np.zeros(n)"
        )

    __int__ = __complex__ = __float__

    def __deepcopy__(self, memo: Any) -> "Symbol":
        return self

    def __getattr__(self, name: str) -> Any:
        """NumPy's functions call a method of their own name on the entries of an object array."""
        if name in ARITY or name in _DERIVED:
            return lambda *others: _rule(name)(self, *others)
        if name in ("item", "copy", "sum", "squeeze", "conjugate"):
            return lambda: self
        if name == "astype":
            return lambda kind: _as_type(self, kind)
        raise AttributeError(f"a traced value has no {name!r}")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _call_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _call_function(function, args, options)


class SymbolArray(np.ndarray[Any, Any]):
    """An array of objects, each a `Symbol` or a number."""

    __array_ufunc__ = Symbol.__array_ufunc__
    __array_function__ = Symbol.__array_function__  # type: ignore[assignment]

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        return _map(lambda entry: _as_type(entry, dtype), self)


def _as_type(value: Any, kind: Any) -> Any:
    if np.dtype(kind) != np.float64:
        raise UntraceableError(f"it converts to {np.dtype(kind)}; only float64 compiles")
    return Symbol(value.builder, value.node) if isinstance(value, Symbol) else value


def node_of(builder: Builder, value: Any) -> int:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Symbol):
        if value.builder is not builder:
            raise UntraceableError("it keeps a value from one call to the next")
        return value.node
    if not isinstance(value, numbers.Real | np.bool_):
        raise UntraceableError(f"it computes with a {type(value).__name__}")
    return builder.constant(float(value))


def _is_truth(value: Any) -> bool:
    return value.truth if isinstance(value, Symbol) else isinstance(value, bool | np.bool_)


def apply(operation: str, *operands: Any) -> Any:
    builder = next((value.builder for value in operands if isinstance(value, Symbol)), None)
    if builder is None:
        return np.asarray(getattr(np, operation)(*operands))[()]
    truth = operation in ("add", "multiply", "minimum", "maximum") and all(map(_is_truth, operands))
    operation = "maximum" if truth and operation == "add" else operation
    node = builder.apply(operation, *(node_of(builder, value) for value in operands))
    return Symbol(builder, node, truth or operation in COMPARISONS)


def _truth(value: Any) -> Any:
    return value if _is_truth(value) else apply("equal", apply("equal", value, 0), 0)


def _remainder(a: Any, b: Any) -> Any:
    rest = apply("fmod", a, b)
    return apply("where", apply("less", rest * apply("sign", b), 0), rest + b, rest)


def _log_add_exp(a: Any, b: Any) -> Any:
    def above(high: Any, low: Any) -> Any:
        return high + apply("log1p", apply("exp", low - high))

    return apply("where", apply("less", a, b), above(b, a), above(a, b))


_DERIVED: dict[str, Callable[..., Any]] = {
    "positive": lambda a: a,
    "square": lambda a: a * a,
    "reciprocal": lambda a: apply("divide", 1.0, a),
    "fabs": abs,
    "float_power": lambda a, b: apply("power", a, b),
    "exp2": lambda a: apply("power", 2.0, a),
    "log2": lambda a: apply("log", a) / np.log(2),
    "log10": lambda a: apply("log", a) / np.log(10),
    "logaddexp": _log_add_exp,
    "expit": lambda a: 1 / (1 + apply("exp", -a)),
    "remainder": _remainder,
    "floor_divide": lambda a, b: apply("rint", (a - _remainder(a, b)) / b),
    "heaviside": lambda a, b: apply("where", apply("equal", a, 0), b, apply("less", 0, a)),
    "clip": lambda a, low, high: apply("minimum", apply("maximum", a, low), high),
    "greater": lambda a, b: apply("less", b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
    "not_equal": lambda a, b: apply("equal", apply("equal", a, b), 0),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (np.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / np.pi)),
    **dict.fromkeys(("logical_not", "invert"), lambda a: apply("equal", a, 0)),
    **dict.fromkeys(
        ("logical_and", "bitwise_and"), lambda a, b: apply("minimum", _truth(a), _truth(b))
    ),
    **dict.fromkeys(
        ("logical_or", "bitwise_or"), lambda a, b: apply("maximum", _truth(a), _truth(b))
    ),
}


def _rule(name: str) -> Callable[..., Any]:
    if name in ARITY:
        return lambda *operands: apply(name, *operands)
    if name not in _DERIVED:
        raise UntraceableError(f"it calls {name}, which has no compiled form")
    return _DERIVED[name]


def _plain(value: Any) -> Any:
    """The same, with nothing that would send NumPy back here."""
    if isinstance(value, Symbol):
        return np.array(value, dtype=object)
    if isinstance(value, SymbolArray):
        return value.view(np.ndarray)
    return type(value)(map(_plain, value)) if type(value) in (list, tuple) else value


def _objects(value: Any) -> NDArray[Any]:
    return (
        np.array(_plain(value), dtype=object)
        if not isinstance(value, list | tuple)
        else np.array(value, dtype=object)
    )


def wrapped(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(wrapped, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.item() if value.ndim == 0 else value.view(SymbolArray)
    return value


def _map(rule: Callable[..., Any], *operands: Any) -> Any:
    return wrapped(np.frompyfunc(rule, len(operands), 1)(*map(_objects, operands)))


def _call_ufunc(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    out = options.pop("out", None)
    if options.pop("where", True) is not True or method == "at":
        raise UntraceableError(
            f"it calls {ufunc.__name__} with where= or .at; np.where would compile"
        )
    options.pop("dtype", None)
    on_objects = ufunc if ufunc.signature else np.frompyfunc(_rule(ufunc.__name__), ufunc.nin, 1)
    operands = [_objects(value) for value in inputs]
    if method == "reduce" and options.get("axis", 0) is None:
        shape = (1,) * operands[0].ndim if options.get("keepdims") else ()
        result = np.array(on_objects.reduce(operands[0].ravel()), dtype=object).reshape(shape)
    else:
        result = getattr(on_objects, method)(*operands, **options)
    if out is None:
        return wrapped(result)
    out[0][...] = result
    return out[0]


def _norm(a: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    a, options = _objects(a).view(SymbolArray), {"axis": axis, "keepdims": keepdims}
    of_vectors = a.ndim == 1 or isinstance(axis, int)
    if ord in (None, "fro") or (ord == 2 and of_vectors):
        return np.sqrt(np.add.reduce(a * a, **options))
    if ord not in (1, np.inf) or not of_vectors:
        raise UntraceableError(
            f"it takes a norm of order {ord}; those of order 1, 2 and inf compile"
        )
    return (np.add if ord == 1 else np.maximum).reduce(abs(a), **options)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = min if a_min is None else a_min, max if a_max is None else a_max
    a = a if low is None else _map(_rule("maximum"), a, low)
    return a if high is None else _map(_rule("minimum"), a, high)


def _filled(value: float) -> Callable[..., Any]:
    def like(a: Any, dtype: Any = None, shape: Any = None) -> Any:
        _as_type(0.0, np.float64 if dtype is None else dtype)
        return np.full(np.shape(_plain(a)) if shape is None else shape, value, object).view(
            SymbolArray
        )

    return like


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: lambda condition, a, b: _map(_rule("where"), condition, a, b),
    np.clip: _clip,
    np.linalg.norm: _norm,
    np.zeros_like: _filled(0.0),
    np.empty_like: _filled(0.0),
    np.ones_like: _filled(1.0),
}


def _call_function(function: Any, args: Any, options: Any) -> Any:
    if function in _FUNCTIONS:
        return _FUNCTIONS[function](*args, **options)
    if function in (np.max, np.min, np.amax, np.amin, np.any, np.all, np.sum):
        name = (
            function.__name__.removeprefix("a")
            if function in (np.amax, np.amin)
            else function.__name__
        )
        return wrapped(getattr(_objects(args[0]).view(SymbolArray), name)(*args[1:], **options))
    return wrapped(
        function(*_plain(args), **{name: _plain(value) for name, value in options.items()})
    )
