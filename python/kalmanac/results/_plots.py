"""Drawing helpers. Matplotlib is imported on first use."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core._arrays import Floats, as_count
from ..core._libraries import is_pandas, optional_module
from ..core._options import listed
from ..core._stamps import Stamps
from ._labels import Labels, axis_of

_MOST_PANELS = 8
_COLOURS = 10  # in Matplotlib's cycle, after which a legend could not tell lines apart
_LEGEND_ROWS, _LEGEND_COLUMNS, _LEGEND_CHARACTERS = 6, 2, 90  # what fits across one panel


def as_text(name: Any) -> str:
    """Escapes a name, since Matplotlib reads what lies between dollar signs as mathematics."""
    return str(name).replace("$", r"\$")


def choose(names: tuple[str, ...], wanted: Any) -> list[int]:
    if wanted is None:
        return list(range(min(len(names), _MOST_PANELS)))
    chosen = []
    for entry in listed(wanted):
        if isinstance(entry, str) and entry not in names:
            raise ValueError(f"there is no {entry!r} to plot; expected one of {names}")
        is_name = isinstance(entry, str)
        chosen.append(
            names.index(entry) if is_name else as_count("index", entry, 0, len(names) - 1)
        )
    if not chosen:
        raise ValueError(f"nothing was chosen to plot; expected any of {names}")
    return chosen


def one_run(array: NDArray[Any], runs: int | None, run: int) -> NDArray[Any]:
    as_count("run", run, least=0, most=(runs or 1) - 1)
    return array if runs is None else array[run]


def index_of(table: Any, rows: int) -> Any:
    """The positions of a table's rows along a plot's axis, given it, its index or its stamps."""
    if isinstance(table, Stamps):
        return axis_of(table, rows)[0]
    index: Any = table.index if is_pandas(table, "Series", "DataFrame") else table
    index = index if is_pandas(index, "Index") else np.arange(rows)
    if is_pandas(index, "PeriodIndex"):
        return index.to_timestamp()
    if index.dtype.kind == "O":  # strings become the labels of the ticks
        return index.map(lambda label: as_text(label) if isinstance(label, str) else label)
    return index


def panels(count: int, ax: Any, share_x: bool = True) -> list[Any]:
    if ax is None:
        pyplot = optional_module("matplotlib.pyplot", "plot()")
        size = (9, 1.2 + 2.0 * count)
        _, ax = pyplot.subplots(count, 1, sharex=share_x, figsize=size, layout="constrained")
    axes = list(np.array(ax, object).flat)
    if not all(isinstance(one, optional_module("matplotlib.axes", "plot()").Axes) for one in axes):
        raise TypeError(f"ax is {ax!r}; expected Matplotlib axes")
    if len(axes) != count:
        raise ValueError(f"ax holds {len(axes)} axes; expected {count}, one for each panel")
    return axes


def draw_bands(
    labels: Labels,
    names: tuple[str, ...],
    chosen: list[int],
    moments: tuple[Floats, Floats, Floats],
    legend: str,
    level: float,
    ax: Any,
) -> list[Any]:
    """One panel for each chosen column of (mean, lower, upper). Infinite bounds leave a gap."""
    x, x_name = labels.axis()
    axes = panels(len(chosen), ax)
    for panel, i in zip(axes, chosen, strict=True):
        known = np.isfinite(moments[1][:, i])
        mean, lower, upper = (np.where(known, values[:, i], np.nan) for values in moments)
        (line,) = panel.plot(x, mean, lw=1.4, label=legend)
        band = f"{100 * level:g} % interval"
        panel.fill_between(x, lower, upper, color=line.get_color(), alpha=0.25, lw=0, label=band)
        panel.set_ylabel(as_text(names[i]))
    axes[-1].set_xlabel(as_text(x_name))
    return axes


def add_legend(panel: Any, named: Iterable[tuple[Any, str]] = ()) -> None:
    """Lists the `named` lines, then all else that has a label, and counts what does not fit.

    A line that bears a user's name must come in `named`: Matplotlib would leave it out of the
    legend if the name began with an underscore.
    """
    names = dict(named)
    for line, name in names.items():
        line.set_label(as_text(name))
    labelled = zip(*panel.get_legend_handles_labels(), strict=True)
    others = [(artist, label) for artist, label in labelled if artist not in names]
    total, room = len(names) + len(others), _LEGEND_ROWS * _LEGEND_COLUMNS
    width = _LEGEND_CHARACTERS // (1 if total <= _LEGEND_ROWS else _LEGEND_COLUMNS)
    entries = [(line, as_text(_shortened(str(name), width))) for line, name in names.items()]
    entries = (entries[:_COLOURS] + others)[: room - 1]
    if len(entries) < total:
        blank = optional_module("matplotlib.lines", "plot()").Line2D([], [], ls="")
        entries.append((blank, f"and {total - len(entries)} more"))
    legend = panel.legend(
        [artist for artist, _ in entries],
        ["entry"] * len(entries),
        fontsize="small",
        ncols=math.ceil(len(entries) / _LEGEND_ROWS),
    )
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(label)


def _shortened(name: str, width: int) -> str:
    """Keeps both ends, since names in a family often differ only in their last characters."""
    half = (width - 3) // 2
    return name if len(name) <= width else f"{name[:half]}...{name[-half:]}"


def finish(axes: list[Any], named: Iterable[tuple[Any, str]] = ()) -> Any:
    add_legend(axes[0], named)
    return axes[0].figure
