from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import kalmanac as km
from kalmanac import longmemory as lm
from kalmanac.longmemory import _toeplitz
from kalmanac.longmemory._paths import PathSource
from kalmanac.longmemory._surfaces import Embedding
from support.problems import close, unit_model

RESONANT = lm.ARFIMA(0.3, [1.9, -0.98], [0.4], mean=3, variance=2)
PROCESSES = [
    lm.FGN(0.05),
    lm.FGN(0.8, mean=-2, variance=9),
    lm.FGN(0.999),
    lm.ARFIMA(-0.4, 0.9),
    lm.ARFIMA(0, [0.5], [0.3, 0.2]),
    RESONANT,
]


@pytest.mark.parametrize("hurst", [0.01, 0.3, 0.5001, 0.99])
def test_fgn_correlations_do_not_cancel(hurst):
    lags = [1, 2, 3, 15, 16, 511, 512, 10**6]
    with localcontext(prec=60):
        power = 2 * Decimal(hurst)
        exact = [
            float((Decimal(k + 1) ** power - 2 * Decimal(k) ** power + Decimal(k - 1) ** power) / 2)
            for k in lags
        ]
    np.testing.assert_allclose(lm.FGN(hurst).autocorrelation(10**6)[lags], exact, 2e-15)


@pytest.mark.parametrize(
    "process", [*PROCESSES[3:], lm.ARFIMA(0.45, [1.6, -0.64, 0]), lm.ARFIMA(0.2)], ids=repr
)
def test_arfima_covariances_against_the_spectrum(process):
    def density(w, lag):
        z = np.exp(-1j * w)
        ratio = np.polyval([*process.ma[::-1], 1], z) / (1 - z * np.polyval(process.ar[::-1], z))
        return (
            process.variance
            / np.pi
            * abs(ratio) ** 2
            * np.sinc(w / 2 / np.pi) ** (-2 * process.d)
            * np.cos(lag * w)
        )

    options = {
        "weight": "alg",
        "wvar": (-2 * process.d, 0),
        "limit": 500,
        "epsabs": 1e-11,
        "epsrel": 1e-11,
    }
    expected = [integrate.quad(density, 0, np.pi, (lag,), **options)[0] for lag in range(12)]
    close(process.autocovariance(11), expected, 1e-9)


@pytest.mark.parametrize("halving", [False, True])
@pytest.mark.parametrize("process", PROCESSES, ids=repr)
def test_likelihood_and_forecasts_against_dense_cholesky(process, halving, isa, monkeypatch):
    if halving:
        monkeypatch.setattr(_toeplitz, "LONGEST_DIRECT", 20)
        monkeypatch.setattr(_toeplitz, "_LONGEST_LEAF", 11)
    monkeypatch.setattr(_toeplitz, "_WORK_BETWEEN_SIGNALS", 400)
    n, x = 157, process.simulate(157, seed=1)
    L = linalg.cholesky(linalg.toeplitz(process.autocovariance(n + 29)), lower=True)
    white = linalg.solve_triangular(L[:n, :n], x - process.mean, lower=True)
    close(process.loglik(x), stats.norm.logpdf(white).sum() - np.log(L.diagonal()[:n]).sum(), 1e-8)
    ahead, mean = process.forecast(x, 30), process.mean + L[n:, :n] @ white
    close(ahead.mean, mean, 1e-7)
    close(ahead.std, np.linalg.norm(L[n:, n:], axis=1), 1e-8)
    summed = process.forecast(np.append(0, x).cumsum(), 30, path=True)
    close(summed.mean, x.sum() + mean.cumsum(), 1e-7)
    close(summed.std, np.linalg.norm(L[n:, n:].cumsum(axis=0), axis=1), 1e-8)


@pytest.mark.parametrize("process", [PROCESSES[0], PROCESSES[2], RESONANT], ids=repr)
def test_a_long_likelihood_against_durbin_levinson(process):
    n = 20_000
    x, gamma = process.simulate(n, seed=2) - process.mean, process.autocovariance(n)
    a, v, total, back = np.zeros(n), gamma[0], 0.0, gamma[::-1].copy()
    for k in range(n):  # a[:k] weighs the samples before k, oldest first
        total -= (np.log(2 * np.pi * v) + (x[k] - a[:k] @ x[:k]) ** 2 / v) / 2
        c = (back[n - k - 1] - a[:k] @ gamma[1 : k + 1]) / v
        a[1 : k + 1], a[0], v = a[:k] - c * a[:k][::-1], c, v * (1 - c * c)
    assert process.loglik(x + process.mean) == pytest.approx(total, abs=1e-5)


@pytest.mark.parametrize("n", [1, 2, 12])
@pytest.mark.parametrize("process", PROCESSES, ids=repr)
def test_draws_are_exact(process, n, monkeypatch):
    """With unit vectors for the normals, the paths are a factor of the covariance."""
    monkeypatch.setattr(
        "kalmanac.longmemory._paths.normals",
        lambda _, seed, first, paths, count, channel, scales=1: (
            np.eye(paths, count, first) * scales
        ),
    )
    factor = process.simulate(n, 300, seed=0) - process.mean
    close(factor.T @ factor, linalg.toeplitz(process.autocovariance(n - 1)), 1e-11)


def test_a_short_resonance_needs_the_cholesky_factor():
    assert PathSource(RESONANT._unit_covariances, 12)._scales is None


def test_draws_are_standard_normal_once_whitened(isa):
    x = lm.fgn(64, 0.85, 4000, seed=1)
    white = np.linalg.solve(
        linalg.cholesky(linalg.toeplitz(lm.FGN(0.85).autocovariance(63)), lower=True), x.T
    )
    assert stats.kstest(white.ravel(), "norm").pvalue > 0.01
    assert abs(np.cov(white) - np.eye(64)).max() < 0.08
    assert abs(np.mean(white[:, 1:] * white[:, :-1])) < 0.006


def test_a_path_depends_only_on_its_seed_and_number():
    state, many = np.random.get_state()[1].copy(), lm.fgn(1000, 0.7, 300, seed=5, threads=2)  # noqa: NPY002
    lm.fgn(77, 0.2, seed=5), lm.fit_fgn(many[0], "whittle")
    np.testing.assert_array_equal(lm.fgn(1000, 0.7, seed=5), many[0])
    np.testing.assert_array_equal(lm.fgn(1000, 0.7, 200, seed=5, threads=1), many[:200])
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    close(np.diff(lm.fbm(1000, 0.7, 3, seed=5), prepend=0)[:, 1:], many[:3, :-1])
    assert not np.array_equal(lm.fgn(9, 0.7), lm.fgn(9, 0.7))


@pytest.mark.parametrize("hurst", [1e-9, 0.01, 0.99, 1 - 1e-9])
def test_the_edges_of_the_range(hurst):
    x = lm.fgn(2**20, hurst, seed=1)
    assert np.mean(np.diff(x) ** 2) == pytest.approx(4 - 4**hurst, 0.01)


@pytest.mark.parametrize("hurst", [0.05, 0.5, 0.75, 0.76, 0.99])
def test_surfaces_are_exact(hurst):
    embedding = Embedding((4, 6), hurst)
    factor = np.array(
        [embedding.surface(row).ravel() for row in np.eye(np.prod(embedding.periods) + 2)]
    )
    points = np.indices((4, 6)).reshape(2, -1)
    distance = np.linalg.norm(points[:, :, None] - points[:, None], axis=0) ** (2 * hurst)
    close(factor.T @ factor, (distance[0] + distance[:, :1] - distance) / 2, 1e-11)
    heights = lm.surface(100, hurst, 2, seed=1)
    assert np.mean(np.diff(heights, 2) ** 2) == pytest.approx(4 - 4**hurst, 0.1)


def test_fractional_measurement_noise():
    model = unit_model(H=[[1], [2]], R=[[4, 1], [1, 1]])
    runs, white = model.simulate(40, 4000, seed=1, hurst=0.9), model.simulate(40, 4000, seed=1)
    np.testing.assert_array_equal(runs.x, white.x)
    noise = runs.y - runs.x * [1, 2]
    for lag, correlation in enumerate(lm.FGN(0.9).autocorrelation(20)):
        found = np.einsum("rki,rkj->ij", noise[:, lag:], noise[:, : 40 - lag]) / (4000 * (40 - lag))
        close(found, correlation * model.R, 0.07)


def test_a_study_with_fractional_noise(tmp_path, monkeypatch):
    model = unit_model(Q=0.01)
    kf, given = km.KalmanFilter(model), {"steps": 30, "runs": 100, "seed": 1}
    runs, study = (
        model.simulate(**given, hurst=0.9),
        km.monte_carlo(model, {"kf": kf}, **given, hurst=0.9, checkpoint=tmp_path / "s"),
    )
    close(study["kf"].rmse, np.sqrt(np.mean((kf.filter(runs.y).mean - runs.x) ** 2, axis=0)))
    np.testing.assert_array_equal(study.replay(37).y, runs.y[37])
    monkeypatch.setattr("kalmanac.studies._plan._MOST_NOISE_AT_ONCE", 1)
    np.testing.assert_array_equal(
        km.monte_carlo(model, {"kf": kf}, **given, hurst=0.9)["kf"].rmse, study["kf"].rmse
    )
    with pytest.raises(ValueError, match="differs in hurst"):
        km.monte_carlo(model, {"kf": kf}, **given, checkpoint=tmp_path / "s")
    with pytest.raises(ValueError, match="needs white"):
        study.bound()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lm.fgn(9, 1), "hurst is 1"),
        (lambda: lm.fgn(0, 0.5), "n is 0"),
        (lambda: lm.fgn(2**28, 0.5, 2**30), "ask for fewer"),
        (lambda: lm.arfima(9, 0.5), "d is 0.5"),
        (lambda: lm.arfima(9, ar=[0.5, 0.6]), "pole of size"),
        (lambda: lm.FGN(0.5, variance=0), "variance is 0"),
        (lambda: lm.surface((2, 3, 4), 0.5), "rows, columns"),
        (lambda: unit_model().simulate(3, hurst=2), "hurst is 2"),
        (lambda: km.plants.terpolymerisation().simulate(3, hurst=0.7), "R_density"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
