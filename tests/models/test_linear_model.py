import copy
import pickle

import numpy as np
import pytest

import kalmanac as km
from support.problems import close, unit_model

PAIR = {"F": np.eye(2), "H": [1, 0]}


def test_short_forms():
    model = unit_model(**PAIR, Q=3, P0=[1, 2], B=[0, 1])
    close(model.Q, 3 * np.eye(2))
    close(model.P0, np.diag([1, 2]))
    assert (model.H.shape, model.B.shape, model.x0.tolist()) == ((1, 2), (2, 1), [0, 0])


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"F": np.ones((2, 3))}, ValueError, r"F has shape \(2, 3\); expected a square"),
        ({"H": [1, 0, 0]}, ValueError, r"H has shape \(1, 3\); expected \(1, 2\)"),
        ({"Q": np.eye(3)}, ValueError, r"Q has shape \(3, 3\); expected \(2, 2\)"),
        ({"R": [1, 2, 3]}, ValueError, "R is a diagonal of 3 entries; expected 1"),
        ({"x0": [1, 2, 3]}, ValueError, r"x0 has shape \(3,\); expected \(2,\)"),
        ({"B": [1, 2], "D": [[1, 2]]}, ValueError, r"D has shape \(1, 2\); expected \(1, 1\)"),
        ({"G": [1, 2], "Q": np.eye(2)}, ValueError, r"since G has shape \(2, 1\)"),
        ({"Q": [[1, 0.5], [0, 1]]}, ValueError, "Q is not symmetric"),
        ({"Q": [[1e-30, 2e-30], [2e-30, 1e-30]]}, ValueError, "Q is not positive semidefinite"),
        ({"P0": [[0, 1e-9], [1e-9, 1]]}, ValueError, "P0 is not positive semidefinite"),
        ({"R": [[[1]], [[-1]]]}, ValueError, "R at step 1 has the negative variance -1"),
        ({"F": [[1, np.nan], [0, 1]]}, ValueError, r"F\[0, 1\] is missing"),
        ({"P0": np.inf}, ValueError, "P0 is infinite"),
        ({"P0": "vague"}, ValueError, 'expected a covariance or "diffuse"'),
        ({"P0": np.ones((3, 2, 2))}, ValueError, "P0 has 3 dimensions"),
        ({"P0": None}, TypeError, "P0 is None"),
        ({"F": [[1, 0], [1]]}, ValueError, "F is ragged"),
        ({"F": 1j * np.eye(2)}, TypeError, "F holds complex128"),
        ({"R": "1"}, TypeError, "R holds str"),
        ({"H": []}, ValueError, "H is empty"),
        ({"states": ["a"]}, ValueError, "expected 2 distinct names"),
        ({"Q": km.per_run([1, 2]), "R": km.per_run([1, 2, 3])}, ValueError, "R has 3, Q has 2"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        unit_model(**(PAIR | changes))


def test_the_prior_covariance_has_no_default():
    with pytest.raises(TypeError, match="P0"):
        km.LinearModel(F=1, H=1, Q=1, R=1)


def test_a_model_is_immutable_and_owns_its_arrays():
    F = np.eye(2)
    model = unit_model(F=F, H=[1, 0])
    F[0, 0] = 5
    assert model.F[0, 0] == 1
    with pytest.raises(AttributeError, match="immutable"):
        model.Q = 2
    with pytest.raises(ValueError, match="read-only"):
        model.F[0, 0] = 2


def test_replace_keeps_the_rest():
    model = km.kinematic(Q=km.per_run([1, 2]), R=1, P0="diffuse", dt=0.5).replace(R=4)
    assert (model.R.item(), model.Q.ravel().tolist(), model.dt) == (4, [1, 2], 0.5)
    with pytest.raises(TypeError, match="replace got"):
        model.replace(q=1)


def test_a_used_model_can_be_copied():
    model = unit_model(F=0.5)
    loglik = km.KalmanFilter(model).filter([1, 2]).loglik
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert km.KalmanFilter(twin).filter([1, 2]).loglik == loglik
