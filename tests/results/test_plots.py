"""Names are drawn as they were given, and a legend fits its panel."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import kalmanac as km
from support.problems import unit_model

# As mathematics the first does not parse, and the second would lose its dollars.
NAMES = ["_cost_$_per_$", "$ in, $ out", r"a\$b"]


def log(name):
    values = np.random.default_rng(0).normal(size=40)
    return pd.Series(values, pd.RangeIndex(40, name=f"{name} axis"), name=name)


def kalman(name, **options):
    return km.KalmanFilter(unit_model(F=0.5, states=[name], measurements=[name]), **options)


def closed_loop(name):
    plant = unit_model(F=0.5, B=1, measurements=[name])
    return km.control.simulate(km.control.MPC(plant, 0), plant, 10, seed=0).plot()


def bank(name):
    members = km.FilterBank(lambda **values: unit_model(Q=values[name]), {name: [1, 2]})
    return members.filter(log(name)).plot_weights()


def network(name):
    y = log(name).to_frame()
    return km.NARX(1, 1, seed=0).fit(None, y).plot(None, y)


def monitor(x):
    return km.longmemory.SensorMonitor(km.longmemory.FGN(0.7)).check(x).plot()


def draws(name):
    kf = kalman(name, process_noise=km.noise.MonteCarlo(20))
    return km.noise.probability_plot(kf.filter(log(name)))


def study(names, state="level"):
    kf = kalman(state)
    return km.monte_carlo(kf.model, dict.fromkeys(names, kf), 10, 20, 0).plot()


def diagnostics(names):
    model = unit_model(F=0.5, H=np.ones((len(names), 1)), measurements=names)
    return km.KalmanFilter(model).filter(model.simulate(60, seed=0).y).diagnostics().plot()


# Each plot of a name, and the texts that it should then show.
PLOTS = {
    "estimate": (lambda name: kalman(name).smooth(log(name)).plot(), ["{}", "{} axis"]),
    "forecast": (lambda name: kalman(name).filter(log(name)).forecast(3).plot(), ["{}"]),
    "diagnostics": (
        lambda name: kalman(name).filter(log(name)).diagnostics().plot(),
        ["{}", "{} axis"],
    ),
    "study": (lambda name: study([name], name), ["{}", "RMSE of {}"]),
    "bank": (bank, ["{}", "{} axis"]),
    "closed loop": (closed_loop, ["{}"]),
    "network": (network, ["{}", "{} axis"]),
    "monitor": (lambda name: monitor(log(name)), ["{} axis"]),
    "ticks": (lambda name: monitor(pd.Series([0.1, 0.2], ["first", name])), ["{}"]),
    "draws": (draws, ["process noise of {}"]),
}


def plain_texts(figure):
    """What the renderer is asked to draw as text, not as mathematics."""
    drawn, renderer = set(), figure.canvas.get_renderer()
    figure.canvas.draw()
    renderer.draw_text = lambda gc, x, y, text, *_, ismath, **__: ismath or drawn.add(text)
    figure.draw(renderer)
    return drawn


@pytest.mark.parametrize("kind", PLOTS)
def test_names_stay_text(kind):
    plot, expected = PLOTS[kind]
    for name in NAMES if kind == "diagnostics" else NAMES[:1]:
        assert {text.format(name) for text in expected} <= plain_texts(plot(name))


def test_a_label_set_afterwards_may_be_mathematics():
    figure = kalman("level").filter([1, 2]).plot()
    assert "level" in plain_texts(figure)
    figure.axes[0].set_ylabel(r"$\theta$")
    assert not {"level", r"$\theta$"} & plain_texts(figure)


@pytest.mark.parametrize("count", [5, 10, 100])
@pytest.mark.parametrize(("plot", "panel"), [(study, 0), (diagnostics, 1)])
def test_a_legend_fits_its_panel_and_counts_what_it_leaves_out(plot, panel, count):
    figure = plot([f"{'a long name ' * 12}{k}" for k in range(count)])
    figure.canvas.draw()
    legend, room = figure.axes[panel].get_legend(), figure.axes[panel].bbox
    assert all(room.contains(*corner) for corner in legend.get_window_extent().corners())
    labels = [text.get_text() for text in legend.findobj(Text) if text.get_text()]
    assert len(set(labels)) == len(labels)
    assert sum(label.startswith("a long name") for label in labels) == min(count, 10)
    assert ("and 90 more" in labels) == (count == 100)
    assert ("Cramér-Rao bound" in labels) == (plot is study)
