"""Derivatives and trainers against formulas written out in NumPy."""

import numpy as np
import pytest
from sklearn.metrics import r2_score

import kalmanac as km
from kalmanac.neural import Annealing, Forgetting, LocalError, SummedError, Tracking
from kalmanac.neural._recordings import Recording
from kalmanac.neural._training import run_networks
from support.networks import plant

TRAINERS = ["ekf", "factored", "decoupled", "meka", "unscented", "backprop", "batch", "cg", "lm"]


def standard(values):
    return (values - values.mean(0)) / values.std(0)


def regressors(u, y, lags):
    u, y = standard(u), standard(y)
    taps = [y[lags - i : len(y) - i] for i in range(1, lags + 1)]
    taps += [u[lags - i : len(y) - i] for i in range(lags + 1)]
    return np.column_stack(taps), y[lags:]


@pytest.mark.parametrize("taught", [3, 40])
@pytest.mark.parametrize(
    "options",
    [
        {"hidden": 4},
        {"hidden": (4, 3), "activation": "logistic"},
        {"hidden": 3, "direct": False, "feedthrough": False},
        {"hidden": 3, "integrating": True},
        {"hidden": 0},
    ],
    ids=str,
)
def test_derivatives_match_differences(options, taught, isa):
    """In free run they are recurrent; when taught, they are so only across the gaps."""
    u, y = plant(40, inputs=2, outputs=2)
    trained = km.NARX((2, 1), ensemble=1, seed=0, epochs=1, **options).fit(u, y)._trained
    y[10:13, 0] = y[20] = np.nan
    parts, weights = Recording(u, y[:taught]).parts(), trained.read()[0]
    slopes = np.empty((40, 2, weights.size))
    run_networks(trained.networks, weights, parts | {"slopes": slopes}, 1, None)
    for k, step in enumerate(1e-6 * np.eye(weights.size)):
        above, below = (
            run_networks(trained.networks, weights + sign * step, parts, 1, None)[0]
            for sign in (1, -1)
        )
        expected = (above - below) / 2e-6 / trained.read()[1][1, 2:]
        np.testing.assert_allclose(slopes[..., k], expected, atol=2e-7 * np.abs(slopes).max())


@pytest.mark.parametrize("trainer", ["ekf", "factored", "decoupled", "meka", "unscented"])
@pytest.mark.parametrize("lags", [1, 9])
def test_with_no_hidden_units_it_is_least_squares(trainer, lags, isa):
    u, y = plant(300)
    net = km.NARX(lags, 0, trainer, 1, epochs=(1, 0), P0=7, R=0.5).fit(u, y)
    X, target = regressors(u, y, lags)
    X = np.column_stack([X, np.ones(len(X))])
    expected = np.linalg.solve(X.T @ X + 0.5 / 7 * np.eye(X.shape[1]), X.T @ target)
    np.testing.assert_allclose(net.weights_[0], expected, atol=1e-10)


def dense_filter(net, u, y, noise, drift):
    """One teacher-forced epoch of a network with one hidden layer and one output."""
    X, target = regressors(u, y, 1)
    w = net._trained.structure.first_weights(0, 1)[0]
    neuron = np.repeat([0, 1, 2], [4, 4, 6])
    P, same = 0.1 * np.eye(14), neuron[:, None] == neuron
    for x, z in zip(X, target, strict=True):
        one = np.append(x, 1)
        a = np.tanh(w[:8].reshape(2, 4) @ one)
        error, onward = z - w[8:] @ [*a, 1, *x], np.append(w[8:10], 1)[neuron]
        local = np.concatenate([np.outer(1 - a**2, one).ravel(), a, [1], x])
        P = drift(P, onward * error)
        h = local if net.trainer == "meka" else onward * local
        if net.trainer == "meka":
            variance = same @ (h * (P @ h)) + noise
            w = w + P @ h * onward * error / variance
        else:
            variance = h @ P @ h + noise
            w = w + P @ h * error / variance
        P = P - np.outer(P @ h / variance, P @ h) * (same | (net.trainer in ("ekf", "factored")))
    return w


def added(P, q):
    return P + np.diag(np.clip(np.minimum(q, 0.1 - P.diagonal()), 0, None))


@pytest.mark.parametrize("trainer", ["ekf", "factored", "decoupled", "meka"])
@pytest.mark.parametrize(
    ("Q", "drift"),
    [
        (None, lambda P, e: P),
        (1e-4, lambda P, e: added(P, 1e-4)),
        (Tracking(1e-3), lambda P, e: added(P, 2e-4)),
        (Forgetting(0.95), lambda P, e: P / 0.95 if P.diagonal().max() < 1 else P),
        (LocalError(0.1), lambda P, e: added(P, 0.1 * e**2)),
        (LocalError(0.1, 1e-3), lambda P, e: added(P, 0.1 * e**2 - 1e-3)),
    ],
)
def test_against_a_dense_filter(trainer, Q, drift, isa):
    u, y = plant(100)
    net = km.NARX(1, 2, trainer, 1, 0, epochs=(1, 0), R=0.2, Q=Q).fit(u, y)
    np.testing.assert_allclose(net.weights_[0], dense_filter(net, u, y, 0.2, drift), atol=1e-9)


def test_the_schedules_by_epoch():
    """(19) and (20), on a linear network."""
    u, y = plant(60)
    options = {"epochs": (3, 0), "R": Annealing(500, 1, 2), "Q": SummedError(1e-5)}
    net = km.NARX(1, 0, ensemble=1, **options).fit(u, y)
    X, target = regressors(u, y, 1)
    w, P, squares, kept = np.zeros(4), 0.1 * np.eye(4), 0, []
    for epoch in range(3):
        q, squares = 1e-5 * np.expm1(squares / 100), 0
        for h, z in zip(np.column_stack([X, np.ones(59)]), target, strict=True):
            P, error = added(P, q), z - h @ w
            gain = P @ h / (h @ P @ h + 499 * np.exp(-2 * epoch) + 1)
            w, P, squares = w + gain * error, P - np.outer(gain, h @ P), squares + error**2
        assert net.history_.training[0, epoch] == pytest.approx(np.sqrt(squares / 59))
        kept.append(w)
    best = min(kept, key=lambda w: np.linalg.norm(target - X @ w[:3] - w[3]))
    np.testing.assert_allclose(net.weights_[0], best, atol=1e-12)


def test_the_unscented_trainer_against_sigma_points():
    u, y = plant(30)
    net = km.NARX(1, 2, "unscented", 1, 0, epochs=(1, 0), R=0.2).fit(u, y)
    structure = net._trained.structure
    w, P = structure.first_weights(0, 1)[0], 0.1 * np.eye(14)
    shares = np.array([1 - 14 / 3] + [1 / 6] * 28)
    for x, z in zip(*regressors(u, y, 1), strict=True):
        root = np.linalg.cholesky(3 * P).T
        offsets = np.vstack([np.zeros(14), root, -root])
        values = np.array([structure.evaluate(w + offset, x)[0] for offset in offsets])
        spread = values - shares @ values
        variance = shares @ spread**2 + (3 - 3 / 14) * spread[0] ** 2 + 0.2
        gain = (shares * spread) @ offsets / variance
        w, P = w + gain * (z - shares @ values), P - variance * np.outer(gain, gain)
    np.testing.assert_allclose(net.weights_[0], w, atol=1e-9)


@pytest.mark.parametrize("trainer", ["backprop", "batch"])
def test_backpropagation(trainer):
    u, y = plant(50)
    net = km.NARX(1, 0, trainer, 1, epochs=(2, 0), learning_rate=0.002, momentum=0.5).fit(u, y)
    X, target = regressors(u, y, 1)
    X, w, velocity = np.column_stack([X, np.ones(49)]), np.zeros(4), 0
    for rows in 2 * (np.arange(49)[:, None].tolist() if trainer == "backprop" else [range(49)]):
        velocity = 0.5 * velocity + 0.002 * (target[rows] - X[rows] @ w) @ X[rows] / len(rows)
        w = w + velocity
    np.testing.assert_allclose(net.weights_[0], w, atol=1e-13)


@pytest.mark.parametrize("trainer", ["cg", "lm"])
def test_batch_trainers_find_the_least_free_run_error(trainer):
    from scipy import optimize, signal

    u, y = plant(200)
    zu, zy = standard(u), standard(y)

    def errors(w):
        drive = w[1] * zu[1:] + w[2] * zu[:-1] + w[3]
        return signal.lfilter([1], [1, -w[0]], drive, zi=[w[0] * zy[0]])[0] - zy[1:]

    least = np.sqrt(np.mean(optimize.least_squares(errors, np.zeros(4)).fun ** 2))
    net = km.NARX(1, 0, trainer, 1).fit(u, y)
    assert np.nanmin(net.history_.simulation) == pytest.approx(least, rel=1e-5)
    assert "plateau" in net.history_.stopped[0]


def test_the_score_is_r_squared_even_of_huge_values():
    u, y = plant(200)
    net = km.NARX(1, 3, ensemble=1, seed=0).fit(u, y)
    assert net.score(u, y) == pytest.approx(r2_score(y[1:], net.simulate(u, y[:1])[1:]))
    y[50] = 1e300  # the error is all in one of 199 rows, and the spread is 198 / 199 of it
    assert net.score(u, y) == pytest.approx(-1 / 198)


@pytest.mark.parametrize("trainer", TRAINERS)
def test_every_trainer_learns(trainer):
    net = km.NARX(2, 5, trainer, 3, seed=1).fit(*plant(500))
    assert net.score(*plant(300, seed=9)) > {"batch": 0.7, "meka": 0.8, "backprop": 0.9}.get(
        trainer, 0.97
    )
