"""The log of an exported filter's self-test, and Python's results for it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core._arrays import Floats
from ..core._errors import NumericalError, warn
from ..drivers._log import read_log
from ..drivers._setup import Setup
from ..filters._base import Filter, rebuild_filter
from ..models._base import StateSpaceModel
from ..results._estimate import Estimate
from ..results._gaussian import deviations
from ._source import table

_ROWS, _MOST_ROWS = 40, 1280


def _made_up_log(model: StateSpaceModel, u: Any, t: Any, rows: int) -> tuple[Floats, Any, Any]:
    """A simulated one with gaps. Any inputs that are not given are between 0.5 and 1."""
    rows = next((len(given) for given in (u, t) if given is not None), rows)
    if u is None and model._inputs:
        u = np.random.default_rng(0).uniform(0.5, 1, (rows, model._inputs))
    if t is None and model._needs_interval and model.dt is None:
        t = np.cumsum(np.random.default_rng(1).uniform(0.01, 0.02, rows))
        t -= t[0]
    truth = model.replace(P0=1) if model._diffuse else model
    y = truth.simulate(rows, u=u, t=t, seed=0, progress=False).y.copy()
    y[7::20] = y[13::20, 0] = np.nan
    return y, u, t


def _as_the_target_sees(
    model: StateSpaceModel, real: Any, y: Any, u: Any, t: Any
) -> dict[str, Any]:
    """The log in the target's precision, with the intervals that lead to each row."""
    log = read_log(model, y=y, u=u, t=t)
    if log.batch is not None:
        raise ValueError("y is a batch; expected one log for the self-test")
    y, u = (
        None if rows is None else np.broadcast_to(rows[0], (log.steps, width)).astype(real)
        for rows, width in ((log.y, model.n_measurements), (log.u, model._inputs))
    )
    if log.t is None or not model._takes_interval:
        return {"y": y, "u": u, "dt": np.full(log.steps, np.nan), "t": None}
    dt = np.diff(log.t.ravel(), prepend=log.t.flat[0]).astype(real)
    return {"y": y, "u": u, "dt": dt, "t": np.cumsum(dt, dtype=float)}


def _rows_to_check(model: Any, est: Estimate, precision: float, tol: float) -> NDArray[np.intp]:
    """A diffuse start may be so poorly determined at first that rounding alone exceeds the
    tolerance. The terms of H x then have deviations far above that of the measurement itself."""
    rows = np.arange(len(est.mean))
    if not model._diffuse:
        return rows
    terms = np.where(np.isinf(est.std), 0, est.std) @ np.abs(model.H.T)
    y_std = deviations(est.y_cov)
    settled = np.where(y_std > 0, y_std, np.inf).min(axis=0)
    poor = np.flatnonzero((64 * precision * terms > tol * settled).any(axis=1))
    return rows[poor[-1] + 1 :] if len(poor) else rows


def self_test_fields(
    kf: Filter, setup: Setup, y: Any, u: Any, t: Any, precision: str, tol: float
) -> dict[str, Any]:
    """What the template of the self-test needs. A made-up log grows until it has rows to check."""
    model, real = setup.model, np.float32 if precision == "float" else np.float64
    rows, grows = _ROWS, y is None and u is None and t is None
    twin = rebuild_filter(type(kf), model, kf._arguments(), None, None)
    kept = ("mean", "cov", *["y_cov"] * bool(model._diffuse))
    try:
        while True:
            given = _made_up_log(model, u, t, rows) if y is None else (y, u, t)
            log = _as_the_target_sees(model, real, *given)
            est = twin.filter(log["y"], log["u"], log["t"], keep=kept, progress=False)
            checked = _rows_to_check(model, est, float(np.finfo(real).eps), tol)
            enough = len(checked) >= _ROWS // 2 and np.isfinite(est.std[-1]).any()
            if enough or not grows or (rows := 2 * rows) > _MOST_ROWS:
                break
    except NumericalError as error:
        error.add_note(
            "This was on the self-test's log; pass y=, u= and t= on which the filter works"
        )
        raise
    if not len(checked):
        checked = np.arange(len(est.mean))[-1:]
        warn(
            f"the self-test's log does not determine the diffuse start to its tolerance in "
            f"{precision}, so it may fail; pass a longer one as y=, u= and t=, or a larger tol"
        )
    checked = checked[-_ROWS:] if grows else checked
    inputs = {
        "y": (log["y"], model.n_measurements),
        "u": ([0.0] if log["u"] is None else log["u"], model._inputs),
        "dt": (log["dt"], 0),
    }
    found = {
        "means": (est.mean[checked], model.n_states),
        "covariances": (est.cov[checked], model.n_states),
        "sizes": (np.abs(est.mean[checked]).max(0), 0),
    }
    tables = [table(f"static const {precision} {name}", *entry) for name, entry in inputs.items()]
    tables += [table(f"static const double {name}", *entry) for name, entry in found.items()]
    return {"rows": len(est.mean), "first": checked[0], "tables": "\n".join(tables)}
