"""A list of tables is a batch, whose runs take their time as single logs do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kalmanac as km
from support.tables import each_library

PARTS = {"H": 1, "B": 1, "Q": 1, "R": 1, "P0": 1, "measurements": ["y"], "inputs": ["u"]}
KF = km.KalmanFilter(km.LinearModel.continuous(F=-0.1, time_unit="D", **PARTS))
OFFSETS = {"shared": [[0, 1, 3, 7]] * 2, "own": [[0, 1, 3, 7], [-4, 2, 3, 5]]}
each_spacing = pytest.mark.parametrize("offsets", OFFSETS.values(), ids=OFFSETS)


def runs(table, offsets, later=0):
    rng, first = np.random.default_rng(0), np.datetime64("2024-01-01", "us")
    return [
        table(
            {
                "date": first + days.astype("m8[D]"),
                "time": days / 2,
                "y": rng.normal(size=4),
                "u": rng.normal(size=4),
            }
        )
        for days in np.array(offsets) + later
    ]


@each_library
@each_spacing
@pytest.mark.parametrize("t", [None, "date", "time"])
def test_each_run_has_the_time_of_its_table(table, offsets, t):
    logs, later = runs(table, offsets), runs(table, offsets, 20)
    batch, alone = KF.smooth(logs, logs, t=t), [KF.smooth(log, log, t=t) for log in logs]
    assert_allclose(batch.mean, [est.mean for est in alone], 1e-10)
    pairs = list(zip(alone, later, strict=True))
    assert_allclose(
        KF.filter(later, km.per_run(later), t=t, start=batch).mean,
        [KF.filter(log, log, t=t, start=est).mean for est, log in pairs],
        1e-10,
    )
    assert_allclose(
        batch.forecast(u=later, t=t).mean,
        [est.forecast(u=log, t=t).mean for est, log in pairs],
        1e-10,
    )


def test_shared_dates_label_the_results():
    logs = runs(pd.DataFrame, OFFSETS["shared"])
    assert list(KF.filter(logs, logs).to_frame().loc[1].index) == list(logs[1]["date"])


def test_a_discrete_batch_warns_once_of_the_stamps_that_t_names():
    kf = km.KalmanFilter(km.LinearModel(F=1, **PARTS))
    for offsets, name in (([[0, 1, 2, 4]] * 2, "t"), ([[0, 1, 2, 3], [0, 1, 2, 4]], r"y\[1\]")):
        logs = runs(pd.DataFrame, offsets)
        with pytest.warns(km.DataWarning, match=f"dates of {name} skip 1") as caught:
            kf.filter(logs, logs, t="date")
        assert len(caught) == 1


def test_a_model_that_can_count_rows_says_that_it_does():
    kf = km.ExtendedKalmanFilter(km.Model(lambda x, t: x + t, lambda x: x, Q=1, R=1, P0=1))
    log = pd.DataFrame({"y": [1.0, 2, 3]}, pd.date_range("2024", periods=3, name="day"))
    with pytest.warns(km.DataWarning, match="counts their rows"):
        assert_allclose(kf.filter([log, log]).mean[1], kf.filter(log.to_numpy()).mean)
    assert_allclose(kf.filter([log, log], t="day").mean[1], kf.filter(log).mean)


def test_runs_whose_stamps_do_not_go_together():
    a, b = runs(pd.DataFrame, OFFSETS["own"])
    with pytest.raises(ValueError, match="t is 'typo'; expected one of the columns"):
        KF.filter([a, b], [a, b], t="typo")
    mixed = [a, b.assign(date=b["time"])]
    with pytest.raises(TypeError, match="different kinds in different runs"):
        KF.filter(mixed, mixed, t="date")
    with pytest.raises(ValueError, match="expected time stamps"):
        KF.filter(mixed, mixed)
    with pytest.raises(ValueError, match=r"^y "):
        KF.filter([a, b[:3]], [a, b[:3]], t="date")
    zoned = [a, b.assign(date=b["date"].dt.tz_localize("UTC"))]
    with pytest.warns(km.DataWarning, match="time zone"):
        KF.filter(zoned, zoned)
