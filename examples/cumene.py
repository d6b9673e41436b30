"""Scheffer's problem 7.64: run a cumene oxidation cascade for the fewest impurities.

The plant is a stand-in with invented constants. It solves its balances by Newton's method, so the
optimiser sees only values. The variables need no scaling.
"""

import matplotlib.pyplot as plt
import numpy as np

import kalmanac as km

plant = km.plants.cumene_cascade()
result = km.minimize(plant.impurities, plant.x0, bounds=plant.bounds, constraints=plant.constraints)
print(f"{result.message} Impurities {result.fun:.7f} kmol/m3 after {result.nit} iterations")
print("tank   T, K  air, kmol/h  hydroperoxide  oxygen")
for k, row in enumerate(plant.tanks(result.x)):
    print(f"{k + 1:4} {result.x[k]:6.2f} {result.x[4 + k]:12.1f} {row[1]:14.4f} {row[5]:7.4f}")
print(f"One more kmol/h of air would change the impurities by {result.multipliers[-1]:.2e}")

figure, (top, bottom) = plt.subplots(2, 1, sharex=True, layout="constrained")
top.plot(result.history.fun, "o-")
bottom.semilogy(result.history.kkt_residual, "o-", label="KKT residual")
bottom.semilogy(np.maximum(result.history.maxcv, 1e-16), "s-", label="violation")
top.set(ylabel="impurities, kmol/m³")
bottom.set(xlabel="iteration")
bottom.legend()
figure.savefig("cumene.png", dpi=90)
print("Saved cumene.png")
