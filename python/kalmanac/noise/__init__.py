"""Rules that adapt a Gaussian filter's noise as it runs, passed to it as `process_noise=`.

Each acts on the `states` given, by name or position, and by default on all. A rule that estimates Q
replaces the model's for those states, starting from it. The estimate is for one step, or for a unit
of time in a continuous model.
"""

from ._draws import draws, probability_plot
from ._rules import FadingMemory, Innovation, MonteCarlo, MyersTapley, Scheffer, ValappilGeorgakis

__all__ = [
    "FadingMemory",
    "Innovation",
    "MonteCarlo",
    "MyersTapley",
    "Scheffer",
    "ValappilGeorgakis",
    "draws",
    "probability_plot",
]
