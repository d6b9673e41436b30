"""Draws a study."""

import contextlib
from typing import TYPE_CHECKING, Any

from ..results import _plots
from ..results._labels import Labels
from ._bound import NoBoundError

if TYPE_CHECKING:
    from ._study import Study


def plot_study(study: "Study", labels: Labels, states: Any, ax: Any) -> Any:
    chosen, (x, x_name) = _plots.choose(labels.states, states), labels.axis()
    losses = any(scores.diverged_runs for scores in study.values())
    axes = _plots.panels(len(chosen) + 1 + losses, ax)
    consistency = axes[len(chosen)]
    named = []  # the lines of the first panel, which has the legend

    def draw(panel: Any, value: Any, stderr: Any, name: str, color: str) -> None:
        (line,) = panel.plot(x, value, lw=1.3, color=color, label=_plots.as_text(name))
        if panel is axes[0]:
            named.append((line, name))
        panel.fill_between(x, value - 2 * stderr, value + 2 * stderr, color=color, alpha=0.2, lw=0)

    for k, (name, scores) in enumerate(study.items()):
        for panel, i in zip(axes, chosen, strict=False):
            if labels.states[i] in scores.states:
                j = scores.states.index(labels.states[i])
                draw(panel, scores.rmse[:, j], scores.rmse_stderr[:, j], name, f"C{k}")
        n = len(scores.states)
        consistency.plot(x, scores.nees / n, lw=1.3, color=f"C{k}")
        for edge in scores.nees_band if k == 0 else ():
            (band,) = consistency.plot(x, edge / n, "k:", lw=1)
        if losses:
            draw(axes[-1], 100 * scores.diverged, 100 * scores.diverged_stderr, name, f"C{k}")
            axes[-1].set_ylabel("diverged, %")

    with contextlib.suppress(NoBoundError):
        bound = study.bound()
        for panel, i in zip(axes, chosen, strict=False):
            panel.plot(x, bound[:, i], "k--", lw=1, label="Cramér-Rao bound")
    for panel, i in zip(axes, chosen, strict=False):
        panel.set_ylabel(f"RMSE of {_plots.as_text(labels.states[i])}")
    far = consistency.get_ylim()[1] > 10
    consistency.set(ylabel="NEES / n", yscale="log" if far else "linear")
    consistency.legend([band], ["chi-square band"], fontsize="small")
    axes[-1].set_xlabel(_plots.as_text(x_name))
    return _plots.finish(axes, named)
