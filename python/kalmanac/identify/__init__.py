"""Identification as nonlinear filtering, after Krishnaprasad and Marcus.

The system is dx = (A(p) x + b1 u) dt + b2 dw and dy = q'x dt + dv, where A(p) is the companion
matrix whose last row is -p, and v and w are standard Wiener processes. Row k of y is the signal's
increment since sample k - 1, so row 0 is zero, and u[k] is held from sample k to k + 1.
"""

from ._algebra import Algebra, Operator, estimation_algebra
from ._companion import companion, posterior
from ._density import Density, Statistics, density, statistics

__all__ = [
    "Algebra",
    "Density",
    "Operator",
    "Statistics",
    "companion",
    "density",
    "estimation_algebra",
    "posterior",
    "statistics",
]
