"""Changes to a problem that must not change its answer, for every filter and smoother.

One plant is described in other units, about another origin and with its states in another order.
Its log is also given after empty rows, and in two parts. Each answer is converted back and compared
with the plain one in units of its own deviations, so that a small state counts as much as a large
one. A new estimator joins with a line in ESTIMATORS.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanac as km
from kalmanac import noise
from kalmanac.filters._base import Filter

# The plants. Those that are not linear add terms to the same matrices; see `model_of`.
LINEAR = ("linear", "continuous linear")
QUADRATIC = ("quadratic", "continuous quadratic")  # with a linear h
NONLINEAR = ("nonlinear", "continuous nonlinear")
SIGNALS = ("linear signal", "quadratic signal")  # observed continuously
EVERY = LINEAR + NONLINEAR + SIGNALS
RULED = (*LINEAR, "nonlinear")

# The starts. All but the first are for the linear plants with discrete measurements.
STARTS = {
    "proper": np.array([[1.0, 0.3, -0.2], [0.3, 0.5, 0.1], [-0.2, 0.1, 0.8]]),
    "diffuse": "diffuse",
    "stationary": "stationary",
    "diffuse and stationary": ["diffuse", "stationary", "stationary"],
    "one of each": ["diffuse", "stationary", 4.0],
}
FINITE = ("proper", "stationary")


@dataclass(frozen=True)
class Estimator:
    """How to make a filter from a model, what it takes, and which invariances are weaker for it.

    Attributes:
        sigma_points: They lie along the columns of a Cholesky factor, which depend on the order of
            the states. Every factor gives the same moments on a linear plant, and in continuous
            time on a quadratic one.
        sampling_error: A seed's normal numbers are coloured by a Cholesky factor, so with the
            states in another order it gives other draws from the same distribution. It does so too
            after empty rows. The answers then agree only to this many deviations.
        one_unit: Its published formula adds quantities that have different units, so it follows
            only a change of unit that is common to all states and measurements.
        drifts: Its own prediction is not the model's, so an empty row moves it off a stationary
            start.
        learns_Q: It learns from each update that follows a prediction. Empty rows make the first
            reading one of those, unless the start is diffuse, so only that row's answer is kept.
    """

    make: Callable
    plants: tuple[str, ...]
    starts: tuple[str, ...] = tuple(STARTS)
    sigma_points: bool = False
    sampling_error: float = 0
    one_unit: bool = False
    drifts: bool = False
    learns_Q: bool = False


def mixture(kind):
    return lambda model: kind([model, model.replace(Q=4 * model.Q), model.replace(R=3 * model.R)])


def with_rule(rule, role="process_noise"):
    return partial(km.ExtendedKalmanFilter, **{role: rule})


def learning(rule, **traits):
    return Estimator(with_rule(rule), RULED, learns_Q=True, **traits)


def sample(kind):
    return lambda model: kind(model, 10_000, seed=0)


ESTIMATORS = {
    "Kalman, UD": Estimator(partial(km.KalmanFilter, form="ud"), LINEAR),
    "Kalman, square root": Estimator(partial(km.KalmanFilter, form="sqrt"), LINEAR),
    "Kalman, Joseph": Estimator(partial(km.KalmanFilter, form="joseph"), LINEAR),
    "extended": Estimator(km.ExtendedKalmanFilter, EVERY),
    "iterated": Estimator(partial(km.ExtendedKalmanFilter, iterations=4), LINEAR + NONLINEAR),
    "unscented": Estimator(km.UnscentedKalmanFilter, EVERY, sigma_points=True),
    "central difference": Estimator(km.CentralDifferenceFilter, EVERY, sigma_points=True),
    "polynomial": Estimator(km.PolynomialFilter, LINEAR + QUADRATIC + SIGNALS),
    "bilinear": Estimator(km.BilinearFilter, LINEAR + QUADRATIC + SIGNALS),
    "Kalman-Bucy": Estimator(km.KalmanBucyFilter, ("continuous linear", "linear signal")),
    "particle": Estimator(sample(km.ParticleFilter), RULED, FINITE, sampling_error=0.2),
    "ensemble": Estimator(sample(km.EnsembleKalmanFilter), RULED, FINITE, sampling_error=0.12),
    "bank": Estimator(mixture(km.FilterBank), RULED),
    "IMM": Estimator(mixture(km.IMMFilter), RULED, FINITE, drifts=True),
    "innovation rule": learning(noise.Innovation()),
    "Scheffer 7.42": learning(noise.Scheffer("7.42", q0=0.1), one_unit=True),
    "Scheffer 7.43": learning(noise.Scheffer("7.43"), one_unit=True),
    "Scheffer 7.44": learning(noise.Scheffer("7.44")),
    "Myers-Tapley for Q": learning(noise.MyersTapley(8)),
    "Myers-Tapley for R": Estimator(with_rule(noise.MyersTapley(8), "measurement_noise"), RULED),
    "Monte Carlo": learning(noise.MonteCarlo(2000), sampling_error=0.06),
    "Monte Carlo, its limit": learning(noise.MonteCarlo(None)),
    "doubtful constant": Estimator(with_rule(noise.ValappilGeorgakis({"bend": 0.1})), NONLINEAR),
    "fading memory": Estimator(with_rule(noise.FadingMemory(0.9)), RULED, drifts=True),
}

ROUNDING, INTEGRATION = 1e-9, 1e-6  # the tolerances, in deviations
ROWS = 24

# State 1 evolves alone, and so do states 1 and 2 together, so either set can start stationary.
F = np.array([[0.9, 0.3, 0.2], [0, 0.6, 0], [0, 0.4, 0.7]])
B = np.array([0.5, -0.3, 0.2])
H = np.array([[1.0, 0, 0], [0.4, -0.6, 1.0]])
Q = np.array([[0.2, 0.05, -0.03], [0.05, 0.3, 0.08], [-0.03, 0.08, 0.1]])
R = np.array([[0.5, 0.15], [0.15, 0.8]])


@dataclass(frozen=True)
class Coordinates:
    """A plain state x is (x_unit * x + x_origin)[order] in these, and likewise y and t."""

    x_unit: tuple[float, ...] = (1, 1, 1)
    y_unit: tuple[float, ...] = (1, 1)
    t_unit: float = 1
    x_origin: tuple[float, ...] = (0, 0, 0)
    y_origin: tuple[float, ...] = (0, 0)
    t_origin: float = 0
    order: tuple[int, ...] = (0, 1, 2)

    @property
    def forward(self):
        return np.diag(self.x_unit)[list(self.order)]

    @property
    def back(self):
        return np.diag(1 / np.array(self.x_unit))[:, self.order]

    @property
    def origin(self):
        return np.take(self.x_origin, self.order).astype(float)


# The units are not powers of two, which would leave even the rounding errors unchanged.
PLAIN = Coordinates()
UNITS = Coordinates(x_unit=(3e-11, 7e9, 0.3), y_unit=(6e12, 9e-10), t_unit=3.6e6)
ONE_UNIT = Coordinates(x_unit=(3e-11,) * 3, y_unit=(3e-11,) * 2)
SHIFTED = Coordinates(x_origin=(3e4, -7e4, 1e3), y_origin=(-5e4, 2e4), t_origin=1e4)
FAR = Coordinates(x_origin=(3e6, -7e6, 1e6), y_origin=(-5e6, 2e6))  # as metres about the Earth
REORDERED = Coordinates(order=(2, 0, 1))


def is_continuous(plant):
    return plant.startswith("continuous") or plant in SIGNALS


def prior_of(start, c):
    if isinstance(P0 := STARTS[start], list):
        return [P0[i] if isinstance(P0[i], str) else P0[i] * c.x_unit[i] ** 2 for i in c.order]
    return P0 if isinstance(P0, str) else c.forward @ P0 @ c.forward.T


@functools.cache
def model_of(plant, start, c):
    """The plant in the coordinates c. Its second input is always 1, and carries the origins."""
    continuous, signal = is_continuous(plant), plant in SIGNALS
    A = F - np.eye(3) if continuous else F
    per_time = 1 / c.t_unit if continuous else 1
    to_f, f_origin = per_time * c.forward, 0 if continuous else c.origin
    to_h = np.diag(c.y_unit) * (per_time if signal else 1)
    shared = {
        "Q": to_f @ Q @ c.forward.T,
        "R_density" if signal else "R": to_h @ R @ np.diag(c.y_unit),
        "x0": c.origin,
        "P0": prior_of(start, c),
    }
    if "linear" in plant.split():
        new_F, new_H = to_f @ A @ c.back, to_h @ H @ c.back
        return (km.LinearModel.continuous if continuous else km.LinearModel)(
            F=new_F,
            H=new_H,
            B=np.column_stack([to_f @ B, f_origin - new_F @ c.origin]),
            D=np.column_stack([np.zeros(2), c.y_origin - new_H @ c.origin]),
            **shared,
        )

    def f(x, u, p):
        x = c.back @ (x - c.origin)
        terms = np.array([x[1] * x[2], -x[0] * x[2], x[1] ** 2])
        terms = np.sin(terms) if plant in NONLINEAR else terms / 4
        return to_f @ (A @ x + B * u[0] + p.bend * terms) + f_origin

    def h(x):
        x = c.back @ (x - c.origin)
        return to_h @ (H @ x + (0.3 * np.sin(x[1:]) if plant in NONLINEAR else 0)) + c.y_origin

    kind = km.ContinuousModel if continuous else km.Model
    return kind(f, h, params={"bend": 0.1}, inputs=2, **shared)


def log_of(plant, c=PLAIN, empty=0):
    """Uneven stamps, a gap and some partial rows, after `empty` rows with no reading or input."""
    rng = np.random.default_rng(0)
    u = np.column_stack([rng.normal(size=ROWS), np.ones(ROWS)])
    t = np.cumsum(rng.uniform(0.3, 0.9, ROWS))
    stamps = {"t": t} if is_continuous(plant) else {}
    truth = model_of("linear signal" if plant in SIGNALS else LINEAR[bool(stamps)], "proper", PLAIN)
    y = truth.simulate(ROWS, u=u, seed=1, **stamps).y.copy()
    y[10:13] = y[[1, 16], 0] = y[[5, 20], 1] = np.nan
    if plant in SIGNALS:  # a row is an increment, and the first has no interval
        y[0] = np.nan
    intervals = c.t_unit * np.diff(t, prepend=t[0])[:, None] if plant in SIGNALS else 1
    y = y * c.y_unit + intervals * np.array(c.y_origin)
    log = {
        "y": np.vstack([np.full((empty, 2), np.nan), y]),
        "u": np.vstack([np.tile([0.0, 1.0], (empty, 1)), u]),
        "t": c.t_unit * np.append(t[0] - np.arange(empty, 0, -1), t) + c.t_origin,
    }
    return log if stamps else {"y": log["y"], "u": log["u"]}


class Case(NamedTuple):
    name: str
    plant: str
    start: str
    method: str

    @property
    def estimator(self):
        return ESTIMATORS[self.name]

    @property
    def diffuse(self):
        """The states that start diffuse."""
        P0 = STARTS[self.start]
        entries = P0 if isinstance(P0, list) else [P0] * 3
        return [i for i, entry in enumerate(entries) if str(entry) == "diffuse"]

    @property
    def tolerance(self):
        return INTEGRATION if is_continuous(self.plant) and self.plant not in LINEAR else ROUNDING

    def run(self, log, c=PLAIN, **options):
        kf = self.estimator.make(model_of(self.plant, self.start, c))
        return getattr(kf, self.method)(**log, **options)


def kind_of(estimator):
    return type(estimator.make(model_of(estimator.plants[0], "proper", PLAIN)))


def for_each_case(wanted=lambda case: True):
    cases = [
        Case(name, plant, start, method)
        for name, estimator in ESTIMATORS.items()
        for plant in estimator.plants
        for start in (estimator.starts if plant in LINEAR else ["proper"])
        for method in ("filter", "smooth")
        if method == "filter" or (plant not in SIGNALS and hasattr(kind_of(estimator), "smooth"))
    ]
    return pytest.mark.parametrize("case", list(filter(wanted, cases)), ids="/".join)


class Answer(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray
    loglik: float

    def rows(self, chosen):
        return self._replace(mean=self.mean[chosen], cov=self.cov[chosen])


def answer_of(est):
    return Answer(est.mean, est.cov, est.loglik)


@functools.cache
def answer_in(c, case):
    """The answer found in the coordinates c, converted to the plain ones."""
    log = log_of(case.plant, c)
    est, place, unit = case.run(log, c), np.argsort(c.order), np.array(c.x_unit)
    # The likelihood is a density in y, and a diffuse prior has a density of 1 in its own units.
    jacobian = np.isfinite(log["y"]).sum(0) @ np.log(c.y_unit) - np.log(unit[case.diffuse]).sum()
    return Answer(
        (est.mean - c.origin)[:, place] / unit,
        est.cov[:, place][:, :, place] / np.outer(unit, unit),
        est.loglik + jacobian,
    )


def assert_same(found, expected, tolerance):
    """A state that is still diffuse must be so in both, and has no mean to compare."""
    std = np.sqrt(np.einsum("kii->ki", expected.cov))
    known = np.isfinite(std)
    assert known[-1].all()
    assert_array_equal(np.isfinite(np.einsum("kii->ki", found.cov)), known, "resolved states")
    pairs = known[:, :, None] & known[:, None, :]
    scales = (std[:, :, None] * std[:, None, :])[pairs]
    errors = {
        "mean": (found.mean[known] - expected.mean[known]) / std[known],
        "cov": (found.cov[pairs] - expected.cov[pairs]) / scales,
        "loglik": (found.loglik - expected.loglik) / np.sqrt(ROWS),
    }
    for name, error in errors.items():
        assert_allclose(error, 0, atol=tolerance, err_msg=name)


def test_every_public_filter_and_noise_rule_is_in_the_table():
    subjects = [km, *(v for name in km.__all__ if isinstance(v := getattr(km, name), type(km)))]
    public = {getattr(subject, name) for subject in subjects for name in subject.__all__}
    classes = {value for value in public if isinstance(value, type)}
    made = [e.make(model_of(e.plants[0], "proper", PLAIN)) for e in ESTIMATORS.values()]
    covered = {type(part) for kf in made for part in (kf, *kf._setup.rules.values())}
    assert {kind for kind in classes if issubclass(kind, Filter | noise._rules.Rule)} == covered


@for_each_case()
def test_other_units(case):
    units = ONE_UNIT if case.estimator.one_unit else UNITS
    assert_same(answer_in(units, case), answer_in(PLAIN, case), case.tolerance)


def rounding_about(c, expected):
    """A mean is stored to a share of its distance from the origin, and the errors add up."""
    least = np.sqrt(np.einsum("kii->ki", expected.cov).min())
    return 300 * np.finfo(float).eps * np.abs(c.origin).max() / least


@for_each_case()
def test_a_shifted_origin(case):
    expected = answer_in(PLAIN, case)
    assert_same(
        answer_in(SHIFTED, case), expected, case.tolerance + rounding_about(SHIFTED, expected)
    )


@for_each_case(lambda case: case.start == "proper")
def test_a_distant_origin(case):
    """Rounding errors this large can change which particles are resampled."""
    expected = answer_in(PLAIN, case)
    tolerance = case.tolerance + rounding_about(FAR, expected) + case.estimator.sampling_error
    assert_same(answer_in(FAR, case), expected, tolerance)


@for_each_case(lambda case: not (case.estimator.sigma_points and case.plant in NONLINEAR))
def test_reordered_states(case):
    tolerance = case.tolerance + case.estimator.sampling_error
    assert_same(answer_in(REORDERED, case), answer_in(PLAIN, case), tolerance)


@pytest.mark.parametrize("y", [[[1.0, -1.0]], [[np.nan] * 2] * 2], ids=["update", "prediction"])
@for_each_case(lambda case: case.estimator.sigma_points and case.plant == "nonlinear")
def test_reordered_states_that_are_uncorrelated(case, y):
    """A diagonal covariance has the same sigma points in any order, which lasts for one step."""

    def answer(c):
        model = model_of(case.plant, case.start, c)
        kf = case.estimator.make(model.replace(P0=np.diag(model.P0)))
        est = getattr(kf, case.method)(y, np.ones((len(y), 2)))
        return Answer(est.mean @ c.back.T, c.back @ est.cov @ c.back.T, est.loglik)

    assert_same(answer(REORDERED), answer(PLAIN), case.tolerance)


def forgets_empty_rows(case):
    settles = case.start in ("stationary", "diffuse and stationary") and not case.estimator.drifts
    return case.start == "diffuse" or settles


def keeps_every_row(case):
    return forgets_empty_rows(case) and (case.start == "diffuse" or not case.estimator.learns_Q)


@pytest.mark.parametrize("empty", [1, 40])
@for_each_case(keeps_every_row)
def test_empty_rows_before_the_start(case, empty):
    """Each row stretches a diffuse prior by the determinant of F."""
    found = answer_of(case.run(log_of(case.plant, empty=empty))).rows(slice(empty, None))
    block = F[np.ix_(case.diffuse, case.diffuse)]
    stretch = (
        np.trace(block) - len(block) if is_continuous(case.plant) else np.linalg.slogdet(block)[1]
    )
    found = found._replace(loglik=found.loglik + empty * stretch)
    assert_same(found, answer_in(PLAIN, case), case.tolerance + case.estimator.sampling_error)


@for_each_case(
    lambda case: forgets_empty_rows(case) and not keeps_every_row(case) and case.method == "filter",
)
def test_empty_rows_before_a_rule_has_learned(case):
    found, expected = (
        answer_of(case.run(log_of(case.plant, empty=k))).rows([k])._replace(loglik=0)
        for k in (40, 0)
    )
    assert_same(found, expected, case.tolerance)


@pytest.mark.parametrize("cut", [1, 11], ids=["after one row", "in a gap"])
@for_each_case()
def test_a_log_split_in_two(case, cut):
    """A smoother sees the whole log only in the second part, so the first is not compared."""
    log, whole = log_of(case.plant), answer_in(PLAIN, case)
    first = case.run({name: values[:cut] for name, values in log.items()})
    second = case.run({name: values[cut:] for name, values in log.items()}, start=first)
    joined = Answer(
        np.concatenate([first.mean, second.mean]),
        np.concatenate([first.cov, second.cov]),
        first.loglik + second.loglik,
    )
    compared = slice(cut if case.method == "smooth" else 0, None)
    assert_same(joined.rows(compared), whole.rows(compared), case.tolerance)
