"""A prior that is given in words: "diffuse", "stationary", or a choice for each state."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..core._arrays import Floats, as_number
from ..core._errors import warn
from ._coefficients import Coefficient, PerRun

_WORDS = ("diffuse", "stationary")
# A mode that is nearer than this to the edge of stability is on it, to rounding.
_MARGIN, _CONTINUOUS_MARGIN = 1e-12, 1e-14  # the second is a share of the fastest mode
_MOST_CANCELLATION = 1e3  # beyond this a stationary covariance is summed with more digits
_MOST_DOUBLINGS = 64


def is_in_words(P0: Any) -> bool:
    if isinstance(P0, PerRun):
        return False
    if isinstance(P0, np.ndarray):
        return P0.dtype.kind in "OU" and any(isinstance(entry, str) for entry in P0.flat)
    return isinstance(P0, str) or (
        isinstance(P0, list | tuple) and any(isinstance(entry, str) for entry in P0)
    )


@dataclass(frozen=True)
class Start:
    """Each entry is one of the two words, or that state's variance."""

    entries: tuple[str | float, ...]

    @classmethod
    def read(cls, P0: Any, n: int, reason: str) -> Self:
        P0 = P0.tolist() if isinstance(P0, np.ndarray) else P0
        if isinstance(P0, str):
            if P0 not in _WORDS:
                raise ValueError(
                    f'P0 is {P0!r}; expected a covariance or "diffuse" or "stationary"'
                )
            return cls((str(P0),) * n)
        if len(P0) != n:
            raise ValueError(
                f"P0 has {len(P0)} entries; expected a word or a variance for each of {n} states, "
                f"since {reason}"
            )
        return cls(tuple(_as_entry(f"P0[{i}]", entry) for i, entry in enumerate(P0)))

    def given(self) -> str | tuple[str | float, ...]:
        """As a model's constructor takes it."""
        first = self.entries[0]
        return first if isinstance(first, str) and len(set(self.entries)) == 1 else self.entries

    def states(self, word: str) -> tuple[int, ...]:
        return tuple(i for i, entry in enumerate(self.entries) if entry == word)

    def finite_part(self, F: Coefficient, Q: Coefficient, continuous: bool) -> Coefficient:
        """The prior covariance, with zeros for the diffuse states. Q is G Q G'."""
        P = np.diag([0.0 if isinstance(entry, str) else entry for entry in self.entries])[None]
        chosen = np.array(self.states("stationary"), int)
        if not len(chosen):
            return Coefficient("P0", P[:, None])
        block = (slice(None), chosen[:, None], chosen)
        _require_stable(F, chosen, continuous)
        own = _stationary_covariance(F.values[:, 0][block], Q.values[:, 0][block], continuous)
        P = P.repeat(len(own), axis=0)
        P[block] = own
        return Coefficient("P0", P[:, None], F.by_run or Q.by_run)


def _as_entry(name: str, entry: Any) -> str | float:
    if isinstance(entry, str):
        if entry not in _WORDS:
            raise ValueError(
                f'{name} is {str(entry)!r}; expected "diffuse", "stationary" or a variance'
            )
        return str(entry)
    if (variance := as_number(name, entry)) < 0:
        raise ValueError(f"{name} is the negative variance {variance:g}; expected zero or more")
    return variance


def is_driven(F: Coefficient, states: tuple[int, ...]) -> bool:
    """Whether any other state acts on these."""
    return bool(np.delete(F.values[:, 0, list(states)], states, axis=2).any())


def _require_stable(F: Coefficient, chosen: NDArray[np.int_], continuous: bool) -> None:
    """The chosen states must settle by themselves, and so must all the states that drive them."""
    links = np.asarray(F.values[:, 0].any(axis=0))
    involved = np.isin(np.arange(len(links)), chosen)
    groups = [(chosen, "they have")]
    while (links[involved].any(axis=0) & ~involved).any():
        involved |= links[involved].any(axis=0)
    if len(drivers := np.setdiff1d(np.flatnonzero(involved), chosen)):
        blame = f"with the states {drivers.tolist()} that drive them they have"
        groups.append((np.flatnonzero(involved), blame))
    for states, blame in groups:
        modes = np.linalg.eigvals(F.values[:, 0][:, states[:, None], states])
        sizes = np.abs(modes)
        limits = (
            -_CONTINUOUS_MARGIN * sizes.max(axis=1, keepdims=True) if continuous else 1 - _MARGIN
        )
        growth = modes.real if continuous else sizes
        if (unstable := growth >= limits).any():
            run = int(unstable.any(axis=1).argmax())
            kind, edge = ("real part", 0) if continuous else ("modulus", 1)
            raise ValueError(
                f'P0 is "stationary" for the states {chosen.tolist()}, but {blame} no stationary '
                f"covariance: {F.label(run, 0)} has an eigenvalue of {kind} "
                f"{growth[run].max():.6g}; expected less than {edge} by more than rounding, "
                'or a "diffuse" start'
            )


def _stationary_covariance(F: Floats, Q: Floats, continuous: bool) -> Floats:
    """Solves P = F P F' + Q, or F P + P F' + Q = 0, for a stack of matrices.

    Smith's method sums the series Q + F Q F' + ..., doubling the number of terms at each step.
    Unlike SciPy's solvers it serves every run at once, does not depend on the units of the states,
    and adds only positive semidefinite terms. Cayley's transform takes the second equation to the
    first.
    """
    if continuous:
        sizes = np.abs(np.linalg.eigvals(F))
        rate = np.sqrt(sizes.min(axis=1) * sizes.max(axis=1))[:, None, None]
        inverse = np.linalg.inv(np.eye(F.shape[1]) - F / rate)
        F, Q = 2 * inverse - np.eye(F.shape[1]), 2 / rate * inverse @ Q @ inverse.swapaxes(1, 2)
    with np.errstate(all="ignore"):
        P, cancellation = _doubled(F, Q)
        if cancellation <= _MOST_CANCELLATION:
            return P
        # Modes that are close together make the powers of F cancel. The sum is then taken twice
        # with more digits, in two sets of units, and the difference shows how many are left.
        units = 1 + np.arange(F.shape[1], dtype=np.longdouble)[:, None] % 5 / 7
        P = _doubled(F.astype(np.longdouble), Q.astype(np.longdouble))[0]
        other = _doubled(F * units / units.T, Q * units * units.T)[0] / units / units.T
        doubt = np.max(_diagonal(np.abs(P - other)) / np.where(_diagonal(P), _diagonal(P), 1))
        P = P.astype(float)
    if not (abs(doubt) < 0.1 and np.isfinite(P).all() and (_diagonal(P) >= 0).all()):
        raise ValueError(
            'P0 is "stationary", but that covariance cannot be computed: the modes of F are too '
            'close together and too near instability, or Q is too large. Expected a "diffuse" start'
        )
    if doubt > 1e-5:
        warn(
            f"the stationary variances may be wrong by a share of {float(doubt):.0e}, since the "
            "modes of F are close together and near instability"
        )
    return P


def _diagonal(P: Floats) -> Floats:
    return np.diagonal(P, axis1=1, axis2=2)


def _doubled(F: Any, Q: Any) -> tuple[Floats, float]:
    """The sum, and the most by which the terms of a variance exceeded it, which is not a number if
    the sum did not converge."""
    P, terms = Q, _diagonal(Q)
    for _ in range(_MOST_DOUBLINGS):
        terms = np.maximum(
            terms, (np.abs(F) @ np.sqrt(np.abs(_diagonal(P)))[..., None])[..., 0] ** 2
        )
        before, P, F = P, P + F @ P @ F.swapaxes(1, 2), F @ F
        if (before == P).all() and np.isfinite(P).all():
            ratios = terms / np.where(terms, np.abs(_diagonal(P)), 1)
            return P / 2 + P.swapaxes(1, 2) / 2, float(ratios.max())
    return P * np.nan, np.nan
