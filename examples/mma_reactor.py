"""Follow a batch polymerisation whose propagation rate drifts, as Lu, Martin and Morris did.

The plant is our stand-in for theirs. The filter believes that the rate's factor g is constant, and
a noise rule must find out that it is not.
"""

import matplotlib.pyplot as plt
import numpy as np

import kalmanac as km

G = 11  # the factor's place in the state


def compare(runs, model):
    filters = {
        f"fixed Q = {q:g}": km.ExtendedKalmanFilter(model.replace(Q=q * np.eye(12)[G]))
        for q in (0, 1e-5, 3e-5, 5e-5, 1e-4, 2e-4, 1e-3)
    }
    for name, rule in {
        "Monte Carlo, as printed": km.noise.MonteCarlo(None, printed=True),
        "Monte Carlo, repaired": km.noise.MonteCarlo(None),
        "Myers-Tapley": km.noise.MyersTapley(),
        "innovation, on g alone": km.noise.Innovation(states="g"),
    }.items():
        filters[name] = km.ExtendedKalmanFilter(model, process_noise=rule)
    for name, kf in filters.items():
        est = kf.filter(runs.y)
        error, std = (est.mean - runs.x)[:, 1:, G], est.std[:, 1:, G]
        rmse, coverage = np.sqrt(np.mean(error**2, axis=1)).mean(), np.mean(abs(error) < 1.96 * std)
        print(f"{name:26}RMSE of g {rmse:.4f}   coverage {coverage:.2f}")


def qualities(x):
    Mn, Mw = km.plants.mma_molar_masses(x)
    return np.stack([x[..., 0], Mn, Mw, Mw / Mn, x[..., G]], axis=-1)


def draw(x, y, model):
    """The bounds of the molar masses come from their slopes in the state."""
    rules = {
        "innovation rule on g": km.noise.Innovation(states="g"),
        "Monte Carlo, as printed": km.noise.MonteCarlo(500, printed=True),
    }
    names = ["conversion", "Mn (g/mol)", "Mw (g/mol)", "polydispersity", "factor g"]
    figure, axes = plt.subplots(3, 2, figsize=(11, 9), layout="constrained")
    *panels, last = axes.flat
    minutes = np.arange(1, len(x))
    for label, rule in rules.items():
        est = km.ExtendedKalmanFilter(model, process_noise=rule).filter(y)
        means = qualities(est.mean[1:])
        slopes = np.array([km.diff.jacobian(qualities, mean) for mean in est.mean[1:]])
        widths = 1.96 * np.sqrt(np.einsum("kij,kjl,kil->ki", slopes, est.cov[1:], slopes))
        for panel, mean, width in zip(panels, means.T, widths.T, strict=True):
            panel.plot(minutes, mean, label=f"{label}, with 95 % bounds")
            panel.fill_between(minutes, mean - width, mean + width, alpha=0.25)
    for panel, name, truth in zip(panels, names, qualities(x[1:]).T, strict=True):
        panel.plot(minutes, truth, "k--", lw=1, label="plant")
        panel.set(xlabel="minutes", ylabel=name)
    panels[0].legend()
    km.noise.probability_plot(est, "g", ax=last)
    figure.savefig("mma_reactor.png", dpi=80)


if __name__ == "__main__":
    batches = km.plants.mma_reactor(drift=-0.002, P0=0).simulate(121, runs=50, seed=1)
    compare(batches, km.plants.mma_reactor())
    draw(batches.x[0], batches.y[0], km.plants.mma_reactor())
