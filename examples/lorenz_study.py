"""Where does the exact Gaussian covariance pay? Three filters on the same Lorenz-63 runs.

Usage: lorenz_study.py [RUNS]
"""

import sys

import numpy as np

import kalmanac as km

SETTINGS = [
    (0.01, 1, 1),
    (0.1, 100, 1),
    (0.01, 4, 10),
    (0.01, 4, 25),
]  # Q, R, steps between samples
KINDS = {
    "extended": km.ExtendedKalmanFilter,
    "bilinear": km.BilinearFilter,
    "polynomial": km.PolynomialFilter,
}


def lost(mean, std):
    return np.any(abs(mean) > 1e3) | np.any(std > 1e4)


def main(runs=10_000):
    for Q, R, every in SETTINGS:
        truth = km.plants.lorenz63(euler_step=0.01, Q=Q, R=R)
        filters = {name: kind(truth) for name, kind in KINDS.items()}
        study = km.monte_carlo(truth, filters, 1000, int(runs), 0, pattern=every, diverged=lost)
        print(f"\nQ = {Q}, R = {R}, measured every {every}\n{study}")
        if every == 1:
            shown = study

    worst = study.replay(study["polynomial"].worst_run)
    errors = worst.estimates["polynomial"].mean - worst.x
    print(f"\nThe worst surviving run, {worst.run}, errs by up to {abs(errors).max():.0f}")
    shown.plot().savefig("lorenz_study.png", dpi=90)
    print("Saved lorenz_study.png")


if __name__ == "__main__":
    main(*sys.argv[1:2])
