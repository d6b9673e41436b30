import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

import kalmanac as km
from kalmanac import noise
from support.dense import Joint
from support.problems import (
    GAUSSIAN,
    as_functions,
    close,
    random_model,
    streamed,
    unit_functions,
    unit_model,
    with_gaps,
)

CHOSEN = np.ix_([0, 2], [0, 2])


def by_hand(model, y, u, estimate):
    """The textbook filter. `estimate` gives the next Q from all that a step knows."""
    F, H, R, Q = model.F, model.H, model.R, np.array(model.Q)
    Q[1, [0, 2]] = Q[[0, 2], 1] = 0
    x, P, means, learned, memory = model.x0, model.P0, [], [], {}
    for k, row in enumerate(y):
        if k:
            carried = F @ P @ F.T
            x, P = F @ x + model.B @ u[k - 1], carried + Q
        e, K = row - H @ x - model.D @ u[k], P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        x, P = x + K @ e, P - K @ H @ P
        if k:
            Q[CHOSEN] = estimate(Q=Q, e=e, K=K, H=H, R=R, P=P, carried=carried, memory=memory)[
                CHOSEN
            ]
        means.append(x)
        learned.append(Q[CHOSEN].copy())
    return np.array(means), np.array(learned)


def square(v):
    return np.outer(v, v)


def excess(weight, e, R, memory):
    memory["Pe"] = (1 - weight) * memory.get("Pe", R) + weight * square(e)
    return memory["Pe"] - R


def through_gain(e, K, R, memory, **_):
    unit = square(np.sqrt(np.diag(R)))
    values, vectors = np.linalg.eigh(excess(0.3, e, R, memory) / unit)
    return K @ (vectors * values.clip(0) @ vectors.T * unit) @ K.T


def myers_tapley(Q, e, K, P, carried, memory, **_):
    memory.setdefault("rows", []).append([K @ e, np.diag(carried - P)])
    d, explained = np.array(memory["rows"][-5:]).swapaxes(0, 1)
    return np.diag(abs(d.var(axis=0, ddof=1) - explained.mean(axis=0))) if len(d) == 5 else Q


ON = {"states": [0, 2]}
FORMULAS = {
    noise.Innovation(**ON): lambda Q, e, K, **_: 0.9 * Q + 0.1 * square(K @ e),
    noise.Scheffer(7.42, q0=[0.01, 0.02], **ON): lambda e, **_: np.diag([0.01, 0, 0.02]) * (e @ e),
    noise.Scheffer("7.43", **ON): lambda e, H, R, **_: np.diag(
        H.T**2 @ (e**2 - np.diag(R)).clip(0)
    ),
    noise.Scheffer(weight=0.3, **ON): through_gain,
    noise.MyersTapley(5, **ON): myers_tapley,
    noise.MonteCarlo(None, printed=True, **ON): lambda K, H, carried, **_: (
        K @ H @ carried @ H.T @ K.T
    ),
    noise.MonteCarlo(None, **ON): lambda Q, e, K, H, carried, **_: (
        0.9 * Q + 0.1 * K @ (square(e) + H @ carried @ H.T) @ K.T
    ),
}
EVERY = [
    *FORMULAS,
    noise.MonteCarlo(20),
    noise.FadingMemory(0.9, **ON),
    noise.ValappilGeorgakis({"b": 0.3}),
    noise.ValappilGeorgakis({"b": 0.3}, 9),
]


def problem(steps=25, **changes):
    rng = np.random.default_rng(4)
    model, u = (
        random_model(rng, 3, 3, inputs=1, states=list("abc"), **changes),
        rng.standard_normal((steps, 1)),
    )
    return model, model.replace(P0=1).simulate(u=u, seed=1).y, u


@pytest.mark.parametrize("rule", FORMULAS, ids=repr)
def test_against_the_formula(rule, form, isa):
    model, y, u = problem()
    means, learned = by_hand(model, y, u, FORMULAS[rule])
    found = km.KalmanFilter(model, form, process_noise=rule).filter(y, u)
    close(found.mean, means, 1e-8)
    close(found.Q, learned, 1e-8)


@pytest.mark.parametrize("kind", [*GAUSSIAN, km.PolynomialFilter])
@pytest.mark.parametrize("rule", EVERY, ids=repr)
def test_every_gaussian_filter_agrees_on_a_linear_model(kind, rule):
    model, y, u = problem(12)
    rules = {"process_noise": rule, "measurement_noise": noise.MyersTapley(4)}
    found = kind(as_functions(model, states=model.states), **rules).filter(y, u)
    close(found.mean, km.KalmanFilter(model, **rules).filter(y, u).mean, 1e-7)


@pytest.mark.parametrize("P0", [1, "diffuse"])
@pytest.mark.parametrize("rule", EVERY, ids=repr)
def test_series_stream_batch_and_carrying_on_agree(rule, P0):
    model, y, u = problem(P0=P0)
    batch = with_gaps(np.random.default_rng(1), np.array([y, -y, 2 * y, y[::-1], y]))
    kf = km.KalmanFilter(
        model, gate=0.9999, lag=4, process_noise=rule, measurement_noise=noise.MyersTapley(6)
    )
    whole, together = kf.filter(batch[0], u), kf.filter(batch, u, lengths=[25, 25, 25, 20, 25])
    close(streamed(kf, batch[0], u)[0], whole.mean, 0)
    close(kf.window.cov, kf.smooth(batch[0], u).cov[-5:], 1e-12)
    close(kf.Q, whole.Q[-1], 0)
    close(kf.R, whole.R[-1], 0)
    close(together.Q[0], whole.Q, 1e-6)
    assert np.isnan(together.Q[3, 20:]).all()
    if not getattr(rule, "samples", None):  # each run has its own draws
        close(together.mean[3, :20], kf.filter(batch[3, :20], u[:20]).mean, 1e-6)
    first = kf.filter(batch[0, :11], u[:11])
    close(kf.filter(batch[0, 11:], u[11:], start=first).mean, whole.mean[11:], 0)
    kf.reset(first)
    close(streamed(kf, batch[0, 11:], u[11:])[0], whole.mean[11:], 0)


def test_the_smoother_and_forecast_use_the_noise_that_was_in_force():
    model, y, u = problem()
    found = km.KalmanFilter(model, process_noise=noise.Innovation(0.3)).smooth(y, u)
    mean, cov, loglik = Joint(model.replace(Q=found.Q), 25, u).smoothed(y)
    close(found.mean, mean)
    close(found.cov, cov)
    close(found.loglik, loglik)
    close(found.forecast(u=[0]).cov[0], model.F @ cov[-1] @ model.F.T + found.Q[-1])


def test_the_printed_estimate_ignores_the_data_and_dies_away():
    kf = km.KalmanFilter(unit_model(Q=0), process_noise=noise.MonteCarlo(None, printed=True))
    found, at = kf.filter([np.nan, *range(1000)]), [1, 2, 10, 100, 1000]
    np.testing.assert_allclose(
        found.cov[at, 0, 0], [0.5, 0.428571, 0.121469, 0.0104734, 0.00100693], 5e-6
    )
    np.testing.assert_allclose(
        found.Q[at, 0, 0], [0.25, 0.0918367, 1.99870e-3, 1.16089e-6, 1.02197e-9], 5e-6
    )
    kf = km.KalmanFilter(
        unit_model(Q=0), process_noise=noise.MonteCarlo(10**6, printed=True, bound=1)
    )
    sampled = [kf.filter([np.nan, y]).Q[1, 0, 0] for y in (0, 100)]
    assert sampled[0] == pytest.approx(sampled[1], 1e-10)
    assert sampled[0] == pytest.approx(0.25, 0.003)


def test_the_rejection_bound_and_the_probability_plot():
    kf = km.KalmanFilter(
        unit_model(Q=0), process_noise=noise.MonteCarlo(4000, bound=0.6827, printed=True)
    )
    with pytest.raises(ValueError, match="no draws yet"):
        noise.draws(kf)
    found = kf.filter([np.nan, 3])
    streamed(kf, [np.nan, 3])
    close(noise.draws(kf), draws := noise.draws(found), 0)
    assert np.ptp(draws) == pytest.approx(1, abs=0.003)  # the gain of 1/2, times two deviations
    assert draws.var(ddof=1) == pytest.approx(found.Q[1, 0, 0])
    close(noise.probability_plot(found).axes[0].lines[0].get_xdata(), np.sort(draws[:, 0]))


def test_draws_go_through_the_nonlinear_model():
    """x^2 of a standard normal has the mean 1 and the variance 2, and the tangent sees neither."""
    model = unit_functions(f=lambda x: x**2)
    rule = noise.MonteCarlo(200_000, weight=1, bound=1)
    found = km.ExtendedKalmanFilter(model, process_noise=rule).filter([np.nan, 3])
    assert found.Q[1, 0, 0] == pytest.approx((2 + (3 - 1) ** 2) / 4, 0.01)


@pytest.mark.parametrize("integrator", ["adaptive", "rk4", "stiff"])
@pytest.mark.parametrize("kind", GAUSSIAN[:2])
def test_valappil_georgakis(kind, integrator):
    model = km.ContinuousModel(
        lambda x, p: -p.k * x,
        lambda x: x,
        0.5,
        1,
        x0=3,
        P0=1e-6,
        params={"k": 1},
        dt=1,
        integrator=integrator,
    )
    plain = kind(model).filter([np.nan] * 2).cov[1, 0, 0]
    lognormal = 9 * np.exp(-2 + 0.09) * np.expm1(0.09)
    for samples, added, tolerance in ((None, (0.9 / np.e) ** 2, 1e-4), (3000, lognormal, 0.1)):
        kf = kind(model, process_noise=noise.ValappilGeorgakis({"k": 0.3}, samples))
        assert kf.filter([np.nan] * 2).cov[1, 0, 0] - plain == pytest.approx(added, tolerance)


def damped(**changes):
    arguments = {"F": -1, "H": 1, "Q": 1, "R": 1, "P0": 0.5, "dt": 1} | changes
    return km.LinearModel.continuous(**arguments)


@pytest.mark.parametrize("rule", [*FORMULAS, noise.MonteCarlo(20)], ids=repr)
@pytest.mark.parametrize("Q", [[1, 2, 3], [0, 2, 0]], ids=["own noise", "inherited noise"])
def test_a_continuous_model_keeps_its_noise_until_a_rule_has_learned(rule, Q, isa):
    F = np.array([[-1, 1, 0], [0, -2, 0], [0, 1, -0.5]])
    P0 = solve_continuous_lyapunov(F, -np.diag(Q))
    kf = km.KalmanFilter(damped(F=F, H=[[1, 0, 1]], Q=Q, P0=P0), process_noise=rule)
    close(kf.filter(np.full((3, 4, 1), np.nan)).cov, np.broadcast_to(P0, (3, 4, 3, 3)))


def test_a_noise_function_stands_until_a_rule_has_learned_even_a_zero():
    model = km.ContinuousModel(lambda x: -x, lambda x: x, lambda x: 1 + 0 * x, 1, P0=0.5, dt=1)
    kf = km.ExtendedKalmanFilter(model, process_noise=noise.Scheffer("7.43"))
    y = [np.nan, np.nan, 0, np.nan]
    close(kf.filter(y).cov[:, 0, 0], [0.5, 0.5, 1 / 3, np.exp(-2) / 3], 1e-7)
    close(kf.smooth(y).cov[1], [[0.5 - (0.5 / np.e) ** 2 / 1.5]], 1e-7)


def test_myers_tapley_on_a_continuous_model_against_the_formula(isa, tmp_path):
    """The first window must take out the noise that was really added, which is not Q dt."""
    dt, window = 0.7, 5
    model, F = damped(dt=dt), np.exp(-dt)
    y = model.simulate(14, seed=2).y[:, 0].copy()
    y[[0, 3]] = np.nan
    x, P, Q, added, elapsed = 0, 0.5, (1 - F**2) / 2, 0, 0
    rows, variances, noises = [], [P], [Q]
    for value in y[1:]:
        x, P, added, elapsed = F * x, F * P * F + Q, added + Q, elapsed + dt
        if not np.isnan(value):
            d, after = P / (P + 1) * (value - x), P / (P + 1)
            rows.append([d / np.sqrt(elapsed), (P - added - after) / elapsed])
            x, P, added, elapsed = x + d, after, 0, 0
        if len(rows) >= window:
            moves, explained = np.transpose(rows[-window:])
            Q = abs(moves.var(ddof=1) - explained.mean()) * dt
        variances.append(P)
        noises.append(Q)
    kf = km.KalmanFilter(model, lag=13, process_noise=noise.MyersTapley(window))
    close(kf.filter(y).cov[:, 0, 0], variances)
    close(kf.filter(np.array([y, y[::-1]])[..., None]).cov[0, :, 0, 0], variances)
    smoothed = Joint(unit_model(F=F, P0=0.5, Q=np.reshape(noises, (-1, 1, 1))), 14)
    cov = smoothed.smoothed(y[:, None])[1]
    close(kf.smooth(y).cov, cov)
    streamed(kf, y[:4])
    km.save(kf, tmp_path / "kf.npz")
    streamed(kf := km.load(tmp_path / "kf.npz"), y[4:])
    close(kf.window.cov, cov)


def test_fading_memory_against_filterpy():
    from filterpy.kalman import KalmanFilter

    model, y, u = problem()
    peer = KalmanFilter(3, 3)
    peer.F, peer.H, peer.Q, peer.R, peer.x, peer.P = (
        np.array(getattr(model, k)) for k in ("F", "H", "Q", "R", "x0", "P0")
    )
    peer.alpha = 0.9**-0.5
    means, covs, *_ = peer.batch_filter(y, update_first=True)
    found = km.KalmanFilter(model, process_noise=noise.FadingMemory(0.9)).filter(y, 0 * u)
    close(found.mean, means)
    close(found.cov, covs)


def test_myers_tapley_finds_r():
    truth = unit_model(F=0.9, H=[[1], [1]], Q=0.1, R=[4, 0.5])
    y = with_gaps(np.random.default_rng(0), truth.simulate(4000, seed=1).y)
    kf = km.KalmanFilter(
        truth.replace(R=[100, 0.5]), measurement_noise=noise.MyersTapley(500, measurements=0)
    )
    found = kf.filter(y, keep=("R", "y_cov", "innovation"))
    assert found.R[400] == 100
    assert found.R[2000:].mean() == pytest.approx(4, 0.1)
    seen = np.flatnonzero(np.isfinite(y[:, 0]))[-500:]
    explained = found.y_cov[seen, 0, 0] - found.R[seen - 1, 0]
    close(found.R[-1], [found.innovation[seen, 0].var(ddof=1) - explained.mean()])


def test_a_density_is_learned_from_uneven_stamps_and_gaps():
    rng = np.random.default_rng(0)
    t, truth = np.cumsum(rng.uniform(0.01, 0.2, 20_000)), km.kinematic(0, Q=5, R=1e-3, P0=1)
    y = with_gaps(rng, truth.simulate(t=t, seed=1).y, 0.3)
    found = km.KalmanFilter(truth.replace(Q=0.1), process_noise=noise.Innovation(0.01)).filter(
        y, t=t
    )
    assert found.Q[2000:].mean() == pytest.approx(5, 0.05)


def test_a_failed_step_keeps_what_was_learned():
    model = unit_functions(h=lambda x, u: x / u)
    kf, twin = (km.ExtendedKalmanFilter(model, process_noise=noise.Innovation()) for _ in range(2))
    streamed(kf, [1, 2], [1, 1])
    with pytest.raises(km.NumericalError):
        kf.step(3, 0)
    kf.step(3, 1)
    streamed(twin, [1, 2, 3], [1, 1, 1])
    close(kf.Q, twin.Q, 0)


def test_in_a_study():
    wrong = unit_model(Q=1e-3)
    filters = {
        "fixed": km.KalmanFilter(wrong),
        "adaptive": km.KalmanFilter(wrong, process_noise=noise.MonteCarlo(20)),
    }
    study = km.monte_carlo(unit_model(), filters, steps=100, runs=128, seed=1)
    assert study["adaptive"].rmse[-20:].mean() < 0.3 * study["fixed"].rmse[-20:].mean()


def adaptive(rule, model=None, **rest):
    return km.ExtendedKalmanFilter(model or unit_model(), process_noise=rule, **rest)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: adaptive(noise.Innovation), TypeError, "expected a rule"),
        (lambda: adaptive(noise.Innovation(states="z")), ValueError, "states holds 'z'"),
        (lambda: adaptive(None, measurement_noise=noise.Innovation()), ValueError, "MyersTapley"),
        (lambda: adaptive(noise.ValappilGeorgakis({"k": 1})), ValueError, "std has 'k'"),
        (lambda: adaptive(noise.Scheffer(7.42, q0=[1, 2])), ValueError, "q0 has 2"),
        (lambda: adaptive(noise.MyersTapley(10**9)), ValueError, "the limit is"),
        (
            lambda: adaptive(noise.Innovation(), km.plants.terpolymerisation()),
            ValueError,
            "R_density",
        ),
        (lambda: adaptive(noise.Innovation()).update(1, R=2), ValueError, "learns only"),
        (lambda: adaptive(None).Q, AttributeError, "no rule for Q"),
        (lambda: adaptive(noise.Innovation()).filter([1]).R, AttributeError, "no rule for R"),
        (
            lambda: adaptive(noise.Innovation()).reset(adaptive(noise.Scheffer()).filter([1])),
            ValueError,
            "start has learned",
        ),
        (
            lambda: adaptive(
                noise.MonteCarlo(), unit_functions(f=lambda x: np.sqrt(1e-6 - x**2))
            ).filter([0, 0]),
            km.NumericalError,
            "noise rule tried at sample 1",
        ),
        (lambda: noise.Innovation(0), ValueError, "weight is 0"),
        (lambda: noise.Innovation(states=[]), ValueError, "at least one"),
        (lambda: noise.Scheffer(7.42), ValueError, "q0 is None"),
        (lambda: noise.Scheffer(7.45), ValueError, "equation is"),
        (lambda: noise.MonteCarlo(bound=0.001), ValueError, "the share kept"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
