"""Models and data that several tests share."""

import numpy as np

import kalmanac as km


def close(actual, expected, tolerance=1e-9):
    """Agreement relative to the largest finite entry, with NaN and infinity in the same places."""
    expected = np.asarray(expected, dtype=float)
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * (scale or 1))


def unit_model(**changes):
    """The scalar model with F = H = Q = R = P0 = 1 and x0 = 0."""
    return km.LinearModel(**({"F": 1, "H": 1, "Q": 1, "R": 1, "P0": 1} | changes))


def random_covariance(rng, size, rank=None, lead=()):
    factor = rng.standard_normal((*lead, size, size + 2 if rank is None else rank))
    return factor @ factor.swapaxes(-1, -2) / size


def random_model(rng, n, m, steps=None, inputs=0, **changes):
    """Every matrix varies with time if `steps` is given."""
    lead = () if steps is None else (steps,)
    rotation = np.linalg.qr(rng.standard_normal((*lead, n, n)))[0]
    arguments = {
        "F": rotation * rng.uniform(0.7, 1.05, n),
        "H": rng.standard_normal((*lead, m, n)),
        "Q": random_covariance(rng, n, lead=lead),
        "R": random_covariance(rng, m, lead=lead),
        "x0": rng.standard_normal(n),
        "P0": random_covariance(rng, n),
    }
    if inputs:
        arguments["B"] = rng.standard_normal((*lead, n, inputs))
        arguments["D"] = rng.standard_normal((*lead, m, inputs))
    return km.LinearModel(**(arguments | changes))


def with_gaps(rng, y, share=0.15):
    """Drops single entries and whole rows."""
    dropped = (rng.random(y.shape) < share) | (rng.random((*y.shape[:-1], 1)) < share)
    return np.where(dropped, np.nan, y)


def streamed(kf, y, u=None, t=None):
    """The means and covariances from a loop of `step`."""
    means, covs = [], []
    for k, row in enumerate(y):
        kf.step(row, None if u is None else u[k], None if t is None else t[k])
        means.append(kf.mean)
        covs.append(kf.cov)
    return np.array(means), np.array(covs)


def nile():
    from statsmodels.datasets import nile

    flow = nile.load_pandas().data.astype({"year": int}).set_index("year")["volume"]
    return km.LinearModel(F=1, H=1, Q=1469.1, R=15099, P0="diffuse"), flow


GAUSSIAN = (km.ExtendedKalmanFilter, km.UnscentedKalmanFilter, km.CentralDifferenceFilter)
SAMPLING = (km.ParticleFilter, km.EnsembleKalmanFilter)


def unit_functions(**changes):
    """`unit_model`, given by functions."""
    return km.Model(**({"f": lambda x: x, "h": lambda x: x, "Q": 1, "R": 1, "P0": 1} | changes))


def as_functions(linear, **changes):
    """A linear model with inputs, rewritten as a nonlinear one."""
    kind = km.ContinuousModel if linear.is_continuous else km.Model
    arguments = {name: getattr(linear, name) for name in ("Q", "R", "x0", "P0")}
    return kind(
        f=lambda x, u: linear.F @ x + linear.B @ u,
        h=lambda x, u: linear.H @ x + linear.D @ u,
        **(arguments | changes),
    )


def radar_step(x):
    return np.array([x[0] + x[2], x[1] + x[3], x[2] - 0.01 * x[3], x[3] + 0.01 * x[2]])


def radar_reading(x):
    return np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])])


def radar(**changes):
    noises = {"Q": [0.1, 0.1, 0.01, 0.01], "R": [4, 1e-3], "P0": [100, 100, 1, 1]}
    return km.Model(f=radar_step, h=radar_reading, **(noises | {"x0": [200, 50, -1, 2]} | changes))
