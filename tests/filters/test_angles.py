"""Angles that are wide, and angles that another sensor measures."""

import numpy as np
import pytest

import kalmanac as km
from kalmanac.tracing._winding import Winding, winding_of
from support.problems import GAUSSIAN, SAMPLING, close

TURN = 2 * np.pi
SIGMA_POINTS = {
    "unscented": km.UnscentedKalmanFilter,
    "cubature": lambda model: km.UnscentedKalmanFilter(model, beta=0),
    "far": lambda model: km.UnscentedKalmanFilter(model, alpha=5),
    "differences": km.CentralDifferenceFilter,
    "far differences": lambda model: km.CentralDifferenceFilter(model, spread=20),
}
SPELLINGS = {
    "plain": lambda a: a,
    "remainder": lambda a: a % TURN,
    "arctan2": lambda a: np.arctan2(np.sin(a), np.cos(a)),
    "half angle": lambda a: 2 * np.arctan(np.tan(a / 2)),
}
every_rule = pytest.mark.parametrize("make", SIGMA_POINTS.values(), ids=SIGMA_POINTS)
every_spelling = pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)


def wrap(angle):
    return np.angle(np.exp(1j * angle))


def turning(spell, n, P0, **changes):
    """A heading, its rate and some bystanders, and the linear model that it is but for turns."""
    F = np.eye(n)
    F[0, 1] = 1
    noise = {"Q": 1e-3, "R": 0.01, "x0": [3.0, 0.2] + [0] * (n - 2), "P0": [*P0] + [1] * (n - 2)}
    model = km.Model(
        lambda x: [spell(x[0] + x[1]), *x[1:]],
        lambda x: spell(x[0] + 1) - 1,
        **noise | {"angles": [0], "measurement_angles": [0]} | changes,
    )
    return model, km.LinearModel(F, np.eye(n)[0], **noise)


@every_rule
@every_spelling
@pytest.mark.parametrize(
    ("n", "P0"), [(2, [np.pi**2 / 3, 1e-4]), (12, [np.pi**2 / 3, 1e-4]), (3, [1e-4, 1e4])]
)
def test_a_wide_angle_is_filtered_as_on_the_line(n, P0, spell, make):
    """In the last case the angle starts narrow, and its rate widens it."""
    model, linear = turning(spell, n, P0)
    y = np.array([np.nan, np.nan, 4.0, 4.4, np.nan, 5.2])
    expected, kf = km.KalmanFilter(linear).smooth(y), make(model)
    series, batch = kf.smooth(wrap(y)), kf.smooth(np.tile(wrap(y)[:, None], (3, 1, 1)))
    for mean, cov in ((series.mean, series.cov), (batch.mean[2], batch.cov[2])):
        assert abs(wrap(mean - expected.mean)).max() < 1e-7
        close(cov, expected.cov, 1e-7)
    close(series.loglik, expected.loglik, 1e-7)


@pytest.mark.parametrize("compile", [True, False])
def test_each_run_counts_its_own_turns(compile, isa):
    variances = np.geomspace(1e-4, 1e8, 19)
    model = km.Model(
        SPELLINGS["arctan2"], np.sin, 0, 1, P0=km.per_run(variances), angles=[0], compile=compile
    )
    est = km.UnscentedKalmanFilter(model).filter([np.nan] * 3)
    np.testing.assert_allclose(est.cov[:, -1, 0, 0], variances, rtol=1e-9)


@every_rule
def test_a_wide_angle_in_continuous_time(make):
    noise = {"Q": 0.1, "R": 0.01, "x0": [3.0, 0], "P0": [9, 0.01], "dt": 1}
    model = km.ContinuousModel(
        lambda x: [x[1], 0], lambda x: x[0] % TURN, angles=[0], measurement_angles=[0], **noise
    )
    y = [np.nan, 4.0, 4.2]
    expected = km.KalmanFilter(km.kinematic(1, Q=1, R=1, P0=1).replace(G=None, **noise)).filter(y)
    est = make(model).filter(y)
    assert abs(wrap(est.mean - expected.mean)).max() < 1e-6
    close(est.cov, expected.cov, 1e-6)


@pytest.mark.parametrize("spelling", ["plain", "remainder"])
@pytest.mark.parametrize("seed", range(6))
def test_a_bearing_from_a_wide_heading_and_a_wide_position(seed, spelling):
    """The reference unwraps h on a fine grid from the mean to each sigma point."""
    rng = np.random.default_rng(seed)
    x0, root = (
        rng.normal(size=3),
        np.tril(rng.normal(size=(3, 3))) * [[9], [9], [2.0 ** (seed - 2)]],
    )
    root *= np.sign(np.diag(root))

    def h(x):
        return SPELLINGS[spelling](np.arctan2(x[1], x[0]) - x[2])

    model = km.Model(
        lambda x: x, h, 0, 1, x0=x0, P0=root @ root.T, angles=[2], measurement_angles=[0]
    )
    est = km.UnscentedKalmanFilter(model, beta=0).filter([np.nan], keep=("y_mean", "y_cov"))
    shares, offsets = np.linspace(0, 1, 100_001), np.sqrt(3) * np.vstack([root.T, -root.T])
    values = [np.unwrap(h(x0[:, None] + offset[:, None] * shares))[-1] for offset in offsets]
    assert abs(wrap(est.y_mean[0, 0] - np.mean(values))) < 1e-9
    close(est.y_cov[0, 0, 0], np.var(values) + 1)


def test_a_plain_bearing_or_sum_needs_no_further_calls():
    def winding(h):
        model = km.Model(lambda x: x, h, 0, 1, P0=[1, 1, 1])
        return winding_of(model.h._graph, [0], [2])

    assert winding(lambda x: x[2] + np.sin(x[0]) / x[1]) == Winding.CONTINUOUS
    assert winding(lambda x: np.arctan2(3 - x[1], 2 * x[0]) - x[2] + 1) == Winding.BEARING
    assert winding(lambda x: np.arctan2(x[2], np.hypot(x[0], x[1]))) == Winding.BEARING
    for h in (
        lambda x: np.arctan2(x[1], x[0]) - x[0],
        lambda x: np.arctan2(x[1], x[0]) - x[2] - x[2],
        lambda x: np.arctan2(x[1], x[0]) - np.arctan2(x[1], x[0] - 1),
        lambda x: np.arctan2(x[1], x[0] * x[1]),
    ):
        assert winding(h) == Winding.UNKNOWN


@pytest.mark.parametrize(
    "make",
    [
        lambda model: km.ExtendedKalmanFilter(model, iterations=5),
        lambda model: km.EnsembleKalmanFilter(model, 4000, seed=0),
        lambda model: km.ParticleFilter(model, 20_000, seed=0),
        lambda model: km.IMMFilter([km.UnscentedKalmanFilter(model)] * 2, np.full((2, 2), 0.5)),
    ],
)
def test_other_filters_find_an_unknown_heading(make):
    model, _ = turning(SPELLINGS["remainder"], 12, [np.pi**2 / 3, 1e-4])
    est = make(model).filter([np.nan, np.nan, 1.0])
    assert est.std[1, 0] > 1.5
    assert est.mean[2, 0] == pytest.approx(1, abs=0.03)
    assert est.std[2, 0] == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("kind", GAUSSIAN + SAMPLING)
@pytest.mark.parametrize(
    ("row", "units"),
    [
        ([1, 0, 0], 1),
        ([-180 / np.pi, 0, 0], 180 / np.pi),
        ([1, -1, 0], 1),
        ([1, 0, 0.05], 1),
        ([1e3, 0, 1e3], 1e3),
        ([0.01, 0, 1], 0),
        ([0, 0, 1], 0),
    ],
)
def test_another_sensor_goes_the_short_way(row, units, kind):
    """Rows with no units are not angles, so their innovation may be longer than their turn."""
    start = {"Q": 0, "R": 1, "x0": [3.1, -3.1, 0.5], "P0": [0.02, 0.01, 0.03 if units else 25]}
    model = km.Model(lambda x: x, lambda x: x[2], angles=[0, 1], **start)
    innovation, R = (0.15 * units, 0.02 * units**2) if units else (4.0, 9.0)
    y, line = row @ model.x0 + innovation, km.KalmanFilter(km.LinearModel(np.eye(3), row, **start))
    line.update(y, H=row, R=R)
    for turns in (0, -1, 3):
        kf = kind(model) if kind in GAUSSIAN else kind(model, 20_000, seed=0)
        kf.update([np.nan, y + turns * TURN * units], H=[[1, 0, 0], row], R=[1, R])
        tolerance = 1e-9 if kind in GAUSSIAN else 0.05
        assert (abs(wrap(kf.mean - line.mean)) < tolerance * line.std).all()
        np.testing.assert_allclose(kf.std, line.std, rtol=tolerance)
        assert kf.innovation[1] == pytest.approx(innovation, rel=tolerance)
        assert kf.loglik == pytest.approx(line.loglik, abs=tolerance)


@pytest.mark.parametrize("kind", GAUSSIAN + SAMPLING)
@pytest.mark.parametrize("units", [1, 1e-3, 180 / np.pi])
@pytest.mark.parametrize(
    ("P0", "row", "R", "y", "turns"),
    [
        ([1e-4, 400], [1, 1], 0.01, 10, 0),
        ([1e-4, 100], [1, 2.5], 0.01, 20, 0),
        ([1e-4, 1], [1, 1], 25, 7, 0),
        ([0.04, 0.01], [1, 1], 0.01, 6, 1),
        ([0.04, 1e4], [1, 1e-3], 0.01, 6, 1),
        ([[0.04, 0, 0], [0, 100, 99.99], [0, 99.99, 100]], [1, 1, -1], 0.01, 6, 1),
    ],
    ids=["position", "rate", "noisy", "bias", "bias in milliradians", "biases that cancel"],
)
def test_a_mixed_row_wraps_only_if_the_rest_cannot_explain_a_turn(
    P0, row, R, y, turns, units, kind
):
    model = km.Model(lambda x: x, lambda x: x[0], Q=0, R=1, P0=P0, angles=[0])
    kf = kind(model) if kind in GAUSSIAN else kind(model, 50_000, seed=0)
    kf.update(y * units, H=np.multiply(row, units), R=R * units**2)
    gain = model.P0 @ row / (row @ model.P0 @ row + R)
    tolerance = 1e-9 if kind in GAUSSIAN else np.maximum(0.05 * np.diag(model.P0) ** 0.5, 0.01)
    assert (abs(kf.mean - gain * (y - turns * TURN)) < tolerance).all()
