"""A forecast is the filter run on from its last state with every measurement missing."""

from typing import Any

import numpy as np

from ..core._arrays import as_count
from ..core._times import as_stamps
from ..results._forecast import Forecast
from ..results._gaussian import State
from ..results._labels import Labels
from ._log import read_log
from ._series import run_series
from ._setup import Setup


def forecast(
    setup: Setup,
    final: State,
    past: Labels,
    steps: Any,
    u: Any,
    t: Any,
    threads: Any,
    progress: bool,
) -> Forecast:
    steps = None if steps is None else as_count("steps", steps)
    log = read_log(setup.model, u=u, t=t, steps=steps, start=final)
    outcome = run_series(
        setup,
        log.without_measurements(setup.model.n_measurements),
        ("mean", "cov", "y_mean", "y_cov"),
        final,
        threads=threads,
        progress=progress,
        advice="ask for fewer steps",
    )
    index, model = log.labels.index, setup.model
    if t is None and log.labels.first:  # the runs all end at the same sample
        if past.stamped and model.dt is not None and past.index is not None:
            times = final._position["t"][0] + model.dt * np.arange(1, log.steps + 1)
            index = as_stamps(times, model.time_unit, final._origin)
        else:
            index = past.continued(log.steps, log.labels.first)
    labels = Labels(log.steps, index, log.labels.first, setup.model, past.given_measurements)
    return Forecast(outcome.records, labels, outcome.failed)
