import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import kalmanac as km
from kalmanac import longmemory as lm
from support.problems import close, with_gaps

NOISE = lm.FGN(0.8, mean=10, variance=4)
RESONANT = lm.ARFIMA(0.25, [1.5, -0.8], [0.3])
STEP = 1.657  # the deviation of NOISE from its forecast


def conditional(process, x, k):
    seen, C = np.flatnonzero(np.isfinite(x[:k])), linalg.toeplitz(process.autocovariance(k))
    weights = np.linalg.solve(C[np.ix_(seen, seen)], C[seen, k])
    return process.mean + weights @ (x[seen] - process.mean), np.sqrt(
        C[k, k] - weights @ C[seen, k]
    )


@pytest.mark.parametrize(
    ("process", "memory"), [(NOISE, 200), (RESONANT, 200), (lm.ARFIMA(0, [1.5, -0.8, 0.1]), 3)]
)
def test_forecasts_through_gaps_are_the_conditional_moments(process, memory):
    x = with_gaps(np.random.default_rng(0), process.simulate(150, seed=1)[:, None])[:, 0]
    x[60:90] = np.nan
    found = lm.SensorMonitor(process, 1e-9, memory=memory).check(x)
    mean, std = np.transpose([conditional(process, x, k) for k in range(150)])
    close([found.forecast, found.std], [mean, std], 1e-8)
    close(found.residual, (x - mean) / std, 1e-7)
    close(found.value, np.where(np.isnan(x), mean, x), 1e-8)


@pytest.mark.parametrize(
    ("process", "rate", "gaps"),
    [
        (NOISE, 1e-2, 0),
        (NOISE, 1e-3, 0),
        (NOISE, 1e-3, 0.02),
        (lm.FGN(0.95), 1e-3, 0),
        (lm.FGN(0.2), 1e-3, 0),
        (RESONANT, 1e-3, 0),
    ],
)
def test_the_false_alarm_rate(process, rate, gaps):
    x = with_gaps(
        np.random.default_rng(0), process.simulate(round(2000 / rate), seed=1)[:, None], gaps
    )
    assert lm.SensorMonitor(process, rate).check(x).flagged.mean() == pytest.approx(rate, 0.25)


FAULTS = {
    "spike": ("spike", lambda x, k: x + 8 * STEP * (k == 0), 0),
    "large bias": ("bias", lambda x, k: x + 10 * STEP, 2),
    "small bias": ("bias", lambda x, k: x - 3.5 * STEP, 10),
    "drift": ("bias", lambda x, k: x + 0.03 * STEP * k, 130),
    "stuck": ("stuck", lambda x, k: x[0] + 0 * x, 2),
    "noisy": (
        "variance",
        lambda x, k: x + 2 * STEP * np.random.default_rng(1).standard_normal(len(k)),
        40,
    ),
    "quiet": ("variance", lambda x, k: 10 + 0.3 * (x - 10), 50),
}


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_is_named_in_time_and_the_monitor_recovers(name):
    alarm, fault, longest = FAULTS[name]
    monitor, delays, after = lm.SensorMonitor(NOISE, 1e-4), [], []
    for x in NOISE.simulate(1200, 30, seed=2):
        x[400:700] = fault(x[400:700], np.arange(300))
        found = monitor.check(x)
        delays.append(np.append(found.alarm[400:700] == alarm, True).argmax())
        after.append(found.flagged[900:].mean())
    assert np.median(delays) <= longest
    assert max(delays) < 300
    assert np.mean(after) < 0.005


@pytest.mark.parametrize(
    ("fault", "alarm"), [(lambda x: x + 1e6, "bias"), (lambda x: x[0] + 0 * x, "stuck")]
)
def test_a_fault_leaves_no_trace_in_the_forecasts(fault, alarm):
    x = NOISE.simulate(700, seed=3)
    faulty, missing = x.copy(), x.copy()
    faulty[300:400], missing[300:400] = fault(x[300:400]), np.nan
    monitor = lm.SensorMonitor(NOISE, 1e-5)
    found, clean = monitor.check(faulty), monitor.check(missing)
    assert set(found.alarm[302:400]) == {alarm}
    assert not found.flagged[400:].any()
    close(found.value[302:], clean.value[302:])
    close(found.forecast[302:], clean.forecast[302:])


def test_a_quantised_sensor_is_not_stuck_whenever_it_repeats():
    x = 0.5 * np.round(2 * NOISE.simulate(200_000, seed=1))
    monitor = lm.SensorMonitor(lm.fit_fgn(x[:3000]))
    assert np.mean(monitor.check(x).alarm == "stuck") < 2e-5
    assert np.mean(lm.SensorMonitor(NOISE).check(x).alarm == "stuck") > 5e-3
    assert monitor.check([10] * 9).alarm[-1] == "stuck"


def troubled():
    x = with_gaps(np.random.default_rng(0), np.cos(np.arange(300.0) ** 2)[:, None] * 2 + 10, 0.05)[
        :, 0
    ]
    x[50], x[90:130], x[200:230] = 40, x[90:130] + 6, 9
    return x


def in_mid_stream():
    monitor = lm.SensorMonitor(NOISE, memory=20, window=16)
    monitor.check(troubled()[:100], carry_on=True)
    return monitor


def test_a_stream_is_a_log_and_can_be_saved(tmp_path):
    monitor, x = in_mid_stream(), troubled()
    whole = monitor.check(pd.Series(x, 2 * np.arange(300))).to_frame()
    km.save(monitor, tmp_path / "monitor")
    twins = [
        km.load(tmp_path / "monitor"),
        pickle.loads(pickle.dumps(monitor)),
        copy.deepcopy(monitor),
    ]
    assert {(twin.forecast, twin.std) for twin in twins} == {(monitor.forecast, monitor.std)}
    for each in (monitor, *twins):
        steps = pd.DataFrame(
            [each.step(None if np.isnan(y) else y) for y in x[100:]], whole.index[100:]
        )
        pd.testing.assert_frame_equal(steps, whole[100:], check_exact=True)
    monitor.reset()
    assert monitor.forecast == 10
    assert {"spike", "stuck"} <= {
        line.get_label() for line in monitor.check(x).plot().axes[0].lines
    }


def test_a_file_of_format_1_opens_whole():
    loaded, fresh = (
        km.load(Path(__file__).parents[1] / "storage/format_1/monitor.npz"),
        in_mid_stream(),
    )
    assert repr(loaded) == repr(fresh)
    close(*(each.check(troubled()[100:], carry_on=True).value for each in (loaded, fresh)))


@pytest.mark.parametrize(
    "name", ["pending", "tested", "trusted_order", "trusted_missing", "trusted_gaps", "residuals"]
)
@pytest.mark.parametrize("value", [-1.0, 1e9, 3e9, np.nan])
def test_a_damaged_state_is_refused(name, value):
    *settings, state = in_mid_stream()._contents()
    damaged = np.append(value, state[name][1 : None if name != "residuals" else 2])
    with pytest.raises(ValueError, match="does not fit"):
        lm.SensorMonitor._rebuilt(*settings, state | {name: damaged})


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: lm.SensorMonitor(np.ones(9)), TypeError, "expected a fit"),
        (lambda: lm.SensorMonitor(lm.fit_fgn(lm.fgn(99, 0.5, 2, 1))), ValueError, "batch"),
        (lambda: lm.SensorMonitor(NOISE, 0.5), ValueError, "false_alarm is"),
        (lambda: lm.SensorMonitor(NOISE, memory=0), ValueError, "memory is"),
        (lambda: lm.SensorMonitor(NOISE).step(np.inf), ValueError, "infinite"),
        (lambda: lm.SensorMonitor(NOISE).step([1, 2]), ValueError, "one number"),
        (lambda: lm.SensorMonitor(NOISE).check([1, -np.inf]), ValueError, r"readings\[1\]"),
        (lambda: lm.SensorMonitor(NOISE).check(np.ones((4, 2))), ValueError, "one sensor"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
