import io
import sys

import numpy as np
import pandas as pd
import pytest

import kalmanac as km
from kalmanac.core import _progress
from support.problems import streamed, unit_model

Y = np.array([[1.0, 2], [np.nan, 4], [5, 6]])
MASKED = np.ma.array([[1, 2], [99, 4], [5, 6]], mask=np.isnan(Y))
KF = km.KalmanFilter(unit_model(F=np.eye(2), H=np.eye(2)))


@pytest.mark.parametrize(
    "y",
    [
        [[1, 2], [None, 4], [5, 6]],
        ((1, 2), (pd.NA, 4), (5, 6)),
        [[1, 2], [np.ma.masked, 4], [5, 6]],
        MASKED,
        list(MASKED),
        Y.astype(np.float32),
        Y.astype(">f8"),
        np.asfortranarray(Y),
        np.repeat(Y[::-1], 2, axis=1)[::-1, ::2],
        np.frombuffer(b"\0" + Y.tobytes(), offset=1).reshape(3, 2),
        pd.DataFrame(Y).astype("Int64"),
        pd.DataFrame(Y).astype(object),
    ],
)
def test_anything_array_like(y):
    expected = KF.filter(Y).mean
    np.testing.assert_array_equal(KF.filter(y).mean, expected)
    rows = [row for _, row in y.iterrows()] if isinstance(y, pd.DataFrame) else y
    np.testing.assert_array_equal(streamed(km.KalmanFilter(KF.model), rows)[0], expected)


def test_input_is_left_as_it_was():
    y = Y.copy()
    KF.smooth(y)
    np.testing.assert_array_equal(y, Y)
    assert y.flags.writeable


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"y": [1, 2]}, ValueError, "y has 1 column.*H has 2 rows"),
        ({"y": np.zeros((0, 2))}, ValueError, "y is empty"),
        ({"y": 3}, ValueError, r"y has shape \(\)"),
        ({"y": None}, TypeError, "y is None"),
        ({"y": [[1, 2], [3]]}, ValueError, "y is ragged"),
        ({"y": [[1, 2], [3, -np.inf]]}, ValueError, "y is infinite at sample 1"),
        ({"y": [Y, Y, Y * np.inf]}, ValueError, "y is infinite at sample 0 of run 2"),
        ({"y": [["a", "b"]]}, TypeError, "y holds str"),
        ({"y": pd.DataFrame({"a": [1], "b": ["2"]})}, TypeError, "y holds a str"),
        ({"y": Y * 1j}, TypeError, "y holds complex"),
        ({"u": [1, 2, 3]}, ValueError, "takes no inputs"),
        ({"keep": ("means",)}, ValueError, "keep holds 'means'"),
        ({"threads": 0}, ValueError, "threads is 0"),
        ({"threads": 1.5}, TypeError, "threads is 1.5"),
        ({"lengths": [2]}, ValueError, "not a batch"),
        ({"y": [Y, Y], "lengths": [2, 4]}, ValueError, r"lengths\[1\] is 4"),
        ({"start": Y}, TypeError, "start is a ndarray"),
        ({"start": km.KalmanFilter(unit_model()).filter([1])}, ValueError, "start has 1 states"),
    ],
)
def test_bad_logs(arguments, error, message):
    with pytest.raises(error, match=message):
        KF.filter(**({"y": Y} | arguments))


@pytest.mark.parametrize(
    ("u", "message"),
    [
        (None, r"expected u of shape \(3, 1\)"),
        ([1, 2], "y has 3, u has 2"),
        ([1, None, 2], r"u\[1, 0\] is missing"),
        (np.ones((3, 2)), "u has 2 columns"),
    ],
)
def test_bad_inputs(u, message):
    with pytest.raises(ValueError, match=message):
        km.KalmanFilter(unit_model(B=1)).filter([1, 2, 3], u)


def test_time_varying_matrices_must_reach_the_end():
    kf = km.KalmanFilter(unit_model(F=np.ones((3, 1, 1))))
    with pytest.raises(ValueError, match="F varies with time and has 3 steps; expected at least 4"):
        kf.filter([1, 2, 3]).forecast(2)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"form": "lu"}, "form is 'lu'"), ({"gate": 9}, "probability"), ({"lag": -1}, "lag is -1")],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        km.KalmanFilter(unit_model(), **options)


@pytest.mark.parametrize(("terminal", "wanted"), [(True, True), (True, False), (False, True)])
def test_progress_shows_only_if_wanted_and_watched(terminal, wanted, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(_progress, "_DELAY_SECONDS", 0)
    KF.filter(np.broadcast_to(0.0, (10**7, 2)), keep=(), progress=wanted)
    assert ("filtering" in screen.getvalue()) == (terminal and wanted)
