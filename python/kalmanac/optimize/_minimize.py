"""One-off minimisation of Python functions, with SciPy's arguments."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core._arrays import Floats, shape_of
from ..core._bounds import as_box, inside
from ._constraints import Constraint, as_arguments, python_function, read_constraints
from ._options import read_options
from ._solve import as_start, build, limits_of, solve

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_SCHEMES = (None, False, "2-point", "3-point", "cs")


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Any = None,
    options: dict[str, Any] | None = None,
) -> "OptimizeResult":
    """Find a local minimum. The arguments are those of `scipy.optimize.minimize`.

    The functions are called as they are, and only inside the bounds. To solve one problem many
    times, use `km.optimize.Problem`, which compiles it.

    Args:
        method: "ekf", the default; "unscented", which needs no derivatives and looks past ripples;
            or "thesis", Scheffer's iteration without safeguards.
        tol: On the KKT error of the scaled problem; by default 1e-8.
        options: `maxiter`, `hessian`, `restarts`, `seed`, `noise`, `budget`, `process_noise`, `q`,
            `decay`, `p0`, `r`, `spread` and `disp`; the manual describes them.

    Returns:
        SciPy's fields, and `reason`, `maxcv`, `kkt_residual`, `history`, `multipliers` and
        `bound_multipliers`. `success` means that x is a KKT point.
    """
    if not callable(fun):
        raise TypeError(f"fun is a {type(fun).__name__}; expected a function of x")
    start, args = as_start(x0), as_arguments(args)
    n, box = len(start), as_box(bounds, len(start))
    settings = read_options(method, tol, options, n)
    if jac is True:
        fun, jac = _split(fun)
    elif not callable(jac) and not _is_scheme(jac):
        raise TypeError(f"jac is {jac!r}; expected a function, True or None")
    if not (callable(hess) or hasattr(hess, "update") or _is_scheme(hess)):
        raise TypeError(f"hess is {hess!r}; expected a function, an update strategy or None")
    if not (hessp is None or callable(hessp)):
        raise TypeError(f"hessp is {hessp!r}; expected a function or None")
    if hess is None and hessp is not None:
        hess = _from_products(hessp, n)
    if hasattr(hess, "update") and not settings.get("noise"):  # a HessianUpdateStrategy
        settings.setdefault("hessian", "bfgs")

    listed = read_constraints(constraints, n)
    point = start if bounds is None or not listed else inside(start, box)
    parts = [_part(Constraint("fun", 0, 0, fun, jac, hess, args), n, 1)]
    for constraint in listed:
        if (matrix := constraint.matrix) is not None:
            parts.append({"outputs": len(matrix), "matrix": matrix})
        else:
            result = constraint.fun(point.copy(), *constraint.args)
            parts.append(
                _part(
                    constraint,
                    n,
                    1
                    if isinstance(result, float)
                    else math.prod(shape_of(constraint.name, result)),
                )
            )
    limits = limits_of(box, listed, [part["outputs"] for part in parts[1:]])
    return solve(build(parts, limits, settings), start, callback, settings.get("disp", False))


def ekf(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Any = None,
    **options: Any,
) -> "OptimizeResult":
    """`km.minimize`, for `scipy.optimize.minimize(..., method=km.optimize.ekf)`."""
    method = options.pop("method", None)
    return minimize(
        fun, x0, args, method, jac, hess, hessp, bounds, constraints, None, callback, options
    )


def _is_scheme(derivative: Any) -> bool:
    return isinstance(derivative, str | bool | None) and derivative in _SCHEMES


def _part(given: Constraint, n: int, outputs: int) -> dict[str, Any]:
    of = "" if given.name == "fun" else f" of {given.name}"
    jac = python_function("jac" + of, given.jac, given.args, outputs, n)
    hess = python_function("hess" + of, given.hess, given.args, n, n)
    return {
        "outputs": outputs,
        "fun": python_function(given.name, given.fun, given.args, outputs),
        "jac": jac,
        "hess": hess,
        "order": 0 if jac is None else 1 if hess is None else 2,
    }


def _split(both: Callable[..., Any]) -> tuple[Any, Any]:
    """A gradient that is asked for at the point of the last value is not computed again."""
    last: list[Any] = [None, None]

    def value(x: Floats, *args: Any) -> Any:
        key, result = x.tobytes(), both(x, *args)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError("with jac=True, fun must return the value and the gradient")
        last[:] = key, result[1]
        return result[0]

    def gradient(x: Floats, *args: Any) -> Any:
        if x.tobytes() != last[0]:
            value(x, *args)
        return last[1]

    return value, gradient


def _from_products(hessp: Callable[..., Any], n: int) -> Any:
    return lambda x, *args: [np.ravel(hessp(x.copy(), unit, *args)) for unit in np.eye(n)]
