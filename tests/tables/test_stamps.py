"""Stamps keep their zone and every digit, and come back as they were given."""

import datetime
import pickle
import zoneinfo

import dateutil.tz
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import kalmanac as km
from support.tables import each_library

ZONE = "Australia/Melbourne"
TICKS = np.sort(np.random.default_rng(0).integers(0, 3 * 10**16, 30))
NAIVE = pd.DatetimeIndex(np.datetime64("2024-01-01", "ns") + TICKS.astype("m8[ns]"))
ZONED = NAIVE.tz_localize("UTC").tz_convert(ZONE)
STAMPS = {
    "naive": NAIVE,
    "zoned": ZONED,
    "offset": ZONED.tz_convert(datetime.timezone(datetime.timedelta(hours=-3.5))),
    "durations": NAIVE - NAIVE[0],
    "periods": pd.period_range("2020Q1", periods=30, freq="Q"),
    "integers": pd.Index(TICKS + 17 * 10**17),
    "three centuries": pd.date_range("1700", periods=30, freq="11YS", unit="s").as_unit("ns"),
}
Y = np.random.default_rng(1).normal(size=30)


def walk(unit="D", **more):
    return km.KalmanFilter(km.LinearModel.continuous(0, 1, 1, 1, P0=1, time_unit=unit, **more))


def assert_same(found, stamp):
    if isinstance(found, np.datetime64):
        found = pd.Timestamp(found)
    assert found == stamp
    assert str(found) == str(stamp) or isinstance(found, np.timedelta64)  # which shows the zone


@pytest.mark.parametrize("t", STAMPS.values(), ids=STAMPS)
def test_stamps_come_back_from_a_log(t):
    kf = walk()
    est = kf.filter(Y[10:20], t=t[10:20], start=kf.filter(Y[:10], t=t[:10]))
    for result, rows in (
        (est, t[10:20]),
        (est.forecast(t=t[20:]), t[20:]),
        (kf.model.simulate(t=t, seed=0), t),
    ):
        pd.testing.assert_index_equal(result.to_frame().index, rows, check_names=False, exact=False)
    assert_same(pickle.loads(pickle.dumps(est)).final.t, t[19])
    ends = kf.filter(np.zeros((2, 30, 1)), t=t, lengths=[7, 30]).final.t
    assert_same(ends[0], t[6])
    assert_same(ends[1], t[29])


@pytest.mark.parametrize("t", STAMPS.values(), ids=STAMPS)
def test_stamps_come_back_from_a_stream(t, tmp_path):
    kf, stamps = walk(), t.tolist()
    kf.reset(start=kf.filter(Y[:10], t=t[:10]))
    assert_same(kf.t, t[9])
    for k in range(10, 20):
        kf.step(Y[k], t=stamps[k])
    with pytest.raises(ValueError, match="y is infinite"):
        kf.step(np.inf, t=stamps[25])
    km.save(kf, tmp_path / "kf")
    for stream in (km.load(tmp_path / "kf"), pickle.loads(pickle.dumps(kf)), kf):
        assert_same(stream.t, t[19])
        stream.step(Y[20], t=stamps[20])
        assert_same(stream.t, t[20])
        assert stream.mean == pytest.approx(kf.filter(Y[:21], t=t[:21]).final.mean, rel=1e-12)


@pytest.mark.parametrize("zone", [zoneinfo.ZoneInfo(ZONE), dateutil.tz.gettz(ZONE)])
def test_a_loaded_zone_still_changes_its_clocks(zone, tmp_path):
    kf = walk()
    kf.step(1, t=datetime.datetime(2024, 4, 6, tzinfo=zone))
    km.save(kf, tmp_path / "kf")
    kf = km.load(tmp_path / "kf")
    kf.predict(dt=2)
    assert str(kf.t) == "2024-04-07 23:00:00+10:00"


@each_library
def test_a_column_keeps_its_zone_and_digits(table):
    est = walk().filter(table({"y": Y, "at": ZONED}), t="at")
    index = est.to_frame().index
    assert (list(index), str(index.tz), index.name) == (list(ZONED), ZONE, "at")
    assert est.loglik == walk().filter(Y, t=NAIVE).loglik


@pytest.mark.parametrize(
    "t", [pl.Series(pa.array(ZONED)), pa.array(ZONED), list(ZONED), ZONED.astype(str)]
)
def test_every_kind_of_sequence_gives_the_same_instants(t):
    est = walk().filter(Y, t=t)
    assert list(est.to_frame().index) == list(ZONED)
    assert_same(est.final.t, ZONED[-1])


def test_an_arrow_index_gives_the_times():
    model = km.Model(lambda x: x, lambda x, t: x + t, Q=1, R=1, P0=1, time_unit="D")
    kf, index = km.ExtendedKalmanFilter(model), NAIVE.astype("timestamp[ns][pyarrow]")
    est = kf.filter(pd.Series(Y, index))
    assert est.loglik == kf.filter(Y, t=NAIVE).loglik
    assert est.to_frame().index.dtype == index.dtype
    assert (est.plot().axes[0].lines[0].get_xdata() == NAIVE).all()


def test_integer_nanoseconds_lose_no_digit():
    kf, k = walk("ns", dt=100), 100 * np.arange(30) + 1
    right, t = kf.filter(Y, t=k), k + 17 * 10**17
    est = kf.filter(Y, t=t)
    assert est.loglik == kf.filter(Y, t=t.astype(object)).loglik == right.loglik
    assert list(est.forecast(2).to_frame().index) == [t[-1] + 100, t[-1] + 200]
    for y, stamp in zip(Y, t.tolist(), strict=True):
        kf.step(y, t=stamp)
    assert kf.loglik == pytest.approx(right.loglik, rel=1e-12)


def test_a_model_that_reads_the_time_is_given_the_integers_themselves():
    kf = km.ExtendedKalmanFilter(km.Model(lambda x: x, lambda x, t: x + t, Q=0, R=1, P0=0))
    with pytest.warns(km.DataWarning, match="more digits than a float"):
        est = kf.filter([np.nan], t=[2**60 + 1], keep="y_mean")
    assert est.y_mean[0, 0] == 2.0**60


def test_three_centuries_have_their_true_length():
    t = STAMPS["three centuries"]
    days = [(stamp.date() - t[0].date()).days for stamp in t]
    assert walk().filter(Y, t=t).loglik == pytest.approx(walk().filter(Y, t=days).loglik, rel=1e-14)


def test_a_forecast_may_pass_the_end_of_nanoseconds():
    t = pd.DatetimeIndex(["2000", "2100", "2200"]).as_unit("ns")
    assert [stamp.year for stamp in walk().filter(Y[:3], t=t).forecast(2).to_frame().index] == [
        2300,
        2400,
    ]


def test_a_forecast_by_dt_keeps_the_zone_and_the_digits():
    later = walk("s", dt=0.1).filter(Y, t=ZONED).forecast(3).to_frame().index
    assert list(later) == [ZONED[-1] + pd.Timedelta(milliseconds=100 * k) for k in (1, 2, 3)]
    assert str(later.tz) == ZONE


def test_a_plot_shows_local_time():
    (panel,) = walk().filter(Y, t=ZONED).plot().axes
    assert str(panel.xaxis.get_units()) == ZONE


@pytest.mark.parametrize(("first", "second"), [(ZONED, NAIVE), (NAIVE, ZONED)])
def test_naive_and_zoned_stamps_do_not_mix_silently(first, second):
    kf, labelled = walk(), km.KalmanFilter(km.LinearModel(1, 1, 1, 1, P0=1))
    est = kf.filter(Y[:5], t=first[:5])
    kf.reset(start=est)
    for call in (
        lambda: est.forecast(t=second[5:]),
        lambda: kf.step(1, t=second[5]),
        lambda: kf.filter(Y[:2], t=[first[0], second[1]]),
        lambda: labelled.filter(
            pd.Series(Y, second)[5:], start=labelled.filter(pd.Series(Y, first)[:5])
        ),
    ):
        with pytest.warns(km.DataWarning, match="those without one are read as UTC"):
            call()


def test_large_integers_carry_on_into_any_time_unit():
    model = km.LinearModel.continuous(F=0, H=1, Q=1, R=1, P0=1)
    kf, other = km.KalmanFilter(model), km.KalmanFilter(model.replace(time_unit="ns"))
    t = 17 * 10**17 + np.array([1, 4, 9])
    start, whole = kf.filter(Y[:2], t=t[:2]), kf.filter(Y[:3], t=t)
    np.testing.assert_allclose(other.filter(Y[2:3], t=t[2:], start=start).cov, whole.cov[2:])
    other.reset(start=start)
    other.step(Y[2], t=t[2])
    assert other.t == t[2]
    np.testing.assert_allclose(other.cov, whole.cov[2])
    with pytest.raises(ValueError, match="start counts time in 's'"):
        other.reset(start=kf.filter(Y, t=NAIVE))
