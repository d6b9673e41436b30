import math
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize

import kalmanac as km
from kalmanac.tracing._compiler import machine_code
from support.dense import Joint
from support.problems import close, nile, unit_model, with_gaps

FLOW = nile()[1]


def level(r, q):
    return km.LinearModel(F=1, H=1, Q=q, R=r, P0="diffuse")


def autoregression(phi, q, r, **rest):
    return km.LinearModel(F=phi, H=1, Q=q, R=r, P0=q / (1 - phi**2), **rest)


def assert_nile(r, q):
    assert (round(r, 2), round(q, 2)) == (15098.52, 1469.18)


@pytest.mark.parametrize("bounds", [None, {"r": (0, None), "q": (1e-20, 1e20)}])
@pytest.mark.parametrize("r", [1e-12, 1e-3, 1, 1e4, 1e9, 1e15])
@pytest.mark.parametrize("q", [1e-12, 1e-3, 1, 1e3, 1e9, 1e15])
def test_nile_from_any_order_of_magnitude(r, q, bounds):
    found = km.fit(level, FLOW, guess={"r": r, "q": q}, bounds=bounds)
    assert_nile(**found.params)
    assert found.converged


def test_nile_against_statsmodels(isa):
    found = km.fit(level, FLOW, {"r": 1, "q": 1})
    peer = sm.tsa.UnobservedComponents(FLOW.to_numpy(float), "llevel", use_exact_diffuse=True)
    there = peer.smooth(list(found.params.values()), cov_type="approx")
    assert found.loglik == pytest.approx(there.llf, abs=1e-9)
    assert found.loglik == pytest.approx(km.KalmanFilter(found.model).filter(FLOW).loglik, abs=1e-9)
    close(found.cov, there.cov_params(), 1e-3)
    close([found.stderr["r"], found.stderr.q], there.bse, 1e-3)
    assert found.aic == 4 - 2 * found.loglik
    assert found.bic == pytest.approx(2 * math.log(100) - 2 * found.loglik)
    assert "15098.52" in repr(found)


SPELLINGS = {
    "deviations": (lambda a, b: (a**2, b**2), (1, 1e5)),
    "logarithms": (lambda a, b: (math.exp(a), math.exp(b)), (0, 0)),
    "ratio": (lambda a, b: (a, a * b), (1, 1)),
    "precisions": (lambda a, b: (1 / a, 1 / b), (1, 1)),
    "sum": (lambda a, b: (a + b, b), (1, 1)),
    "negative": (lambda a, b: (-a, -b), (-1, -1)),
    "a kink that the first models miss": (lambda a, b: (a if a < 100 else 2 * a - 100, b), (1, 1)),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_spelling_of_the_parameters_does_not_matter(name):
    variances, guess = SPELLINGS[name]
    found = km.fit(lambda a, b: level(*variances(a, b)), FLOW, dict(zip("ab", guess, strict=True)))
    assert variances(**found.params) == pytest.approx((15098.52, 1469.18), rel=2e-5)
    assert found.model.R[0, 0] == variances(**found.params)[0]


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_do_not_matter(unit):
    found = km.fit(level, FLOW * unit, {"r": 1, "q": 1})
    assert_nile(found.params.r / unit**2, found.params.q / unit**2)


@pytest.mark.parametrize("guess", [0, 1e-6, 1e9])
def test_an_unbounded_gain_far_from_its_guess(guess):
    rng = np.random.default_rng(0)
    u = rng.standard_normal(200)
    y = -3e4 * u + 50 * rng.standard_normal(200)
    found = km.fit(lambda d, r: unit_model(Q=0, P0=0, R=r, D=d), y, {"d": guess, "r": 1}, u=u)
    peer = sm.OLS(y, u).fit()
    assert found.params.d == pytest.approx(peer.params[0], abs=1e-3)
    assert found.stderr.d == pytest.approx(peer.bse[0] * (199 / 200) ** 0.5, rel=1e-4)


@pytest.mark.parametrize("phi", [-0.5, 0, 0.5])
@pytest.mark.parametrize(("q", "r"), [(1e-6, 1e6), (1e6, 1e-6), (1e-9, 1e-9), (1e3, 1e9)])
@pytest.mark.parametrize("seed", range(3))
def test_a_variance_near_zero_does_not_hide_the_dynamics(phi, q, r, seed):
    def build(phi, q, r):
        return km.LinearModel(F=phi, H=1, Q=q, R=r, P0=10)

    y, bounds = build(0.8, 1, 0.5).simulate(1000, seed=seed).y, {"phi": (-1, 1)}
    best = km.fit(build, y, {"phi": 0.8, "q": 1, "r": 0.5}, bounds)
    assert km.fit(build, y, {"phi": phi, "q": q, "r": r}, bounds).loglik == pytest.approx(
        best.loglik
    )


def test_intervals_cover_the_truth():
    true, bounds = {"phi": 0.8, "q": 1.0, "r": 0.5}, {"phi": (-1, 1)}

    def build(phi, q, r):
        return km.LinearModel(F=phi, H=1, Q=q, R=r, P0=3)

    hits, plain_hits = [], []
    for y in build(**true).simulate(1000, runs=400, seed=1).y:
        found = km.fit(build, y, {"phi": 0.1, "q": 10, "r": 10}, bounds)
        hits.append([low < true[k] < high for k, (low, high) in found.interval().items()])
        plain_hits.append([abs(found.params[k] - true[k]) < 1.96 * found.stderr[k] for k in true])
    # Three binomial deviations are 0.033.
    np.testing.assert_allclose(np.mean([hits, plain_hits], axis=1), 0.95, atol=0.033)


def test_recordings_with_gaps_and_inputs_against_the_dense_likelihood():
    rng = np.random.default_rng(2)
    inputs = [rng.standard_normal((steps, 1)) for steps in (30, 45)]

    def build(phi, q, b):
        return autoregression(phi, q, 0.2, B=b)

    logs = [(with_gaps(rng, build(0.6, 1, 2).simulate(u=u, seed=len(u)).y), u) for u in inputs]

    def loss(p):
        joints = [(Joint(build(*p), len(y), u), y) for y, u in logs]
        return -sum(joint.given(y, joint.x[0])[2] for joint, y in joints)

    guess = {"phi": 0, "q": 100, "b": 0}
    found = km.fit(build, guess=guess, recordings=logs)
    best = minimize(loss, [0.6, 1, 2], bounds=[(-0.9, 0.9), (0.1, 9), (0, 9)], tol=1e-12)
    close(list(found.params.values()), best.x, 1e-4)
    assert found.loglik == pytest.approx(-best.fun, abs=1e-7)
    assert found.samples == sum(np.isfinite(y).sum() for y, _ in logs)
    for other in (
        {"recordings": [{"y": y, "u": u} for y, u in logs]},
        {"recordings": [y for y, _ in logs], "u": inputs},
    ):
        assert km.fit(build, guess=guess, **other).params == found.params


def test_a_batch_is_its_runs():
    y = level(2, 1).replace(P0=1).simulate(50, runs=5, seed=1).y
    batch, listed = (
        km.fit(level, y, {"r": 1, "q": 1}),
        km.fit(level, None, {"r": 1, "q": 1}, recordings=list(y)),
    )
    assert batch.params == listed.params
    assert batch.loglik == pytest.approx(km.KalmanFilter(batch.model).filter(y).loglik.sum())


def test_array_parameters_and_a_full_covariance():
    y = np.random.default_rng(1).multivariate_normal([5, -1], [[2, 1.3], [1.3, 1]], 300)

    def build(mean, v):
        R = [[v[0], v[1]], [v[1], v[2]]]
        return km.LinearModel(F=np.eye(2), H=np.eye(2), Q=0, R=R, x0=mean, P0=0)

    found = km.fit(build, y, {"mean": [0, 0], "v": [1, 0, 1]})
    close(found.params.mean, y.mean(axis=0), 1e-6)
    close(found.model.R, np.cov(y.T, ddof=0), 1e-5)
    close(found.stderr.mean, y.std(axis=0) / 300**0.5, 1e-3)
    assert "v[1]" in repr(found)


def pendulum(g, r, **rest):
    return km.ContinuousModel(
        f=lambda x: [x[1], -g * np.sin(x[0])],
        h=lambda x: x[:1],
        Q=[0, 0.01],
        R=r,
        x0=[1, 0],
        P0=0.01,
        dt=0.1,
        **rest,
    )


@pytest.mark.parametrize("kind", [km.ExtendedKalmanFilter, km.UnscentedKalmanFilter])
def test_a_nonlinear_model_by_each_route(kind):
    y = pendulum(9.81, 0.01).simulate(60, seed=1).y

    def named(g, r):
        swing = lambda x, p: [x[1], -p.g * np.sin(x[0])]  # noqa: E731
        return pendulum(1, r, compile=True).replace(f=swing, params={"g": g})

    def loss(p):
        return -kind(pendulum(p[0], p[1] / 100)).filter(y).loglik

    best = minimize(loss, [9.8, 1], method="Nelder-Mead", options={"xatol": 1e-5, "fatol": 1e-9})
    for build in (named, pendulum):
        found = km.fit(build, y, {"g": 9, "r": 1}, {"r": (0, None)}, filter=kind)
        np.testing.assert_allclose([found.params.g, 100 * found.params.r], best.x, 1e-4)
    alone = km.fit(named(1, best.x[1] / 100), y, {"g": 9}, filter=kind)
    assert alone.model.params.g == pytest.approx(best.x[0], 1e-4)


@pytest.mark.parametrize("through_params", [True, False])
def test_a_traced_model_is_compiled_once(through_params):
    def build(a):
        f = (
            (lambda x, p: p.a * np.tanh(x) ** 3)
            if through_params
            else lambda x: a * np.tanh(x) ** 3
        )
        return km.Model(f=f, h=lambda x: x, Q=1, R=0.1, P0=1, params={"a": a})

    y = build(0.7).simulate(200, seed=1).y
    machine_code.cache_clear()
    assert km.fit(build, y, {"a": 0.3}).params.a == pytest.approx(0.7, abs=0.3)
    assert machine_code.cache_info().misses == 1


def test_a_model_that_calls_back_warns_once():
    def build(a):
        return km.Model(f=lambda x: [a * float(x[0])], h=lambda x: x, Q=1, R=1, P0=1)

    y = unit_model(F=0.5).simulate(60, seed=1).y
    with pytest.warns(km.TracingWarning) as caught:
        found = km.fit(build, y, {"a": 0.1})
    assert len(caught) == 1
    assert found.params.a == pytest.approx(
        km.fit(lambda a: unit_model(F=a), y, {"a": 0.1}).params.a, 1e-5
    )


def test_a_continuous_signal_and_uneven_stamps():
    def build(a, **sensor):
        return km.LinearModel.continuous(F=-a, H=1, Q=1, P0=1, **sensor)

    t = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.15, 300))
    for sensor in ({"R": 0.1}, {"R_density": 0.01}):
        y = build(1, **sensor).simulate(t=t, seed=1).y
        found = km.fit(lambda a: build(a, **sensor), y, {"a": 30}, {"a": (0, None)}, t=t)  # noqa: B023
        near = [
            km.KalmanBucyFilter(build(found.params.a * k, **sensor)).filter(y, t=t).loglik
            for k in (0.99, 1, 1.01)
        ]
        assert near[0] < near[1] > near[2]


def test_a_parameter_on_a_bound():
    noise = np.diff(np.random.default_rng(3).standard_normal(201))  # which wanders less than white
    with pytest.warns(RuntimeWarning, match="q ended on a bound"):
        found = km.fit(level, noise, {"r": 1, "q": 1})
    assert (found.params.q, found.on_bound, found.unidentified) == (0, ("q",), ())
    assert found.params.r == pytest.approx(noise.var(ddof=1), 1e-5)
    assert found.stderr.r == pytest.approx(found.params.r * (2 / 199) ** 0.5, 1e-3)
    assert np.isnan(found.stderr.q)
    for bounds, edge in (((None, 1000), 1000), ((0, 1000), 1000), ((2000, None), 2000)):
        with pytest.warns(RuntimeWarning, match="q ended on a bound"):
            assert km.fit(level, FLOW, {"r": 1, "q": edge}, {"q": bounds}).params.q == edge


@pytest.mark.parametrize(
    ("build", "loose"),
    [
        (lambda r, a, b: level(r, a), ("b",)),
        (lambda r, a, b: level(r, a * b), ("a", "b")),
        (lambda r, a, b: level(r, a + b), ("a", "b")),
    ],
)
def test_parameters_that_are_not_identifiable(build, loose):
    with pytest.warns(RuntimeWarning, match="not identifiable"):
        found = km.fit(build, FLOW, {"r": 1e4, "a": 20, "b": 30})
    assert found.unidentified == loose
    assert found.stderr.b == math.inf
    assert found.stderr.r == pytest.approx(3146, 1e-3)
    assert found.loglik == pytest.approx(-633.4645636, abs=1e-6)


def test_stopping_short_warns():
    with pytest.warns(RuntimeWarning, match="stopped short"):
        assert not km.fit(level, FLOW, {"r": 1, "q": 1e9}, iterations=1).converged


def test_constant_data_have_no_maximum():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        km.fit(level, np.ones(20), {"r": 1, "q": 1})
    assert caught


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"guess": None}, TypeError, "guess is None"),
        ({"guess": {"r": 1, "q": np.nan}}, ValueError, r"guess\['q'\]"),
        ({"guess": {"r": 1, "q": -1}}, ValueError, "negative variance"),
        ({"bounds": {"z": (0, 1)}}, ValueError, "bounds is"),
        ({"bounds": {"q": (2, 3)}}, ValueError, "outside its bounds"),
        ({"bounds": {"q": 3}}, ValueError, r"expected \(lower, upper\)"),
        ({"build": lambda r, q: r}, TypeError, "build returned a float"),
        ({"build": level(1, 1)}, TypeError, "expected a function"),
        ({"y": [np.nan] * 3}, ValueError, "every measurement is missing"),
        ({"y": [1, np.inf, 3]}, ValueError, "infinite at sample 1"),
        ({"recordings": [FLOW]}, TypeError, "both y and recordings"),
        (
            {"y": None, "recordings": [FLOW, np.ones((3, 2))]},
            ValueError,
            r"recordings\[1\], y has 2",
        ),
        ({"filter": lambda m: km.KalmanFilter(m, gate=0.9)}, ValueError, "gate"),
        ({"filter": km.KalmanFilter(level(1, 1))}, TypeError, "expected a class"),
        ({"build": lambda r, q: unit_model(F=1e200, Q=q, R=r)}, km.NumericalError, "at the guess"),
    ],
)
def test_bad_input(changes, error, message):
    with pytest.raises(error, match=message):
        km.fit(**({"build": level, "y": FLOW, "guess": {"r": 1, "q": 1}} | changes))
