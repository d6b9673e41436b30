"""Diffuse and mixed starts on ill-conditioned models, against references that share no code."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from scipy.linalg import block_diag, solve_triangular

import kalmanac as km
from support.hard_starts import KINDS, draw, harmonics
from support.precise import solve
from support.problems import close, streamed


@functools.cache
def solved(kind, seed):
    case = draw(kind, seed)
    return case, case.answer()


def assert_moments(mean, cov, expected_mean, expected_cov, tolerance):
    """The same variances are infinite, and the rest agree to a share of the deviations."""
    variances = np.einsum("kii->ki", expected_cov)
    np.testing.assert_array_equal(np.isinf(np.einsum("kii->ki", cov)), np.isinf(variances))
    known = np.isfinite(variances)
    std = np.sqrt(np.abs(np.where(known, variances, 0))) + 1e-6
    pairs = known[:, :, None] & known[:, None, :]
    scales = std + 1e-3 * np.abs(expected_mean)
    assert (np.abs(mean - expected_mean) / scales)[known].max(initial=0) < tolerance
    errors = np.abs(cov[pairs] - expected_cov[pairs]) / (std[:, :, None] * std[:, None, :])[pairs]
    assert errors.max(initial=0) < tolerance


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", ["ud", "sqrt"])
def test_hard_models_against_the_joint_gaussian(form, kind, seed, isa):
    case, answer = solved(kind, seed)
    kf, y = km.KalmanFilter(case.model, form, lag=len(case.y)), case.y
    # The other runs have other gaps and lengths, so that the lanes resolve at different rows.
    others = np.where(np.random.default_rng(seed).random((4, *y.shape)) < 0.3, nan, y)
    batch, lengths = np.concatenate([others, y[None]]), [40, 3, 17, 40, 40]
    est, together = kf.filter(y), kf.filter(batch, lengths=lengths)
    stream = streamed(kf, y)
    np.testing.assert_array_equal(stream[0], est.mean)
    np.testing.assert_array_equal(stream[1], est.cov)
    for mean, cov in (stream, (together.mean[-1], together.cov[-1])):
        assert_moments(mean, cov, answer.filtered_mean, answer.filtered_cov, 1e-7)
    close([est.loglik, together.loglik[-1], kf.loglik], [answer.loglik] * 3)
    close([est.whitened, together.whitened[-1]], [answer.whitened] * 2, 1e-7)

    # These are the two limits that the manual gives for the smoother: a singular Q, and deviations
    # that have grown far apart back through a gap.
    tolerance = 1e-8 if np.linalg.matrix_rank(case.model.Q) == len(case.P0) else 1e-3
    variances = np.einsum("kii->ki", answer.cov)
    rows = np.where(np.isinf(variances), 0, variances).max(axis=1) < 1e16
    smooth, together, window = kf.smooth(y), kf.smooth(batch, lengths=lengths), kf.window
    for mean, cov in (
        (smooth.mean, smooth.cov),
        (together.mean[-1], together.cov[-1]),
        (window.mean, window.cov),
    ):
        assert_moments(mean[rows], cov[rows], answer.mean[rows], answer.cov[rows], tolerance)


@pytest.mark.parametrize("kind", KINDS)
def test_hard_models_in_the_joseph_form(kind):
    case, answer = solved(kind, 0)
    est = km.KalmanFilter(case.model, "joseph").filter(case.y)
    assert_moments(est.mean, est.cov, answer.filtered_mean, answer.filtered_cov, 1e-5)
    close(est.loglik, answer.loglik, 1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_a_log_that_is_cut_anywhere_carries_on(kind, tmp_path):
    case, answer = solved(kind, 1)
    model, y = case.model, case.y
    for cut in (1, 3, 6, 20):
        first = km.KalmanFilter(model).filter(y[:cut])
        kf = km.KalmanFilter(model.replace(P0=1), "sqrt")
        second = kf.filter(y[cut:], start=first)
        expected = answer.filtered_mean[cut:], answer.filtered_cov[cut:]
        assert_moments(second.mean, second.cov, *expected, 1e-7)
        close(first.loglik + second.loglik, answer.loglik)
        kf.reset(first)
        km.save(kf, tmp_path / "kf")
        assert_moments(*streamed(km.load(tmp_path / "kf"), y[cut:]), *expected, 1e-7)


def yearly(count, Q=0):
    F = block_diag(1, *harmonics(365.25, count))
    return km.LinearModel(F, [1] + [1, 0] * count, Q, 1, P0="diffuse")


def waves(period, count, days):
    angles = 2 * np.pi * np.outer(days, np.arange(1, count + 1)) / period
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(days), -1)


def a_year_or_two(days=730):
    noise = np.random.default_rng(0).normal(size=days)
    return 10 + np.sin(2 * np.pi * np.arange(days) / 365.25) + noise


def test_a_level_with_four_yearly_harmonics(form):
    """The values are those of a filter in 900 bits."""
    est = km.KalmanFilter(yearly(4, Q=1e-4), form).smooth(a_year_or_two())
    close([*est.mean[[0, -1], 0], est.loglik], [9.9669553, 10.0216810, -1060.7193165], 1e-7)


@pytest.mark.parametrize(("count", "days"), [(4, 100), (4, 730), (10, 730), (25, 730)])
@pytest.mark.parametrize(("offset", "tolerance"), [(0, 1e-7), (1e9, 1e-3)])
def test_yearly_harmonics_without_noise_are_least_squares(count, days, offset, tolerance, form):
    X, y = np.column_stack([np.ones(days), waves(365.25, count, range(days))]), a_year_or_two(days)
    Q, R = np.linalg.qr(X)
    root = solve_triangular(R, np.eye(len(R)))
    coefficients, std = root @ Q.T @ y, np.linalg.norm(root, axis=1)
    squares = np.sum((y - X @ coefficients) ** 2)
    loglik = -(days * np.log(2 * np.pi) + squares) / 2 - np.log(np.abs(np.diag(R))).sum()
    kf = km.KalmanFilter(yearly(count), form)
    est = kf.smooth(y + offset)
    errors = (est.mean[0] - offset * np.eye(len(R))[0] - coefficients) / std
    assert np.abs(errors).max() < tolerance
    np.testing.assert_allclose(est.std[0], std, 1e-8)
    assert kf.filter(y + offset).loglik == pytest.approx(loglik, abs=tolerance)
    assert np.nanmax(np.abs(est.whitened)) < 5  # even while the start is barely determined


@pytest.mark.parametrize("F", [[[0.875, 0.25], [0.125, 0.75]], [[0.9, 0.2], [0.1, 0.8]]])
@pytest.mark.parametrize("gap", [slice(0), slice(1, 60), slice(100, 400)])
def test_two_tanks_whose_difference_is_never_seen(F, gap, form):
    y = np.random.default_rng(0).normal(size=1000).cumsum()
    y[gap] = nan
    tanks, total = (
        km.KalmanFilter(model, form).filter(y, keep=("std", "y_mean", "y_cov", "whitened"))
        for model in (
            km.LinearModel(F, [1, 1], 1, 1, P0="diffuse"),
            km.LinearModel(1, 1, 2, 1, P0="diffuse"),
        )
    )
    close(tanks.loglik, total.loglik - np.log(2) / 2)
    for name in ("y_mean", "y_cov", "whitened"):
        close(getattr(tanks, name), getattr(total, name))
    assert np.isinf(tanks.std[: 1000 if gap == slice(0) else 40]).all()


DECAYING = km.LinearModel(F=[[1.1, -0.18], [1, 0]], H=[1, 0], Q=[1, 0], R=1, P0="diffuse")


@pytest.mark.parametrize("gap", [1, 20, 300, 20_000])
def test_a_leading_gap_changes_only_the_determinant(gap, form):
    kf, y = km.KalmanFilter(DECAYING, form), [5, -4, 3, 1]
    late, prompt = kf.smooth([nan] * gap + y), kf.smooth(y)
    close(late.mean[gap:], prompt.mean)
    close(late.cov[gap:], prompt.cov)
    assert late.loglik == pytest.approx(prompt.loglik - gap * np.log(0.18), abs=1e-8)


def test_a_long_gap_after_one_reading_forgets_only_what_was_seen():
    """The modes are 0.9 and 0.2. The direction left flat turns toward the first, and stays flat."""
    kf = km.KalmanFilter(DECAYING)
    short, long = (kf.filter([5] + [nan] * gap + [5, -4, 3]) for gap in (30, 3000))
    assert np.isnan(long.whitened[-3, 0])
    close(long.mean[-3:], short.mean[-3:])
    close(long.loglik, short.loglik - 2970 * np.log(0.9))


def test_the_smoother_gives_a_finite_variance_beside_an_infinite_one(form):
    model = km.kinematic(1, Q=1, R=1, P0="diffuse", dt=1).replace(H=[0, 1])
    close(km.KalmanFilter(model, form).smooth([nan, 1, 2]).std[0], [np.inf, np.sqrt(5 / 3)])


def test_a_gate_acts_while_another_state_is_still_diffuse():
    pair = km.LinearModel(np.eye(2), [1, 0], 0.1, 1, P0="diffuse")
    y = np.array([100.0, 101, 150, 99, 100])
    est = km.KalmanFilter(pair, gate=0.999).filter(y)
    assert est.rejected.tolist() == [False, False, True, False, False]
    alone = km.KalmanFilter(pair.replace(F=1, H=1, Q=0.1, x0=0))
    close(est.loglik, alone.filter(np.where(y == 150, nan, y)).loglik)


def test_a_fading_memory_is_the_limit_of_a_wide_prior():
    model, y = km.LinearModel([[1, 1], [0, 1]], [1, 0], 1, 1, P0="diffuse"), [1, 3, 2, 5]
    exact, wide = (
        km.KalmanFilter(each, process_noise=km.noise.FadingMemory(0.5)).smooth(y)
        for each in (model, model.replace(P0=1e10))
    )
    close(exact.std, np.where(wide.std > 1e4, np.inf, wide.std), 1e-6)
    close(exact.mean[wide.std < 1e4], wide.mean[wide.std < 1e4], 1e-6)


@pytest.mark.parametrize("count", [4, 10])
def test_a_fading_memory_is_discounted_least_squares(count, form):
    y, days = a_year_or_two(), np.arange(730)
    weights = np.sqrt(0.999 ** days[::-1])
    X = np.column_stack([days**0, waves(365.25, count, days)]) * weights[:, None]
    est = km.KalmanFilter(yearly(count), form, process_noise=km.noise.FadingMemory(0.999)).filter(y)
    close(est.mean[-1, 0], np.linalg.lstsq(X, y * weights, rcond=None)[0][0], 1e-8)
    close(est.cov[-1, 0, 0], np.linalg.inv(X.T @ X)[0, 0], 1e-8)


@pytest.mark.parametrize(
    ("F", "H"),
    [
        (np.diag([1, 0.5]), [1, 0]),  # a state that is never seen
        (np.eye(2), np.stack([np.ones(600), 1e8 + np.arange(600)], axis=1)[:, None]),
    ],
)
def test_a_rule_learns_although_the_start_is_never_well_determined(F, H):
    y, rule = 5 * np.random.default_rng(0).normal(size=600), km.noise.MyersTapley(200)
    est = km.KalmanFilter(km.LinearModel(F, H, 0, 1, P0="diffuse"), measurement_noise=rule).filter(
        y
    )
    assert est.R[-1].item() == pytest.approx(np.var(y[-200:]), rel=0.05)


@pytest.mark.parametrize("scale", [1, 1e-5])
def test_an_exact_sensor_that_repeats_itself_tells_of_no_other_state(scale, form):
    """It pins the first three states. The fourth, which halves, is left to the noisy sensor."""
    F = block_diag([[1, scale], [0, 0.75]], 0.5, 0.5)
    H, x = np.array([[0, 0, -1, -1], [2, 0, 2, 0]]), np.array([-5, 4 / scale, -1, 3])
    y = [H @ np.linalg.matrix_power(F, k) @ x + [(-1) ** k, 0] for k in range(6)]
    kf, decay = (
        km.KalmanFilter(km.LinearModel(F, H, 0, [1, 0], P0="diffuse"), form),
        0.5 ** np.arange(6),
    )
    close(kf.filter(y).std[2:, 3], (decay / np.sqrt(np.cumsum(decay**2)))[2:])
    close(kf.smooth(y).std, np.outer(decay, [0, 0, 0, 1]) / np.linalg.norm(decay))


# A limit that docs/starts.md lists. It depends on rounding, so another processor may not show it.
TOO_CAUTIOUS = pytest.mark.xfail(
    reason="a state that is known exactly gets an infinite smoothed variance in the first rows",
    raises=AssertionError,
)


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=TOO_CAUTIOUS if s in (38, 56) else ()) for s in range(60)]
)
def test_an_exact_sensor_of_noiseless_states_in_any_units(seed):
    rng = np.random.default_rng(seed)
    blocks = [[[1]], [[1, 1], [0, 1]], [[1, 1], [0, 0.75]], [[0.5]], [[-1]], [[-1, -1], [1, 0]]]
    F = block_diag(*(blocks[k] for k in rng.choice(6, 3, replace=False))).astype(float)
    n, H = len(F), rng.integers(-2, 3, (2, len(F)))
    y = km.LinearModel(F, H, 0, [1, 0], P0=9).simulate(12, seed=seed).y
    expected = solve(F, H, np.zeros((n, n)), np.diag([1, 0]), np.diag([np.inf] * n), y)
    units = 2.0 ** rng.integers(-20, 21, n)
    model = km.LinearModel(F * units[:, None] / units, H / units, 0, [1, 0], P0="diffuse")
    est, std = km.KalmanFilter(model).smooth(y), np.sqrt(np.abs(np.einsum("kii->ki", expected.cov)))
    close(est.std / units, std, 1e-6)
    close((est.mean / units)[np.isfinite(std)], expected.mean[np.isfinite(std)], 1e-6)


def test_a_known_state_is_finite_back_through_a_gap_beside_an_unobservable_one():
    F = [[-0.2, -2.38, 1.4], [0, 0.99, 0], [0.5, 1, 0.1]]
    y = np.append([nan] * 3, np.random.default_rng(0).normal(size=9))[:, None]
    expected = solve(F, [[-2, -3, -4]], np.eye(3), [[1]], np.diag([np.inf] * 3), y)
    units = np.array([1.6e2, 7e7, 3.5e-7])
    model = km.LinearModel(
        F * units[:, None] / units, [-2, -3, -4] / units, units**2, 1, P0="diffuse"
    )
    est = km.KalmanFilter(model).smooth(y)
    assert np.isfinite(expected.cov[:, 1, 1]).all()
    assert_moments(
        est.mean / units, est.cov / np.outer(units, units), expected.mean, expected.cov, 1e-9
    )


@pytest.mark.parametrize("kind", [km.FilterBank, km.IMMFilter])
def test_a_mixture_takes_over_from_a_diffuse_bank(kind, form):
    models = [km.LinearModel([[1, 1], [0, 1]], [1, 0], 1, R, P0="diffuse") for R in (1, 4)]
    y = [1, 3, 2, 5, 4]
    bank = km.FilterBank([km.KalmanFilter(model, form) for model in models])
    members = [km.KalmanFilter(model.replace(P0=1), form) for model in models]
    later = kind(members, **{"switching": np.eye(2)} if kind is km.IMMFilter else {})
    close(later.filter(y[2:], start=bank.filter(y[:2])).mean, bank.filter(y).mean[2:])
    with pytest.raises(ValueError, match="start still has infinite variances"):
        later.filter(y[1:], start=bank.filter(y[:1]))


def test_an_extended_filter_iterates_and_constrains_the_whole_estimate():
    trend = km.LinearModel([[1, 1], [0, 1]], [1, 0], 1, 1, P0="diffuse")
    start, model = (
        km.KalmanFilter(trend).filter([10]),
        km.Model(lambda x: trend.F @ x, lambda x: x[0], 1, 1, P0=[1, 1]),
    )
    squared = km.ExtendedKalmanFilter(model.replace(h=lambda x: x[0] ** 2), iterations=9)
    est = squared.filter([400], start=start)
    close([est.mean[0, 0], est.std[0, 0]], [20, 1 / 40])
    bounded = km.ExtendedKalmanFilter(model.replace(bounds={1: (-1, 1)}))
    close(bounded.filter([40], start=start).mean[0], [40, 1])


def test_a_nonlinear_filter_takes_over_from_a_diffuse_start():
    model, y = km.LinearModel([[1, 1], [0, 1]], [1, 0], 1, 1, P0="diffuse"), [1, 3, 2, 5]
    kf = km.KalmanFilter(model)
    ukf = km.UnscentedKalmanFilter(km.Model(lambda x: model.F @ x, lambda x: x[0], 1, 1, P0=[1, 1]))
    close(ukf.filter(y[2:], start=kf.filter(y[:2])).mean, kf.filter(y).mean[2:])
    with pytest.raises(ValueError, match="start still has infinite variances"):
        ukf.filter(y[1:], start=kf.filter(y[:1]))


def test_daily_births(data_folder):
    """A trend, a weekly season and ten yearly harmonics, against generalised least squares."""
    births = pd.read_csv(data_folder / "us_births.csv", index_col="date", parse_dates=True)
    y, ahead, q, r = np.log(births["births"])[:1461], 60, 1e-6, 5e-3
    F = block_diag([[1, 1], [0, 1]], *harmonics(7, 3), *harmonics(365.25, 10))
    kf = km.KalmanFilter(km.LinearModel(F, [1, 0] * 14, [q] + [0] * 27, r, P0="diffuse"))

    days = np.arange(len(y) + ahead)
    X = np.column_stack([days**0, days, waves(7, 3, days), waves(365.25, 10, days)])
    walk = q * np.minimum.outer(days, days)

    def given(count, rows, at):
        """The mean and deviation of rows @ start + the walk at those days, and the likelihood."""
        L = np.linalg.cholesky(walk[:count, :count] + r * np.eye(count))
        A, b, C = (
            solve_triangular(L, v, lower=True) for v in (X[:count], y[:count], walk[:count, at])
        )
        Q, R = np.linalg.qr(A)
        start = solve_triangular(R, Q.T @ b)
        residual, spread = b - A @ start, solve_triangular(R, (rows - C.T @ A).T, trans="T")
        variance = walk[at, at] - (C**2).sum(axis=0) + (spread**2).sum(axis=0)
        logs = np.log(np.abs([*np.diag(L), *np.diag(R)])).sum()
        loglik = -(count * np.log(2 * np.pi) + residual @ residual) / 2 - logs
        return rows @ start + C.T @ residual, np.sqrt(variance), loglik

    level, past = X * (np.arange(28) < 2), days[: len(y)]
    filtered, smoothed = kf.filter(y), kf.smooth(y)
    for day in (300, 500, 1460):
        close(
            [filtered.mean[day, :1], filtered.std[day, :1]],
            given(day + 1, level[[day]], [day])[:2],
            1e-7,
        )
    mean, std, loglik = given(len(y), level[past], past)
    close([smoothed.mean[:, 0], smoothed.std[:, 0]], [mean, std])
    close([filtered.loglik, smoothed.loglik], [loglik] * 2)
    forecast, (mean, std, _) = smoothed.forecast(ahead), given(len(y), X[-ahead:], days[-ahead:])
    close([forecast.y_mean[:, 0], forecast.y_std[:, 0]], [mean, np.sqrt(std**2 + r)])
    assert forecast.to_frame().index.equals(births.index[len(y) : len(y) + ahead])
