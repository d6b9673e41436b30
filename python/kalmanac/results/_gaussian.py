"""Means with covariances."""

from collections.abc import Mapping
from statistics import NormalDist
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..core._aligned import NO_TAIL, Tail
from ..core._arrays import Floats, Immutable, as_probability, read_only
from ..core._times import Clock


def deviations(cov: Floats) -> Floats:
    return np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))


def normal_interval(mean: Floats, std: Floats, level: float) -> tuple[Floats, Floats]:
    width = -NormalDist().inv_cdf((1 - as_probability("level", level)) / 2) * std
    return mean - width, mean + width


def short(values: Any) -> str:
    return np.array2string(np.asarray(values), precision=5, threshold=12, max_line_width=200)


class Gaussian(Immutable):
    """A `mean` and its covariance `cov`, or a stack of them."""

    mean: Floats
    cov: Floats

    def __init__(self, mean: Floats, cov: Floats) -> None:
        self._set(mean=mean, cov=cov)

    @property
    def std(self) -> Floats:
        return read_only(deviations(self.cov))

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The lower and upper bounds that hold each state with probability `level`."""
        return normal_interval(self.mean, self.std, level)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mean={short(self.mean)}, std={short(self.std)})"


class State(Gaussian):
    """A filter's posterior at the last row of a log, with all that it needs to carry on."""

    _position: dict[str, NDArray[Any]]  # the compiled code's record, with a row for each run
    _form: str
    _runs: int | None
    _clock: Clock | None = None  # None if the times are plain numbers
    _tail: Tail = NO_TAIL
    _rules: Mapping[str, Any] = MappingProxyType({})

    @classmethod
    def _from_arrays(
        cls,
        arrays: dict[str, NDArray[Any]],
        form: str,
        runs: int | None,
        clock: Clock | None,
        tail: Tail,
    ) -> Self:
        pick = 0 if runs is None else slice(None)
        state = cls(arrays["mean"][pick], arrays["cov"][pick])
        names = arrays.keys() & {"snapshot", "u", "t", "step", "learned"}
        if "diffuse" in arrays and arrays["diffuse"][:, 0].any():  # some run still has its start
            names.add("diffuse")
        position = {name: read_only(arrays[name]) for name in names}
        state._set(_position=position, _form=form, _runs=runs, _clock=clock, _tail=tail)
        return state

    @property
    def u(self) -> Floats | None:
        """The last row's input, if there was one."""
        u = self._position["u"]
        return None if np.isnan(u).all() else u[0] if self._runs is None else u

    @property
    def t(self) -> Any:
        """The last row's time, in the form in which the stamps were given."""
        times = self._position["t"]
        stamps = times if self._clock is None else self._clock.stamps_at(times).as_given()
        return stamps[0] if self._runs is None else stamps
