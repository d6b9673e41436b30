"""Lorenz-63 with one noisy state, seldom measured: the extended filter is the first to lose it."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import kalmanac as km

RUNS, STEPS, EVERY = 500, 1000, 25

model = km.plants.lorenz63(euler_step=0.01, R=4)
truth = model.simulate(STEPS, runs=RUNS, seed=0)
y = np.where(np.arange(STEPS)[:, None] % EVERY == 0, truth.y, np.nan)
filters = {
    "extended": km.ExtendedKalmanFilter(model),
    "bilinear": km.BilinearFilter(model),
    "polynomial": km.PolynomialFilter(model),
}

figure, (shares, one_run) = plt.subplots(2, 1, sharex=True, figsize=(9, 6), layout="constrained")
means, survived = {}, {}
for name, kf in filters.items():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # runs that overflow are counted below
        est = kf.filter(y, keep=("mean", "std"))
    sound = ((np.abs(est.mean) <= 1e3) & (est.std <= 1e4)).all(axis=2)
    alive = np.logical_and.accumulate(sound, axis=1)
    means[name], survived[name] = np.where(alive, est.mean[..., 0], np.nan), alive[:, -1]
    errors = (est.mean - truth.x)[survived[name]]
    rmse = np.sqrt(np.mean(errors**2, axis=(1, 2))).mean()
    print(f"{name:11} {np.sum(~survived[name]):3} of {RUNS} diverged; RMSE of the rest {rmse:.2f}")
    shares.plot(100 * (1 - alive.mean(axis=0)), label=name)

run = np.argmax(survived["polynomial"] & ~survived["extended"])
for mean in means.values():
    one_run.plot(mean[run], lw=1)
one_run.plot(truth.x[run, :, 0], "k-", lw=2.5, alpha=0.3, label="true")
one_run.plot(y[run], "k.", label="measured")
shares.set(ylabel="runs diverged, %")
one_run.set(xlabel="step", ylabel=f"x in run {run}", ylim=(-35, 35))
shares.legend()
one_run.legend(ncols=2)
figure.savefig("sparse_lorenz.png", dpi=90)
print("Saved sparse_lorenz.png")
