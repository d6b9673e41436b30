import numpy as np
import pytest

import kalmanac as km
from support.dense import Joint
from support.problems import close, nile, random_model, unit_model, with_gaps


def problem(seed=0, steps=150, gaps=True, **changes):
    rng = np.random.default_rng(seed)
    model = random_model(rng, 2, 3, inputs=1, **changes)
    u = rng.standard_normal((steps, 1))
    y = model.replace(P0=1).simulate(u=u, seed=seed).y
    return model, with_gaps(rng, y) if gaps else y, u


def test_nile():
    model, flow = nile()
    found = km.fit_em(model.replace(Q=1e4, R=1e2), flow, tol=1e-13, iterations=5000)
    close([found.model.R[0, 0], found.model.Q[0, 0]], [15098.52, 1469.18], 2e-6)
    assert found.loglik == pytest.approx(-633.4645636)
    assert (found.converged, found.aic) == (True, 4 - 2 * found.loglik)


@pytest.mark.parametrize("gaps", [False, True])
def test_one_step_against_the_dense_joint_gaussian(gaps, isa):
    """Missing entries of a row that has others are part of the complete data."""
    model, y, u = problem(steps=12, gaps=gaps)
    joint = Joint(model, 12, u)
    inputs = np.zeros((12, 1, joint.x.shape[2]))
    inputs[:, 0, 0] = u[:, 0]

    def regression(v, rows):
        mean, cov, _ = joint.given(y, np.concatenate([v, joint.x[rows], inputs[rows]], axis=1))
        S, k = cov.sum(axis=0) + mean.T @ mean, v.shape[1]
        A = S[:k, k:] @ np.linalg.inv(S[k:, k:])
        return A[:, :2], A[:, 2:], (S[:k, :k] - A @ S[k:, :k]) / len(v)

    seen = np.isfinite(y).any(axis=1)
    expected = [
        *regression(joint.x[1:], slice(11)),
        *regression(joint.y[seen], seen),
        *joint.given(y, joint.x[0])[:2],
    ]
    names = ("F", "B", "Q", "H", "D", "R", "x0", "P0")
    found = km.fit_em(model, y, names, u=u, iterations=1, tol=None).model
    for name, value in zip(names, expected, strict=True):
        close(getattr(found, name), value)


OFF = ~np.eye(3, dtype=bool)
CASES = {
    "everything": ({}, ("F", "B", "Q", "H", "D", "R", "x0")),
    "diffuse": ({"P0": "diffuse"}, ("F", "Q", "R")),
    "diagonals of full matrices": ({}, {"Q": "diagonal", "R": "diagonal"}),
    "covariances alone": ({}, {"R": OFF}),
    "single coefficients": (
        {},
        {"F": [[1, 0], [0, 1]], "H": np.eye(3, 2), "D": [1, 0, 0], "Q": True},
    ),
    "noise gain": ({"G": [[1], [0.5]], "Q": 3}, ("Q", "R")),
    "a row with no noise": ({"Q": [1, 0]}, {"F": [[1, 1], [0, 0]], "Q": True}),
    "time-varying": (
        {
            "F": np.linspace(0.2, 0.9, 150)[:, None, None] * np.eye(2),
            "H": np.cos(np.arange(900)).reshape(150, 3, 2),
        },
        ("Q", "R"),
    ),
}


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_never_falls_and_fixed_entries_stay(name, gaps):
    changes, free = CASES[name]
    model, y, u = problem(1, gaps=gaps, **changes)
    start = model.replace(Q=5 * model.Q, R=model.R + np.eye(3))
    found = km.fit_em(start, y, free, u=u, iterations=40, tol=None)
    assert np.diff(found.history).min() > -1e-9
    assert found.history[-1] > found.history[0] + 1
    assert found.loglik == pytest.approx(km.KalmanFilter(found.model).filter(y, u).loglik, abs=1e-7)
    masks = free if isinstance(free, dict) else dict.fromkeys(free, True)
    for part in ("F", "B", "Q", "H", "D", "R", "x0"):
        before, after, mask = (
            getattr(start, part),
            getattr(found.model, part),
            masks.get(part, False),
        )
        mask = np.eye(len(before)) if isinstance(mask, str) else mask
        fixed = (
            np.broadcast_to(np.reshape(mask, before.shape) if np.ndim(mask) else mask, before.shape)
            == 0
        )
        np.testing.assert_array_equal(after[fixed], before[fixed])


def test_partly_known_matrices_reach_the_maximum():
    model, y, u = problem(2, steps=300)
    logs = [(y[:100], u[:100]), (y[100:], u[100:])]

    def build(f, r, c):
        F, R = model.F.copy(), model.R.copy()
        F[0, 1], R[0, 0], R[1, 2], R[2, 1] = f, r, c, c
        return model.replace(F=F, R=R)

    guess = {"f": 0, "r": 10, "c": model.R[1, 2]}
    best = km.fit(build, guess=guess, recordings=logs)
    free = {"F": [[0, 1], [0, 0]], "R": [[1, 0, 0], [0, 0, 1], [0, 1, 0]]}
    found = km.fit_em(build(**guess), free=free, recordings=logs, tol=1e-11)
    assert found.loglik == pytest.approx(best.loglik, abs=1e-7)
    assert found.bic == pytest.approx(best.bic)
    close(found.model.R, best.model.R, 1e-4)


def test_an_offset_and_units_cost_nothing():
    y = unit_model().simulate(100, seed=1).y
    plain = km.fit_em(unit_model(P0="diffuse"), y, iterations=20, tol=None).model
    far = km.fit_em(
        unit_model(P0="diffuse", Q=1e-20, R=1e-20), 1e-10 * (y + 1e7), iterations=20, tol=None
    ).model
    close([1e20 * far.Q, 1e20 * far.R], [plain.Q, plain.R], 1e-7)


def test_stopping_short_warns():
    with pytest.warns(RuntimeWarning, match="stopped after 2 iterations"):
        km.fit_em(*nile(), ("F", "Q"), iterations=2)


@pytest.mark.parametrize(
    ("model", "free", "message"),
    [
        (unit_model(), ("B",), r"free is \['B'\]; expected any of"),
        (unit_model(P0="diffuse"), ("x0",), r"free is \['x0'\]; expected any of"),
        (unit_model(), (), "nothing to estimate"),
        (unit_model(), {"Q": [1, 1]}, "has shape"),
        (unit_model(Q=0), ("Q",), "cannot leave zero"),
        (unit_model(Q=0), ("F",), "has no noise"),
        (unit_model(Q=np.ones((9, 1, 1))), ("F",), "Q varies with time"),
        (unit_model(F=np.eye(2), H=[1, 0]), {"Q": [[1, 1], [0, 1]]}, "not symmetric"),
        (unit_model(F=np.eye(2), H=[1, 0], P0="diffuse"), ("R",), "finite P0"),
        (km.kinematic(Q=1, R=1, P0=1, dt=1), ("R",), "discretise"),
    ],
)
def test_bad_input(model, free, message):
    with pytest.raises(ValueError, match=message):
        km.fit_em(model, np.arange(5.0), free)
