"""Scheffer's comparison of trainers, on the stand-in for his fed-batch penicillin reactor.

As in the thesis, the feed is the input, the outputs are biomass, substrate, penicillin and oxygen,
and the network has one lag, 15 tanh units and direct connections. The thesis had no test batch;
here a second batch, with other swings of the feed, shows what carries over. Errors are root mean
squares, with each output divided by its deviation. Optional arguments are the seeds and rows.
"""

import sys
import time

import matplotlib.pyplot as plt
import numpy as np

import kalmanac as km

FILTERS = ["ekf", "decoupled", "meka"]
OTHERS = ["backprop", "batch", "cg", "lm"]
NOISE = np.array([0.02, 0.02, 0.002, 0.2])


def batch(seed, rows):
    rng, u = np.random.default_rng(seed), km.plants.penicillin_inputs("A")
    u[:, 0] *= np.repeat(rng.uniform(0.8, 1.25, 40), 50)
    u = u[:rows]
    x = km.plants.penicillin().simulate(u=u, seed=0).x[:, :4]
    return u[:, 0], x + NOISE * rng.normal(size=x.shape)


def error(predicted, y, first=0):
    return np.sqrt(np.mean(((predicted - y) / y.std(0))[first:] ** 2))


def off_line(trainer, seed, training, test):
    began = time.perf_counter()
    net = km.NARX(1, 15, trainer, 1, seed).fit(*training)
    seconds = time.perf_counter() - began
    return net, *(error(net.simulate(u, y[:1]), y) for u, y in (training, test)), seconds


def on_line(trainer, seed, u, y):
    net = km.NARX(1, 15, trainer, 1, seed)
    return error(np.array([net.step(*row) for row in zip(u, y, strict=True)]), y, first=100)


def main(seeds=5, rows=2000):
    training, test = batch(0, rows), batch(1, rows)
    figure, panel = plt.subplots(figsize=(8, 4), layout="constrained")
    print(f"{'Medians':12}{'free run':>10}{'new batch':>11}{'seconds':>9}{'on-line':>9}")
    found = {}
    for trainer in FILTERS + OTHERS:
        nets, *figures = zip(
            *(off_line(trainer, seed, training, test) for seed in range(seeds)), strict=True
        )
        fit, new, seconds = np.median(figures, 1)
        steps = trainer in (*FILTERS, "backprop")
        live = (
            np.median([on_line(trainer, s, *training) for s in range(seeds)]) if steps else np.nan
        )
        print(f"{trainer:12}{fit:10.4f}{new:11.4f}{seconds:9.2f}" + f"{live:9.4f}" * steps)
        found[trainer] = fit, live
        least = np.fmin.accumulate(nets[0].history_.simulation[0])
        panel.loglog(np.arange(1, len(least) + 1), least, label=trainer)
    last = error(training[1][:-1], training[1][1:], first=99)
    best = [list(found)[k] for k in np.nanargmin(list(found.values()), 0)]
    print(f"Best off-line: {best[0]}. Best on-line: {best[1]}; the last reading gives {last:.4f}.")
    panel.set(xlabel="epoch", ylabel="least free-run error so far", ylim=(None, 3))
    panel.legend(ncols=2)
    figure.savefig("penicillin_trainers.png", dpi=90)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
