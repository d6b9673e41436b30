"""The posterior Cramér-Rao bound of Tichavský, Muravchik and Nehorai, for additive Gaussian noise.

With F and H the Jacobians along the true path and M = E[F], their recursion rearranges to

    bound^-1 = prediction^-1 + E[H' R^-1 H],
    next prediction = M (bound^-1 + E[(F - M)' Q^-1 (F - M)])^-1 M' + Q.

That is the covariance of a Kalman filter with two measurements a step, and Q may then be singular.
"""

from typing import Any

import numpy as np

from ..core._arrays import Floats
from ..filters._kalman import KalmanFilter
from ..models._coefficients import Coefficient
from ..models._linear import LinearModel
from ..models._nonlinear import Model
from ._plan import Plan
from ._tally import LEAST_CHUNK


class NoBoundError(ValueError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"there is no Cramér-Rao bound for this study: {reason}")


def _require_bound(plan: Plan) -> None:
    truth = plan.truth
    if truth._observed_continuously or (truth.is_continuous and isinstance(truth, Model)):
        raise NoBoundError("it needs discrete measurements, and a truth that is discrete or linear")
    if isinstance(truth, Model):
        if truth._bounds is not None or truth._functions.keys() & {"Q", "R"}:
            raise NoBoundError("the truth has bounds, or a function for Q or R")
        if not truth.compiled:
            raise NoBoundError("the truth is not traced, so it has no exact derivatives")
    if truth._exact:
        raise NoBoundError("the truth's R is singular")
    fixed = ("Q", "G", "R", "P0", *(("F", "H") if isinstance(truth, LinearModel) else ()))
    if any(truth._parts[name].by_run for name in fixed if name in truth._parts):
        raise NoBoundError(f"one of the truth's {', '.join(fixed)} differs by run")
    if plan.log.t is not None and len(plan.log.t) > 1:
        raise NoBoundError("t differs by run")


def _by_step(values: Any, steps: int) -> Any:
    """From (runs, any number of steps, ...). The last step is repeated, and not used."""
    return (
        values
        if values.shape[1] == 1
        else values[:, np.arange(steps).clip(max=values.shape[1] - 1)]
    )


def _matrices(part: Coefficient, steps: int) -> Floats:
    return np.broadcast_to(_by_step(part.values, steps)[0], (steps, *part.shape))


def _directions(matrices: Floats) -> tuple[Floats, Floats, Floats]:
    """Scales s, and the eigenvalues and the rows V of each matrix without its units."""
    scales = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2).clip(0))
    scales = np.where(scales > 0, scales, 1.0)[:, None]
    values, vectors = np.linalg.eigh(matrices / scales / scales.swapaxes(1, 2))
    return scales, np.where(values > 1e-13, values, 0.0)[..., None], vectors.swapaxes(1, 2)


def _root(information: Floats) -> Floats:
    scales, values, rows = _directions(information)
    return np.asarray(np.sqrt(values) * rows * scales)


def _gram(a: Floats) -> Floats:
    """The sum of a' a over the runs."""
    stacked = a.swapaxes(0, 1).reshape(a.shape[1], -1, a.shape[3])
    return np.asarray(stacked.swapaxes(1, 2) @ stacked)


def _slopes(plan: Plan, first: int, x: Floats) -> list[Floats]:
    """F and H, each of shape (runs, steps, rows, n)."""
    truth, log, (runs, steps, n) = plan.truth, plan.log, x.shape
    if not isinstance(truth, Model):
        H = _matrices(truth._parts["H"], steps)
        return [np.zeros((runs, steps, n, n)), np.broadcast_to(H, (runs, *H.shape))]
    t = np.arange(steps) * (truth.dt or 1.0) if log.t is None else log.t[0, :, 0]
    u = (
        np.empty((1, 1, 0))
        if log.u is None
        else log.u[first : first + runs]
        if len(log.u) > 1
        else log.u
    )
    p = _by_step(plan.parameter_rows(first, runs), steps)
    leaves = {name: np.moveaxis(values, 2, 0) for name, values in (("x", x), ("u", u), ("p", p))}
    leaves["clock"] = np.array([t, np.diff(t, append=t[-1] + 1)])
    return [
        g._slopes.evaluate_many(leaves, (runs, steps)).reshape(runs, steps, -1, n)
        for g in (truth.f, truth.h)
    ]


def _expectations(plan: Plan, runs: int) -> tuple[Floats, Floats, Floats]:
    """E[F], E[(F - M)' Q^-1 (F - M)] and E[H' R^-1 H]."""
    truth, steps = plan.truth, plan.log.steps
    R = _matrices(truth._parts["R"], steps)
    scales, values, rows = _directions(_matrices(truth._noise, steps))
    whitener = rows / scales * np.where(values > 0, values, np.inf) ** -0.5
    silent = rows / scales * (values == 0)
    nodes = sum(len(g._slopes.nodes) for g in (truth.f, truth.h)) if isinstance(truth, Model) else 0
    size = steps * (nodes + 4 * (truth.n_states + truth.n_measurements) ** 2)
    chunk = max(LEAST_CHUNK, 1 << (2**23 // size).bit_length())

    reference: Any = None  # subtracting it keeps the constant entries of F exact
    count, shift, spread, seen = 0, *np.zeros((3, steps, truth.n_states, truth.n_states))
    for first in range(0, runs, chunk):
        x, y = plan.simulate(first, min(chunk, runs - first))
        sound = np.isfinite(x).all(axis=(1, 2))
        if not sound.any():
            continue
        F, H = (slope[sound] for slope in _slopes(plan, first, x))
        reference = F[0] if reference is None else reference
        F = np.where(np.arange(steps)[:, None, None] < steps - 1, F - reference, 0.0)
        if (np.abs(silent @ F) > 1e-9 * (np.abs(silent) @ np.abs(F))).any():
            raise NoBoundError("f is nonlinear in a direction that Q does not reach")
        present = ~np.isnan(y[sound])[..., None]
        masked = np.where(present & present.swapaxes(2, 3), R, np.eye(len(R[0])))
        seen += _gram(
            np.asarray(np.linalg.solve(np.linalg.cholesky(masked), np.where(present, H, 0.0)))
        )
        count, shift, spread = count + len(F), shift + F.sum(axis=0), spread + _gram(whitener @ F)
    if not count or not np.isfinite(spread + seen).all():
        raise NoBoundError("the truth or its derivatives are not finite")
    shift = shift / count
    return (
        np.nan_to_num(reference + shift),
        spread / count - _gram((whitener @ shift)[None]),
        seen / count,
    )


def cramer_rao(plan: Plan, runs: int) -> Floats:
    _require_bound(plan)
    truth, steps, n = plan.truth, plan.log.steps, plan.truth.n_states
    linear = isinstance(truth, LinearModel)
    M, spread, seen = _expectations(plan, 1 if linear and plan.dropout is None else runs)
    if linear:
        changes = dict.fromkeys(("x0", "B", "D", "measurements")) | {"H": _root(seen), "R": 1}
        t = None if plan.log.t is None else plan.log.t[0, :, 0]
        model: Any = truth.replace(**changes)
        return KalmanFilter(model).filter(np.zeros((steps, n)), t=t, keep="std").std

    def in_turn(even: Any, odd: Any) -> Floats:
        return np.stack(np.broadcast_arrays(even, odd), axis=1).reshape(-1, n, n)

    F, Q = in_turn(np.eye(n), M), in_turn(0.0, _matrices(truth._noise, steps))
    model = LinearModel(F, in_turn(_root(seen), _root(spread)), Q, 1, P0=truth._parts["P0"].given())
    return KalmanFilter(model).filter(np.zeros((2 * steps, n)), keep="std").std[::2]
