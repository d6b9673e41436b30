import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import kalmanac as km
from support.problems import close, nile, random_model, unit_model, with_gaps


@pytest.fixture(scope="module")
def est():
    model, flow = nile()
    return km.KalmanFilter(model.replace(states=["level"])).smooth(flow)


def test_summary(est):
    for part in ("Smoothed", "100 samples", "-633.46", "798.37"):
        assert part in repr(est)
    assert "Forecast of 3 samples" in repr(est.forecast(3))
    assert "consistent" in repr(est.diagnostics())


def test_results_are_immutable_and_survive_pickling(est):
    twin = pickle.loads(pickle.dumps(est))
    close(twin.forecast(2).y_cov, est.forecast(2).y_cov)
    for array in (twin.mean, twin.std, twin.final.cov, twin.forecast(1).y_mean):
        with pytest.raises(ValueError, match="read-only"):
            array[...] = 0
    with pytest.raises(AttributeError, match="immutable"):
        est.loglik = 0


def test_frame_keeps_the_index_and_names(est):
    frame = est.to_frame()
    assert list(frame) == ["level", "level_std", "volume_innovation", "nis"]
    assert frame.loc[1871, "level"] == est.mean[0, 0]
    assert frame.index.name == "year"


def test_frame_of_a_batch():
    batch = km.KalmanFilter(unit_model()).filter(np.arange(6.0).reshape(2, 3, 1))
    assert batch.to_frame().loc[(1, 2), "x0"] == batch.mean[1, 2, 0]


def test_forecast_intervals(est):
    frame = est.forecast(3).to_frame(level=0.9)
    width = stats.norm.ppf(0.95) * np.sqrt(4032.1579418 + 1469.1 * np.arange(1, 4) + 15099)
    assert list(frame.index) == [1971, 1972, 1973]
    close(frame["volume_upper"], 798.3702926 + width)
    close(est.forecast(3).y_interval(0.9)[0][:, 0], 798.3702926 - width)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-31", periods=7, freq="ME", tz="Europe/Paris"),
        pd.period_range("2020Q1", periods=7, freq="Q"),
        pd.RangeIndex(10, 24, 2),
    ],
)
def test_forecast_continues_the_index(index):
    ahead = km.KalmanFilter(unit_model()).filter(pd.Series(np.ones(5), index[:5])).forecast(2)
    assert list(ahead.to_frame().index) == list(index[5:])
    assert len(ahead.plot().axes[0].lines[0].get_xdata()) == 2


def test_forecast_of_a_continuous_model_is_labelled_with_its_times():
    kf = km.KalmanFilter(km.kinematic(Q=1, R=1, P0=1, dt=0.5))
    assert list(kf.filter([1, 2], t=[0, 3]).forecast(2).to_frame().index) == [3.5, 4]


def test_plot_draws_the_mean_the_band_and_the_data(est):
    (panel,) = est.plot().axes
    mean, data = panel.lines
    close(mean.get_ydata(), est.mean[:, 0])
    close(data.get_ydata(), nile()[1])
    close(panel.collections[0].get_paths()[0].vertices[:, 1].max(), est.interval()[1].max())
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("year", "level")
    assert len(est.diagnostics().plot().axes) == 2
    with pytest.raises(ValueError, match="no 'slope' to plot"):
        est.plot("slope")


def test_whiteness_is_the_ljung_box_test():
    est = km.KalmanFilter(unit_model()).filter(unit_model(F=0.9).simulate(200, seed=0).y)
    expected = acorr_ljungbox(est.whitened[:, 0], lags=[7])["lb_pvalue"]
    close(est.diagnostics(lags=7).whiteness_pvalue, expected)


def test_diagnostics_pass_the_true_model_and_fail_wrong_ones():
    rng = np.random.default_rng(0)
    model = random_model(rng, 3, 2)
    y = with_gaps(rng, model.simulate(500, runs=20, seed=0).y)

    def check(**changes):
        return km.KalmanFilter(model.replace(**changes)).filter(y).diagnostics()

    right = check()
    assert (right.consistent, right.white) == (True, True)
    assert right.share_outside == pytest.approx(0.05, abs=0.008)
    counts = (~np.isnan(y[0])).sum(axis=1)
    close(right.nis_band[1][0], stats.chi2.ppf(0.975, counts))
    rescaled = check(Q=2 * model.Q, R=2 * model.R, P0=2 * model.P0)
    assert (rescaled.consistent, rescaled.white) == (False, True)
    assert not check(Q=0.01 * model.Q).white
