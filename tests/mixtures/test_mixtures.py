import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.special import logsumexp

import kalmanac as km
from support.problems import (
    close,
    nile,
    random_model,
    streamed,
    unit_functions,
    unit_model,
    with_gaps,
)

GRID = {"a": np.linspace(-0.9, 0.9, 7), "r": [0.3, 1, 3]}
Y = with_gaps(np.random.default_rng(0), unit_model(F=0.6).simulate(40, seed=1).y)


def linear(a, r):
    return unit_model(F=a, R=r)


def named():
    return unit_functions(f=lambda x, p: p.a * x, R=lambda p: p.r, params={"a": 0, "r": 1})


BANKS = {
    "stacked": lambda **rest: km.FilterBank(linear, GRID, **rest),
    "params": lambda **rest: km.FilterBank(named(), GRID, filter=km.UnscentedKalmanFilter, **rest),
    "closures": lambda **rest: km.FilterBank(
        lambda a, r: unit_functions(f=lambda x: a * x, R=r), GRID, **rest
    ),
    "callbacks": lambda **rest: km.FilterBank(named().replace(compile=False), GRID, **rest),
}


def mixed(weights, means, covs):
    mean = np.einsum("k...,k...i->...i", weights, means)
    spread = covs + (means - mean)[..., None] * (means - mean)[..., None, :]
    return mean, np.einsum("k...,k...ij->...ij", weights, spread)


@pytest.mark.parametrize("name", BANKS)
def test_a_bank_is_bayes_rule_over_its_filters(name, isa):
    prior, keep = (
        np.arange(1.0, 22).reshape(7, 3),
        ("mean", "cov", "nis", "y_mean", "y_cov", "innovation"),
    )
    values = np.array([(a, r) for a in GRID["a"] for r in GRID["r"]])
    runs = [km.KalmanFilter(linear(*row)).filter(Y, keep=keep) for row in values]
    each = {field: np.array([getattr(run, field) for run in runs]) for field in keep}
    terms = np.nan_to_num(-(each["nis"] + np.log(2 * np.pi * each["y_cov"][..., 0, 0])) / 2)
    joint = np.log(prior.reshape(-1, 1) / prior.sum()) + terms.cumsum(axis=1)
    weights = np.exp(joint - logsumexp(joint, axis=0))

    found = BANKS[name](prior=prior).filter(Y, keep=(*keep, "log_weights", "whitened"))
    close(found.weights, weights.T, 1e-8)
    close(found.loglik, logsumexp(joint[:, -1]))
    for actual, expected in zip(
        (found.mean, found.cov), mixed(weights, each["mean"], each["cov"]), strict=True
    ):
        close(actual, expected, 1e-8)
    y_mean, y_cov = mixed(weights[:, :-1], each["y_mean"][:, 1:], each["y_cov"][:, 1:])
    close(found.y_cov[1:], y_cov, 1e-8)
    close(found.whitened[1:], (Y[1:] - y_mean) / np.sqrt(y_cov[..., 0]), 1e-8)
    close(found.members.mean, each["mean"][:, -1], 1e-8)
    close([found.params.a, found.params.r], weights[:, -1] @ values, 1e-8)
    close(found.params_std.a**2, weights[:, -1] @ values[:, 0] ** 2 - found.params.a**2, 1e-7)
    close(found.history("r")[0], weights.T @ values[:, 1], 1e-8)
    ahead = [run.forecast(3) for run in runs]
    expected = mixed(
        weights[:, -1], *(np.array([getattr(f, k)[-1] for f in ahead]) for k in ("mean", "cov"))
    )
    close(found.forecast(3).cov[-1], expected[1], 1e-8)


def test_weights_far_below_underflow_come_back():
    bank = km.FilterBank([unit_model(Q=0, P0=0, x0=x0) for x0 in (0, 10)])
    found = bank.filter([0] * 100 + [10] * 101)
    assert found.log_weights[99, 1] == pytest.approx(-5000)
    close(found.log_weights[-1], [-50, 0])


def test_a_diffuse_bank_on_the_nile():
    model, flow = nile()
    q = np.geomspace(100, 1e4, 30)
    found = km.FilterBank(lambda q: model.replace(Q=q), samples={"q": q}).filter(flow)
    logliks = km.KalmanFilter(model.replace(Q=km.per_run(q))).filter(flow).loglik
    close(found.log_weights[-1], logliks - logsumexp(logliks))
    assert found.to_frame().index.equals(flow.index)
    assert found.plot_weights().axes[0].get_ylabel() == "q"
    assert "±" in repr(found)


def test_a_member_that_fails():
    ruled_out = km.FilterBank([unit_model(x0=1, P0=0, Q=0, F=F) for F in (1, 1e100)]).filter(
        np.ones(9)
    )
    close(ruled_out.final_weights, [1, 0])
    close(ruled_out.mean, np.ones((9, 1)))
    exact = km.FilterBank([unit_model(x0=x0, P0=0, Q=0, R=0) for x0 in (1, 2)])
    close(exact.filter([2, 2]).weights, [[0, 1], [0, 1]])
    with pytest.raises(km.NumericalError, match="disagrees"):
        exact.filter([3])
    bank = km.FilterBank(
        unit_functions(f=lambda x, p: x * np.sqrt(p.a), params={"a": 1}), {"a": [1, -1]}
    )
    bank.step(1)
    with pytest.raises(km.NumericalError, match="f or its derivative"):
        bank.step(1)
    close([*bank.weights, *bank.mean], [0.5, 0.5, 0.5])


def motions():
    return [km.kinematic(1, 2, Q=0.01, R=1, P0=9, dt=1), km.kinematic(2, 2, Q=1, R=1, P0=9, dt=1)]


def test_imm_over_models_of_different_size_against_filterpy(isa):
    from filterpy.kalman import IMMEstimator, KalmanFilter

    switching, peers = np.array([[0.97, 0.03], [0.1, 0.9]]), []
    y = motions()[1].replace(Q=0.05).simulate(50, seed=1).y
    for model in motions():
        peers.append(peer := KalmanFilter(6, 2))
        step, zeros = model.discretise(), np.zeros((6 - model.n_states,) * 2)
        peer.F, peer.Q, peer.P = (block_diag(matrix, zeros) for matrix in (step.F, step.Q, step.P0))
        peer.H, peer.x = np.eye(2, 6), np.zeros(6)
    imm, rows = IMMEstimator(peers, [0.8, 0.2], switching), []
    for row in y:
        imm.predict()
        imm.update(row)
        rows.append((imm.x.copy(), imm.P.copy(), imm.mu.copy()))
    y = np.vstack([[np.nan] * 2, y])  # FilterPy predicts first
    unnamed = [model.replace(states=None) for model in motions()]
    for ours in (
        km.IMMFilter(motions(), switching, prior=[0.8, 0.2]),
        km.IMMFilter(unnamed, switching, prior=[4, 1], mapping=[range(4), range(6)]),
    ):
        found = ours.filter(y)
        for actual, expected in zip(
            (found.mean, found.cov, found.weights), zip(*rows, strict=True), strict=True
        ):
            close(actual[1:], expected, 1e-8)


def test_states_are_matched_by_name_in_any_order():
    first = random_model(np.random.default_rng(1), 2, 1, states=["a", "b"])
    swapped = km.LinearModel(
        first.F[::-1, ::-1],
        first.H[:, ::-1],
        first.Q[::-1, ::-1],
        first.R,
        x0=first.x0[::-1],
        P0=first.P0[::-1, ::-1],
        states=["b", "a"],
    )
    close(km.IMMFilter([first, swapped]).filter(Y).cov, km.KalmanFilter(first).filter(Y).cov)


@pytest.mark.parametrize("kind", [km.FilterBank, km.IMMFilter])
def test_headings_mix_at_pi(kind):
    models = [
        unit_functions(x0=x0, Q=0, P0=0.01, angles=[0], measurement_angles=[0])
        for x0 in (3.1, -3.1)
    ]
    found = kind(models).filter([np.nan, np.nan, np.pi])
    close(np.abs(found.mean), np.full((3, 1), np.pi))
    close(found.cov[:2, 0, 0], [0.01 + (np.pi - 3.1) ** 2] * 2)
    assert abs(found.innovation[2, 0]) < 1e-12


def test_imm_without_switching_is_a_bank_and_a_mode_may_start_with_no_weight():
    models = [linear(a, 1) for a in GRID["a"]] * 3
    close(
        km.IMMFilter(models, 1).filter(Y).log_weights, km.FilterBank(models).filter(Y).log_weights
    )
    one_way = km.IMMFilter(models[:3], [[0.5, 0.5, 0], [0, 1, 0], [0, 0, 1]], prior=[1, 0, 0])
    close(one_way.filter([np.nan] * 3).weights, [[1, 0, 0], [0.5, 0.5, 0], [0.25, 0.75, 0]])


@pytest.mark.parametrize("kind", [km.FilterBank, km.IMMFilter])
def test_series_stream_batch_and_carrying_on_agree(kind):
    driven = unit_functions(f=lambda x, u: 0.5 * x + u[0] - u[-1] / 2)
    adaptive = km.KalmanFilter(unit_model(), "sqrt", process_noise=km.noise.Innovation())
    kf, u = (
        kind([driven, adaptive, unit_model(F=km.per_run([0, 0.9]))]),
        np.cos(np.arange(80.0)).reshape(40, 2),
    )
    whole = kf.filter(Y, u)
    close(streamed(kf, Y, u)[1], whole.cov, 0)
    close([kf.loglik, *kf.weights], [whole.loglik, *whole.final_weights], 0)
    close(kf.filter(Y[15:], u[15:], start=kf.filter(Y[:15], u[:15])).mean, whole.mean[15:], 0)
    batch = kf.filter(np.array([-Y, Y]), u, lengths=[9, 40], threads=2)
    close(batch.log_weights[1], whole.log_weights, 0)
    assert np.isnan(batch.log_weights[0, 9:]).all()
    assert (batch.members.cov.shape, len(kf.models)) == ((2, 4, 1, 1), 4)


def test_in_a_study(tmp_path):
    filters = {"bank": BANKS["stacked"](), "exact": km.KalmanFilter(linear(0.6, 1))}
    study = km.monte_carlo(
        linear(0.6, 1), filters, steps=200, runs=200, seed=1, checkpoint=tmp_path / "study"
    )
    assert 1 < study["bank"].rmse[100:].mean() / study["exact"].rmse[100:].mean() < 1.03
    assert study["bank"].nees[100:].mean() == pytest.approx(1, 0.05)


PAIR = [unit_model(), unit_model(Q=2)]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: km.FilterBank([]), ValueError, "empty"),
        (lambda: km.FilterBank(linear), TypeError, "a member is a function"),
        (lambda: km.FilterBank(named(), {"z": [1]}), ValueError, "the model's params are"),
        (lambda: km.FilterBank(named(), {"a": [[1, 2]]}), ValueError, "each value of a"),
        (lambda: km.FilterBank(linear, samples=GRID), ValueError, r"lengths \[7, 3\]"),
        (
            lambda: km.FilterBank(named(), {"a": range(10**6), "r": range(10**6)}),
            ValueError,
            "use samples=",
        ),
        (lambda: km.FilterBank(PAIR, prior=[1, -1]), ValueError, "negative"),
        (lambda: km.FilterBank([PAIR[0], unit_model(P0="diffuse")]), ValueError, "diffuse"),
        (
            lambda: km.FilterBank([PAIR[0], unit_model(H=[[1], [1]])]),
            ValueError,
            "number of measurements",
        ),
        (lambda: km.FilterBank([km.ParticleFilter(PAIR[0])]), TypeError, "Gaussian filter"),
        (lambda: km.FilterBank(PAIR).update(1, R=1), ValueError, "its model's sensor"),
        (lambda: km.FilterBank(PAIR).filter([1, np.inf]), ValueError, "infinite at sample 1"),
        (
            lambda: km.FilterBank(PAIR).reset(km.KalmanFilter(PAIR[0]).filter([1])),
            ValueError,
            "expected a mixture",
        ),
        (
            lambda: km.IMMFilter(PAIR, [[0.9, 0.2], [0, 1]]),
            ValueError,
            "row 0 of switching sums to 1.1",
        ),
        (lambda: km.IMMFilter(PAIR, np.eye(3)), ValueError, "switching has shape"),
        (lambda: km.IMMFilter([m.replace(states=None) for m in motions()]), ValueError, "mapping="),
        (lambda: km.IMMFilter(motions(), mapping=[[0, 0, 1, 2], range(6)]), ValueError, "distinct"),
        (
            lambda: km.IMMFilter([motions()[0], motions()[1].replace(dt=2)]),
            ValueError,
            "differ in dt",
        ),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
