"""The companion-form system, and the posterior of its state and coefficients."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..core._arrays import Floats, as_finite
from ..core._options import as_flag
from ..mixtures._estimate import MixtureEstimate
from ..mixtures._filters import FilterBank
from ..models._nonlinear import ContinuousModel


def _as_vector(name: str, value: Any, size: int | None = None) -> Floats:
    vector = np.atleast_1d(as_finite(name, value))
    if vector.ndim != 1 or len(vector) != (size or len(vector) or 1):
        raise ValueError(
            f"{name} has shape {vector.shape}; expected {size or 'n'} entries, one a state"
        )
    return vector.copy()


def companion(p: Any, q: Any, *, b1: Any = None, b2: Any = None, **rest: Any) -> ContinuousModel:
    """The system as a model whose `params` are p1 to pn and q1 to qn.

    It has an input only with `b1`, and process noise only with `b2`. The other arguments, such as
    `x0` and `dt`, are those of `ContinuousModel`. `P0` and `R_density` are 1 unless they are given.
    """
    coefficients = _as_vector("p", p)
    n = len(coefficients)
    names = [f"{letter}{i + 1}" for letter in "pq" for i in range(n)]
    params = dict(zip(names, [*coefficients, *_as_vector("q", q, n)], strict=True))
    noise = np.zeros(n) if b2 is None else _as_vector("b2", b2, n)
    gain = np.zeros(n) if b1 is None else _as_vector("b1", b1, n)

    def free(x: Any, p: Any) -> Any:
        return [*x[1:], -sum(p[name] * state for name, state in zip(names[:n], x, strict=True))]

    def driven(x: Any, u: Any, p: Any) -> Any:
        return [rate + b * u[0] for rate, b in zip(free(x, p), gain, strict=True)]

    def output(x: Any, p: Any) -> Any:
        return [sum(p[name] * state for name, state in zip(names[n:], x, strict=True))]

    defaults: dict[str, Any] = {"P0": 1, "states": [f"x{i + 1}" for i in range(n)]}
    defaults |= {} if "R" in rest else {"R_density": 1}
    return ContinuousModel(
        free if b1 is None else driven,
        output,
        np.outer(noise, noise),
        params=params,
        inputs=None if b1 is None else 1,
        **(defaults | rest),
    )


def posterior(
    y: Any,
    u: Any = None,
    t: Any = None,
    *,
    p: Iterable[Any],
    q: Iterable[Any],
    sampled: bool = False,
    prior: Any = None,
    keep: Iterable[str] | None = None,
    **system: Any,
) -> MixtureEstimate:
    """The posterior of (x, p, q), which is exact over the values given, in all four cases.

    Args:
        p, q: An entry for each state: a number if it is known, or else its possible values.
        sampled: Whether those are draws, one for each member, and not the axes of a grid.
        prior: As for `FilterBank`, over the unknown entries in order.
        system: `b1`, `b2` and the other arguments of `companion`. With u, b1 is by default the last
            unit vector.
    """
    entries: dict[str, Floats] = {}
    for letter, given in (("p", p), ("q", q)):
        for i, entry in enumerate(given if np.iterable(given) else [given]):
            values = entries[f"{letter}{i + 1}"] = as_finite(f"{letter}[{i}]", entry)
            if values.ndim > 1 or not values.size:
                raise ValueError(
                    f"{letter}[{i}] has shape {values.shape}; expected a number or a list"
                )
    first = {letter: [v.flat[0] for k, v in entries.items() if k[0] == letter] for letter in "pq"}
    if len(first["p"]) != len(first["q"]):
        raise ValueError(
            f"p has {len(first['p'])} entries and q has {len(first['q'])}; expected one for each "
            "state. An unknown entry's values go in a list of their own, as p=[values]"
        )
    if u is not None and first["p"]:
        system = {"b1": np.eye(len(first["p"]))[-1]} | system
    model = companion(first["p"], first["q"], **system)
    sampled = as_flag("sampled", sampled)
    unknown = {name: values for name, values in entries.items() if values.ndim} or None
    bank = FilterBank(
        model, None if sampled else unknown, samples=unknown if sampled else None, prior=prior
    )
    return bank.filter(y, u, t, keep=keep)
