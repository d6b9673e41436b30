"""The ten exact-diffuse cases of the R package KFAS, whose results statsmodels ships."""

from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from statsmodels.datasets import macrodata

import kalmanac as km
from support.problems import close

RESULTS = files("statsmodels.tsa.statespace") / "tests" / "results"
TREND = {"F": [[1, 1], [0, 1]], "H": [1, 0], "Q": [8.253, 2.334], "R": 1.993}
VAR = {"F": [[0.5, 0.3], [0.2, 0.4]], "H": np.eye(2), "Q": [2, 3], "R": 0}
PAIRS = [[10.2394, 8.2304]] + [[1, 1]] * 9


def growth(with_gaps=False):
    levels = macrodata.load_pandas().data[["realgdp", "realcons"]].to_numpy()[:21]
    y = 400 * np.diff(np.log(levels), axis=0)
    if with_gaps:
        y[:5, 0] = y[8:12] = np.nan
    return y


CASES = {
    "local_level": ({"F": 1, "H": 1, "Q": 8.253, "R": 1.993}, [10.2394] + [1] * 9),
    "local_linear_trend": (TREND, [10.2394, 4.2039, 6.123123] + [1] * 7),
    "local_linear_trend_missing": (TREND, [10.2394, np.nan, 6.123123] + [1] * 7),
    "common_level": ({"F": np.eye(2), "H": [[1, 0], [0.1111, 1]], "Q": [3.2324, 0], "R": 1}, PAIRS),
    "common_level_restricted": ({"F": 1, "H": [[1], [0.1111]], "Q": 3.2324, "R": 1}, PAIRS),
    "var1": (VAR, growth()),
    "var1_measurement_error": (VAR | {"R": [4, 5]}, growth()),
    "var1_missing": (VAR, growth(with_gaps=True)),
    "var1_mixed": (VAR | {"P0": ["diffuse", "stationary"]}, growth()),
    "dfm": (
        {"F": [[0.9, 0.1], [1, 0]], "H": [[0.5, 0], [1, 0]], "Q": [1, 0], "R": [1.5, 2]},
        growth(),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_likelihood_and_smoothed_variances(name, form):
    arguments, y = CASES[name]
    model = km.LinearModel(**{"P0": "diffuse"} | arguments)
    est, n = km.KalmanFilter(model, form).smooth(y), model.n_states
    theirs = pd.read_csv(RESULTS / f"results_exact_initial_{name}_R.csv")[: len(y)]

    if "sumV" in theirs:
        close(est.cov.sum(axis=(1, 2)), theirs["sumV"], 1e-8)
    else:
        close(est.cov.reshape(-1, n * n), theirs.filter(regex=r"^V_\d"), 1e-8)
    # KFAS leaves the constant of the Gaussian density out for each reading that the start takes.
    spent = np.count_nonzero(np.isnan(est.whitened) & ~np.isnan(est.innovation))
    close(est.loglik + spent * np.log(2 * np.pi) / 2, theirs["llf"][0], 1e-8)
