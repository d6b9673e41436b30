"""Gradients, Jacobians and Hessians of a function of a vector."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _core
from ..core import _engine
from ..core._arrays import Floats, as_finite, as_floats
from ..core._bounds import as_box
from ..core._errors import NumericalError
from ..core._options import as_choice, as_flag
from ..core._size_limits import MOST_DERIVATIVES
from ._lanes import compile_for

_METHODS = ("forward", "central", "richardson")  # in the order of `kalmanac::Stencil`
Function = Callable[..., Any]


def gradient(
    fun: Function,
    x: Any,
    args: Any = (),
    *,
    method: str | None = None,
    bounds: Any = None,
    scale: Any = None,
    return_error: bool = False,
    compile: bool = True,
) -> Any:
    """The derivative of the number `fun(x, *args)`, with the shape of x.

    Args:
        method: "forward", "central" (the default) or "richardson", for about 8, 10 and 12 digits.
        bounds: As for `km.minimize`. The function is called only inside them.
        scale: For each variable, the distance over which the function is smooth. By default it is
            max(1, |x|), or less where a few extra calls show that the function bends sooner.
        return_error: Also return an estimate of each entry's error, by "richardson".
        compile: False never to trace the function. Otherwise one that has been asked for many
            points is compiled, if it can be, and evaluated in lanes.
    """
    options = (method, bounds, scale, return_error, compile)
    return _differentiate(1, True, fun, x, args, *options)


def jacobian(
    fun: Function,
    x: Any,
    args: Any = (),
    *,
    method: str | None = None,
    bounds: Any = None,
    scale: Any = None,
    return_error: bool = False,
    compile: bool = True,
) -> Any:
    """The derivative of each output by each variable, of shape (outputs, n). See `gradient`."""
    options = (method, bounds, scale, return_error, compile)
    return _differentiate(1, False, fun, x, args, *options)


def hessian(
    fun: Function,
    x: Any,
    args: Any = (),
    *,
    method: str | None = None,
    bounds: Any = None,
    scale: Any = None,
    return_error: bool = False,
    compile: bool = True,
) -> Any:
    """The second derivatives of a number, of shape (n, n). See `gradient`.

    The default method is "richardson". "central" takes a third as many calls, n (n + 1).
    """
    options = (method, bounds, scale, return_error, compile)
    return _differentiate(2, True, fun, x, args, *options)


def _as_scale(scale: Any, size: int) -> Floats | None:
    if scale is None:
        return None
    values = as_finite("scale", scale)
    if values.shape not in ((), (size,)) or not (values > 0).all():
        raise ValueError(f"scale is {scale}; expected one positive number, or {size}")
    return values * np.ones(size)


def _as_point(x: Any, bounds: Any) -> tuple[Floats, Floats]:
    point = np.array(as_finite("x", x), ndmin=1)
    if point.ndim != 1 or not point.size:
        raise ValueError(f"x has shape {point.shape}; expected a vector")
    box = as_box(bounds, len(point))
    if bounds is not None:
        for i in np.flatnonzero((point < box[0]) | (point > box[1]) | (box[0] == box[1])):
            raise ValueError(
                f"x[{i}] is {point[i]}, with the bounds {tuple(box[:, i].tolist())}; "
                "expected it within them, with room to move"
            )
    return point, box


def _converted(size: int, result: Any) -> Floats:
    values = as_floats("the result of fun", result).ravel()
    if len(values) != size:
        raise ValueError(f"fun returned {len(values)} values, but {size} at x")
    return values


def _run(
    parts: dict[str, Any], value: Floats, order: int, scalar: bool, stencil: int
) -> tuple[bool, Floats, Floats]:
    n, m = len(parts["x"]), len(value)
    if m != 1 if scalar else m == 0:
        expected = "one number; jacobian takes a vector" if scalar else "at least one"
        raise ValueError(f"fun returned {m} values; expected {expected}")
    shape = (m if order == 1 else n, n)
    if shape[0] * n > MOST_DERIVATIVES:
        raise ValueError(f"the result would have more than {MOST_DERIVATIVES:,} entries")
    parts["value"], parts["result"], parts["error"] = value, np.empty(shape), np.empty(shape)
    return _core.differentiate(parts, order, stencil), parts["result"], parts["error"]


def _differentiate(
    order: int,
    scalar: bool,
    fun: Function,
    x: Any,
    args: Any,
    method: str | None,
    bounds: Any,
    scale: Any,
    return_error: bool,
    may_compile: bool,
) -> Any:
    if not callable(fun):
        raise TypeError(f"fun is a {type(fun).__name__}; expected a function of x")
    return_error, may_compile = (
        as_flag("return_error", return_error),
        as_flag("compile", may_compile),
    )
    if method is None:
        method = "richardson" if return_error or order == 2 else "central"
    if as_choice("method", method, _METHODS) != "richardson" and return_error:
        raise ValueError(f'method is {method!r}; expected "richardson", for return_error')
    args, (point, box) = args if isinstance(args, tuple) else (args,), _as_point(x, bounds)
    n, stencil, lanes = len(point), _METHODS.index(method), _engine.current.lanes
    parts: dict[str, Any] = {"x": point, "box": box, "scale": _as_scale(scale, n)}
    points = (1, 2, 6)[stencil] * n**order // order
    known = (
        compile_for(fun, args, point, box, bounds is not None, points, lanes)
        if may_compile
        else None
    )
    found = None
    if known is not None:
        parts |= known[0] | {"function": None, "lanes": lanes}
        found = _run(parts, np.empty(known[1]), order, scalar, stencil)
    if found is None or not found[0]:  # the function itself can say more about a failure
        value = as_finite("fun(x)", fun(point.copy(), *args)).flatten()
        convert = functools.partial(_converted, len(value))
        parts |= {"function": (fun, args, convert), "compiled": None, "memory": 0, "lanes": 1}
        found = _run(parts, value, order, scalar, stencil)
    finite, result, error = found
    if not finite:
        raise NumericalError(
            f"the derivative by x[{np.argwhere(~np.isfinite(result))[0, 1]}] is not finite: fun is "
            "NaN or infinite close to x. If it has a limited domain, pass bounds="
        )
    shape = np.shape(x) if scalar and order == 1 else result.shape
    result, error = result.reshape(shape)[()], error.reshape(shape)[()]
    return (result, error) if return_error else result
