import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.arima.model import ARIMA

from kalmanac import longmemory as lm
from support.problems import close

SERIES = ["nile_minima", "nbs_1kg", "video_vbr", "nh_temperature", "ethernet", "campito"]
X = 5 + 3 * lm.fgn(200, 0.75, seed=1)


def quietly(fit, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return fit(*args, **options)


def dense(process, x, restricted):
    """The log-likelihood up to a constant, the mean, and the variance."""
    C, count = linalg.toeplitz(process.autocovariance(len(x) - 1)), len(x) - restricted
    weights = np.linalg.solve(C, np.ones(len(x)))
    mean = weights @ x / weights.sum()
    variance = (x - mean) @ np.linalg.solve(C, x - mean) / count
    return (
        -(count * np.log(variance) + np.linalg.slogdet(C)[1] + restricted * np.log(weights.sum()))
        / 2,
        mean,
        variance,
    )


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize(
    ("fit", "process"), [(lm.fit_fgn, lm.FGN), (lm.fit_arfima, lambda h: lm.ARFIMA(h - 0.5))]
)
def test_against_the_dense_likelihood(fit, process, method):
    def loss(hurst):
        return -dense(process(hurst), X, method == "reml")[0]

    found = fit(X, method=method)
    best = optimize.minimize_scalar(loss, bounds=(0.5, 0.99), options={"xatol": 1e-10}).x
    assert found.hurst == pytest.approx(best, abs=2e-7)
    close([found.mean, found.variance], dense(process(best), X, method == "reml")[1:], 1e-6)
    close(
        found.stderr, 1e-4 / np.sqrt(loss(best + 1e-4) - 2 * loss(best) + loss(best - 1e-4)), 1e-3
    )
    close(found.loglik, found.process.loglik(X))
    assert found.aic == 6 - 2 * found.loglik
    close(found.forecast(3).mean, found.process.forecast(X, 3).mean)
    assert pickle.loads(pickle.dumps(found)).interval() == found.interval()


@pytest.fixture
def measured(data_folder):
    references = json.loads((data_folder / "long_memory_reference.json").read_text())
    return lambda name: (np.loadtxt(data_folder / f"{name}.csv", skiprows=1), references[name])


@pytest.mark.parametrize("name", SERIES)
def test_the_reference_fits(name, measured):
    x, references = measured(name)
    for key, fit, shape in (("fgn", lm.fit_fgn, "H"), ("arfima_0d0", lm.fit_arfima, "d")):
        found, expected = quietly(fit, x), references[key]
        assert (found.hurst if shape == "H" else found.d) == pytest.approx(
            expected[shape], abs=2e-7
        )
        assert found.loglik == pytest.approx(expected["loglik"], abs=1e-7)
        close(found.stderr, expected["se"][shape], 2e-3)
        ahead = found.forecast(5)
        close([found.mean, *ahead.mean], [expected["mean"], *expected["forecast"]], 1e-6)
        close(ahead.std**2, expected["forecast_variance"], 1e-5)
        np.testing.assert_allclose(
            [found.variance, found.mean_stderr], [expected["variance"], expected["mean_se"]], 1e-3
        )
    found, expected = quietly(lm.fit_arfima, x, 1, 1), references["arfima_1d1"]
    assert found.loglik >= expected["loglik"] - 1e-6
    if found.loglik < expected["loglik"] + 1e-4 and not expected["at_bound"]:
        errors = [found.stderr, *found.ar_stderr, *found.ma_stderr]
        np.testing.assert_allclose(errors, list(expected["se"].values()), 0.02)


def test_the_published_figures(measured):
    campito = lm.fit_arfima(measured("campito")[0])
    found = [campito.d, campito.stderr, campito.mean, campito.variance, campito.loglik]
    np.testing.assert_allclose(found, [0.4468887, 0.0103497, 44.01432, 63.92927, -18907.279], 2e-5)
    nile = lm.fit_fgn(measured("nile_minima")[0] / 100, mean="sample")
    assert nile.hurst == pytest.approx(0.8314782, abs=1e-6)
    assert nile.hurst == pytest.approx(0.8314776, abs=1e-7)  # the peak by dense Cholesky
    assert nile.forecast(5).mean.round(2).tolist() == [11.34, 11.46, 11.51, 11.54, 11.56]
    # The fourth is 0.797, here and by dense Cholesky.
    assert nile.forecast(5).std == pytest.approx([0.70, 0.76, 0.78, 0.79, 0.80], abs=0.01)
    with pytest.warns(RuntimeWarning) as caught:
        lm.fit_fgn(measured("video_vbr")[0])
    assert any("does not fit" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("hurst", "bound"), [(0.2, 0.0151), (0.5, 0.0194), (0.7, 0.0203), (0.9, 0.0202)]
)
@pytest.mark.usefixtures("unsanitized")
def test_efficiency_and_coverage(hurst, bound):
    found = lm.fit_fgn(lm.fgn(1024, hurst, 500, seed=1))
    lower, upper = found.interval()
    assert np.sqrt(np.mean((found.hurst - hurst) ** 2)) < 1.15 * bound
    assert np.mean((lower < hurst) & (hurst < upper)) == pytest.approx(0.95, abs=0.03)


def test_restricted_ml_removes_most_of_the_bias():
    x = lm.fgn(256, 0.7, 600, seed=1)
    plain, restricted, whittle = (
        lm.fit_fgn(x, method).hurst.mean() - 0.7 for method in ("ml", "reml", "whittle")
    )
    assert -0.02 < plain < -0.008
    assert max(abs(restricted), abs(whittle)) < 0.005 + 2 * 0.04 / 600**0.5
    assert restricted - plain > 0.007


def test_whittle_against_the_aliased_spectrum():
    w, power = 2 * np.pi * np.arange(1, 100) / 200, abs(np.fft.rfft(X)[1:100]) ** 2
    k = 2 * np.pi * np.arange(-500, 501)[:, None]

    def loss(h):
        tails = ((k[-1] + np.pi + w) ** (-2 * h) + (k[-1] + np.pi - w) ** (-2 * h)) / (
            4 * np.pi * h
        )
        f = (1 - np.cos(w)) * ((abs(w + k) ** (-2 * h - 1)).sum(axis=0) + tails)
        return np.log(np.mean(power / f)) + np.log(f).mean()

    best = optimize.minimize_scalar(loss, bounds=(0.5, 0.99), options={"xatol": 1e-9}).x
    assert lm.fit_fgn(X, "whittle").hurst == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("fit", [lm.fit_fgn, lm.rescaled_range, lambda x: lm.fit_arfima(x, 1)])
def test_offset_and_scale(fit):
    assert [fit(1e7 + X).hurst, fit(1e-100 * X).hurst, fit(-1e100 * X).hurst] == pytest.approx(
        [fit(X).hurst] * 3, abs=1e-6
    )


@pytest.mark.parametrize("hurst", [0.2, 0.5, 0.9])
@pytest.mark.parametrize("fit", [lm.fit_fgn, lm.fit_arfima])
def test_a_path_given_as_noise(fit, hurst):
    path = lm.fbm(2000, hurst, seed=1)
    with pytest.warns(RuntimeWarning) as caught:
        fit(path)
    assert any(
        "looks like a path" in str(w.message) and "path=True" in str(w.message) for w in caught
    )
    found = quietly(fit, path, path=True)
    assert found.hurst == quietly(fit, np.diff(path)).hurst
    assert abs(found.forecast(1).mean[0] - path[-1]) < 4


def test_a_random_walk_in_the_other_estimators():
    for fit in (lm.rescaled_range, lambda x: lm.fit_arma(x, 1), lambda x: lm.fit_fgn(x, "whittle")):
        with pytest.warns(RuntimeWarning) as caught:
            fit(lm.fbm(1000, 0.5, seed=2))
        assert any("looks like a path" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("method", ["ml", "reml", "whittle"])
@pytest.mark.parametrize(
    ("n", "hurst"), [(50, 0.03), (50, 0.5), (50, 0.99), (16, 0.7), (1000, 0.99)]
)
def test_intervals_stay_inside(n, hurst, method):
    found = quietly(lm.fit_fgn, lm.fgn(n, hurst, 40, seed=1), method)
    lower, upper = found.interval()
    assert ((lower > 0) & (lower <= found.hurst) & (found.hurst <= upper) & (upper < 1)).all()
    assert np.mean((lower < hurst) & (hurst < upper)) > 0.5
    inside = (found.hurst > 1e-4) & (found.hurst < 1 - 1e-4)
    assert np.isfinite(found.stderr[inside]).all()
    if (n, hurst) == (50, 0.5):
        assert (upper - lower).min() > 0.25


def test_a_batch_is_its_series():
    x = lm.fgn(300, 0.6, 3, seed=1)
    for given in (x, pd.DataFrame(x.T), x[..., None]):
        batch = lm.fit_fgn(given)
        assert batch.hurst.tolist() == [lm.fit_fgn(row).hurst for row in x]
    close(batch.forecast(2).std[1], batch[1].forecast(2).std)
    assert "3 series of 300" in repr(batch)
    assert lm.fit_arma(x, 1).ar.shape == (3, 1)
    assert lm.rescaled_range(x).hurst[2] == pytest.approx(lm.rescaled_range(x[2]).hurst)


def test_arma_against_statsmodels():
    x = lm.arfima(400, ar=[0.9, -0.5], ma=[0.4], seed=1) + 7
    found, peer = lm.fit_arma(x, 2, 1), ARIMA(x, order=(2, 0, 1))
    there = peer.smooth([found.mean, *found.ar, *found.ma, found.variance], cov_type="approx")
    assert peer.fit().llf - 1e-7 <= found.loglik == pytest.approx(there.llf, abs=1e-7)
    close([*found.ar_stderr, *found.ma_stderr], there.bse[1:4], 1e-3)
    close(found.forecast(5).mean, there.forecast(5))
    close(found.aic, there.aic)
    test = acorr_ljungbox(found.residuals, [15], model_df=3)
    assert found.whiteness(15).pvalue == pytest.approx(test.lb_pvalue.item(), abs=0.005)
    assert (found.d, found.stderr, found.interval()) == (0, 0, (0, 0))


@pytest.mark.parametrize("method", ["ml", "reml", "whittle"])
def test_order_selection(method):
    x = lm.arfima(1500, 0.25, ar=[0.9, -0.6], seed=3)
    found = lm.fit_arfima(x, range(4), range(2), method=method, starts=4)
    assert (found.order, len(found.criteria)) == ((2, 0), 8)
    assert found.criteria[2, 0] == pytest.approx(found.bic, abs=0.01)
    assert found.interval()[0] < 0.25 < found.interval()[1]
    close(found.ar, [0.9, -0.6], 0.07)


@pytest.mark.usefixtures("unsanitized")
def test_the_order_of_the_thesis():
    poles = np.array([0.97, 0.9, 0.8, 0.7]) * np.exp(1j * np.array([0.2, 0.8, 1.6, 2.6]))
    zeros = 0.8 * np.exp(1j * np.array([0.5, 2.1]))
    truth = lm.ARFIMA(
        0.2, -np.poly([*poles, *poles.conj()])[1:], np.poly([*zeros, *zeros.conj()])[1:]
    )
    x = truth.simulate(1500, seed=1)
    found = lm.fit_arfima(x, 8, 4)
    assert 0 < found.loglik - truth.loglik(x) < 20
    assert abs(np.roots([1, *found.ma])).max() < 1


def test_a_model_that_does_not_fit_and_its_plot():
    with pytest.warns(RuntimeWarning, match="does not fit"):
        found = lm.fit_fgn(x := lm.arfima(1000, ar=[0.3, -0.7], seed=1))
    sample, model = found.autocorrelation(5)
    centred = x - x.mean()
    close(sample[2], centred[2:] @ centred[:-2] / (centred @ centred))
    close(model[1], 2 ** (2 * found.hurst - 1) - 1)
    close(found.plot(5).axes[0].lines[0].get_ydata(), sample[1:])
    with pytest.warns(RuntimeWarning, match="edge of its range"):
        assert np.isnan(lm.fit_arma(np.diff(lm.fgn(300, 0.3, seed=1)), 0, 1).ma_stderr).all()


def test_rescaled_range():
    x = np.array([1.0, 3, 2, 6, 0, 0, 4, 4])
    by_hand = [(3 / np.sqrt(3.5) + 4 / 2) / 2, 5 / x.std()]
    close(lm.rescaled_range(x, sizes=[4, 8]).values, by_hand)
    white = lm.fgn(1024, 0.5, 400, seed=1)
    corrected, plain = lm.rescaled_range(white), lm.rescaled_range(white, False)
    np.testing.assert_allclose(corrected.values.mean(axis=0), corrected.expected, 0.025)
    assert abs(corrected.hurst.mean() - 0.5) < 0.01 < 0.05 < plain.hurst.mean() - 0.5
    assert lm.rescaled_range(lm.fgn(1024, 0.8, 50, seed=1)).hurst.mean() > 0.68
    assert corrected.plot(run=3).axes[0].get_xscale() == "log"


@pytest.mark.parametrize("fit", [lm.fit_fgn, lm.fit_arfima, lm.rescaled_range])
@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.full(99, 0.1), "x is constant"),
        ([X, np.ones(200)], "series 1 of x is constant"),
        (X[:5], "too short"),
        ([*X, None], r"x\[200\] is missing"),
        ([*X, np.inf], "infinite"),
        (1e200 * X, "rescale"),
        (np.ones((2, 3, 50)), "has shape"),
    ],
)
def test_bad_series(fit, x, message):
    with pytest.raises(ValueError, match=message):
        fit(x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "rs"}, "method is"),
        ({"p": -1}, "p is -1"),
        ({"q": []}, "q is empty"),
        ({"d": 1}, "d is 1"),
        ({"p": 40, "q": 40}, "too short"),
        ({"criterion": "x"}, "criterion"),
        ({"method": "reml", "mean": 0}, "mean was given"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        lm.fit_arfima(X, **options)
