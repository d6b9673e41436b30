import numpy as np
import pytest
from scipy.special import logsumexp

import kalmanac as km
from kalmanac import identify
from support.problems import close


def path(steps=20_000, end=2):
    """u = 1 + sin 2t, held at its mid-interval values, and dy = (1 + 0.5 cos 3t) dt."""
    t = np.linspace(0, end, steps + 1)
    return {"y": np.diff(t + np.sin(3 * t) / 6, prepend=0), "u": 1 + np.sin(2 * t + t[1]), "t": t}


def printed(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-6)


def test_the_table():
    found = identify.density(**path(), alpha=[-0.5, 0, 1, 2], x0=0.5)
    s = found.statistics
    printed(s.B, [1.234938, 1.953431, 6.668588, 30.892833])
    printed(s.Om, [1.909346, 2.551498, 5.265090, 13.487230])
    printed(found.mean, [3.074800, 2.581565, 1.102594, 0.482543])
    printed(found.variance, [1, 0.333333, 0.012285, 0.000268])
    printed(found.log_ratio, [-2.335792, -1.017076, 0.522620, 0.694840])
    printed([s.a[2], s.b[2], s.c[2], s.g[2]], [26.799075, 23.209155, 21.329296, 7.602569])
    grid = identify.density(**path(4000), alpha=np.linspace(-1, 3, 41), x0=0.5)
    printed([grid.alpha_mean, grid.alpha_std, grid.x_mean], [1.684122, 0.838836, 0.812065])


@pytest.mark.parametrize("alpha", [np.linspace(-1, 3, 41), [-15, 10, 30]], ids=["grid", "far"])
def test_against_a_kalman_bucy_bank_on_a_noisy_path_with_gaps(alpha):
    log = path(200)
    log["y"][1:] += 0.1 * np.random.default_rng(0).standard_normal(200)
    log["y"][50:53] = np.nan
    found = identify.density(**log, alpha=alpha, x0=0.5, P0=2)
    bank = identify.posterior(**log, p=[alpha], q=[1], x0=0.5, P0=2, rtol=1e-12)
    close(bank.log_weights[-1], found.log_ratio - logsumexp(found.log_ratio))
    np.testing.assert_allclose(bank.members.mean[:, 0], found.mean, 1e-8)
    np.testing.assert_allclose(bank.members.cov[:, 0, 0], found.variance, 1e-8)
    close(
        [bank.params.p1, *bank.mean[-1], *bank.std[-1]],
        [found.alpha_mean, found.x_mean, found.x_std],
    )


def test_psi_is_the_gaussian_times_the_ratio_and_takes_any_start():
    found, x = identify.density(**path(100), alpha=[-0.5, 1], x0=0.5), np.linspace(0.5, 2, 4)
    normal = (
        -((x[:, None] - found.mean) ** 2 / found.variance + np.log(2 * np.pi * found.variance)) / 2
    )
    close(found.log_psi(x), normal + found.log_ratio)
    other = identify.density(**path(100), alpha=[-0.5, 1], x0=7, P0=3)
    close(
        other.log_psi(x, lambda x0, alpha: -((x0 - 0.5) ** 2 + np.log(2 * np.pi)) / 2),
        found.log_psi(x),
    )


def test_the_sufficient_statistics():
    found = identify.statistics(**path())
    printed(found.beta[:4], [1.953431, 2.002213, 1.449619, 0.777532])
    printed(found.omega[:4], [2.551498, -1.593211, 0.735158, -0.271768])
    coarse, alpha = path(4), [-2.5, 0, 0.5, 5]
    halves = [
        {name: values[part].copy() for name, values in coarse.items()}
        for part in (slice(3), slice(2, 5))
    ]
    halves[1]["y"][0] = 0
    joined = identify.statistics(**halves[1], start=identify.statistics(**halves[0], terms=60))
    s = identify.density(**coarse, alpha=alpha).statistics
    np.testing.assert_allclose(joined.series(alpha), [s.B, s.Om], 1e-9)


@pytest.mark.parametrize(
    ("alpha_t", "terms"),
    [(1, 9), (2, 12), (5, 19), (10, 28), (20, 45), (-5, 22), (-10, 36), (-20, 64)],
)
def test_the_terms_that_the_series_needs(alpha_t, terms):
    beta, alpha = identify.statistics(**path(400), terms=terms).beta, alpha_t / 2
    exact = identify.density(**path(400), alpha=alpha).statistics.B[0]
    assert np.polyval(beta[::-1], alpha) == pytest.approx(exact, 1e-6)


def test_an_inexact_series_is_refused():
    with pytest.raises(km.NumericalError, match="more terms"):
        identify.statistics(**path(50), terms=10).series(5)
    with pytest.raises(km.NumericalError, match="cancel"):
        identify.statistics(**path(50), terms=170).series([1, -20])


@pytest.mark.parametrize(
    ("known_p", "system"),
    [
        (False, {}),
        (False, {"b1": [0, 1]}),
        (True, {"b1": [0, 1]}),
        (False, {"b1": [0, 1], "b2": [0, 1]}),
    ],
    ids=["case 1", "case 2", "case 3", "case 4"],
)
def test_the_posterior_of_a_second_order_system(known_p, system):
    system = system | {"x0": [8, 0], "dt": 0.02}
    u = 20 * np.sin(np.arange(600) / 40) if "b1" in system else None
    y = identify.companion([4, 0.5], [1, 0.5], **system).simulate(600, u=u, seed=1).y
    p1, q2 = [4] if known_p else [3, 3.9, 4, 5], [0, 0.45, 0.5, 1]
    found = identify.posterior(y, u, p=[4 if known_p else p1, 0.5], q=[1, q2], **system)
    shared = {"B": system.get("b1"), "G": system.get("b2"), "Q": int("b2" in system)}
    shared |= {"x0": [8, 0], "dt": 0.02, "R_density": 1, "P0": 1}
    models = [
        km.LinearModel.continuous([[0, 1], [-a, -0.5]], [1, b], **shared) for a in p1 for b in q2
    ]
    logliks = np.array([km.KalmanBucyFilter(model).filter(y, u).loglik for model in models])
    close(found.log_weights[-1], logliks - logsumexp(logliks), 1e-7)
    assert found.params.q2 == pytest.approx(0.5, abs=0.06)
    assert abs(found.diagnostics().mean_nis - 1) < 0.2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: identify.density([1, 2], dt=1, alpha=1), "no time has passed"),
        (lambda: identify.density([0, 2], alpha=1), "time step"),
        (lambda: identify.density([0, np.inf], dt=1, alpha=1), "infinite at sample 1"),
        (lambda: identify.density([0, 2], dt=1, alpha=1e9), "the limit is"),
        (lambda: identify.density([0, 2], dt=1, alpha=[1, 2], prior=[1]), "a weight for each"),
        (lambda: identify.statistics([0, np.nan], dt=1), r"y\[1\] is missing"),
        (lambda: identify.posterior([0, 2], dt=1, p=[1, 2, 3], q=[1]), r"p=\[values\]"),
        (lambda: identify.companion([1, 2], [1, 2], b1=[1]), "b1 has shape"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
