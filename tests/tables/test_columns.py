"""Columns are matched by name, and rows of u by date. A stray DataWarning fails any test."""

import collections
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal as equal

import kalmanac as km
from support.tables import each_library

Y, U = np.random.default_rng(0).normal(size=(2, 40, 2))
DAYS = np.datetime64("2024-01-01", "us") + np.arange(40).astype("m8[D]")
SECONDS = np.cumsum(np.random.default_rng(1).uniform(0.5, 2, 40))
COLUMNS = {"law": U[:, 1], "rear": Y[:, 1], "date": DAYS, "front": Y[:, 0], "price": U[:, 0]}
COLUMNS |= {"note": ["fine"] * 40, "time": SECONDS}
NAMES = {"measurements": ["front", "rear"], "inputs": ["price", "law"]}
MATRICES = {"H": [[1, 0], [1, 2]], "Q": 1, "R": [1, 3], "P0": 9, "B": [[1, 0], [3, 2]]}
PLAIN = km.LinearModel(F=0.5 * np.eye(2), D=[[0.1, -2], [0, 1]], **MATRICES)
NAMED = PLAIN.replace(**NAMES)
TIMED = km.LinearModel.continuous(F=-np.eye(2), **MATRICES, **NAMES)
RIGHT = km.KalmanFilter(PLAIN).filter(Y, U)


def pick(*names, rows=slice(None)):
    return {name: COLUMNS[name][rows] for name in names}


@each_library
def test_one_table_serves_as_y_and_u(table):
    log = table(COLUMNS)
    est = km.KalmanFilter(NAMED).filter(log, log)
    equal(est.mean, RIGHT.mean)
    equal(est.to_frame().index.to_numpy(), DAYS)
    equal(NAMED.simulate(u=log, seed=0).y, PLAIN.simulate(u=U, seed=0).y)


@each_library
def test_t_names_a_column(table):
    right = km.KalmanFilter(TIMED).smooth(Y, U, SECONDS)
    y, u = (
        table(pick("time", "front", "rear")),
        table(pick("price", "law", "time", rows=np.s_[::-1])),
    )
    est = km.KalmanFilter(TIMED.replace(measurements=None, inputs=None)).smooth(y, u, "time")
    equal(est.mean, right.mean)
    assert est.to_frame().index.equals(pd.Index(SECONDS))
    assert est.to_frame().index.name == "time"
    with pytest.raises(ValueError, match=r"t is 'Time'; expected one of the columns \['time'"):
        km.KalmanFilter(TIMED).filter(y, U, "Time")


def test_the_stamps_are_not_counted_among_the_inputs():
    model = km.Model(lambda x, u, dt: x + dt * np.sum(u), lambda x: x, Q=1, R=1, P0=1)
    kf, u = km.ExtendedKalmanFilter(model), pl.DataFrame(pick("time", "price", "law"))
    equal(kf.filter(Y[:, 0], u, "time").mean, kf.filter(Y[:, 0], U, SECONDS).mean)


def test_a_structured_array_is_a_table():
    log = pd.DataFrame(pick("rear", "law", "front", "price")).to_records(index=False)
    equal(km.KalmanFilter(NAMED).filter(log, log).mean, RIGHT.mean)


@each_library
def test_a_date_column_is_never_a_measurement(table):
    kf = km.KalmanFilter(PLAIN)
    equal(kf.filter(table(pick("front", "date", "rear")), U).mean, RIGHT.mean)
    with pytest.raises(ValueError, match="y has 1 column"):
        kf.filter(table(pick("date", "rear")), U)
    with pytest.raises(ValueError, match=r"without \['front'\]"):
        km.KalmanFilter(NAMED).filter(table(pick("date", "rear")), U)
    with pytest.raises(TypeError, match="y holds dates in column 'date'"):
        km.KalmanFilter(PLAIN.replace(measurements=["date", "rear"])).filter(table(COLUMNS), U)


@pytest.mark.parametrize("header", [("rear", "fornt"), ("rear", "Front"), (" REAR", "Front ")])
def test_a_known_name_goes_to_its_place_with_a_warning(header):
    with pytest.warns(km.DataWarning, match=f"{header[1]!r} as 'front'"):
        est = km.KalmanFilter(NAMED).filter(pd.DataFrame(Y[:, ::-1], columns=header), U)
    equal(est.mean, RIGHT.mean)


@pytest.mark.parametrize("header", [("a", "b"), (0, 1), ("Front", "Rear")])
def test_other_names_are_read_by_position(header):
    equal(km.KalmanFilter(NAMED).filter(pd.DataFrame(Y, columns=header), U).mean, RIGHT.mean)


def test_a_repeated_name_is_refused():
    y = pd.DataFrame(np.ones((3, 3)), columns=["front", "rear", "rear"])
    with pytest.raises(ValueError, match="several columns named 'rear'"):
        km.KalmanFilter(NAMED).filter(y, U[:3])


@each_library
def test_the_names_of_an_earlier_log_carry_on(table):
    kf, early, late = km.KalmanFilter(PLAIN), np.s_[:30], np.s_[30:]
    est = kf.filter(
        table(pick("front", "rear", rows=early)), table(pick("price", "law", rows=early))
    )
    rest = table(pick("law", "rear", "front", "price", rows=late))
    equal(kf.filter(rest, rest, start=est.final).mean, RIGHT.mean[late])
    equal(est.forecast(u=rest).y_mean, est.forecast(u=U[late]).y_mean)
    kf.reset(start=est)
    row = {name: column[30] for name, column in COLUMNS.items()}
    kf.step(row, row)
    np.testing.assert_allclose(kf.mean, RIGHT.mean[30], 1e-12)


def test_a_batch_may_be_a_list_of_tables():
    y = [pd.DataFrame(pick("date", "front", "rear")), pl.DataFrame(pick("rear", "front", "date"))]
    u = pd.DataFrame(U, DAYS)[::-1]
    np.testing.assert_allclose(km.KalmanFilter(PLAIN).filter(y, u).mean, [RIGHT.mean] * 2, 1e-12)


ROWS = {
    "Series": lambda: (row for _, row in pd.DataFrame(COLUMNS).iterrows()),
    "named tuples": lambda: pd.DataFrame(COLUMNS).itertuples(),
    "dicts": lambda: pl.DataFrame(COLUMNS).iter_rows(named=True),
    "records": lambda: pd.DataFrame(COLUMNS).to_records(),
    "polars": lambda: pl.DataFrame(COLUMNS).iter_slices(1),
    "pandas": lambda: (pd.DataFrame(COLUMNS)[k : k + 1] for k in range(40)),
}


@pytest.mark.parametrize("rows", ROWS.values(), ids=ROWS)
@pytest.mark.parametrize(("column", "stamps"), [("time", SECONDS), ("date", DAYS)])
def test_a_stream_takes_labelled_rows(rows, column, stamps):
    kf = km.KalmanFilter(TIMED)
    for row in rows():
        kf.step(row, row, column)
    np.testing.assert_allclose(kf.mean, kf.filter(Y, U, stamps).final.mean, 1e-12)
    assert kf.t == stamps[-1]


def test_a_list_of_labelled_rows_is_a_log():
    rows = list(ROWS["dicts"]())
    equal(km.KalmanFilter(NAMED).filter(rows, rows).mean, RIGHT.mean)


def test_a_stream_keeps_the_names_of_its_first_row(tmp_path):
    kf, right = km.KalmanFilter(PLAIN), km.KalmanFilter(PLAIN)
    kf.step({"a": 1, "b": 2}, {"c": 3, "d": 4})
    km.save(kf, tmp_path / "kf")
    right.step([1, 2], [3, 4])
    right.update([5, 6], u=[7, 8])
    for stream in (km.load(tmp_path / "kf"), pickle.loads(pickle.dumps(kf)), kf):
        stream.update(collections.namedtuple("Row", "b a")(6, 5), u={"d": 8, "c": 7})
        equal(stream.mean, right.mean)
    with pytest.raises(ValueError, match=r"y has the keys \['e', 'f'\]; expected \['a', 'b'\]"):
        kf.update({"e": 1, "f": 2})


@each_library
def test_the_rows_of_u_are_matched_by_date(table):
    y = pd.DataFrame(Y, DAYS)[:30]
    u = table(pick("law", "date", "price", rows=np.random.default_rng(0).permutation(40)))
    est = km.KalmanFilter(NAMED).filter(y, u)
    equal(est.mean, RIGHT.mean[:30])
    ahead = est.forecast(4, u=u)
    equal(ahead.y_mean, est.forecast(u=U[30:34]).y_mean)
    equal(ahead.to_frame().index.to_numpy(), DAYS[30:34])


@pytest.mark.parametrize(
    ("dates", "reason"),
    [
        (DAYS + np.timedelta64(1, "D"), "it has no rows for 2024-01-01"),
        (DAYS[[0, *range(39)]], "it has 2 rows for 2024-01-01"),
        (pd.DatetimeIndex(DAYS, tz="UTC"), "only one of them has a time zone"),
    ],
)
def test_rows_that_cannot_be_matched_are_paired_with_a_warning(dates, reason):
    with pytest.warns(km.DataWarning, match=reason):
        est = km.KalmanFilter(PLAIN).filter(pd.DataFrame(Y, DAYS), pd.DataFrame(U, dates))
    equal(est.mean, RIGHT.mean)


@each_library
def test_a_cell_that_is_not_a_number_is_shown(table):
    y = table({"date": DAYS[:4], "front": Y[:4, 0], "rear": ["1.5", None, "n/a", "2"]})
    with pytest.raises(TypeError, match=r"'n/a', in column 'rear', row 2 \(2024-01-03\)"):
        km.KalmanFilter(NAMED).filter(y, U[:4])


def test_such_a_cell_in_a_list_or_a_row():
    kf = km.KalmanFilter(NAMED)
    with pytest.raises(TypeError, match="'-', in column 1, row 2"):
        kf.filter([[1, 2], [3, 4], [5, "-"]], U[:3])
    with pytest.raises(TypeError, match="'-', in column 'law'"):
        kf.step(Y[0], {"law": "-", "price": 1})
    with pytest.raises(TypeError, match=r"'2', in column 'rear', row 0.*Convert the text"):
        kf.filter(pd.DataFrame({"front": [1], "rear": ["2"]}), U[:1])


@each_library
def test_nulls_are_missing(table):
    kf = km.KalmanFilter(NAMED)
    est = kf.filter(table({"rear": [1, None, 3], "front": [None, True, False]}), U[:3])
    equal(est.mean, kf.filter([[np.nan, 1], [1, np.nan], [0, 3]], U[:3]).mean)


def test_fits_match_each_recording_to_the_first():
    def build(q):
        return TIMED.replace(Q=q, measurements=None)

    first, second = pl.DataFrame(pick("time", "front", "rear")), pd.DataFrame(COLUMNS)
    fit = km.fit(build, recordings=[(first, second), (second, second)], t="time", guess={"q": 1})
    assert fit.loglik == km.fit(build, recordings=[(Y, U, SECONDS)] * 2, guess={"q": 1}).loglik
    em = km.fit_em(NAMED, second, u=second, iterations=2, tol=None)
    assert em.loglik == km.fit_em(PLAIN, Y, u=U, iterations=2, tol=None).loglik


def test_a_study_and_an_export_match_names(tmp_path):
    log, kf = pl.DataFrame(COLUMNS), km.KalmanFilter(TIMED)
    studies = [
        km.monte_carlo(TIMED, kf, runs=4, seed=0, u=u, t=t)
        for u, t in ((log, "time"), (U, SECONDS))
    ]
    equal(*(study.to_frame().to_numpy() for study in studies))
    km.export_cpp(kf, tmp_path / "a", y=log, u=log, t="time")
    km.export_cpp(kf, tmp_path / "b", y=Y, u=U, t=SECONDS)
    a, b = ([file.read_text() for file in sorted(tmp_path.glob(f"{side}/*.?pp"))] for side in "ab")
    assert a == b != []


@each_library
def test_networks_match_names_and_dates(table):
    def net():
        return km.NARX(lags=1, hidden=0, ensemble=1, seed=0)

    u = table(pick("date", "price", "law", rows=np.s_[::-1]))
    fitted, right = net().fit(u, table(pick("date", "front", "rear"))), net().fit(U, Y)
    log, row = table(COLUMNS), next(ROWS["dicts"]())
    equal(fitted.predict(log, log), right.predict(U, Y))
    equal(fitted.simulate(log, row), right.simulate(U, Y[0]))
    equal(fitted.step(row, row), right.step(U[0], Y[0]))
    with pytest.raises(ValueError, match="u has the columns"):
        fitted.simulate(table(pick("price", "rear")), Y[0])


@each_library
def test_long_memory_reads_a_series_from_each_column(table):
    process, log = km.longmemory.FGN(0.7), table(pick("date", "front", "rear"))
    equal(process.loglik(log), process.loglik(Y.T))
    with pytest.warns(km.DataWarning, match="the dates of x fall"):
        process.loglik(table(pick("date", "front", rows=np.s_[::-1])))


def test_a_monitor_keeps_the_dates():
    monitor = km.longmemory.SensorMonitor(km.longmemory.FGN(0.7), false_alarm=0.05)
    checks = monitor.check(pl.DataFrame(pick("date", "front")))
    equal(checks.residual, monitor.check(Y[:, 0]).residual)
    equal(checks.to_frame().index.to_numpy(), DAYS)


def test_controllers_match_names():
    model, row = NAMED.replace(D=None), next(ROWS["dicts"]())
    named = km.control.MPC(model, {"rear": 2, "front": 1}, disturbances=["law"], seed=0)
    plain = km.control.MPC(PLAIN.replace(D=None), [1, 2], disturbances=[1], seed=0)
    equal(named.step(row, disturbance=row), plain.step(Y[0], disturbance=U[0, 1]))
    log = pl.DataFrame(COLUMNS)
    equal(
        km.control.simulate(named, model, u=log, setpoint=log, seed=0).y,
        km.control.simulate(plain, model, u=U, setpoint=Y, seed=0).y,
    )


def test_no_other_library_is_imported():
    code = """if True:
        import datetime, sys, zoneinfo
        import kalmanac as km
        kf = km.KalmanFilter(km.kinematic(Q=1, R=1, P0=1))
        kf.filter([1, 2], t=["2024-01-01", "2024-01-02"]).forecast(2)
        assert not {"pandas", "polars", "pyarrow"} & set(sys.modules)
        import polars as pl
        zone = zoneinfo.ZoneInfo("Europe/Paris")
        days = [datetime.datetime(2024, 3, day, tzinfo=zone) for day in (29, 30, 31)]
        local = pl.Series(days).dt.convert_time_zone(zone.key)
        table, before = pl.DataFrame({"day": local, "y": [1, 2, 3]}), set(sys.modules)
        est = kf.filter(table)
        assert (est.final.t, est.final.t.tzinfo) == (days[-1], zone)
        assert not {"pandas", "pyarrow"} & (set(sys.modules) - before)
    """
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_filter_without_names_reads_u_as_the_truth_does():
    def scores(u, t):
        unnamed = TIMED.replace(inputs=None)
        filters = {"a": km.KalmanFilter(unnamed), "b": km.KalmanFilter(unnamed.replace(B=None))}
        return km.monte_carlo(TIMED, filters, runs=4, seed=0, u=u, t=t).to_frame().to_numpy()

    equal(scores(pl.DataFrame(pick("law", "time", "price")), "time"), scores(U, SECONDS))


def test_a_study_warns_once():
    filters = {"a": km.KalmanFilter(PLAIN), "b": km.KalmanFilter(NAMED)}
    with pytest.warns(km.DataWarning, match="the dates of u fall") as caught:
        km.monte_carlo(PLAIN, filters, runs=4, seed=0, u=pd.DataFrame(U, DAYS[::-1]))
    assert len(caught) == 1


def test_earlier_names_that_match_in_part_move_no_column():
    model = PLAIN.replace(B=None, D=None, Q=0.01)
    kf = km.KalmanFilter(model)
    a, b = pd.DataFrame(Y, columns=["ch1", "ch2"]), pd.DataFrame(U, columns=["ch2", "ch3"])

    def warns():
        return pytest.warns(km.DataWarning, match="earlier ones were.*read by position")

    with warns():
        est = kf.filter(b, start=kf.filter(a))
    equal(est.mean, kf.filter(U, start=kf.filter(Y)).mean)
    assert est.forecast(1).to_frame().columns[-2:].tolist() == ["ch2_upper", "ch3_upper"]
    with warns():
        equal(kf.filter([a, b]).mean, kf.filter([Y, U]).mean)
    with warns() as caught:
        equal(kf.filter([a.iloc[0], b.iloc[0], b.iloc[1]]).mean, kf.filter([Y[0], *U[:2]]).mean)
    assert len(caught) == 1
    with warns():
        fit = km.fit(lambda q: model.replace(R=q), recordings=[a, b], guess={"q": 1})
    plain = km.fit(lambda q: model.replace(R=q), recordings=[Y, U], guess={"q": 1})
    assert fit.loglik == plain.loglik
    kf.step(a.iloc[0])
    with warns():
        kf.step(b.iloc[0])
    np.testing.assert_allclose(kf.mean, kf.filter([Y[0], U[0]]).mean[-1], 1e-12)
    driven = km.KalmanFilter(PLAIN).filter(Y, a)
    with warns():
        equal(driven.forecast(u=b).y_mean, driven.forecast(u=U).y_mean)


def test_t_names_only_an_entry_of_a_dated_row():
    kf, row = km.KalmanFilter(TIMED), pd.DataFrame(Y, DAYS).iloc[0]
    with pytest.raises(ValueError, match=r"t is 'typo'.*t=row\.name"):
        kf.step(row, U[0], t="typo")
    kf.step(row, U[0], t="2030-01-01")
    assert kf.t == np.datetime64("2030-01-01")
