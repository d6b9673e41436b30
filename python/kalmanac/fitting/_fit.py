"""Maximum likelihood."""

import contextlib
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .. import _core
from ..core._arrays import as_count
from ..core._errors import NumericalError, TracingWarning, warn
from ..core._progress import Progress
from ..core._size_limits import MOST_UNKNOWNS
from ..models._base import StateSpaceModel
from ..models._parameters import Parameters
from ._likelihood import INVALID, Likelihood
from ._recordings import Recordings
from ._result import Fit
from ._unknowns import Unknowns


def fit(
    build: Callable[..., StateSpaceModel] | StateSpaceModel,
    y: Any = None,
    guess: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Any] | None = None,
    *,
    u: Any = None,
    t: Any = None,
    recordings: Any = None,
    filter: Any = None,
    iterations: int = 200,
    threads: int | None = None,
    progress: bool = True,
) -> Fit:
    """Find the parameters under which the measurements are most likely.

    It warns of a parameter that ends on a bound or that the data do not determine.

    Args:
        build: `build(**params)` gives a model, or raises ValueError if there is none for those
            values. A model in its place has the `params` that `guess` names fitted.
        y, u, t: As for `filter`. The runs of a batch share the parameters.
        guess: A starting number or array for each parameter.
        bounds: `{name: (lower, upper)}`, with None for no bound. A parameter that only scales
            variances stays positive without one.
        recordings: In place of y, a list of logs that each start from the prior. One is y,
            `(y, u)`, `(y, u, t)`, or a dict of those.
        filter: A class or function that makes a model's Gaussian filter. By default it is the
            Kalman filter, or else the extended one.
        iterations: The most Newton steps.
    """
    unknowns, data = Unknowns(guess, bounds), Recordings(y, u, t, recordings)
    if len(unknowns.start) > MOST_UNKNOWNS:
        raise ValueError(f"guess has {len(unknowns.start)} numbers; the limit is {MOST_UNKNOWNS}")
    budget = as_count("iterations", iterations, most=10**6)
    likelihood = Likelihood(_as_builder(build), unknowns, data, filter, threads)
    with (
        warnings.catch_warnings(),
        np.errstate(all="ignore"),
        Progress("fitting", progress) as report,
    ):
        warnings.simplefilter("ignore", TracingWarning)  # the first model has given it
        result = _concluded(likelihood, unknowns, *_search(likelihood, unknowns, budget, report))
    if not result.converged:
        warn(
            f"the fit stopped short of a maximum after {result.iterations} iterations; "
            "try more, or another guess"
        )
    if result.on_bound:
        warn(f"{', '.join(result.on_bound)} ended on a bound, where there is no standard error")
    if result.unidentified:
        warn(
            f"{', '.join(result.unidentified)}: not identifiable, since other values fit the data "
            "as well. Fix one, or give more telling data"
        )
    return result


def _as_builder(build: Any) -> Callable[..., Any]:
    if isinstance(build, StateSpaceModel) and hasattr(build, "params"):
        return lambda **params: build.replace(params=params)
    if not callable(build):
        raise TypeError(
            f"build is a {type(build).__name__}; expected a function from the parameters to a "
            "model, or a model with params"
        )
    builder: Callable[..., Any] = build
    return builder


def _search(
    likelihood: Likelihood, unknowns: Unknowns, budget: int, report: Progress
) -> tuple[dict[str, Any], StateSpaceModel]:
    """A surrogate is only a guess at `build`. If they differ at its result, it starts again."""
    parts = {"start": unknowns.start, "box": unknowns.box, "iterations": budget}
    parts["roughness"] = likelihood.integration_error
    surrogate, its_parts = likelihood.surrogate()
    if surrogate is not None and (top := _core.maximise(parts | its_parts, None, report)):
        with contextlib.suppress(*INVALID):
            if surrogate.matches(model := likelihood.model_at(top["values"])):
                return top, model
    if top := _core.maximise(parts, likelihood, report):
        return top, likelihood.model_at(top["values"])
    try:
        likelihood.exactly(likelihood.model_at(unknowns.start))
    except NumericalError as error:
        raise NumericalError(f"at the guess, {error}", error.sample) from None
    raise NumericalError("at the guess, the log-likelihood is not finite")


def _concluded(
    likelihood: Likelihood, unknowns: Unknowns, top: dict[str, Any], model: StateSpaceModel
) -> Fit:
    values, loglik = top["values"], top["loglik"]
    for i, bound in top["bounds"].items():  # the search itself only comes near
        moved = np.where(np.arange(len(values)) == i, bound, values)
        with contextlib.suppress(*INVALID):
            there = likelihood.exactly(edge_model := likelihood.model_at(moved))
            if abs(there - loglik) < 1e-4:
                values, loglik, model = moved, there, edge_model
    cov, result = top["cov"].reshape(len(values), -1), Fit()
    result._set(
        model=model,
        params=Parameters(unknowns.named(values)),
        stderr=Parameters(unknowns.named(np.sqrt(cov.diagonal()))),
        cov=cov,
        loglik=loglik,
        samples=likelihood.samples,
        on_bound=tuple(unknowns.labels[i] for i in top["bounds"]),
        unidentified=tuple(unknowns.labels[i] for i in top["loose"] if top["converged"]),
        _unknown_count=len(values),
        _unknowns=unknowns,
        _values=values,
        _z=top["z"],
        _z_std=top["z_std"],
        **{name: top[name] for name in ("converged", "iterations", "evaluations")},
    )
    return result
