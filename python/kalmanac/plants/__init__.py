"""Ready-made models, for examples, tests and comparisons.

A function that gives a model takes the arguments of its constructor as changes to its defaults, and
`params` need name only the constants that change.
"""

from ._classic import lorenz63, lotka_volterra
from ._cumene import cumene_cascade
from ._mma import mma_molar_masses, mma_reactor
from ._penicillin import penicillin, penicillin_inputs
from ._terpolymerisation import terpolymerisation

__all__ = [
    "cumene_cascade",
    "lorenz63",
    "lotka_volterra",
    "mma_molar_masses",
    "mma_reactor",
    "penicillin",
    "penicillin_inputs",
    "terpolymerisation",
]
