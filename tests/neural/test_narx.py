"""What a user does with a network."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import kalmanac as km
from support.networks import plant, rmse

U, Y = plant(400)
TEST_U, TEST_Y = plant(300, seed=5, noise=0)


@pytest.fixture(scope="module")
def fitted():
    return km.NARX(2, 5, ensemble=5, seed=0).fit(U, Y)


def free_run_error(net, u=TEST_U, y=TEST_Y):
    return rmse(net.simulate(u, y[:40]), y)


def test_no_arguments():
    net = km.NARX(seed=0).fit(U, Y)
    assert free_run_error(net) < 0.01
    assert net.hidden_
    assert not net.integrating_
    assert len(net.candidates_) > 10
    assert "hidden units" in repr(net)


def test_it_finds_a_dead_time():
    rng = np.random.default_rng(0)
    u = rng.normal(size=900)
    y = signal.lfilter([0] * 15 + [1], [1, -0.7], u)
    net = km.NARX(seed=0, ensemble=2).fit(u[:600], y[:600] + rng.normal(0, 0.1, 600))
    assert net.lags_[1] >= 15
    assert free_run_error(net, u[600:], y[600:]) < 0.05


@pytest.mark.usefixtures("unsanitized")
def test_an_integrating_plant_beyond_its_training_range():
    def log(rows, seed, bias):
        u = plant(rows, seed)[0] + bias
        return u, np.cumsum(signal.lfilter([0, 0.3], [1, -0.7], np.tanh(u)))

    u, y = log(600, 0, 0)
    net = km.NARX(seed=0, ensemble=5).fit(u, y + np.random.default_rng(0).normal(0, 0.02, 600))
    u, y = log(300, 1, 0.1)
    assert net.integrating_
    assert free_run_error(net, u, y + 500) < 0.03 * np.ptp(y)


def test_a_feed_forward_regressor():
    x = np.linspace(-3, 3, 300)
    net = km.NARX(0, (6, 4), seed=0, ensemble=3).fit(x, np.sin(2 * x))
    assert rmse(net.predict(x[1:] - 0.01), np.sin(2 * x[1:] - 0.02)) < 0.01


def test_a_series_with_no_inputs():
    y = np.sin(0.3 * np.arange(260))
    net = km.NARX(2, 0).fit(None, y[:200])
    np.testing.assert_allclose(net.simulate(62, y[198:200]), y[198:], atol=1e-4)


def test_a_chaotic_series_is_learned_one_step_at_a_time():
    y = [0.3]
    for _ in range(400):
        y.append(3.9 * y[-1] * (1 - y[-1]))
    net = km.NARX(seed=0, ensemble=3).fit(None, y[:300])
    assert rmse(net.predict(None, y)[300:], y[300:]) < 0.01


def test_several_inputs_and_outputs_with_names():
    u, y = (
        pd.DataFrame(part, columns=list(names))
        for part, names in zip(plant(600, 0, 3, 2), ("abc", "pq"), strict=True)
    )
    net = km.NARX(1, 8, ensemble=3, seed=0).fit(u, y)
    assert free_run_error(net, *plant(200, 1, 3, 2, noise=0)) < 0.03
    assert [panel.get_ylabel() for panel in net.plot(u, y).axes] == ["p", "q"]
    assert net.to_model().measurements == ("p", "q")
    np.testing.assert_array_equal(net.predict(u[["b", "a", "c"]], y), net.predict(u, y))
    with pytest.raises(ValueError, match="has the columns"):
        net.predict(u.rename(columns={"a": "d"}), y)


def test_the_lags_are_reset_between_recordings():
    rng = np.random.default_rng(0)
    logs = [
        (u, signal.lfilter([0, 1], [1, -0.8], u, zi=[start])[0])
        for u, start in zip(rng.normal(size=(5, 30)), [9, -9, 5, 0, -7], strict=True)
    ]
    net = km.NARX(1, 0, ensemble=1).fit(recordings=logs)
    assert rmse(net.simulate(logs[0][0], [9]), logs[0][1]) < 1e-5


def test_gaps():
    u, y = U.copy(), Y.copy()
    y[np.random.default_rng(0).random(400) < 0.3] = y[:3] = y[200:240] = u[100:104] = np.nan
    net = km.NARX(2, 5, ensemble=5, seed=0).fit(u, y)
    assert free_run_error(net) < 0.015
    assert rmse(net.predict(U, y)[5:], Y[5:]) < 0.02


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e200, 0), (1, 1e5)])
def test_units_do_not_matter(fitted, scale, offset):
    net = km.NARX(2, 5, ensemble=5, seed=0).fit(scale * U - offset, scale * Y + offset)
    run = net.simulate(scale * TEST_U - offset, scale * TEST_Y[:2] + offset)
    np.testing.assert_allclose(
        (run - offset) / scale, fitted.simulate(TEST_U, TEST_Y[:2]), atol=1e-6
    )


def test_constant_columns():
    net = km.NARX(1, 3, ensemble=1, seed=0).fit(
        np.c_[U, np.full(400, 0.1)], np.c_[Y, np.full(400, 7.0)]
    )
    run = net.simulate(np.c_[TEST_U, np.full(300, 0.1)], [[0, 7]])
    assert rmse(run[:, 0], TEST_Y) < 0.05
    np.testing.assert_allclose(run[:, 1], 7, atol=1e-3)


def test_a_simulation_starts_from_its_history(fitted):
    for seen in (2, 7):
        run = fitted.simulate(TEST_U[50:], TEST_Y[50 : 50 + seen])
        assert run[:seen].tolist() == TEST_Y[50 : 50 + seen].tolist()
        assert run[seen] == fitted.predict(TEST_U[50:], TEST_Y[50:])[seen]
        assert np.abs(run - TEST_Y[50:])[:20].max() < 0.02
    level = fitted.simulate(np.full(100, 0.5), 0)[-1]
    assert np.ptp(fitted.simulate(np.full(20, 0.5), level)) < 2e-3


def test_the_band_widens_away_from_the_data(fitted):
    inside, outside = (fitted.simulate(k * TEST_U, [0], return_std=True)[1].mean() for k in (1, 3))
    assert 0 < 10 * inside < outside


def test_seeds_and_threads(fitted):
    again = km.NARX(2, 5, ensemble=5, seed=0).fit(U, Y, threads=1)
    np.testing.assert_array_equal(again.weights_, fitted.weights_)
    assert not np.allclose(km.NARX(2, 5, ensemble=5, seed=1).fit(U, Y).weights_, fitted.weights_)


def test_history(fitted):
    history = fitted.history_
    assert history.free_run[0, :6].tolist() == [False] * 5 + [True]
    assert np.all(np.diff(np.nanmin(history.simulation, 1)) >= 0)
    assert len(history.plot().axes[0].lines) == 11
    stalled = km.NARX(1, 0, epochs=(500, 500)).fit(U, Y).history_
    assert stalled.training.shape[1] < 100
    assert "plateau" in stalled.stopped[0]


def test_scikit_learn():
    from sklearn.base import clone
    from sklearn.model_selection import GridSearchCV

    net = km.NARX(2, [4], ensemble=1, seed=0, Q=km.neural.Tracking(0))
    assert clone(net).get_params() == net.get_params()
    search = GridSearchCV(net, {"hidden": [0, 4]}, cv=2).fit(U[:, None], Y)
    assert search.best_params_ == {"hidden": 4}


@pytest.mark.parametrize("trainer", ["ekf", "factored", "decoupled", "meka", "unscented"])
def test_learning_on_line_from_nothing(trainer):
    u, y = plant(600)
    net = km.NARX(trainer=trainer, seed=0)
    predicted = np.array([net.step(*row) for row in zip(u, y, strict=True)])
    assert rmse(predicted[400:], y[400:]) < (0.08 if trainer in ("meka", "decoupled") else 0.04)
    if trainer == "ekf":
        assert free_run_error(net) < 0.05
        scaled = km.NARX(seed=0)
        again = [scaled.step(1e-6 * a, 1e6 * b + 3e7) for a, b in zip(u, y, strict=True)]
        np.testing.assert_allclose((np.array(again) - 3e7) / 1e6, predicted, atol=1e-5)


def test_a_quiet_start_does_not_fix_the_scale():
    u, y = plant(1500, noise=1e-4, gain=np.arange(1500) >= 900)
    u[:900], net = 0, km.NARX(seed=0)
    predicted = np.array([net.step(*row) for row in zip(u, y, strict=True)])
    assert rmse(predicted[1300:], y[1300:]) < 0.05


def test_it_follows_a_drift(fitted):
    u, y = plant(3000, 2, gain=np.linspace(1, 0.3, 3000))
    y[::7][1:] = np.nan
    errors = {}
    for Q in (None, 0, km.neural.Forgetting(), km.neural.LocalError()):
        net = copy.deepcopy(fitted).set_params(Q=Q)
        errors[Q] = rmse(
            np.array([net.step(*row) for row in zip(u, y, strict=True)])[2000:], y[2000:]
        )
    frozen = errors.pop(0)
    assert max(errors.values()) < min(frozen / 1.5, 0.02)


def test_a_step_predicts_as_predict_does(fitted):
    net = copy.deepcopy(fitted)
    for first in (10, 50):
        expected = net.predict(U[first:], Y[first:])[:3]
        assert [net.step(U[k], Y[k]) for k in range(first, first + 3)] == expected.tolist()
        net.reset()


@pytest.mark.parametrize("feedthrough", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"lags": (2, 3)},
        {"lags": (0, 1), "direct": False},
        {"lags": 1, "integrating": True, "activation": "logistic"},
    ],
    ids=str,
)
def test_as_a_model(options, feedthrough):
    u, y = plant(200, 0, 2, 2)
    net = km.NARX(hidden=(3, 2), ensemble=1, seed=0, feedthrough=feedthrough, **options).fit(u, y)
    model, start = net.to_model(), np.tile(y[0], (3, 1))
    u = np.vstack([np.tile(u[0], (4, 1)), u[:30]])
    x0 = [{"y": y[0], "u": u[0]}[name[0]][int(name[1])] for name in model.states]
    drawn = model.replace(x0=x0, P0=0, Q=0, R=0).simulate(u=u[2 + feedthrough :])
    assert model.compiled
    np.testing.assert_allclose(drawn.y, net.simulate(u, start)[2 + feedthrough :], atol=1e-10)


def test_a_filter_on_the_model_beats_its_sensor(fitted):
    noisy = TEST_Y + np.random.default_rng(0).normal(0, 0.1, 300)
    est = km.ExtendedKalmanFilter(fitted.to_model(R=0.01)).filter(noisy, u=TEST_U)
    assert rmse(est.mean[20:, 0], TEST_Y[19:-1]) < 0.02


def in_mid_stream(trainer="ekf"):
    net = km.NARX(
        1, 2, trainer, 2, seed=0, Q=None if trainer == "backprop" else km.neural.Tracking()
    )
    for k in range(21):
        net.step(U[k], np.nan if k == 20 else Y[k])
    return net


def carried_on(net):
    return [net.step(9 * U[k], Y[k]) for k in range(21, 50)]


@pytest.mark.parametrize(
    "trainer", ["ekf", "factored", "decoupled", "meka", "unscented", "backprop"]
)
def test_saving_a_stream(trainer, tmp_path):
    km.save(net := in_mid_stream(trainer), tmp_path / "net")
    copies = km.load(tmp_path / "net"), pickle.loads(pickle.dumps(net))
    assert carried_on(copies[0]) == carried_on(copies[1]) == carried_on(net)


def test_saving_a_fit(tmp_path):
    net = km.NARX(hidden=0, ensemble=2)
    km.save(net, tmp_path / "blank")
    assert repr(km.load(tmp_path / "blank")) == "NARX(hidden=(), ensemble=2)"
    km.save(net.fit(pd.Series(U, name="valve"), pd.Series(Y, name="level")), tmp_path / "net")
    loaded = km.load(tmp_path / "net")
    assert loaded.candidates_ == net.candidates_
    np.testing.assert_array_equal(loaded.history_.training, net.history_.training)
    assert loaded.to_model().states == net.to_model().states
    assert carried_on(loaded) == carried_on(net)


@pytest.mark.parametrize("trainer", ["ekf", "factored"])
def test_format_1(trainer, isa):
    stored = km.load(Path(__file__).parents[1] / f"storage/format_1/narx_{trainer}.npz")
    np.testing.assert_allclose(carried_on(stored), carried_on(in_mid_stream(trainer)), atol=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net: km.NARX(-1), "lags is -1"),
        (lambda net: km.NARX((1, 2, 3)), "lags is"),
        (lambda net: km.NARX(hidden=2.5), "hidden is 2.5"),
        (lambda net: km.NARX(trainer="adam"), "trainer is 'adam'"),
        (lambda net: km.NARX(trainer="lm", Q=1), "not a filter"),
        (lambda net: km.NARX(R=km.neural.Forgetting()), "schedule for Q"),
        (lambda net: km.NARX(P0=0), "P0 is 0"),
        (lambda net: km.NARX(epochs=(0, 0)), "epochs is 0"),
        (lambda net: km.neural.Forgetting(2), "factor is 2"),
        (lambda net: km.NARX().predict(U, Y), "seen no data"),
        (lambda net: km.NARX(trainer="cg").step(1, 1), "whole record"),
        (lambda net: km.NARX().step(1, np.nan), "first row"),
        (lambda net: km.NARX(0, 2).fit(None, Y), "nothing to predict from"),
        (lambda net: km.NARX(2, 10**6).fit(U, Y), "too many"),
        (lambda net: net.set_params(depth=1), "no parameter 'depth'"),
        (lambda net: net.fit(U[1:], Y), "399 rows"),
        (lambda net: net.fit(U[:8], Y[:8]), "usable samples"),
        (lambda net: net.fit(U, np.nan * Y), "0 usable samples"),
        (lambda net: net.fit(U, np.inf * Y), r"y\[0\] is infinite"),
        (lambda net: net.fit(recordings=[(U, Y), (np.c_[U, U], Y)]), r"recordings\[1\]"),
        (lambda net: net.predict(U), "y is missing"),
        (lambda net: net.simulate(U), "y0 is empty"),
        (lambda net: net.simulate(U[:2], Y[:5]), "u has 2 rows"),
        (lambda net: net.simulate([0, np.nan], [0]), r"u\[1, 0\] is missing"),
        (lambda net: net.simulate(U, [np.nan]), "no value to start from"),
        (lambda net: net.step([1, 2], 0), r"u has shape \(2,\)"),
        (lambda net: net.step(0, np.inf), "y is infinite"),
    ],
)
def test_bad_input_is_named_and_loses_nothing(fitted, call, message):
    net = copy.deepcopy(fitted)
    with pytest.raises((ValueError, TypeError), match=message):
        call(net)
    np.testing.assert_array_equal(net.weights_, fitted.weights_)


def test_numerical_failures():
    with pytest.raises(km.NumericalError, match="training diverged"):
        km.NARX(2, 2, "backprop", 1, learning_rate=100).fit(U, Y)
    net = km.NARX(1, 0, ensemble=1).fit(None, 1.2 ** np.arange(40))
    with pytest.raises(km.NumericalError, match="overflowed at sample"):
        net.simulate(10_000, [1])
    with pytest.raises(km.NumericalError, match="beyond 1e150"):
        net.step(None, 1e200)


@pytest.mark.usefixtures("unsanitized")
def test_cascaded_tanks(data_folder):
    table = np.genfromtxt(data_folder / "cascaded_tanks.csv", delimiter=",", names=True)
    run = (
        km.NARX(seed=0)
        .fit(table["uEst"], table["yEst"])
        .simulate(table["uVal"], table["yVal"][:50])
    )
    assert rmse(run[50:], table["yVal"][50:]) < 0.306  # the best published
