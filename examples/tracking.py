"""Track a target from a fast velocity sensor and a slow position fix that sometimes jumps."""

import numpy as np

import kalmanac as km

model = km.kinematic(order=1, axes=2, Q=0.5, R=4.0, P0=100, dt=0.05)
truth = model.simulate(2000, seed=1)
rng = np.random.default_rng(1)
velocities = truth.x[:, 2:] + 0.3 * rng.standard_normal((2000, 2))
fixes = truth.y + 50 * (rng.random((2000, 1)) < 0.05)
H_velocity = np.eye(2, 4, 2)

kf = km.KalmanFilter(model, gate=0.9999, lag=100)
now, delayed = [], []
for k in range(2000):
    kf.step(fixes[k] if k % 20 == 0 else None)
    kf.update(velocities[k], H=H_velocity, R=0.3**2)
    now.append(kf.mean)
    delayed.append(kf.lagged.mean)


def position_error(estimates, states):
    return np.sqrt(np.mean((np.array(estimates) - states)[:, :2] ** 2))


print(f"rejected {kf.rejections} measurements")
print(f"position RMSE now:       {position_error(now, truth.x):.2f}")
print(f"position RMSE 5 s later: {position_error(delayed[100:], truth.x[:-100]):.2f}")
