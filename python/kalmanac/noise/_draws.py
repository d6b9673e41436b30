"""The samples behind a Monte Carlo estimate of Q."""

from collections.abc import Iterable
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core._arrays import Floats
from ..results import _plots
from ._rules import MonteCarlo

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draws(source: Any, run: int = 0) -> Floats:
    """The process noise samples (21) of a `MonteCarlo` rule at its last update, a row for each.

    `source` is an estimate, or a streaming filter. Draws at which the model failed are left out.
    """
    setup = getattr(source, "_setup", None)
    rule = setup and setup.rules.get("process_noise")
    if setup is None or not isinstance(rule, MonteCarlo) or rule.samples is None:
        raise ValueError(
            "source has no draws; expected a filter or estimate with MonteCarlo samples"
        )
    if hasattr(source, "final"):
        learned = _plots.one_run(source.final._position["learned"], source.final._runs or 1, run)
    else:
        learned = source._learned()
    corrections = learned[-rule.samples * setup.field_sizes["q"] :].reshape(rule.samples, -1)
    if not corrections.any():
        raise ValueError("there are no draws yet; expected an update that follows a prediction")
    corrections = corrections[~np.isnan(corrections).any(axis=1)]
    centred: Floats = corrections - corrections.mean(axis=0)
    return centred


def probability_plot(
    source: Any,
    states: Iterable[int | str] | int | str | None = None,
    *,
    run: int = 0,
    ax: Any = None,
) -> "Figure":
    """Draw the normal probability plot of `draws`, in which normal samples lie on the line."""
    samples, model = draws(source, run), source._setup.model
    every = model.states or tuple(f"x{i}" for i in range(model.n_states))
    adapted = source._setup.rule_parts["process_rule"]["chosen"].tolist()
    chosen = adapted[:4] if states is None else _plots.choose(every, states)
    if outside := [every[i] for i in chosen if i not in adapted]:
        raise ValueError(f"the rule does not act on {outside}, so it has no draws of them")
    quantile, count = NormalDist().inv_cdf, len(samples)
    heights = [quantile((rank + 0.5) / count) for rank in range(count)]
    marks = (0.001, 0.02, 0.16, 0.5, 0.84, 0.98, 0.999)
    axes = _plots.panels(len(chosen), ax, share_x=False)
    for panel, i in zip(axes, chosen, strict=True):
        values = np.sort(samples[:, adapted.index(i)])
        panel.plot(values, heights, "+", ms=4, label="draws")
        panel.plot(values.std(ddof=1) * np.array(heights), heights, "k--", lw=1, label="normal")
        panel.set_yticks(list(map(quantile, marks)), [f"{mark:g}" for mark in marks])
        panel.set(xlabel=f"process noise of {_plots.as_text(every[i])}", ylabel="probability")
    figure: Figure = _plots.finish(axes)
    return figure
