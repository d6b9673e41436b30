"""Dates that are hard to find, or that contradict the model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import kalmanac as km
from support.problems import unit_model

LEVEL = km.KalmanFilter(unit_model())
DRIVEN = km.KalmanFilter(
    km.LinearModel(F=1, H=1, D=1, Q=1, R=1, P0=1, measurements=["y"], inputs=["u"])
)
DAYS = pd.date_range("2024", periods=8, name="day")
U = pd.DataFrame({"u": np.arange(8.0)}, DAYS)
Y = U[:5].set_axis(["y"], axis=1)
FORMS = {
    "exported": lambda table: table.reset_index().assign(loaded=pd.Timestamp("2025")),
    "levels": lambda table: table.assign(id="x").set_index("id", append=True),
    "dicts": lambda table: table.reset_index().to_dict("records"),
    "pandas rows": lambda table: [row for _, row in table.iterrows()],
}


def loaded(table, first="2025"):
    return table.reset_index().assign(loaded=pd.date_range(first, periods=len(table)))


def ones(index):
    return pd.Series(1.0, pd.Index(list(index)))


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_rows_are_matched_wherever_the_dates_are(form):
    for y in Y, form(Y):
        est = DRIVEN.filter(y, form(U[::-1]))
        assert not est.innovation.any()
        assert_array_equal(est.forecast(2, u=form(U)).y_mean.ravel(), [5, 6])


def test_the_dates_of_y_choose_among_those_of_u():
    for y in Y, Y.rename_axis(None):
        assert not DRIVEN.filter(y, loaded(U[::-1])).innovation.any()
    assert not DRIVEN.filter(loaded(Y), U[::-1]).innovation.any()


def test_a_doubt_between_columns_of_dates_gets_a_warning():
    y, u = loaded(Y), loaded(U[4::-1])
    with pytest.warns(km.DataWarning, match=r"\['day', 'loaded'\].*paired by position"):
        DRIVEN.filter(y, u)
    assert not DRIVEN.filter(y, u, t="day").innovation.any()


@pytest.mark.parametrize("form", [*FORMS, "two columns"])
def test_a_model_of_time_takes_the_dates_or_says_that_it_counts_rows(form):
    model = km.Model(lambda x, t: 0 * x + t, lambda x: x, Q=0, R=1, P0=0, time_unit="h")
    kf, y = km.ExtendedKalmanFilter(model), FORMS.get(form, loaded)(Y)
    if form in ("exported", "dicts"):
        assert kf.filter(y).mean[-1] == 72
    else:
        with pytest.warns(km.DataWarning, match="counts its rows"):
            assert kf.filter(y).mean[-1] == 3
    if form != "pandas rows":
        assert kf.filter(y, t="day").mean[-1] == 72


def walk(**clock):
    return km.KalmanFilter(km.kinematic(0, Q=1, R=1, P0=1, **clock))


def test_dates_that_contradict_dt_get_a_warning():
    y = ones(pd.date_range("2024", periods=4, freq="min"))
    for log in y, [y.to_frame()] * 2:
        with pytest.warns(km.DataWarning, match="60 s apart.*dt of 3600 s"):
            walk(dt=3600).filter(log)
    with pytest.warns(km.DataWarning, match="dt of 1 h"):
        walk(dt=1, time_unit="h").filter(y)
    walk(dt=3600).filter(y, t=y.index)


@pytest.mark.parametrize(("freq", "dt"), [("min", 60), ("D", 1), ("MS", 1 / 12), ("B", 1 / 252)])
def test_dt_may_count_any_usual_unit(freq, dt):
    walk(dt=dt).filter(ones(pd.date_range("2023", periods=30, freq=freq)))


def jittered(index, most):
    return index + pd.to_timedelta(np.random.default_rng(0).integers(0, most, len(index)), "ms")


@pytest.mark.parametrize(
    "index",
    [
        pd.to_datetime((np.arange(200) / 30 * 1e9).round().astype(int) + 17 * 10**17),
        jittered(pd.date_range("2024", periods=200, freq="s"), 3),
        jittered(pd.timedelta_range(0, periods=200, freq="s"), 3),
        pd.date_range("2024", periods=200, freq="2B"),
    ],
)
def test_lost_rows_show_among_uneven_stamps(index):
    LEVEL.filter(ones(index))
    with pytest.warns(km.DataWarning, match="skip 50 periods, first before row 50"):
        LEVEL.filter(ones(index.delete(range(50, 100))))


@pytest.mark.parametrize("freq", ["B", "bh"])
def test_jitter_does_not_make_gaps_of_nights_and_weekends(freq):
    LEVEL.filter(ones(jittered(pd.date_range("2024", periods=200, freq=freq), 5000)))


def test_every_second_business_day_carries_on():
    index = pd.date_range("2024", periods=24, freq="2B")
    assert list(LEVEL.filter(ones(index[:20])).forecast(4).to_frame().index) == list(index[20:])


def test_a_midnight_that_the_clocks_skip_stays_on_its_day():
    y = ones(pd.date_range("2024-08-20", periods=18, tz="America/Santiago"))
    assert list(LEVEL.filter(y).forecast(3).to_frame().index.day) == [7, 8, 9]


def test_a_stream_carries_on_from_dates_that_only_labelled_rows():
    kf, start = km.KalmanFilter(unit_model()), LEVEL.filter(Y[:3])
    kf.reset(start=start)
    for day, row in Y[3:].iterrows():
        kf.step(row, t=day)
    assert kf.t == DAYS[4]
    assert kf.mean == pytest.approx(LEVEL.filter(Y).mean[-1])
    kf.reset(start=start)
    with pytest.warns(km.DataWarning, match="repeats the last stamp"):
        kf.step(1.0, t=DAYS[2])


@pytest.mark.parametrize("rows", [slice(2), slice(6, None)])
def test_the_warnings_of_a_forecast_speak_of_the_log(rows):
    with pytest.warns(km.DataWarning, match="the log") as caught:
        DRIVEN.filter(Y, U).forecast(2, u=U[rows])
    assert not any(word in str(one.message) for one in caught for word in ("start", "NaN"))
