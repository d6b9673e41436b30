"""From checked logs to a trained ensemble."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core._arrays import as_seed
from ..core._errors import NumericalError, warn
from ._history import History
from ._recordings import Columns, Recording, pieces, scaling_of
from ._schedules import KALMAN_TRAINERS, Forgetting, tuning
from ._search import Search
from ._settings import structure_of
from ._trained import Trained
from ._training import Course

_FEWEST_ROWS = 10
_PLAIN_FILTER = {"trainer": "ekf", "P0": 0.1, "Q": None, "R": None}


def _shuffled(recordings: list[Recording], seed: int) -> list[Recording]:
    """A filter that meets a static function's points in order fits the first ones too firmly."""
    u, y = (np.concatenate(parts) for parts in zip(*recordings, strict=True))
    order = np.random.Generator(np.random.Philox(seed)).permutation(len(y))
    return [Recording(u[order], y[order])]


def _require_enough(recordings: list[Recording], memory: int) -> None:
    counts = sum((~np.isnan(y[memory:])).sum(0) for _, y in recordings)
    if (fewest := int(np.min(counts))) < _FEWEST_ROWS:
        raise ValueError(
            f"y has {fewest} usable samples of an output; expected at least {_FEWEST_ROWS}. One is "
            f"usable if it is measured, and u is present in its row and the {memory} before"
        )


def fit_networks(
    settings: dict[str, Any],
    logs: list[Recording],
    columns: tuple[Columns, Columns],
    threads: int,
    report: Callable[[float], None],
) -> Trained:
    structure = structure_of(settings, logs[0].u.shape[1], logs[0].y.shape[1])
    seed = as_seed(settings["seed"])
    unknown = {name for name in ("lags", "hidden", "integrating") if settings[name] is None}
    # Naming the lags fixes what the taps hold, so that a network of given size trains at once.
    unknown -= set() if "lags" in unknown else {"integrating"}
    recordings = [piece for log in logs for piece in pieces(log)]
    _require_enough(recordings, 2 if "lags" in unknown else structure.memory)
    if structure.memory == 0:
        recordings = _shuffled(recordings, seed)
    course = Course(recordings, tuning(settings, False), settings["epochs"], seed, threads)

    candidates, done = {}, 0.4 if unknown else 0
    if unknown:
        search = Search(
            course, tuning(settings | _PLAIN_FILTER, False), lambda share: report(done * share)
        )
        structure, candidates = search.choose(structure, unknown), search.errors
    if (
        structure.memory == 0
        and structure.hidden
        and settings["Q"] is None
        and settings["trainer"] in KALMAN_TRAINERS
    ):
        # Forget over two epochs, or the first, poor linearisations would pin the weights.
        course.tuning = tuning(settings | {"Q": Forgetting(1 - 0.5 / course.rows)}, False)
    members = settings["ensemble"] or min(max(32_768 // course.rows, 6), 32)
    (networks,), found = course.train(
        [structure], members, 1, lambda share: report(done + (1 - done) * share)
    )
    order = sorted(range(members), key=lambda k: found[k].least)
    networks.keep(order)
    networks.tune(tuning(settings, True))

    scaling = scaling_of(recordings, structure.integrating)
    unit = course.unit(structure)
    if not np.isfinite(typical := unit * found[order[(members - 1) // 2]].least):
        raise NumericalError(
            "training diverged: no weights were found whose free run stays finite. Try a smaller "
            "learning_rate, P0 or Q, or another trainer"
        )
    if typical > 2:
        warn(
            f"the trained network's free run errs by {typical:.3g} times the deviation of y, so "
            "only its one-step predictions may be of use"
        )
    history = History._of([found[k] for k in order])
    return Trained(
        settings, structure, networks, members, seed, scaling, *columns, history, candidates
    )
