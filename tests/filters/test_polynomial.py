import itertools
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import kalmanac as km
from support.problems import close, random_covariance, random_model, streamed, with_gaps

POLYNOMIAL = (km.PolynomialFilter, km.BilinearFilter)
UPPER = np.triu_indices(3)


def quadrature(g, mean, cov, order=7):
    """The mean and covariance of g(x), and its covariance with x, by Gauss-Hermite."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    grid = np.array(list(itertools.product(range(order), repeat=len(mean))))
    weight = (weights / weights.sum())[grid].prod(axis=1)
    offsets = nodes[grid] @ np.linalg.cholesky(cov).T
    values = np.array([g(mean + offset) for offset in offsets])
    errors = values - weight @ values
    return weight @ values, (weight * errors.T) @ errors, (weight * offsets.T) @ errors


def random_polynomial(rng, n, outputs, degree):
    monomials = [
        m for d in range(degree + 1) for m in itertools.combinations_with_replacement(range(n), d)
    ]
    weights = rng.standard_normal((outputs, len(monomials))) * 0.3
    weights *= rng.random(weights.shape) < 0.6
    return lambda x: weights @ np.array([math.prod(x[i] for i in m) for m in monomials])


@pytest.mark.parametrize(
    ("kind", "mean", "entries"),
    [
        (
            km.BilinearFilter,
            [1.1, 2.057, 19.491667],
            [0.6974, 0.318267, 1.08267, 0.19909, 2.867633],
        ),
        (
            km.ExtendedKalmanFilter,
            [1.1, 2.06, 19.486667],
            [0.6896, 0.324767, 1.07796, 0.2102, 2.868807],
        ),
        (
            km.PolynomialFilter,
            [1.1, 2.057, 19.491667],
            [0.6896, 0.324767, 1.078569, 0.210145, 2.869032],
        ),
    ],
)
def test_one_step_table(kind, mean, entries, form):
    """With P0 = R = 2 P, the update lands halfway to y, with covariance P."""
    P = np.array([[2, 0.5, 0.3], [0.5, 1, 0.2], [0.3, 0.2, 3]])
    model = km.plants.lorenz63(euler_step=0.01, h=lambda x: x, x0=[2, 1, 19], P0=2 * P, R=2 * P)
    est = kind(model, form).filter([[0, 3, 21], [np.nan] * 3])
    close(est.mean[0], [1, 2, 20])
    np.testing.assert_allclose(est.mean[1], mean, rtol=0, atol=6e-7)
    np.testing.assert_allclose(est.cov[1][UPPER], [1.73, *entries], rtol=0, atol=6e-7)


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("n", [1, 3])
def test_moments_match_gauss_hermite(degree, n, form):
    rng = np.random.default_rng(degree)
    f, h = random_polynomial(rng, n, n, degree), random_polynomial(rng, n, 2, degree)
    x0, P0, R = rng.standard_normal(n), random_covariance(rng, n), random_covariance(rng, 2)
    kf = km.PolynomialFilter(km.Model(f, h, Q=0.1, R=R, x0=x0, P0=P0), form)

    kf.predict()
    mean, cov, _ = quadrature(f, x0, P0)
    close(kf.mean, mean, 1e-12)
    close(kf.cov, cov + 0.1 * np.eye(n), 1e-12)

    kf.reset()
    kf.update([0.3, -0.2])
    expected, spread, cross = quadrature(h, x0, P0)
    gain = cross @ np.linalg.inv(spread + R)
    close(kf.mean, x0 + gain @ ([0.3, -0.2] - expected), 1e-11)
    close(kf.cov, P0 - gain @ cross.T, 1e-11)


def test_coefficients_may_be_any_function_of_the_rest():
    def f(x, u, p, t):
        gain = np.where(u[0] > 0, x[0] ** 2, -x[1]) / np.sqrt(p.a)
        return [np.exp(-t) * x[0] * x[1] + gain, (x[0] - np.sin(u[0])) ** 3 / p.a]

    model = km.Model(f, lambda x: x[0], Q=0, R=1, x0=[0.5, -1], P0=[0.3, 2], params={"a": 3})
    for u in (-1.0, 2.0):
        est = km.PolynomialFilter(model).filter([np.nan] * 2, u=[u, u], t=[0.5, 1])
        mean, cov, _ = quadrature(lambda x, u=u: model.f(x, u=u, t=0.5), model.x0, model.P0)
        close(est.mean[1], mean)
        close(est.cov[1], cov)


def test_a_high_power():
    kf = km.PolynomialFilter(km.Model(lambda x: x**34, lambda x: x, Q=0, R=1, P0=1))
    kf.predict()
    moment = {k: float(math.prod(range(k - 1, 0, -2))) for k in (34, 68)}
    close(kf.mean, [moment[34]])
    close(kf.cov, [[moment[68] - moment[34] ** 2]])


def test_a_far_mean_costs_no_digits():
    kf = km.PolynomialFilter(km.Model(lambda x: (x - 1e9) ** 2, lambda x: x, 0, 1, x0=1e9, P0=1))
    kf.predict()
    close([kf.mean[0], kf.cov[0, 0]], [1, 2], 1e-14)


def test_a_large_sparse_model():
    n, rng = 40, np.random.default_rng(0)
    x0, P0 = rng.standard_normal(n), random_covariance(rng, n)

    def f(x):
        return x + 0.05 * ((np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8)

    model = km.Model(f, lambda x: x[::2], Q=0, R=1, x0=x0, P0=P0)
    kf = km.PolynomialFilter(model)
    kf.predict()
    J, GP = model.f.jacobian(x0), model.f.hessian(x0) @ P0
    close(kf.mean, f(x0) + np.einsum("aii->a", GP) / 2)
    close(kf.cov, J @ P0 @ J.T + np.einsum("aij,bji->ab", GP, GP) / 2)


def test_the_paper_recursion_over_a_log(form):
    """Al-Mazrooei's (6)-(13), with the matrices that the paper names."""
    rng = np.random.default_rng(1)
    A, B = 0.5 * np.eye(3) + 0.1 * rng.random((3, 3)), 0.05 * rng.standard_normal((3, 6))
    C, (i, j), eye = rng.standard_normal((2, 3)), UPPER, np.eye(3)
    model = km.Model.bilinear(F=A, quadratic=B, H=C, Q=0.2, R=0.5, P0=1)
    y = model.simulate(30, seed=0).y.copy()
    y[7] = np.nan
    est = km.BilinearFilter(model, form).filter(y)

    before, P = np.zeros(3), eye
    for k, row in enumerate(y):
        m = before
        if not np.isnan(row).any():
            K = P @ C.T @ np.linalg.inv(C @ P @ C.T + 0.5 * np.eye(2))
            m, P = before + K @ (row - C @ before), P - K @ C @ P
        close(est.mean[k], m)
        close(est.cov[k], P)
        D = eye[i, :, None] * eye[j, None, :] + eye[j, :, None] * eye[i, None, :]
        V = D @ m + 0.5 * D @ (before - m)
        Pxz, Pzz = P @ V.T, V @ P @ V.T
        before = A @ m + B @ (m[i] * m[j] + P[i, j])
        P = A @ P @ A.T + A @ Pxz @ B.T + B @ Pxz.T @ A.T + B @ Pzz @ B.T + 0.2 * eye


def test_smoother_uses_the_exact_cross_covariance(form):
    rng = np.random.default_rng(2)
    f, x0, P0 = random_polynomial(rng, 2, 2, 3), np.array([0.2, 0.4]), random_covariance(rng, 2)
    model = km.Model(f, lambda x: x, Q=0.1, R=0.3, x0=x0, P0=P0)
    est = km.PolynomialFilter(model, form).smooth([[np.nan] * 2, [1, -1]])
    mean, cov, cross = quadrature(f, x0, P0)
    gain = cross @ np.linalg.inv(cov + 0.4 * np.eye(2))
    close(est.mean[0], x0 + gain @ ([1, -1] - mean))
    close(est.cov[0], P0 - gain @ cross.T)


@pytest.mark.parametrize("integrator", ["adaptive", "rk4", "stiff"])
def test_continuous_moments_of_a_cubic(integrator):
    def rates(_, z):
        m, P = z
        return [m - m**3 - 3 * m * P, 2 * (1 - 3 * m * m - 3 * P) * P + 0.2]

    model = km.ContinuousModel(
        lambda x: x - x**3, lambda x: x, 0.2, 1, x0=0.4, P0=0.3, integrator=integrator, substeps=50
    )
    kf = km.PolynomialFilter(model)
    kf.predict(dt=1.5)
    expected = solve_ivp(rates, (0, 1.5), [0.4, 0.3], rtol=1e-12, atol=1e-12).y[:, -1]
    close([kf.mean[0], kf.cov[0, 0]], expected, 1e-5)


@pytest.mark.parametrize("kind", POLYNOMIAL)
def test_on_a_linear_model_each_is_the_kalman_filter(kind, form):
    rng = np.random.default_rng(3)
    linear = random_model(rng, 3, 2, steps=20, inputs=2)
    u, y = rng.standard_normal((20, 2)), with_gaps(rng, rng.standard_normal((20, 2)))
    expected = km.KalmanFilter(linear).smooth(y, u)
    names = ("F", "H", "B", "D", "Q", "R", "x0", "P0")
    for model in (linear, km.Model.bilinear(**{name: getattr(linear, name) for name in names})):
        est = kind(model, form).smooth(y, u)
        close(est.mean, expected.mean)
        close(est.cov, expected.cov)
        close(est.loglik, expected.loglik)


@pytest.mark.parametrize("kind", POLYNOMIAL)
@pytest.mark.parametrize("euler_step", [0.01, None])
def test_stream_series_and_lanes_agree(kind, euler_step, form, isa):
    model = km.plants.lorenz63(euler_step=euler_step, h=lambda x: x[::2])
    y = with_gaps(np.random.default_rng(0), model.simulate(40, runs=19, seed=1).y)
    kf = kind(model, form)
    batch, smoothed = kf.filter(y), kf.smooth(y)
    for run in (0, 18):
        single = kf.filter(y[run])
        close(batch.mean[run], single.mean, 1e-7)
        close(batch.loglik[run], single.loglik, 1e-7)
        close(smoothed.cov[run], kf.smooth(y[run]).cov, 1e-7)
    means, covs = streamed(kf, y[18])
    close(means, single.mean, 1e-13)
    close(covs, single.cov, 1e-13)
    close(kf.filter(y[18, 25:], start=kf.filter(y[18, :25])).mean, single.mean[25:], 1e-13)


@pytest.mark.parametrize("degree", [2, 5])
def test_polynomial_sensor_in_lanes_with_gaps(degree, isa):
    h = random_polynomial(np.random.default_rng(0), 3, 2, degree)
    model = km.Model(lambda x: 0.7 * x, h, 0.1, 1, x0=[1, 0, -1], P0=0.2)
    y = with_gaps(np.random.default_rng(0), model.simulate(20, runs=17, seed=1).y)
    kf = km.PolynomialFilter(model)
    close(kf.filter(y).mean, [kf.filter(run).mean for run in y])


@pytest.mark.parametrize(
    ("f", "words"),
    [
        (np.sin, "np.sin"),
        (lambda x: 1 / (1 + x * x), "divides by a function of x"),
        (lambda x: x**1.5, "power"),
        (lambda x: 2**x, "power"),
        (abs, "np.absolute"),
        (lambda x: np.where(x > 0, x, 0), "compares"),
        (lambda x: np.clip(x, 0, 1), "np.maximum"),
    ],
)
@pytest.mark.parametrize("kind", POLYNOMIAL)
def test_other_operations_are_refused_by_name(kind, f, words):
    for name in "fh":
        functions = {"f": lambda x: x, "h": lambda x: x, name: f}
        with pytest.raises(ValueError, match=f"{name} is not a polynomial in x: it .*{words}"):
            kind(km.Model(**functions, Q=1, R=1, x0=1, P0=1))


def test_other_refusals():
    def model(f=lambda x: x, h=lambda x: x, **rest):
        return km.Model(f, h, **({"Q": 1, "R": 1, "P0": 1} | rest))

    with pytest.raises(ValueError, match=r"not traced.*compile=False"):
        km.PolynomialFilter(model(compile=False))
    with pytest.raises(ValueError, match=r"f has degree 3.*PolynomialFilter"):
        km.BilinearFilter(model(f=lambda x: x**3))
    with pytest.raises(ValueError, match="h has degree 2"):
        km.BilinearFilter(model(h=lambda x: x**2))
    with pytest.raises(ValueError, match="for a discrete model"):
        km.BilinearFilter(model(), variant="mixed")
    with pytest.raises(ValueError, match="variant is 'best'"):
        km.BilinearFilter(model(), variant="best")
    with pytest.raises(ValueError, match="size limit: it has more than 1,000 monomials"):
        km.PolynomialFilter(model(h=lambda x: np.sum(x) ** 8, x0=np.zeros(10)))
    with pytest.raises(ValueError, match="size limit"):
        km.PolynomialFilter(model(f=lambda x: x**1e6))
