"""Ready-made models, for examples, tests and comparisons.

Each function takes the arguments of its model's constructor as changes to its defaults, and
`params` need name only the constants that change.
"""

from ._classic import lorenz63, lotka_volterra
from ._terpolymerisation import terpolymerisation

__all__ = ["lorenz63", "lotka_volterra", "terpolymerisation"]
