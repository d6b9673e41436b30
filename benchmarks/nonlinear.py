"""The extended and unscented filters beside dynamax, FilterPy and a numba loop."""

from race import FORMS, Side, race, verdict  # isort: skip

import functools
import subprocess
import sys
import time

import numpy as np

DT = 0.01
X0, EYE = np.array([-5.0, -7.0, 20.0]), np.eye(3)


def lorenz_step(x, array=np.array):
    def rate(s):
        return array([10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]])

    a = rate(x)
    b = rate(x + DT / 2 * a)
    c = rate(x + DT / 2 * b)
    return x + DT / 6 * (a + 2 * b + 2 * c + rate(x + DT * c))


def lorenz_data(runs, steps):
    rng = np.random.default_rng(2)
    x, y = X0[:, None] + rng.standard_normal((3, runs)), np.empty((runs, steps, 3))
    for k in range(steps):
        x = lorenz_step(x) + 0.1 * rng.standard_normal((3, runs))
        y[:, k] = x.T + rng.standard_normal((runs, 3))
    return y


def last(means, covs):
    return np.array(means[..., -1, :]), np.array(covs[..., -1, :, :])


def our_filter(kind, model, form="ud"):
    import kalmanac as km

    if kind == "ekf":
        return km.ExtendedKalmanFilter(model, form)
    return km.UnscentedKalmanFilter(model, form, beta=0)


def with_kalmanac(kind, y, form="ud"):
    import kalmanac as km

    kf = our_filter(kind, km.Model(lorenz_step, lambda x: x, Q=0.01, R=1, x0=X0, P0=1), form)

    def run():
        est = kf.filter(y, keep=("mean", "cov"), threads=1)
        return last(est.mean, est.cov)

    return run


def with_numba(kind, y):
    import numba_loops

    def run():
        means, covs = np.empty(y.shape), np.empty((*y.shape, 3))
        numba_loops.numba_filter(3, 3, kind)(EYE, EYE, 0.01 * EYE, EYE, X0, EYE, y, means, covs)
        return last(means, covs)

    return run


def with_dynamax(kind, y):
    import jax
    from dynamax import nonlinear_gaussian_ssm as peer

    step = functools.partial(lorenz_step, array=jax.numpy.array)
    params = peer.ParamsNLGSSM(X0, EYE, step, 0.01 * EYE, lambda x: x, EYE)
    options = () if kind == "ekf" else (peer.UKFHyperParams(1.0, 0, 0),)
    method = peer.extended_kalman_filter if kind == "ekf" else peer.unscented_kalman_filter

    def one(series):
        done = method(params, series, *options)
        return done.filtered_means, done.filtered_covariances

    compiled = jax.jit(jax.vmap(one)) if len(y) > 1 else jax.jit(lambda data: one(data[0]))
    data = jax.numpy.asarray(y)
    return lambda: last(*map(np.asarray, compiled(data)))


def with_filterpy(kind, y, f, h, slopes, Q, R, x0, P0):
    """`slopes` holds the Jacobians of f and h, which its extended filter must be given."""
    import filterpy.kalman as peer

    n, m = len(Q), len(R)
    points = peer.MerweScaledSigmaPoints(n, 1, 0, 0)

    def extended(kf, row, first):
        if not first:
            kf.F = slopes[0](kf.x)
            kf.predict()
        kf.update(row, slopes[1], h)

    def unscented(kf, row, first):
        if not first:
            kf.predict()
        kf.sigmas_f = points.sigma_points(kf.x, kf.P)  # its own points would leave Q out
        kf.update(row)

    def one(series):
        if kind == "ekf":
            kf = peer.ExtendedKalmanFilter(n, m)
            kf.predict_x = lambda u: setattr(kf, "x", f(kf.x))
        else:
            kf = peer.UnscentedKalmanFilter(n, m, 1, h, lambda x, dt: f(x), points)
        kf.x, kf.P, kf.Q, kf.R = x0.copy(), P0.copy(), Q, R
        for k, row in enumerate(series):
            (extended if kind == "ekf" else unscented)(kf, row, k == 0)
        return kf.x, kf.P

    return lambda: tuple(zip(*map(one, y), strict=True))


def lorenz_slopes(x):
    """By a complex step, which takes one call and is exact."""
    return lorenz_step(x[:, None] + 1e-30j * EYE).imag * 1e30


def compiled_race(kind, y):
    def side(build, data):
        return Side(build(kind, data), data[..., 0].size, with_kalmanac(kind, data))

    model = (lorenz_step, lambda x: x, (lorenz_slopes, lambda x: EYE), 0.01 * EYE, EYE, X0, EYE)
    ours = {form: side(functools.partial(with_kalmanac, form=form), y) for form in FORMS}
    peers = {
        "numba loop": side(with_numba, y),
        "dynamax": side(with_dynamax, y[:400]),
        "FilterPy": side(lambda kind, data: with_filterpy(kind, data, *model), y[:1, :500]),
    }
    ratios = race(f"{kind} {'series' if len(y) == 1 else 'batch'}", ours, peers, rtol=1e-5)
    return min(ratios["dynamax"], ratios["FilterPy"])


def callback_race(kind):
    """Radar tracking, with the very same Python functions on both sides."""
    import kalmanac as km

    F = np.eye(4) + np.eye(4, k=2)

    def move(x):
        return F @ x

    def reading(x):
        return np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])])

    def reading_slopes(x):
        r = np.hypot(x[0], x[1])
        return np.array([[x[0] / r, x[1] / r, 0, 0], [-x[1] / r**2, x[0] / r**2, 0, 0]])

    slopes = (lambda x: F, reading_slopes)
    model = km.Model(move, reading, Q=1e-4, R=[4, 1e-3], x0=[200, 50, 1, 2], P0=1, compile=False)
    y = model.simulate(2000, runs=1, seed=0).y

    def ours(model):
        kf = our_filter(kind, model)

        def run():
            est = kf.filter(y[0])
            return last(est.mean, est.cov)

        return Side(run, 2000)

    sides = {"ud": ours(model.replace(f_jacobian=slopes[0], h_jacobian=slopes[1]))}
    if kind == "ekf":
        sides["no Jacobians"] = ours(model)
    peer = with_filterpy(kind, y, move, reading, slopes, model.Q, model.R, model.x0, model.P0)
    return race(f"{kind} callbacks", sides, {"FilterPy": Side(peer, 2000)})["FilterPy"]


def first_result(library, kind):
    """Seconds from the model's functions to a result, in a process that has done its imports."""
    if library == "dynamax":
        import dynamax.nonlinear_gaussian_ssm  # noqa: F401
    else:
        import kalmanac  # noqa: F401
    y = lorenz_data(1, 1000)
    start = time.perf_counter()
    (with_dynamax if library == "dynamax" else with_kalmanac)(kind, y)()
    return time.perf_counter() - start


def first_result_race(kind):
    def fresh(library):
        command = [sys.executable, __file__, library, kind]
        return min(float(subprocess.check_output(command)) for _ in range(3))

    ours, theirs = fresh("kalmanac"), fresh("dynamax")
    print(f"\n{kind} first result: {1e3 * ours:.0f} ms, against {1e3 * theirs:.0f} ms for dynamax")
    return theirs / ours


def main():
    targets = {}
    for kind in ("ekf", "ukf"):
        for job, y in (("series", lorenz_data(1, 20_000)), ("batch", lorenz_data(1000, 500))):
            targets[f"{kind} {job}, against the best library"] = (compiled_race(kind, y), 10)
        targets[f"{kind} callbacks, against FilterPy"] = (callback_race(kind), 3)
        targets[f"{kind} first result, against dynamax"] = (first_result_race(kind), 5)
    return verdict(targets)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(first_result(*sys.argv[1:]))
    else:
        sys.exit(main())
