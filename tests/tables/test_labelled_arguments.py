"""Labelled vectors, matrices and rows are matched to a model's names."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import kalmanac as km
from support.problems import unit_model

S, M, U = ["p", "v"], ["a", "b"], ["c", "d"]
NAMES = {"states": S, "measurements": M, "inputs": U}
COV, GAIN = np.array([[2.0, 1], [1, 9]]), np.array([[0.1, 0.2], [0.3, 0.4]])
AXES = {"F": (S, S), "H": (M, S), "B": (S, U), "D": (M, U), "Q": (S, S), "R": (M, M), "P0": (S, S)}
PLAIN = {name: COV if name in ("Q", "R", "P0") else GAIN for name in AXES} | {"x0": [1.0, 2]}
MODEL = km.LinearModel(**PLAIN, **NAMES)


def backwards(name):
    if name == "x0":
        return pd.Series(PLAIN[name], S)[::-1]
    return pd.DataFrame(PLAIN[name], *AXES[name]).iloc[::-1, ::-1]


@pytest.mark.parametrize("build", [km.LinearModel, km.LinearModel.continuous, km.Model.bilinear])
def test_every_coefficient_is_matched(build):
    names = {axis: iter(names) for axis, names in NAMES.items()}
    model = build(**{name: backwards(name) for name in PLAIN}, **names)
    for name, expected in PLAIN.items():
        assert_array_equal(getattr(model, name), expected)


@pytest.mark.parametrize("build", [km.Model, km.ContinuousModel])
def test_a_model_of_functions_matches_its_arguments_and_calls(build):
    given = {name: backwards(name) for name in ("Q", "R", "P0", "x0")}
    model = build(lambda x, u: x * u, lambda x: x, **given, **NAMES)
    for name in given:
        assert_array_equal(getattr(model, name), PLAIN[name])
    x, u = pd.Series({"v": 2.0, "p": 1.0}), {"d": 10, "c": 3}
    assert_array_equal(model.f(x, u=u), [3, 20])
    assert_array_equal(model.f.jacobian(x, u=pd.Series(u)), np.diag([3, 10]))


def test_other_labelled_shapes():
    diagonal = pd.Series({"b": 100.0, "a": 1.0})
    assert_array_equal(MODEL.replace(R=diagonal).R, np.diag([1, 100]))
    assert_array_equal(MODEL.replace(R=pl.from_pandas(backwards("R"))).R, COV)
    for runs in [diagonal] * 2, pd.DataFrame([diagonal] * 2):
        assert_array_equal(MODEL.replace(R=km.per_run(runs)).R[1], np.diag([1, 100]))
    row = km.LinearModel(GAIN, backwards("x0"), 1, 1, P0=1, states=S)
    assert_array_equal(row.H, [[1, 2]])


def test_labelled_rows_leave_the_columns_of_a_gain_alone():
    assert_array_equal(MODEL.replace(G=pd.DataFrame(GAIN, S)[::-1]).G, GAIN)


def test_other_labels_are_read_by_position():
    assert_array_equal(MODEL.replace(x0=pd.Series({"j": 1, "k": 2})).x0, [1, 2])
    with pytest.warns(km.DataWarning, match="x0 has the labels"):
        assert_array_equal(MODEL.replace(x0=pd.Series({"v": 1, "k": 2})).x0, [1, 2])


@pytest.mark.parametrize("sensor", [["R"], ["H", "R"]])
def test_the_sensor_of_an_update_is_matched(sensor):
    plain, labelled = km.KalmanFilter(MODEL), km.KalmanFilter(MODEL)
    plain.update([1, 2], u=[0, 0], **{name: PLAIN[name] for name in sensor})
    labelled.update({"a": 1, "b": 2}, u=[0, 0], **{name: backwards(name) for name in sensor})
    assert_array_equal(labelled.mean, plain.mean)


@pytest.mark.parametrize("level", [0, 1])
def test_columns_with_two_levels(level):
    y = pd.concat({"v": pd.DataFrame({"b": [5.0], "a": [0.0]})}, axis=1)
    kf, y = km.KalmanFilter(MODEL), y if level else y.swaplevel(axis=1)
    assert_array_equal(kf.filter(y, [[0, 0]]).mean, kf.filter([[0, 5]], [[0, 0]]).mean)


def test_swapped_tables_get_a_warning():
    y, u = (pd.DataFrame(GAIN, columns=names) for names in (M, U))
    kf = km.KalmanFilter(MODEL)
    with pytest.warns(km.DataWarning, match="swapped"):
        kf.filter(u, y)
    with pytest.warns(km.DataWarning, match="swapped"):
        kf.step(u.iloc[0], u=y.iloc[0])
    kf.filter(y, y.shift(fill_value=0))  # lagged measurements are fair inputs


def test_an_index_that_arrow_stored_is_not_a_measurement():
    table = pa.Table.from_pandas(pd.DataFrame({"y": 1.0}, [0, 1, 5]))
    for y in table, table.to_pylist():
        assert km.KalmanFilter(unit_model()).filter(y).innovation.shape == (3, 1)


@pytest.mark.parametrize(
    ("y", "advice"), [({"y": [1.0, 2]}, "Make a table"), (pl.LazyFrame({"y": [1.0]}), "collect")]
)
def test_what_is_nearly_a_table_gets_advice(y, advice):
    with pytest.raises(TypeError, match=advice):
        km.KalmanFilter(unit_model()).filter(y)


@pytest.mark.parametrize("states", [["nis", "nis_"], ["a", "a_std"]])
def test_frames_have_distinct_columns(states):
    est = km.KalmanFilter(km.LinearModel(GAIN, GAIN, 1, 1, P0=1, states=states)).filter(COV)
    assert_array_equal(est.to_frame()[states], est.mean)
    assert est.to_frame().columns.is_unique
    assert est.forecast(1).to_frame().columns.is_unique
