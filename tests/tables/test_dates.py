"""Which dates get a warning, and how forecasts continue them."""

import numpy as np
import pandas as pd
import pytest
from pandas.tseries.holiday import USFederalHolidayCalendar

import kalmanac as km
from support.problems import unit_model
from support.tables import each_library

KF = km.KalmanFilter(unit_model())
WALK = km.LinearModel.continuous(F=0, H=1, Q=1, R=1, P0=1, time_unit="D")


def bare(index):
    """As a file gives it, with no declared frequency."""
    return pd.Index(list(index))


def series(index):
    return pd.Series(np.arange(len(index), dtype=float), index)


def dates(freq, start="2021-01-01", **more):
    return pd.date_range(start, periods=80, freq=freq, **more)


CALENDARS = {
    **{freq: dates(freq) for freq in ("D", "W-WED", "MS", "ME", "BME", "BMS", "QE", "YS", "B")},
    **{freq: dates(freq) for freq in ("15min", "100ms", "bh", "WOM-3FRI", "28D", "30D")},
    "mid-month": dates("MS") + pd.Timedelta(days=14, hours=9),
    "Sunday to Thursday": dates(pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu")),
    "local days": dates("D", "2021-01-12", tz="Europe/Berlin"),
    "local working days": dates("B", "2021-07-26 16:00", tz="America/New_York"),
    "local months": dates("MS", tz="Australia/Melbourne"),
    "local hours": dates("h", "2021-10-28", tz="Europe/Berlin"),
    "days of UTC": dates("D", "2021-03-01", tz="UTC").tz_convert("Europe/Berlin"),
    "months": pd.period_range("1500-01", periods=80, freq="M"),
    "quarter hours": dates("15min").to_period("min"),
    "periods of working days": dates("B").to_period("D"),
    "durations": pd.timedelta_range(0, periods=80, freq="2s"),
}
each_calendar = pytest.mark.parametrize("index", CALENDARS.values(), ids=CALENDARS)


@each_calendar
@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("split", [0, 68, 69])
def test_a_forecast_continues_the_spacing(index, declared, split, recwarn):
    y = series(index if declared else bare(index))[:70]
    est = KF.filter(y[split:], start=KF.filter(y[:split]) if split else None)
    later = est.forecast(10).to_frame().index
    assert list(later) == list(index[70:])
    assert str(getattr(later, "tz", None)) == str(getattr(index, "tz", None))
    assert not recwarn


@each_calendar
def test_skipped_periods_get_a_warning(index):
    count = 3 if index is CALENDARS["bh"] else 10
    y = series(index.delete(range(41, 41 + count)))
    with pytest.warns(km.DataWarning, match=f"skip {count} periods, first before row 41,"):
        est = KF.filter(y)
    assert est.loglik == KF.filter(y.to_numpy()).loglik
    with pytest.warns(km.DataWarning, match="first after the end of start"):
        KF.filter(y[41:], start=KF.filter(y[:41]))


TRADING = dates(pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar()), "2021-11-01")
MINUTES = pd.date_range("2021-03-10", "2021-03-18", freq="min", tz="America/New_York")
HOURS = pd.date_range("2021-03-01", "2021-04-01", freq="h")
NOISE = np.random.default_rng(0).uniform(size=80)
ORDINARY = {
    "holidays": TRADING,
    "a week of holidays": TRADING.delete(range(50, 55)),
    "sessions": MINUTES[(MINUTES.day_of_week < 5) & MINUTES.hour.isin([9, 10, 13, 14])],
    "round the clock on weekdays": HOURS[HOURS.day_of_week < 5],
    "no midnight": pd.date_range("2018-10-20", periods=30).tz_localize(
        "America/Sao_Paulo", nonexistent="shift_forward"
    ),
    "local days in naive UTC": CALENDARS["local days"].tz_convert(None),
    "half months": dates("SMS"),
    "jitter": dates("s") + pd.to_timedelta(NOISE, "ms"),
    "events": pd.Timestamp("2021") + pd.to_timedelta(np.ceil(20 * NOISE).cumsum(), "D"),
    "too few to tell": dates("h")[[0, 1, 5]],
    "numbers": pd.Index([3, 1, 1, 7]),
    "words": pd.Index(["b", "a", "c", "a"]),
}


@pytest.mark.parametrize("index", ORDINARY.values(), ids=ORDINARY)
@pytest.mark.filterwarnings("error::kalmanac.DataWarning")
def test_ordinary_dates_get_no_warning(index):
    y = series(bare(index))
    assert KF.filter(y).to_frame().index.equals(y.index)
    KF.filter(y[-2:], start=KF.filter(y[:-2])).forecast(2)


DAYS = dates("D").to_numpy()
FAULTS = {
    "fall at row 1, from 2021-03-21 to 2021-03-20.*Sort": DAYS[::-1],
    "2021-01-03 of y repeats at row 3.*Drop or average": DAYS[[0, 1, 2, 2, 3]],
    "skip 1 period, .*between 2021-01-03 and 2021-01-05.*NaN": DAYS[[0, 1, 2, 4, 5]],
    "no date at row 1": np.array(["2021-01-01", "NaT", "2021-01-03"], "M8[us]"),
}


@each_library
@pytest.mark.parametrize("message", FAULTS)
def test_doubtful_dates_say_what_to_do(table, message):
    days = FAULTS[message]
    with pytest.warns(km.DataWarning, match=message) as caught:
        KF.smooth(table({"day": days, "y": np.ones(len(days))}))
    assert [warning.filename for warning in caught] == [__file__]


def test_dates_as_text():
    y = series(pd.Index(["2021-01", "2021-02", "2021-03", "2021-05"]))
    assert KF.filter(y[:3]).to_frame().index.equals(y.index[:3])
    assert KF.filter(y[:3]).forecast(1).to_frame().index[0] == pd.Timestamp("2021-04-01")
    with pytest.warns(km.DataWarning, match="skip 1 period"):
        KF.filter(y)
    with pytest.raises(TypeError, match=r"'day'.*'02/01/2021', at row 1.*Parse other dates"):
        KF.filter(pd.DataFrame({"day": ["2021-01-01", "02/01/2021"], "y": 1}), t="day")


@pytest.mark.parametrize(("kf", "first"), [(KF, 20), (KF, 29), (km.KalmanFilter(WALK), 29)])
def test_dates_that_overlap_start(kf, first):
    y = series(DAYS)
    with pytest.warns(km.DataWarning, match="start has already reached 2021-01-30"):
        kf.filter(y[first:], start=kf.filter(y[:30]).final)


def test_stamps_that_give_the_time_may_be_spaced_anyhow(recwarn):
    y, kf = series(DAYS[[0, 1, 2, 2, 3, 9, 9, 10]]), km.KalmanFilter(WALK)
    kf.filter(y[6:], start=kf.filter(y[:6]))
    kf.filter(y[:3]).forecast(t=DAYS[2:5])
    assert not recwarn
    with pytest.warns(km.DataWarning, match="or pass the dates as t="):
        km.KalmanFilter(WALK.replace(dt=1)).filter(series(DAYS[[0, 1, 2, 9]]))


def test_t_that_only_labels_rows_is_checked_too():
    with pytest.warns(km.DataWarning, match="the dates of t skip"):
        KF.filter(np.ones(5), t=DAYS[[0, 1, 2, 4, 5]])
    kf = km.KalmanFilter(KF.model)
    kf.step(1, t=DAYS[0])
    with pytest.warns(km.DataWarning, match="t repeats the last stamp"):
        kf.step(1, t=DAYS[0])


def test_an_index_and_t_may_follow_each_other():
    y = series(DAYS)
    assert KF.filter(y[5:9], start=KF.filter(np.ones(5), t=DAYS[:5])).final.t == DAYS[8]
    est = KF.filter(np.ones(4), t=DAYS[5:9], start=KF.filter(y[:5]))
    assert est.forecast(1).to_frame().index[0] == DAYS[9]


def test_a_forecast_steps_as_its_labels_do():
    clock = km.Model(lambda x: x, lambda x, t: x + t, Q=0, R=1, P0=0, time_unit="D")
    y = series(bare(dates("MS")[:3]))
    assert list(km.ExtendedKalmanFilter(clock).filter(y).forecast(2).y_mean[:, 0]) == [90, 120]
    est = km.KalmanFilter(WALK).filter(y)
    np.testing.assert_allclose(est.forecast(2).cov[:, 0, 0] - est.final.cov[0, 0], [31, 61])


def test_the_dates_of_u_label_a_forecast():
    y = series(bare(TRADING))
    est = km.KalmanFilter(unit_model(D=1)).filter(y[:15], y[:15])
    assert list(est.forecast(u=y[15:25]).to_frame().index) == list(TRADING[15:25])
    with pytest.warns(km.DataWarning, match="u begins at 2021-11-15"):
        est.forecast(u=y[9:20])
    est = km.KalmanFilter(WALK.replace(D=1, dt=1)).filter(y[:3], y[:3], y.index[:3])
    with pytest.warns(km.DataWarning, match="moves by the model's dt"):
        est.forecast(u=y[3:7])


@pytest.mark.parametrize("method", ["fit", "fit_em"])
def test_a_fit_warns_once(method):
    y = pd.Series(unit_model().simulate(80, seed=0).y[:, 0], DAYS)
    recordings = [y, y[::-1]]
    fits = {
        "fit": lambda: km.fit(lambda q: unit_model(Q=q), recordings=recordings, guess={"q": 1}),
        "fit_em": lambda: km.fit_em(unit_model(), recordings=recordings, iterations=3, tol=None),
    }
    with pytest.warns(km.DataWarning, match=r"in recordings\[1\], the dates of y fall") as caught:
        fits[method]()
    assert len(caught) == 1


def forecast_index(index, steps=2):
    return list(KF.filter(series(index)).forecast(steps).to_frame().index)


@pytest.mark.parametrize(
    ("labels", "ahead"),
    [([30, 20, 10], [0, -10]), ([3, 2.5, 2], [1.5, 1]), ([30, 20, 5], [3, 4])],
)
def test_falling_numbers_go_on_falling(labels, ahead):
    assert forecast_index(labels) == ahead


@pytest.mark.parametrize("freq", ["h", "D", "B", "MS"])
@pytest.mark.parametrize("declare", [bare, pd.Index])
def test_falling_dates_go_on_falling(freq, declare):
    index = dates(freq)[::-1]
    with pytest.warns(km.DataWarning, match="fall at row 1"):
        assert forecast_index(declare(index[:-2])) == list(index[-2:])


@pytest.mark.filterwarnings("ignore:Period.*deprecated:FutureWarning")
@pytest.mark.parametrize("freq", ["B", "2B"])
@pytest.mark.parametrize("rows", [1, 2, 3, 4, 30])
@pytest.mark.parametrize("first", range(1, 8))
def test_business_periods_skip_the_weekend(freq, rows, first):
    index = pd.period_range(f"2020-01-0{first}", periods=rows + 7, freq=freq)
    assert forecast_index(index[:rows], 7) == list(index[rows:])


def test_fiscal_years_are_not_months():
    assert forecast_index(["2008-09", "2009-10", "2010-11"]) == [3, 4]
    assert forecast_index(["2008-09", "2009-10", "2011-12"]) == [3, 4]
    assert forecast_index(["2008-09", "2008-10"], 1) == [pd.Timestamp("2008-11")]
    assert forecast_index(["2008-09-01", "2009-10-01"], 1) == [pd.Timestamp("2010-11")]


@each_library
def test_a_forecast_takes_a_holiday_from_the_dates_of_u(table):
    trading = pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar())
    days, u = bare(dates(trading, "2021-11-01")), np.arange(80.0)
    whole = table({"date": days.to_numpy()[::-1].copy(), "u": u[::-1].copy()})
    est = km.KalmanFilter(unit_model().replace(D=1)).filter(series(days[:15]), whole)
    ahead = est.forecast(5, u=whole)
    assert list(ahead.to_frame().index) == list(days[15:20])
    np.testing.assert_array_equal(ahead.y_mean, est.forecast(u=u[15:20]).y_mean)


def test_rows_of_u_that_are_no_holiday():
    u = series(dates("D"))
    est = km.KalmanFilter(unit_model().replace(D=1)).filter(u[:30], u)
    with pytest.warns(km.DataWarning, match="skip 1 period"):
        est.forecast(3, u=u.drop(u.index[31]))
    for unfit in (u[:32], series(dates("h", "2021-01-31"))):
        with pytest.raises(ValueError, match="numbers of samples differ"):
            est.forecast(5, u=unfit)
