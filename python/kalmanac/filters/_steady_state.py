"""The fixed point of the Riccati recursion."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core._arrays import Floats, Immutable
from ..core._errors import NumericalError
from ..drivers._log import read_log
from ..drivers._series import run_series
from ..drivers._setup import Setup
from ..models._linear import LinearModel


class SteadyState(Immutable):
    """Attributes:
    gain: K, of shape (n, m), in mean = prediction + K innovation.
    cov: The covariance after an update.
    predicted_cov: The covariance before it.
    innovation_cov: That of the innovation.
    """

    gain: Floats
    cov: Floats
    predicted_cov: Floats
    innovation_cov: Floats

    def __init__(self, **arrays: Floats) -> None:
        self._set(**arrays)

    def __repr__(self) -> str:
        return f"SteadyState(gain=\n{self.gain},\ncov=\n{self.cov})"


def _scales(F: Floats, H: Floats, Q: Floats, R: Floats) -> tuple[Floats, Floats]:
    """Typical deviations of the states and measurements, from a run of the filter."""
    model = LinearModel(F, H, Q, R, P0=Q)
    steps = len(F) + 20 + min(20_000, 10**7 // len(F) ** 3)
    log = read_log(model, y=np.broadcast_to(0.0, (steps, len(H))))
    try:
        final = run_series(Setup(model, "ud", None), log, (), None).final
    except NumericalError as error:
        raise _unsolvable() from error
    states = np.sqrt(np.diag(F @ final.cov @ F.T + Q).clip(0))
    measurements = np.sqrt(H**2 @ states**2 + np.diag(R))
    measurements = np.where(measurements > 0, measurements, 1.0)
    # A state that no noise reaches takes its scale from the sensor that sees it best.
    seen = np.abs(H / measurements[:, None]).max(axis=0)
    return np.where(states > 0, states, 1 / np.where(seen > 0, seen, 1.0)), measurements


def _fixed_matrices(model: LinearModel) -> list[Floats]:
    parts = [model._parts["F"], model._parts["H"], model._noise, model._parts["R"]]
    for part in parts:
        if part.by_run or part.by_step:
            raise ValueError(f"{part.name} varies by run or with time, so there is no steady state")
    return [part.shown() for part in parts]


def solve_continuous_steady_state(model: LinearModel) -> SteadyState:
    """The Cayley transform by a rate g > 0 gives a discrete equation with the same solution."""
    F, H, Q, R = _fixed_matrices(model)
    n, W = len(F), np.linalg.solve(np.linalg.cholesky(R), H)
    S = W.T @ W
    modes = np.abs(np.linalg.eigvals(np.block([[F, Q], [S, -F.T]])))
    moving = modes[modes > 1e-9 * modes.max()]
    middle = np.sqrt(moving.max() * moving.min()) if moving.size else 1.0
    g = max(middle, 2 * np.linalg.eigvals(F).real.max())
    E = np.linalg.inv(g * np.eye(n) - F)
    noise, seen = E @ Q @ E.T, W @ E
    coupling = np.linalg.inv(np.eye(n) + noise @ S)
    noise = 2 * g * coupling @ noise
    spread = (np.eye(len(W)) + seen @ Q @ seen.T) / (2 * g)
    step = 2 * g * coupling @ E - np.eye(n)
    P = _solve(step, seen, (noise + noise.T) / 2, spread).predicted_cov
    gain = np.asarray(np.linalg.solve(R, H @ P).T, dtype=float)
    return SteadyState(gain=gain, cov=P, predicted_cov=P, innovation_cov=R)


def solve_steady_state(model: LinearModel) -> SteadyState:
    return _solve(*_fixed_matrices(model))


def _solve(F: Floats, H: Floats, Q: Floats, R: Floats) -> SteadyState:
    from scipy.linalg import solve_discrete_are

    # SciPy's tolerances are absolute, so it is given the problem without its units.
    x, y = _scales(F, H, Q, R)
    F, H, Q, R = F * x / x[:, None], H * x / y[:, None], Q / x / x[:, None], R / y / y[:, None]
    try:
        P = (
            solve_discrete_are(F.T, H.T, (Q + Q.T) / 2, (R + R.T) / 2)
            if Q.any() or _grows(F)
            else Q
        )
    except (np.linalg.LinAlgError, ValueError) as error:
        raise _unsolvable() from error
    S = H @ P @ H.T + R
    K = P @ H.T @ np.linalg.pinv(S, hermitian=True)
    A = np.eye(len(F)) - K @ H
    updated = A @ P @ A.T + K @ R @ K.T
    residual = F @ updated @ F.T + Q - P
    if not np.abs(residual).max() <= 1e-7 * max(np.abs(P).max(), 1.0) or not _settles(F, A, P, Q):
        raise _unsolvable()
    return SteadyState(
        gain=K * x[:, None] / y,
        cov=(updated + updated.T) / 2 * np.outer(x, x),
        predicted_cov=P * np.outer(x, x),
        innovation_cov=S * np.outer(y, y),
    )


def _grows(F: Floats) -> bool:
    return bool(np.abs(np.linalg.eigvals(F)).max() > 1 + 1e-6)


def _settles(F: Floats, A: Floats, P: NDArray[Any], Q: Floats) -> bool:
    """A huge P also leaves a small relative residual, so check that Q registers beside it."""
    return (
        not _grows(F @ A)
        and bool(np.diag(P).min() >= -1e-9)
        and (not Q.any() or np.abs(P).max() < 1e13 * np.abs(Q).max())
    )


def _unsolvable() -> NumericalError:
    return NumericalError(
        "the Riccati equation has no stabilising solution: every mode of F that does not decay "
        "must be seen by H, and one that does not grow either must also be driven by Q"
    )
