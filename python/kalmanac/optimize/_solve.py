"""Builds the compiled optimiser from a problem's parts, and reads its answer."""

import functools
import inspect
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _core
from ..core._arrays import Floats, as_finite
from ..core._bounds import as_limits
from ..core._size_limits import LARGEST_PROBLEM
from ._constraints import Constraint

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


# In the order of `kalmanac::optimize::Outcome`.
_OUTCOMES = (
    ("converged", "The KKT conditions hold."),
    ("out_of_iterations", "The limit on iterations or gradients was reached before a KKT point."),
    ("infeasible", "The problem is infeasible near x: no small move lessens the violation."),
    ("unbounded", "The problem is unbounded: x or the objective ran away while feasible."),
    ("not_finite", "A function or one of its derivatives is NaN or infinite at x."),
    ("stalled", "No step made progress: the functions may be noisy or not smooth, or jac wrong."),
    ("stopped", "The callback raised StopIteration."),
)
# Up to these sizes a Hessian is differenced from values, or from gradients.
_MOST_DIFFERENCED = (12, 40)


def as_start(x0: Any, size: int | None = None) -> Floats:
    start = np.array(as_finite("x0", x0), ndmin=1)
    if start.shape != (size or max(len(start), 1),):
        raise ValueError(f"x0 has shape {start.shape}; expected {(size,) if size else 'a vector'}")
    require_size(len(start))
    return start


def require_size(size: int) -> None:
    if size > LARGEST_PROBLEM:
        raise ValueError(
            f"the problem has size {size}, counting variables, equalities and twice the "
            f"inequalities; the limit of this dense method is {LARGEST_PROBLEM}"
        )


def limits_of(box: Floats, constraints: list[Constraint], sizes: list[int]) -> dict[str, Floats]:
    lower: list[float] = []
    upper: list[float] = []
    for constraint, size in zip(constraints, sizes, strict=True):
        low, high = constraint.lower, constraint.upper
        if type(low) is float and low == 0 and type(high) is float and high >= 0:
            low, high = [low] * size, [high] * size
        else:
            low, high = as_limits(constraint.name, low, high, size).tolist()
        lower += low
        upper += high
    require_size(box.shape[1] + len(lower) + sum(a < b for a, b in zip(lower, upper, strict=True)))
    return {
        "lower": box[0],
        "upper": box[1],
        "row_lower": np.array(lower),
        "row_upper": np.array(upper),
    }


def build(parts: list[dict[str, Any]], limits: dict[str, Floats], settings: dict[str, Any]) -> Any:
    """Each part that is not linear has an "order": how many derivatives it gives."""
    choice, variables = settings.get("hessian", "auto"), len(limits["lower"])
    order = min(part.get("order", 2) for part in parts)
    if choice == "exact" and order < 2:
        raise ValueError(
            'hessian is "exact"; expected jac and hess for the objective and for each '
            "NonlinearConstraint, or a Problem that compiles"
        )
    if choice == "differences":
        parts = [p | {"hess": None, "compiled": p.get("compiled", [])[:2] or None} for p in parts]
    costly = order < 2 and variables > _MOST_DIFFERENCED[order]
    plain = not settings.get("noise") and not settings.get("method")
    bfgs = choice == "bfgs" or (choice == "auto" and costly and plain)
    return _core.Optimiser(parts, limits, settings | {"bfgs": bfgs})


@functools.cache
def _result_type() -> Any:
    from scipy.optimize import OptimizeResult

    return OptimizeResult


def _observer(callback: Any) -> Any:
    """SciPy's two signatures."""
    if not callable(callback):
        raise TypeError(f"callback is a {type(callback).__name__}; expected a function")
    try:
        whole = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-in functions do not say
        whole = False

    def observe(x: Floats, fun: float, violation: float, residual: float, nit: int) -> bool:
        try:
            if whole:
                now = _result_type()(x=x, fun=fun, maxcv=violation, kkt_residual=residual, nit=nit)
                callback(intermediate_result=now)
            else:
                callback(x)
        except StopIteration:
            return False
        return True

    return observe


def solve(optimiser: Any, x0: Floats | None, callback: Any, display: bool) -> "OptimizeResult":
    status, nit, fun, maxcv, residual, x, jac, multipliers, on_bounds, *calls, rows = (
        optimiser.solve(x0, None if callback is None else _observer(callback))
    )
    (reason, message), kind = _OUTCOMES[status], _result_type()
    result: OptimizeResult = kind(
        message=message,
        success=status == 0,
        status=status,
        reason=reason,
        fun=fun,
        x=x,
        nit=nit,
        jac=jac,
        multipliers=multipliers,
        bound_multipliers=on_bounds,
        maxcv=maxcv,
        kkt_residual=residual,
        nfev=calls[0],
        njev=calls[1],
        nhev=calls[2],
        history=History(rows, len(x)),
    )
    if display:
        print(f"{message} f = {fun:.10g} after {nit} iterations; KKT residual {residual:.1e}")
    return result


class History:
    """`x`, `fun`, `maxcv` and `kkt_residual`, with a row for the start and for each iteration."""

    def __init__(self, rows: Floats, variables: int) -> None:
        self._flat, self._width = rows, 3 + variables

    @property
    def fun(self) -> Floats:
        return self._flat[:: self._width]

    @property
    def maxcv(self) -> Floats:
        return self._flat[1 :: self._width]

    @property
    def kkt_residual(self) -> Floats:
        return self._flat[2 :: self._width]

    @property
    def x(self) -> Floats:
        return self._flat.reshape(-1, self._width)[:, 3:]

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return f"History({len(self)} points)"
