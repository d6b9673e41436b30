"""What a new user does first, run against an installed package with only its own dependencies."""

import sys
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.testing import assert_allclose

import kalmanac as km

package = files("kalmanac")
assert Path(km.__file__).is_relative_to(sys.prefix)
for name in ("py.typed", "_core.pyi", "include/kalmanac/core/shape.hpp"):
    assert package.joinpath(name).is_file(), name

# The estimate of a constant with a flat prior is the mean of its readings.
y = np.random.default_rng(0).normal(3, 2, 500)
constant = km.LinearModel(F=1, H=1, Q=0, R=4, P0="diffuse")
est = km.KalmanFilter(constant).smooth(y)
assert_allclose(est.mean, y.mean())
assert_allclose(est.forecast(3).mean, y.mean())
fitted = km.fit(lambda r: constant.replace(R=r), y, {"r": 1})
assert_allclose(fitted.params["r"], y.var(ddof=1), 1e-4)

# A compiled function must agree with the matrix that it spells out.
noise = {"Q": 0.1, "R": 1, "P0": 1}
linear = km.KalmanFilter(km.LinearModel(F=0.9, H=1, **noise))
traced = km.UnscentedKalmanFilter(km.Model(lambda x: 0.9 * x, lambda x: x, compile=True, **noise))
batch = y.reshape(20, 25, 1)
assert_allclose(traced.filter(batch).mean, linear.filter(batch).mean)

# A stencil of this many points is compiled too.
at = np.linspace(0.1, 1, 20)
assert_allclose(km.diff.hessian(lambda x: np.exp(x).sum(), at), np.diag(np.exp(at)), atol=1e-6)

with TemporaryDirectory() as folder:
    linear.step(1.0)
    km.save(linear, Path(folder, "filter.npz"))
    assert_allclose(km.load(Path(folder, "filter.npz")).mean, 1 / 2)
    km.export_cpp(traced, Path(folder, "exported"))
    assert list(Path(folder, "exported").rglob("*.hpp"))

print(f"Works with Python {sys.version.split()[0]} and NumPy {np.__version__}")
