"""Expectation-maximisation for linear models (Shumway and Stoffer)."""

import functools
import operator
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..core._arrays import Floats, as_count, as_finite, as_number
from ..core._errors import error_for, warn
from ..core._options import as_choices
from ..core._progress import Progress
from ..drivers._repeated import Repeated
from ..drivers._setup import Setup
from ..models._linear import LinearModel
from ..models._stacking import numbers
from ._expectation import Expectation
from ._recordings import Recordings, count_samples, single_runs
from ._regression import CovariancePattern, Flags, Sums, coefficient_change, is_definite, scatter
from ._result import Fitted

# Each equation's noise, and its coefficients of x and of u.
_EQUATIONS = {"Q": ("F", "B"), "R": ("H", "D"), "P0": ("x0", None)}


class EMFit(Fitted):
    """The `model`, `loglik`, `aic` and `bic` that EM reached, and:

    Attributes:
        history: The log-likelihood of the starting model, and after each iteration.
    """

    model: LinearModel
    history: Floats

    def __repr__(self) -> str:
        return "\n".join([*self._summary("EM fit"), f"  {self.model!r}"])


def fit_em(
    model: LinearModel,
    y: Any = None,
    free: Iterable[str] | Mapping[str, Any] = ("Q", "R"),
    *,
    u: Any = None,
    recordings: Any = None,
    iterations: int = 2000,
    tol: float | None = 1e-6,
    progress: bool = True,
) -> EMFit:
    """Improve a discrete linear model by EM, under which the likelihood never falls.

    A variance that starts at zero stays there.

    Args:
        y, u, recordings: As for `fit`. Any entries may be missing.
        free: What to estimate, among F, B, Q, H, D, R, x0 and P0. A dict gives each True,
            "diagonal", or an array that is true at its free entries. The rest stay as they are.
        iterations: The most to take.
        tol: It stops when the log-likelihood gains less than this. None takes every iteration.
    """
    _require_plain(model)
    budget = as_count("iterations", iterations, least=0)
    if tol is not None and (tol := as_number("tol", tol)) < 0:
        raise ValueError(f"tol is {tol}; expected a gain that is not negative")
    logs = single_runs(Recordings(y, u, None, recordings).logs(model))
    samples, masks = count_samples(logs), _as_masks(free, model)
    arrays = {name: np.array(array) for name, array in numbers(model).items()}
    equations = [
        _Equation(noise, model, arrays, masks)
        for noise, names in _EQUATIONS.items()
        if masks.keys() & {noise, *names}
    ]
    if masks.keys() & {"F", "B", "Q"} and max(log.steps for log in logs) < 2:
        raise ValueError("y has one sample; expected at least two, to learn how the state moves")
    smoother = Repeated(Setup(model, "ud", None), arrays, 1, 1)
    parts = [Expectation(log, smoother.smoothed_records(log), model._inputs) for log in logs]

    history: list[float] = []
    with np.errstate(invalid="ignore"), Progress("fitting", progress) as report:
        while True:
            history.append(sum(_smooth(smoother, part) for part in parts))
            converged = tol is not None and len(history) > 1 and history[-1] - history[-2] <= tol
            if converged or len(history) > budget:
                break
            for equation in equations:
                equation.maximise(parts)
            report(len(history) / budget)
    if tol is not None and budget and not converged:
        warn(
            f"EM stopped after {budget} iterations, still gaining {history[-1] - history[-2]:.2g} "
            "in each; allow more, or finish with fit"
        )
    changes = {name: value for equation in equations for name, value in equation.changes().items()}
    result = EMFit()
    result._set(
        model=model.replace(**changes),
        loglik=history[-1],
        history=np.array(history),
        samples=samples,
        converged=converged,
        iterations=len(history) - 1,
        _unknown_count=sum(
            int((np.triu(m) if k in _EQUATIONS else m).sum()) for k, m in masks.items()
        ),
    )
    return result


def _require_plain(model: Any) -> None:
    if not isinstance(model, LinearModel):
        raise TypeError(f"model is a {type(model).__name__}; expected a LinearModel. fit takes any")
    if model.is_continuous:
        raise ValueError("the model is continuous; expected model.discretise(dt), or use fit")
    if model._runs:
        raise ValueError("the model has per_run values; expected one model for all the recordings")


def _smooth(smoother: Repeated, part: Expectation) -> float:
    smoother.run(part.log, 1, part.records)
    final = smoother.final
    if final["status"][0]:
        raise error_for(final["status"][0], int(final["sample"][0]))
    part.refresh()
    if not part.resolved:
        raise ValueError('the data leave part of the "diffuse" start unknown; expected a finite P0')
    return float(final["loglik"][0])


def _as_masks(free: Any, model: LinearModel) -> dict[str, Flags]:
    settled = {"G", *["x0"] * bool(model._diffuse), *["P0"] * (model._start is not None)}
    known = [name for name in model._parts if name not in settled]
    masks = {}
    for name in as_choices("free", free, known):
        entries = free[name] if isinstance(free, Mapping) else True
        part, label = model._parts[name], f"free[{name!r}]"
        if isinstance(entries, str):
            if entries != "diagonal":
                raise ValueError(f'{label} is {entries!r}; expected True, "diagonal" or an array')
            entries = np.eye(part.shape[0], part.shape[1])
        flags = as_finite(label, entries)
        flags = (
            flags.reshape(part.shape)
            if flags.shape == (max(part.shape),) and 1 in part.shape
            else flags
        )
        if flags.shape not in ((), part.shape) or not ((flags == 0) | (flags == 1)).all():
            raise ValueError(
                f"{label} has shape {flags.shape}; expected true and false in {part.shape}"
            )
        mask = np.broadcast_to(flags != 0, part.shape)
        if name in _EQUATIONS:
            if (mask != mask.T).any():
                raise ValueError(f"{label} is not symmetric; expected [i, j] and [j, i] to agree")
            noisy = part.values[0, 0].diagonal() > 0
            if mask.any() and not (mask := mask & noisy & noisy[:, None]).any():
                raise ValueError(
                    f"{name} is zero where it is free, and EM cannot leave zero; start it above"
                )
        if mask.any():
            masks[name] = mask
    rows = list(model._stationary)
    noises = (
        rows
        if model.G is None
        else model.G[..., rows, :].reshape(-1, model.G.shape[-1]).any(axis=0)
    )
    if any(masks[name][at].any() for name, at in (("F", rows), ("Q", noises)) if name in masks):
        raise ValueError(
            'P0 is "stationary", so it would change with the F and Q of those states, and EM '
            "cannot follow that; give P0 as numbers, or use fit"
        )
    if not masks:
        raise ValueError("free leaves nothing to estimate; expected at least one entry")
    return masks


class _Equation:
    """Rewrites its share of `arrays` in place. With G, the free noise is w rather than G w."""

    def __init__(
        self, noise: str, model: LinearModel, arrays: dict[str, Floats], masks: dict[str, Flags]
    ) -> None:
        self._name, self._masks, self._arrays = noise, masks, arrays
        self._noise = arrays[noise][0, 0]
        names = [name for name in _EQUATIONS[noise] if name in arrays]
        self._gain = model.G if noise == "Q" else None
        needed = [*names, noise] if masks.keys() & set(names) else [noise] * (noise in masks)
        needed += ["G"] * (self._gain is not None)
        if varying := [name for name in needed if model._parts[name].by_step]:
            raise ValueError(
                f"{varying[0]} varies with time; expected it to be constant, to estimate "
                f"{' and '.join(sorted(masks.keys() & {noise, *names}))}. fit takes any model"
            )
        steps = min((len(arrays[k][0]) for k in names if model._parts[k].by_step), default=1)
        width = arrays[names[0]].shape[3]
        self._columns = dict(zip(names, (slice(width), slice(width, None)), strict=False))
        self._free = np.zeros((len(self._noise), width + model._inputs * (noise != "P0")), bool)
        self._A = np.zeros((steps, *self._free.shape))
        for name, columns in self._columns.items():
            self._free[:, columns] = masks.get(name, False)
            self._A[:, :, columns] = arrays[name][0, :steps]
        self._moves = bool(self._free.any())
        self._own = np.array(model._parts[noise].values[0, 0])
        self._pattern = CovariancePattern(masks[noise], self._own) if noise in masks else None
        self._require_learnable(names)

    def _require_learnable(self, names: list[str]) -> None:
        noisy = self._noise.diagonal() > 0
        singular = not is_definite(self._noise[noisy][:, noisy])
        whole_columns = (self._free == self._free[0]).all()
        if self._free[~noisy].any() or (singular and not whole_columns):
            raise ValueError(
                f"{' or '.join(names)} is free where {self._name} has no noise, and EM cannot move "
                "it there; fix those entries, or use fit"
            )
        if self._pattern is None:
            return
        if not all(is_definite(self._own[at]) for at in self._pattern.partial):
            raise ValueError(
                f"{self._name} is partly fixed and singular; expected it to be definite"
            )
        if self._gain is not None:
            if not is_definite(self._gain.T @ self._gain):
                raise ValueError("the columns of G are dependent, so Q is not identifiable")
            self._left_inverse = np.linalg.pinv(self._gain)

    def _sums(self, part: Expectation, A: Floats) -> Sums:
        if self._name == "R":
            return part.observation(A, self._noise)
        return part.transition(A) if self._name == "Q" else part.prior(A)

    def maximise(self, parts: list[Expectation]) -> None:
        sums = functools.reduce(operator.add, (self._sums(part, self._A) for part in parts))
        change = coefficient_change(sums, self._free, self._noise) if self._moves else None
        if change is not None:
            self._A += change
            for name, columns in self._columns.items():
                self._arrays[name][0, 0] = self._A[0, :, columns]
        if self._pattern is None:
            return
        spread = scatter(sums, change)
        if self._gain is not None:
            spread = self._left_inverse @ spread @ self._left_inverse.T
        self._own = self._pattern.best(self._own, spread)
        self._noise[:] = self._own if self._gain is None else self._gain @ self._own @ self._gain.T

    def changes(self) -> dict[str, Floats]:
        found = {name: self._arrays[name][0, 0] for name in self._columns} | {self._name: self._own}
        return {name: value for name, value in found.items() if name in self._masks}
