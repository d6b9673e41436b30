"""Filters that weigh several models against one another."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .. import _core
from ..core._arrays import Floats, as_finite, shape_of
from ..core._errors import TracingWarning
from ..core._resources import require_memory
from ..filters._base import Filter, rebuild_filter
from ..filters._choice import comparable, gaussian_filter
from ..filters._gaussian import GaussianFilter
from ..models._base import StateSpaceModel
from ..models._coefficients import PerRun
from ..models._stacking import stack
from ._estimate import MixtureEstimate, Posterior
from ._model import MixtureModel, MixtureSetup


class Mixture(Filter, Posterior):
    __slots__ = ()
    _RESULT = MixtureEstimate

    def __init__(self, model: MixtureModel) -> None:
        setup = MixtureSetup(model, "ud", None, "mixture", {"members": len(model.prior)})
        super().__init__(setup, 0, {})

    if TYPE_CHECKING:

        def filter(
            self, y: Any, u: Any = None, t: Any = None, **options: Any
        ) -> MixtureEstimate: ...

    def _snapshot(self) -> tuple[MixtureModel, Floats]:
        return cast(MixtureModel, self.model), _core.save_stream(self)["members"]

    @property
    def models(self) -> list[StateSpaceModel]:
        """The model of each member."""
        mixture = cast(MixtureModel, self.model)
        pairs = zip(mixture.members, mixture.counts, strict=True)
        return [member.model._of_run(run) for member, count in pairs for run in range(count)]

    @property
    def log_weights(self) -> Floats:
        """The logarithm of each member's probability, as the stream stands."""
        return self._last_log_weights()

    @property
    def weights(self) -> Floats:
        return np.exp(self.log_weights)

    def _arguments(self) -> dict[str, Any]:
        return {}  # its model holds them all

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self.model._traits())})"


def _own_copy(kf: GaussianFilter) -> GaussianFilter:
    """Without its stream, which a mixture neither uses nor saves."""
    return comparable(rebuild_filter(type(kf), kf.model, kf._arguments(), None, None))


def _as_members(given: Any, make: Any, stacks: bool = True) -> list[GaussianFilter]:
    entries = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    if not entries:
        raise ValueError("models is empty; expected at least one")
    for entry in entries:
        if not isinstance(entry, StateSpaceModel | Filter):
            raise TypeError(f"a member is a {type(entry).__name__}; expected a model or a filter")
    if stacks and len(entries) > 1 and all(isinstance(entry, StateSpaceModel) for entry in entries):
        entries = [whole] if (whole := stack(entries)) else entries
    return [
        _own_copy(comparable(entry)) if isinstance(entry, Filter) else gaussian_filter(entry, make)
        for entry in entries
    ]


def _as_columns(name: str, given: Any) -> dict[str, Floats]:
    if not isinstance(given, Mapping) or not given or not all(isinstance(k, str) for k in given):
        raise TypeError(f"{name} is {given!r}; expected a dict of each parameter's values")
    columns = {key: np.atleast_1d(as_finite(f"{name}[{key!r}]", v)) for key, v in given.items()}
    if empty := [key for key, column in columns.items() if not column.size]:
        raise ValueError(f"{name}[{empty[0]!r}] is empty; expected at least one value")
    return columns


def _as_values(grid: Any, samples: Any, prior: Any) -> tuple[dict[str, Floats], Any]:
    """Each member's parameters, and the prior in the same order."""
    if grid is not None and samples is not None:
        raise TypeError("both grid and samples were given; expected one")
    if grid is None:
        columns = _as_columns("samples", samples)
        if len(set(lengths := [len(column) for column in columns.values()])) > 1:
            raise ValueError(f"samples has columns of lengths {lengths}; expected one row a member")
        return columns, prior
    columns = _as_columns("grid", grid)
    shape = tuple(map(len, columns.values()))
    require_memory(4096 * math.prod(shape), f"a grid of shape {shape}", "use samples= instead")
    if prior is not None and shape_of("prior", prior) == shape:
        prior = np.ravel(prior)
    indices = np.indices(shape).reshape(len(shape), -1)
    return {k: column[at] for (k, column), at in zip(columns.items(), indices, strict=True)}, prior


def _built(source: Any, values: dict[str, Floats]) -> Any:
    if isinstance(source, StateSpaceModel):
        known = getattr(source, "params", {})
        if values.keys() - known.keys() or source._runs:
            raise ValueError(
                f"the values are for {list(values)}, and the model's params are {list(known)}; "
                "expected one run with those params, or a function that builds a model from them"
            )
        for name, column in values.items():
            if column.shape[1:] != np.shape(known[name]):
                raise ValueError(
                    f"each value of {name} has shape {column.shape[1:]}; "
                    f"expected {np.shape(known[name])}"
                )
        return source.replace(params={name: PerRun(column) for name, column in values.items()})
    if not callable(source):
        raise TypeError(f"models is a {type(source).__name__}; expected a model or a function")
    rows = zip(*(c.tolist() if c.ndim == 1 else c.copy() for c in values.values()), strict=True)
    first, *rest = (dict(zip(values, row, strict=True)) for row in rows)
    models = [source(**first)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TracingWarning)  # the first has given it
        return models + [source(**params) for params in rest]


class FilterBank(Mixture):
    """The joint posterior of the state and of constant parameters, from a filter for each value.

    It is exact for linear models, over the values given. Results are a `MixtureEstimate`.

    Args:
        models: A model with named `params`, or a function from the parameters to a model. Without
            `grid` or `samples`, a list of models or filters, or one model with `per_run` values.
        grid: Each parameter's values. The members are every combination, the last varying fastest.
        samples: In place of `grid`, each parameter's value in each member.
        prior: The members' weights, in any scale and perhaps in the grid's shape. Equal by default.
        filter: A class or function that makes a model's Gaussian filter. By default it is the
            Kalman filter, or else the extended one.
        mapping: As for `IMMFilter`.
    """

    __slots__ = ()

    def __init__(
        self,
        models: Any,
        grid: Mapping[str, Any] | None = None,
        *,
        samples: Mapping[str, Any] | None = None,
        prior: Any = None,
        filter: Any = None,
        mapping: Any = None,
    ) -> None:
        if not isinstance(models, MixtureModel):
            if grid is None and samples is None:
                params = getattr(models, "params", {})
                values = {k: v.values for k, v in params.items() if isinstance(v, PerRun)}
            else:
                values, prior = _as_values(grid, samples, prior)
                models = _built(models, values)
            members = _as_members(models, filter, mapping is None)
            models = MixtureModel(members, prior, None, values, mapping)
        super().__init__(models)


class IMMFilter(Mixture):
    """The interacting multiple model filter, for a plant that switches between models.

    Its state holds every member's. A state that a member lacks is exactly zero there, as the
    acceleration is at constant velocity. Results are a `MixtureEstimate`.

    Args:
        models: A list of models or Gaussian filters.
        switching: Entry [i, j] is the chance that model j follows model i, from one sample to the
            next. One number is the chance of staying, and the rest is shared equally.
        prior, filter: As for `FilterBank`.
        mapping: For each member, the position of each of its states among the mixture's. By default
            states are matched by name, or else by position.
    """

    __slots__ = ()

    def __init__(
        self,
        models: Any,
        switching: Any = 0.95,
        *,
        prior: Any = None,
        filter: Any = None,
        mapping: Any = None,
    ) -> None:
        if not isinstance(models, MixtureModel):
            members = _as_members(models, filter, mapping is None)
            size = sum(member.model._runs or 1 for member in members)
            if (chances := as_finite("switching", switching)).ndim == 0:
                if not 0 <= chances <= 1:
                    raise ValueError(f"switching is {switching}; expected a probability")
                away = (1 - chances) / max(size - 1, 1)
                chances = np.where(np.eye(size, dtype=bool), chances if size > 1 else 1, away)
            models = MixtureModel(members, prior, chances, None, mapping)
        super().__init__(models)
