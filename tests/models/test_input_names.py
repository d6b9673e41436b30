"""`inputs=` as a list of names, on every kind of model."""

import pickle

import numpy as np
import pytest

import kalmanac as km
from kalmanac.models._stacking import stack

NAMES = ("heat", "fan")
NOISE = {"Q": 0.1, "R": 1, "P0": 1}
MATRICES = {"F": -0.5, "H": 1, "B": [[1, -2]]} | NOISE
FUNCTIONS = {"f": lambda x, u, p: p.a * x + u[0] - 2 * u[1], "h": lambda x: x} | NOISE
KINDS = {
    "linear": lambda **more: km.LinearModel(**MATRICES, **more),
    "continuous linear": lambda **more: km.LinearModel.continuous(**MATRICES, dt=1, **more),
    "kinematic": lambda **more: km.kinematic(0, B=[[1, -2]], dt=1, **NOISE, **more),
    "bilinear": lambda **more: km.Model.bilinear(**MATRICES, **more),
    "continuous bilinear": lambda **more: km.ContinuousModel.bilinear(**MATRICES, dt=1, **more),
    "functions": lambda **more: km.Model(**FUNCTIONS, params={"a": -0.5}, **more),
    "rates": lambda **more: km.ContinuousModel(**FUNCTIONS, params={"a": -0.5}, dt=1, **more),
}


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_names_survive_every_copy(make, tmp_path):
    model = make(inputs=list(NAMES))
    km.save(model, tmp_path / "model.npz")
    copies = [
        model,
        model.replace(Q=2),
        pickle.loads(pickle.dumps(model)),
        km.load(tmp_path / "model.npz"),
        stack([model, model.replace(Q=2)]),
        km.FilterBank([model, model.replace(Q=2)]).model,
    ]
    assert [copy.inputs for copy in copies] == [NAMES] * len(copies)
    assert make().inputs is None
    assert make(inputs=2).inputs is None
    assert stack([model, model.replace(inputs=NAMES[::-1])]) is None

    y, u = np.arange(4.0), np.arange(8.0).reshape(4, 2)
    named, bare = (km.ExtendedKalmanFilter(m).filter(y, u).mean for m in (model, make()))
    assert np.array_equal(named, bare)


def test_derived_models_keep_the_names():
    assert KINDS["continuous linear"](inputs=NAMES).discretise().inputs == NAMES
    assert KINDS["functions"](inputs=NAMES).augment("a", P0=1).inputs == NAMES
    signal = KINDS["continuous linear"](inputs=NAMES).replace(R_density=1)
    assert signal.inputs == NAMES
    assert km.KalmanBucyFilter(signal).filter(np.zeros(3), np.ones((3, 2))).mean[-1, 0] < 0


def test_names_fix_the_number_of_inputs():
    with pytest.raises(ValueError, match="takes 2"):
        KINDS["functions"](inputs=NAMES).simulate(u=np.ones((4, 3)))


@pytest.mark.parametrize("kind", ["linear", "bilinear"])
def test_names_must_fit_the_matrices(kind):
    for wrong in (["heat"], 3):
        with pytest.raises(ValueError, match="expected 2, one for each column of B or D"):
            KINDS[kind](inputs=wrong)
    with pytest.raises(ValueError, match="no B or D"):
        KINDS[kind](inputs=NAMES).replace(B=None)


@pytest.mark.parametrize("kind", ["linear", "functions"])
@pytest.mark.parametrize("wrong", [["a", "a"], [1, 2], {"a": 1, "b": 1}, 2.0])
def test_what_is_neither_names_nor_a_count_is_refused(kind, wrong):
    with pytest.raises((TypeError, ValueError), match="inputs is"):
        KINDS[kind](inputs=wrong)


def test_members_of_a_mixture_must_agree_on_the_names():
    models = [KINDS["linear"](inputs=names) for names in (NAMES, NAMES[::-1])]
    with pytest.raises(ValueError, match="differ in their inputs"):
        km.FilterBank(models)
