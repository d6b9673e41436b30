import numpy as np
import pytest
from scipy import stats
from scipy.linalg import solve_discrete_are

import kalmanac as km
from support.problems import close, radar, random_model, unit_functions, unit_model

TRACK = km.kinematic(Q=1, R=2, P0=[4, 1], dt=0.5)


def average(values, alive):
    """The mean over the runs that are alive, and its standard error."""
    masked = np.ma.array(values, mask=~np.broadcast_to(alive, values.shape) | np.isnan(values))
    count = masked.count(axis=0)
    stderr = np.ma.std(masked, axis=0, ddof=1) / np.sqrt(np.maximum(count, 1))
    return np.ma.filled(masked.mean(axis=0), np.nan), np.ma.filled(stderr, np.nan)


def check(scores, est, x, own=slice(None), limit=np.inf, angles=(), tolerance=1e-8):
    """Every figure, from the stored runs."""
    error, cov = est.mean[..., own] - x, est.cov[..., own, own]
    for i in angles:
        error[..., i] = (error[..., i] + np.pi) % (2 * np.pi) - np.pi
    alive = np.logical_and.accumulate((abs(error) <= limit).all(axis=2), axis=1)
    nees = np.einsum("rki,rki->rk", error, np.linalg.solve(cov, error[..., None])[..., 0])
    covered = 1.0 * (abs(error) <= stats.norm.ppf(0.975) * est.std[..., own])
    square, square_stderr = average(error**2, alive[..., None])
    expected = {
        "rmse": (np.sqrt(square), square_stderr / 2 / np.sqrt(square)),
        "bias": average(error, alive[..., None]),
        "coverage": average(covered, alive[..., None]),
        "nees": average(nees, alive),
        "nis": average(est.nis, alive),
        "diverged": average(1.0 * ~alive, True),
    }
    for name, (value, stderr) in expected.items():
        close(getattr(scores, name), value, tolerance)
        close(getattr(scores, f"{name}_stderr"), stderr, 100 * tolerance)
    survived, rmse = alive[:, -1], np.sqrt(np.mean(error**2, axis=(1, 2)))
    overall = {
        "rmse": rmse,
        "nees": nees.mean(axis=1) / error.shape[2],
        "nis": np.nansum(est.nis, axis=1) / np.isfinite(est.innovation).sum(axis=(1, 2)),
        "coverage": covered.mean(axis=(1, 2)),
    }
    for name, values in overall.items():
        close(scores.overall[name], average(values, survived), tolerance)
    close(
        scores.overall["rmse_by_state"].value,
        np.sqrt(np.mean(error[survived] ** 2, axis=(0, 1))),
        tolerance,
    )
    close(scores.run_rmse, np.where(survived, rmse, np.nan), tolerance)
    np.testing.assert_array_equal(scores.diverged_at, np.where(survived, -1, alive.sum(axis=1)))
    np.testing.assert_array_equal(scores.survivors, alive.sum(axis=0))
    assert scores.worst_run == np.nanargmax(scores.run_rmse)
    assert scores.first_diverged_run == (None if survived.all() else alive.sum(axis=1).argmin())
    return error, alive


@pytest.mark.parametrize("n", [1, 3, 4, 6])
@pytest.mark.parametrize("runs", [37, 150], ids=["own gains", "shared gains"])
def test_linear_study_equals_the_stored_runs(n, runs, form, isa):
    rng = np.random.default_rng(n)
    for steps, inputs in ((None, 0), (21, 2)):
        truth = random_model(rng, n, 2, steps, inputs)
        u = rng.standard_normal((runs, 21, 2)) if inputs else None
        kf = km.KalmanFilter(truth.replace(Q=0.5 * truth.Q), form)
        pattern = np.array([[1, 1], [1, 1], [0, 1], [0, 0], [1, 0]])
        study = km.monte_carlo(truth, {"kf": kf}, 21, runs, 3, u=u, pattern=pattern, keep_runs=True)
        drawn = truth.simulate(21, runs, u, seed=3)
        y = np.where(np.tile(pattern, (5, 1))[:21], drawn.y, np.nan)
        check(study["kf"], kf.filter(y, u), drawn.x)


def test_nonlinear_filters_and_their_paired_difference(isa):
    truth = km.plants.lorenz63(euler_step=0.01, R=4)
    filters = {
        "ekf": km.ExtendedKalmanFilter(truth),
        "polynomial": km.PolynomialFilter(truth, "sqrt"),
        "ukf": km.UnscentedKalmanFilter(truth, gate=0.99),
    }
    study = km.monte_carlo(truth, filters, 80, 70, 1, pattern=10, diverged=9, keep_runs=True)
    drawn = truth.simulate(80, 70, seed=1)
    y = np.where(np.arange(80)[:, None] % 10 == 0, drawn.y, np.nan)
    found = {k: check(study[k], kf.filter(y), drawn.x, limit=9) for k, kf in filters.items()}
    assert 0 < study["ekf"].diverged_runs < 60

    (a, alive_a), (b, alive_b) = found["ukf"], found["ekf"]
    both, difference = (alive_a & alive_b)[..., None], study.difference("ukf", "ekf")
    rmse_a, rmse_b = np.sqrt(average(a**2, both)[0]), np.sqrt(average(b**2, both)[0])
    close(difference.rmse, rmse_a - rmse_b, 1e-8)
    close(difference.rmse_stderr, average(a**2 / 2 / rmse_a - b**2 / 2 / rmse_b, both)[1], 1e-6)
    close(study.difference("ekf", "ukf").rmse, -difference.rmse, 0)
    gaps = study["ukf"].run_rmse - study["ekf"].run_rmse
    close(difference.overall["rmse"], average(gaps, True))
    close(difference.overall["diverged"], average(1.0 * alive_b[:, -1] - alive_a[:, -1], True))


def test_states_are_matched_by_name():
    richer = km.kinematic(2, Q=0.1, R=2, P0=[4, 1, 1], dt=0.5)
    filters = {"same": km.KalmanFilter(TRACK), "richer": km.KalmanFilter(richer)}
    filters["poorer"] = km.KalmanFilter(km.kinematic(0, Q=3, R=2, P0=4, dt=0.5))
    study = km.monte_carlo(TRACK, filters, 12, 40, 0, keep_runs=True)
    drawn = TRACK.simulate(12, 40, seed=0)
    check(study["richer"], filters["richer"].filter(drawn.y), drawn.x, own=slice(2))
    check(study["poorer"], filters["poorer"].filter(drawn.y), drawn.x[..., :1])
    assert study.difference("poorer", "richer").states == ("position",)

    F, Q = TRACK.discretise().F[::-1, ::-1], TRACK.discretise().Q[::-1, ::-1]
    turned = km.LinearModel(F, [0, 1], Q, 2, P0=[1, 4], states=["velocity", "position"])
    both = km.monte_carlo(TRACK, {"turned": km.KalmanFilter(turned), **filters}, 12, 40, 0)
    close(both["turned"].rmse[:, ::-1], study["same"].rmse)
    assert abs(both.difference("turned", "same").rmse).max() < 1e-12


def test_angles_callbacks_and_continuous_time():
    spinning = km.ContinuousModel(
        lambda x: [3.0], lambda x: x, Q=1, R=1, x0=3, P0=1, angles=[0], measurement_angles=[0]
    )
    t = np.cumsum(np.random.default_rng(0).uniform(0.1, 1, 10))
    kf = km.ExtendedKalmanFilter(spinning.replace(compile=False))
    study = km.monte_carlo(spinning, {"kf": kf}, runs=20, seed=0, t=t, keep_runs=True)
    drawn = spinning.simulate(runs=20, seed=0, t=t)
    check(study["kf"], kf.filter(drawn.y, t=t), drawn.x, angles=[0])


def test_continuously_observed_signal():
    truth = TRACK.replace(R_density=0.5, dt=0.05)
    kf = km.KalmanBucyFilter(truth)
    study = km.monte_carlo(truth, {"kf": kf}, 10, 20, 0, keep_runs=True)
    drawn = truth.simulate(10, 20, seed=0)
    check(study["kf"], kf.filter(drawn.y), drawn.x)


@pytest.mark.parametrize("kind", [km.ParticleFilter, km.EnsembleKalmanFilter])
def test_sampling_filters(kind):
    truth = radar()
    study = km.monte_carlo(truth, {"kf": kind(truth, 300)}, 6, 19, 5, keep_runs=True)
    drawn = truth.simulate(6, 19, seed=5)
    est = kind(truth, 300, seed=5).filter(drawn.y)
    check(study["kf"], est, drawn.x, tolerance=1e-6)
    close(study.replay(17).estimates["kf"].mean, est.mean[17])


def test_rmse_matches_riccati_and_nees_its_expectation():
    model = TRACK.discretise()
    scores = km.monte_carlo(TRACK, {"kf": km.KalmanFilter(TRACK)}, 40, 100_000, 0)["kf"]
    P = solve_discrete_are(model.F.T, model.H.T, model.Q, model.R)
    P = P - np.outer(P[0], P[0]) / (P[0, 0] + 2)
    assert (abs(scores.rmse[-1] - np.sqrt(np.diag(P))) < 3.5 * scores.rmse_stderr[-1]).all()
    close(scores.rmse_stderr[-1], np.sqrt(np.diag(P) / 200_000), 0.03)
    for name, expected in (("nees", 2), ("nis", 1), ("coverage", 0.95), ("bias", 0)):
        assert abs((getattr(scores, name) - expected) / getattr(scores, f"{name}_stderr")).max() < 4
    for values, band, freedom in (
        (scores.nees, scores.nees_band, 2),
        (scores.nis, scores.nis_band, 1),
    ):
        close([band[0][0], band[1][0]], stats.chi2.ppf([0.025, 0.975], 1e5 * freedom) / 1e5)
        assert np.mean((band[0] < values) & (values < band[1])) > 0.8


def test_known_and_unknown_starts():
    truth = TRACK.replace(P0=0, x0=[1, 2])
    filters = {
        "known": km.KalmanFilter(truth),
        "diffuse": km.KalmanFilter(TRACK.replace(P0="diffuse")),
    }
    study = km.monte_carlo(truth, filters, 4, 20_000, 0)
    known, diffuse = study.values()
    np.testing.assert_equal([known.rmse[0], known.coverage[0]], [[0, 0], [1, 1]])
    assert np.isnan([known.nees[0], diffuse.nees[0], *diffuse.nis[:2]]).all()
    assert diffuse.coverage[0] == pytest.approx([0.95, 1], abs=0.01)
    assert [*known.nees[1:], *diffuse.nees[1:]] == pytest.approx([2] * 6, abs=0.07)


def test_dropout():
    truth = km.LinearModel(F=0.5, H=[[1], [1]], Q=1, R=1, P0=1)
    kf = km.KalmanFilter(truth)
    for dropout, expected in ((0.3, [0.3, 0.3, 0.3]), ([0.5, 0.2], [0.5, 0.2, 0.1])):
        study = km.monte_carlo(truth, {"kf": kf}, 500, 40, 0, dropout=dropout, keep_runs=True)
        replays = [study.replay(run) for run in range(40)]
        x, y = np.array([r.x for r in replays]), np.array([r.y for r in replays])
        lost = np.isnan(y)
        shares = [*lost.mean(axis=(0, 1)), lost.all(axis=2).mean()]
        assert shares == pytest.approx(expected, abs=0.015)
        for a, b in ((lost[1:], lost[:-1]), (lost[:, 1:], lost[:, :-1])):
            assert abs(np.corrcoef(a[..., 0].ravel(), b[..., 0].ravel())[0, 1]) < 0.03
        check(study["kf"], kf.filter(y), x)


def test_drawn_parameters():
    truth = unit_functions(f=lambda x, p: p.a * x + p.b[0] - p.b[1], params={"a": 0, "b": [0, 0]})
    laws = {"a": stats.uniform(0.2, 0.6), "b": lambda share: 3 * share}
    kf = km.ExtendedKalmanFilter(truth)
    study = km.monte_carlo(truth, {"kf": kf}, 8, 100, 2, draw=laws, keep_runs=True, chunk=32)
    drawn = {k: np.array([study.replay(run).params[k] for run in range(100)]) for k in laws}
    assert stats.kstest(drawn["a"], laws["a"].cdf).pvalue > 0.01
    assert abs(np.corrcoef([drawn["a"], *drawn["b"].T]) - np.eye(3)).max() < 0.3
    by_run = truth.replace(params={name: km.per_run(values) for name, values in drawn.items()})
    runs = by_run.simulate(8, seed=2)
    check(study["kf"], kf.filter(runs.y), runs.x)

    informed = km.ExtendedKalmanFilter(by_run)
    study = km.monte_carlo(by_run, {"kf": informed}, 8, seed=2, keep_runs=True, chunk=32)
    check(study["kf"], informed.filter(runs.y), runs.x)
    close(study.replay(77).estimates["kf"].mean, informed.filter(runs.y).mean[77])


def test_a_rule_for_divergence():
    kf = km.KalmanFilter(TRACK)
    drawn = TRACK.simulate(30, 50, seed=0)
    est = kf.filter(drawn.y)

    def rule(mean, std, x, nees):
        return np.any(abs(mean - x) > 3 * std) | (x[1] > 5) | (nees > 9)

    error = est.mean - drawn.x
    nees = np.einsum("rki,rkij,rkj->rk", error, np.linalg.inv(est.cov), error)
    lost = (abs(error) > 3 * est.std).any(axis=2) | (drawn.x[..., 1] > 5) | (nees > 9)
    for diverged, expected in ((rule, lost), ([np.inf, 2], abs(error[..., 1]) > 2)):
        study = km.monte_carlo(TRACK, {"kf": kf}, 30, 50, 0, diverged=diverged)
        close(study["kf"].diverged, np.logical_or.accumulate(expected, axis=1).mean(axis=0))
        assert f"{expected.any(axis=1).sum()} (" in repr(study)


def test_failures_are_counted_and_announced():
    rooted = unit_functions(f=np.sqrt, x0=2, Q=0.3)
    with pytest.warns(RuntimeWarning, match="arithmetic failed for kf in"):
        study = km.monte_carlo(unit_model(x0=2), {"kf": km.ExtendedKalmanFilter(rooted)}, 9, 99, 0)
    with pytest.warns(RuntimeWarning):
        est = km.ExtendedKalmanFilter(rooted).filter(unit_model(x0=2).simulate(9, 99, seed=0).y)
    assert study["kf"].diverged_runs == est.failed.sum() > 0
    assert np.isfinite(study["kf"].rmse).all()
    replay = study.replay(study["kf"].first_diverged_run)
    assert len(replay.estimates["kf"].mean) == replay.errors["kf"].sample

    with pytest.warns(RuntimeWarning, match="truth itself failed"):
        study = km.monte_carlo(rooted, {"kf": km.KalmanFilter(unit_model())}, 9, 99, 0)
    with pytest.warns(RuntimeWarning):
        failed = rooted.simulate(9, 99, seed=0).failed.sum()
    assert (study.failed, study["kf"].diverged_runs) == (failed, 0)
    assert study["kf"].survivors[-1] == 99 - failed


def test_tables_and_plot():
    truth = km.plants.lorenz63(euler_step=0.01)
    filters = {"ekf": km.ExtendedKalmanFilter(truth), "ukf": km.UnscentedKalmanFilter(truth)}
    study = km.monte_carlo(truth, filters, 20, 50, 0, diverged=4)
    close(study.to_frame().loc["ukf"]["z_rmse"], study["ukf"].rmse[:, 2], 0)
    assert study.summary().loc["ekf", "rmse_stderr"] == study["ekf"].overall["rmse"].stderr
    axes = study.plot(["z"]).axes
    assert [ax.get_ylabel() for ax in axes] == ["RMSE of z", "NEES / n", "diverged, %"]
    close(axes[0].lines[-1].get_ydata(), study.bound()[:, 2])
    with pytest.raises(AttributeError, match="keep_runs"):
        _ = study["ekf"].run_rmse
    with pytest.raises(KeyError, match="ekf"):
        study["pf"]


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"truth": None}, TypeError, "truth is a NoneType"),
        ({"truth": TRACK.replace(P0="diffuse")}, ValueError, "diffuse"),
        ({"truth": TRACK.replace(P0=1e200)}, ValueError, "expected units"),
        ({"filters": {}}, ValueError, "empty"),
        ({"filters": {"a": TRACK}}, TypeError, "expected a filter"),
        ({"filters": {"a": km.KalmanFilter(unit_model())}}, ValueError, "has 1 states"),
        ({"filters": {"a": km.ExtendedKalmanFilter(radar())}}, ValueError, "2 measurements"),
        ({"filters": {"a": km.KalmanFilter(TRACK.replace(B=[0, 1]))}}, ValueError, "'a'.*inputs"),
        ({"runs": None}, TypeError, "runs is missing"),
        ({"steps": 0}, ValueError, "steps is 0"),
        ({"steps": 2**32}, MemoryError, "the study would need"),
        ({"pattern": [1, 2]}, ValueError, "pattern"),
        ({"pattern": 0}, ValueError, "pattern is 0"),
        ({"dropout": 1.5}, ValueError, "dropout"),
        ({"draw": {"a": stats.norm()}}, ValueError, "truth's params"),
        ({"diverged": -1}, ValueError, "diverged is -1"),
        ({"diverged": lambda e: e > 1}, TypeError, "expected any of"),
        ({"diverged": lambda error: error > 1}, ValueError, "one truth value"),
        ({"diverged": lambda error: max(error) > 1}, ValueError, "branches"),
        ({"level": 95}, ValueError, "level"),
        ({"executor": 4}, TypeError, "executor"),
        ({"chunk": 0}, ValueError, "chunk"),
        ({"checkpoint": 3}, TypeError, "expected a path"),
    ],
)
def test_bad_arguments(changes, error, words):
    arguments = {"truth": TRACK, "filters": km.KalmanFilter(TRACK), "steps": 5, "runs": 5}
    with pytest.raises(error, match=words):
        km.monte_carlo(**(arguments | changes))
