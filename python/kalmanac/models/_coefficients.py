"""A model's vectors, matrices and covariances: their accepted shapes and their checks."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ..core._arrays import Floats, as_finite, read_only
from ..core._size_limits import LARGEST_SIZE


@dataclass(frozen=True, eq=False)
class PerRun:
    values: Any


def per_run(values: Any) -> PerRun:
    """Mark a value as different in each run of a batch. Its first axis counts the runs."""
    return PerRun(values)


@dataclass(frozen=True, eq=False)
class Coefficient:
    """`values` has shape (runs, steps, rows, columns), with 1 for an axis it does not vary on."""

    name: str
    values: Floats
    by_run: bool = False
    by_step: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[2:]

    @property
    def runs(self) -> int | None:
        return self.values.shape[0] if self.by_run else None

    @property
    def steps(self) -> int | None:
        return self.values.shape[1] if self.by_step else None

    def shown(self) -> Floats:
        """The values without the axes that they do not vary on."""
        index = (slice(None) if self.by_run else 0, slice(None) if self.by_step else 0)
        return read_only(self.values[index])

    def given(self) -> Floats | PerRun:
        """The values as a model's constructor takes them."""
        return PerRun(self.shown()) if self.by_run else self.shown()

    def source(self) -> Floats:
        return self.values.reshape(*self.values.shape[:2], -1)

    def require_shape(self, rows: int, columns: int, reason: str) -> "Coefficient":
        if self.shape != (rows, columns):
            raise ValueError(
                f"{self.name} has shape {self.shape}; expected {(rows, columns)}, since {reason}"
            )
        return self

    def label(self, run: int, step: int) -> str:
        return self.name + f" of run {run}" * self.by_run + f" at step {step}" * self.by_step


def split_runs(name: str, value: Any) -> tuple[Floats, bool]:
    """A finite copy with a leading axis of runs, and whether it was given by run."""
    if value is None:
        raise TypeError(f"{name} is None; expected numbers")
    if isinstance(value, float | int) and abs(value) < 1e300:
        return np.array([value], float), False
    by_run = isinstance(value, PerRun)
    array = np.array(as_finite(name, value.values if by_run else value), order="C")
    if by_run and array.ndim == 0:
        raise ValueError(f"{name} is per_run of one number; expected one value for each run")
    if array.size == 0:
        raise ValueError(f"{name} is empty, with shape {array.shape}")
    return (array if by_run else array[None]), by_run


def _with_steps(name: str, array: Floats, by_run: bool) -> Coefficient:
    if array.ndim > 4:
        raise ValueError(
            f"{name} has {array.ndim - 1} dimensions; expected a matrix, or 3 dimensions if it "
            "varies with time. Wrap it in km.per_run if it differs by run"
        )
    if max(array.shape[-2:]) > LARGEST_SIZE:
        raise ValueError(f"{name} has shape {array.shape[-2:]}; the limit is {LARGEST_SIZE} a side")
    by_step = array.ndim == 4
    return Coefficient(name, array if by_step else array[:, None], by_run, by_step)


def as_matrix(name: str, value: Any, vector: Literal["row", "column"]) -> Coefficient:
    array, by_run = split_runs(name, value)
    if array.ndim <= 2:
        array = array.reshape((len(array), 1, -1) if vector == "row" else (len(array), -1, 1))
    return _with_steps(name, array, by_run)


def as_vector(name: str, value: Any, size: int | None, reason: str) -> Coefficient:
    """A number is repeated to `size`; a single column is taken as a vector."""
    array, by_run = split_runs(name, value)
    shape = array.shape[1:]
    size = size or (shape[0] if shape else 1)
    if shape not in ((), (size,), (size, 1)):
        raise ValueError(f"{name} has shape {shape}; expected {(size,)}, since {reason}")
    return Coefficient(
        name, array.reshape(len(array), 1, -1, 1).repeat(1 if shape else size, 2), by_run
    )


def as_covariance(name: str, value: Any, size: int, reason: str) -> tuple[Coefficient, bool]:
    """The covariance, made exactly symmetric, and whether it may be singular."""
    array, by_run = split_runs(name, value)
    if array.ndim == 2 and array.shape[1] != size:
        raise ValueError(
            f"{name} is a diagonal of {array.shape[1]} entries; expected {size}, since {reason}. "
            "A covariance that varies with time has 3 dimensions"
        )
    if array.ndim <= 2:
        least = array.min() if array.size > 32 else min(array.ravel().tolist())
        if size > 1:
            diagonals, array = array, np.zeros((len(array), size * size))
            array[:, :: size + 1] = diagonals.reshape(len(array), -1)
        array = array.reshape(-1, size, size)
        if least >= 0:
            return _with_steps(name, array, by_run), bool(least == 0)
    covariance = _with_steps(name, array, by_run).require_shape(size, size, reason)
    single = getattr(getattr(value, "values", value), "dtype", None) == np.float32
    singular = _check_covariance(covariance, tolerance=1e-5 if single else 1e-8)
    halved = covariance.values / 2
    return replace(covariance, values=halved + halved.swapaxes(2, 3)), singular


def _check_covariance(covariance: Coefficient, tolerance: float) -> bool:
    """Checks the correlation matrix, so that the verdict does not depend on units."""
    values = covariance.values
    variances = np.diagonal(values, axis1=2, axis2=3)
    if (variances < 0).any():
        run, step, i = np.argwhere(variances < 0)[0]
        raise ValueError(
            f"{covariance.label(run, step)} has the negative variance {variances[run, step, i]:g} "
            f"at [{i}, {i}]; expected a positive semidefinite matrix"
        )
    if np.count_nonzero(values) == np.count_nonzero(variances):
        return not variances.all()

    deviations = np.sqrt(variances)
    scale = deviations[..., :, None] * deviations[..., None, :]
    with np.errstate(all="ignore"):
        correlation = np.clip(np.where(values == 0, 0.0, values / scale), -1e100, 1e100)
    skew = np.abs(correlation - correlation.swapaxes(2, 3)) > tolerance
    if skew.any():
        run, step, i, j = np.argwhere(skew)[0]
        raise ValueError(
            f"{covariance.label(run, step)} is not symmetric: [{i}, {j}] is "
            f"{values[run, step, i, j]:.12g} and [{j}, {i}] is {values[run, step, j, i]:.12g}"
        )
    least = np.linalg.eigvalsh(correlation)[..., 0]
    if (least < -tolerance).any():
        run, step = np.argwhere(least < -tolerance)[0]
        raise ValueError(
            f"{covariance.label(run, step)} is not positive semidefinite: its correlation matrix "
            f"has the eigenvalue {least[run, step]:.3g}"
        )
    return bool((least < 1e-10).any())


def common_runs(counts: dict[str, int | None]) -> int | None:
    """The one number of runs among the named things that have one."""
    given = {name: count for name, count in counts.items() if count is not None}
    if len(set(given.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in given.items())
        raise ValueError(f"the numbers of runs differ: {listed}")
    return next(iter(given.values()), None)


def aligned(*parts: Coefficient) -> list[Floats]:
    """The values of each, cut to the fewest steps of any that varies with time."""
    steps = min((part.steps for part in parts if part.steps), default=1)
    return [part.values[:, :steps] for part in parts]


def derived(name: str, values: Floats, *parts: Coefficient) -> Coefficient:
    """A coefficient that varies as the ones that it was computed from do."""
    return Coefficient(name, values, any(p.by_run for p in parts), any(p.by_step for p in parts))
