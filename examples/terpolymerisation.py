"""Figure 1 of Basin and Alcorta-García: three filters follow a reactor's ten states.

As in the paper, sin t stands in for every noise, in the plant and in the continuous signal.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import kalmanac as km

plant = km.plants.terpolymerisation()
t = np.linspace(0, 10, 1001)
truth = solve_ivp(
    lambda t, x: plant.f(x) + np.sin(t),
    (0, 10),
    np.zeros(10),
    "DOP853",
    rtol=1e-10,
    atol=1e-12,
    dense_output=True,
).sol

filters = {name: km.BilinearFilter(plant, variant=name) for name in ("bilinear", "mixed", "linear")}
filters["extended"] = km.ExtendedKalmanFilter(plant)
styles = {"bilinear": "r-", "mixed": "k-", "linear": "g-", "extended": "y:"}

figure, axes = plt.subplots(5, 2, sharex=True, figsize=(10, 10), layout="constrained")
for ax, name, values in zip(axes.flat, plant.states, truth(t), strict=True):
    ax.plot(t, values, "b-", lw=2.5, alpha=0.6, label="true")
    ax.set_ylabel(name)
for name, kf in filters.items():
    mean = kf.filter(lambda t: truth(t) + np.sin(t), t=t).mean
    print(f"{name:9} RMSE {np.sqrt(np.mean((mean - truth(t).T) ** 2)):.5f}")
    for ax, values in zip(axes.flat, mean.T, strict=True):
        ax.plot(t, values, styles[name], lw=1.2, label=name)
for ax in axes[-1]:
    ax.set_xlabel("time")
figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
figure.savefig("terpolymerisation.png", dpi=90)
print("Saved terpolymerisation.png")
