"""Watch the pressure sensor of an air-lift reactor, as Scheffer's thesis proposed.

The thesis's record is not available, so the signal is simulated: long memory, and an oscillation
near 2 Hz from passing bubbles. A model is fitted to 10,000 healthy samples at 50 Hz. Its monitor is
then compared with one that takes the same signal for white noise.

An optional argument is the number of runs for each fault.
"""

import sys

import numpy as np

import kalmanac as km

lm = km.longmemory
RATE, SAMPLES, FALSE_ALARM = 50, 10_000, 1e-4
PRESSURE = lm.ARFIMA(d=0.3, ar=[1.74, -0.81], ma=[-0.85], mean=120, variance=0.04)  # kPa
FAULTS = {  # each takes the healthy readings, and names the alarm that it should raise
    "spike of 2 kPa": ("spike", lambda x, rng: x + 2 * (np.arange(len(x)) == 0)),
    "bias of 1.2 kPa": ("bias", lambda x, rng: x + 1.2),
    "drift of 0.5 kPa/s": ("bias", lambda x, rng: x + 0.5 * np.arange(len(x)) / RATE),
    "stuck": ("stuck", lambda x, rng: np.full(len(x), x[0])),
    "noise of 0.25 kPa": ("variance", lambda x, rng: x + rng.normal(0, 0.25, len(x))),
}


def delays(monitor, alarm, fault, runs, onset=300, length=400):
    """The samples until the right alarm, or infinity if it never comes."""
    rng, found = np.random.default_rng(0), []
    for x in PRESSURE.simulate(onset + length, runs, seed=3):
        x[onset:] = fault(x[onset:], rng)
        named = monitor.check(x).alarm[onset : onset + (1 if alarm == "spike" else length)] == alarm
        found.append(named.argmax() if named.any() else np.inf)
    return np.array(found)


def draw(monitor):
    x, rng = PRESSURE.simulate(SAMPLES, seed=4), np.random.default_rng(0)
    for k, (_, fault) in enumerate(FAULTS.values()):
        during = slice(1000 + 1600 * k, 1400 + 1600 * k)
        x[during] = fault(x[during], rng)
    x[9000:9200] = np.nan
    figure = monitor.check(x).plot()
    figure.axes[0].set(ylabel="kPa")
    figure.savefig("airlift_monitor.png", dpi=90)


def main(runs=50):
    healthy = PRESSURE.simulate(SAMPLES, seed=1)
    fit = lm.fit_arfima(healthy, p=2, q=1, starts=4)
    print(fit)
    white = lm.ARFIMA(mean=healthy.mean(), variance=healthy.var())
    later = PRESSURE.simulate(SAMPLES, 2 * runs, seed=2)
    for name, model in {"long memory": fit, "white noise": white}.items():
        monitor = lm.SensorMonitor(model, FALSE_ALARM)
        flagged = np.mean([monitor.check(x).flagged for x in later[:: 1 if model is fit else 20]])
        print(f"\nAssuming {name}: {flagged:.2g} of healthy samples flagged, for {FALSE_ALARM:g}")
        for fault_name, case in FAULTS.items():
            found = delays(monitor, *case, runs)
            share, median = np.isfinite(found).mean(), np.median(found)
            print(f"  {fault_name:20}named in {share:4.0%}, median delay {median:g} samples")
    draw(lm.SensorMonitor(fit, FALSE_ALARM))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
