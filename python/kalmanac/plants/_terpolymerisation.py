"""The terpolymerisation reactor of Basin and Alcorta-García (2003)."""

from typing import Any

import numpy as np

from ..models._nonlinear import ContinuousModel
from ._defaults import with_changes

_CONSTANTS = ("KL1", "KL2", "K11", "K12", "K13", "K21", "K22", "K31", "Kd", "Kt1", "Kt2", "Kt3")
_STATES = (
    *("monomer_1", "monomer_2", "monomer_3", "catalyst"),
    *("live_P", "live_Q", "live_R"),
    *("moment_100", "moment_010", "moment_001"),
)


def _rates(x: Any, p: Any) -> Any:
    """Rebuilt from the paper's (11), with KL2 for its K12 in the catalyst's balance, which
    conserves the active sites. As in the paper, every first moment gets both initiation terms."""
    m1, m2, m3, catalyst, P, Q, R = x[:7]
    started_1, started_2 = p.KL1 * m1 * catalyst, p.KL2 * m2 * catalyst
    Q_to_P, R_to_P = p.K21 * m1 * Q, p.K31 * m1 * R
    P_to_Q, P_to_R = p.K12 * m2 * P, p.K13 * m3 * P
    added_1, added_2 = p.K11 * m1 * P + Q_to_P + R_to_P, p.K22 * m2 * Q + P_to_Q
    started = started_1 + started_2
    gains = [
        p.feed[0] - started_1 - added_1,
        p.feed[1] - started_2 - added_2,
        p.feed[2] - P_to_R,
        p.feed[3] - p.Kd * catalyst - started,
        started_1 + Q_to_P + R_to_P - P_to_Q - P_to_R - p.Kt1 * P,
        started_2 + P_to_Q - Q_to_P - p.Kt2 * Q,
        P_to_R - R_to_P - p.Kt3 * R,
        started + added_1,
        started + added_2,
        started + P_to_R,
    ]
    return np.array(gains) - p.dilution * x


def terpolymerisation(**changes: Any) -> ContinuousModel:
    """Three monomers, a catalyst, three live moments and three first moments, without units.

    The rate constants `KL1`, `KL2`, `K11`, `K12`, `K13`, `K21`, `K22`, `K31`, `Kd` and `Kt1` to
    `Kt3` are 1, as are `dilution` (the reciprocal of the residence time) and the four entries of
    `feed`. As in the paper, every state is observed continuously, Q, `R_density` and P0 are I, and
    x0 is 0.5. Samples are 0.01 apart. Pass `R` for discrete measurements.
    """
    params = dict.fromkeys((*_CONSTANTS, "dilution"), 1.0) | {"feed": np.ones(4)}
    defaults: dict[str, Any] = {"f": _rates, "h": lambda x: x, "params": params, "states": _STATES}
    defaults |= {"Q": 1, "R_density": 1, "x0": 0.5, "P0": 1, "dt": 0.01}
    return ContinuousModel(**with_changes(defaults, changes))
