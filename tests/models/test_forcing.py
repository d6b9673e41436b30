"""The integrators must not step over what drives a plant. Each answer is an integral by hand."""

import pickle
import time

import numpy as np
import pytest

import kalmanac as km
from support.problems import GAUSSIAN, close

every_integrator = pytest.mark.parametrize("integrator", ["adaptive", "rk4", "stiff"])
adaptive_integrators = pytest.mark.parametrize("integrator", ["adaptive", "stiff"])


def pulse(t):
    return 1.0 * (t > 2.05) * (t < 2.06)


# A rate, and its integral from 0 to 4.
FORCINGS = {
    "step": (lambda t: 1.0 * (t > 2.9), 1.1),
    "step on a sample": (lambda t: 1.0 * (t >= 3) + (t > 2) + (t > 0), 7),
    "pulse": (pulse, 0.01),
    "where": (lambda t: np.where((3 - 2 * t <= 0.5) & (t / 2 < 0.63), 5, 0), 0.05),
    "absolute": (lambda t: np.maximum(0.01 - abs(t - 1.45), 0), 1e-4),
    "clip": (lambda t: np.clip(100 * (t - 1.41), 0, 1) - np.clip(100 * (t - 1.42), 0, 1), 0.01),
    "sign": (lambda t: np.sign(t - 0.41) - np.sign(t - 0.42), 0.02),
    "heaviside": (lambda t: np.heaviside(t - 0.41, 0.5) - np.heaviside(t - 0.42, 0.5), 0.01),
    "remainder": (lambda t: 1.0 * ((t - 9.1) % 0.25 < 0.001), 0.016),
    "floor": (lambda t: np.floor(7 * t) - 7 * t, -2),
    "floor division": (lambda t: 1.0 * (t // 0.01 == 141), 0.01),
    "square wave": (lambda t: 1.0 * (np.sin(6 * np.pi * t) > 0.999), 4 * np.arccos(0.999) / np.pi),
    "parabola": (lambda t: 1.0 * (t * t - 2.9 * t + 2.1024 < 0), 0.02),
    "exponential": (lambda t: 1.0 * (abs(np.exp(t) - 4) < 0.01), np.log(4.01 / 3.99)),
}


def driven(rate, **changes):
    arguments = {"h": lambda x: x, "Q": 0, "R": 1, "P0": 1, "dt": 1} | changes
    return km.ContinuousModel(lambda x, t: rate(t) + 0 * x, **arguments)


def integral(model, t=(0, 1, 2, 3, 4), kind=km.ExtendedKalmanFilter):
    return kind(model).filter([np.nan] * len(t), t=t).mean[..., -1, 0]


@every_integrator
@pytest.mark.parametrize(("rate", "area"), FORCINGS.values(), ids=FORCINGS)
def test_a_traced_threshold_is_a_break_point(rate, area, integrator):
    model = driven(rate, integrator=integrator)
    assert integral(model) == pytest.approx(area, rel=1e-9)
    assert integral(model, t=[0, 4]) == pytest.approx(area, rel=1e-9)
    assert model.replace(P0=0).simulate(5, seed=0).x[-1, 0] == pytest.approx(area, rel=1e-9)


@every_integrator
@pytest.mark.parametrize(("origin", "unit"), [(1.7e9, 1), (-1e6, 1), (0, 1e-12), (3e15, 1e12)])
def test_break_points_do_not_depend_on_the_origin_or_unit_of_time(origin, unit, integrator):
    model = driven(lambda t: pulse((t - origin) / unit) / unit, integrator=integrator)
    resolution = np.spacing(abs(origin) + 4 * unit) / unit
    assert abs(integral(model, t=origin + unit * np.arange(5.0)) - 0.01) < 8 * resolution


@every_integrator
@pytest.mark.parametrize("kind", GAUSSIAN)
def test_each_run_has_its_own_dose_from_params_and_inputs(kind, integrator, isa):
    starts, lengths = np.linspace(0.1, 1.9, 19), np.linspace(0.001, 0.02, 19)
    model = km.ContinuousModel(
        lambda x, u, p, t: (t > p.start) * (t < p.start + u[0]) - 0.5 * x,
        lambda x: x,
        **{"Q": 1, "R": 1, "P0": 2, "params": {"start": km.per_run(starts)}},
        integrator=integrator,
        substeps=100,
    )
    u = np.tile(lengths[:, None, None], (1, 2, 1))
    est = kind(model).filter(np.full((19, 2, 1), np.nan), u, t=[0, 2])
    doses = 2 * np.expm1(lengths / 2) * np.exp((starts - 2) / 2)
    np.testing.assert_allclose(est.mean[:, 1, 0], doses, rtol=1e-6)
    np.testing.assert_allclose(est.cov[:, 1, 0, 0], 1 + np.exp(-2), rtol=1e-6)


@every_integrator
def test_bursts_of_noise_and_of_a_signal(integrator):
    model = driven(lambda t: 0, Q=lambda t: 100 * pulse(t), integrator=integrator)
    close(km.ExtendedKalmanFilter(model).filter([np.nan] * 5).cov[-1], [[2]])
    model = driven(lambda t: 0, R=None, R_density=0.01, h=lambda x, t: pulse(t) * x)
    model = model.replace(integrator=integrator, substeps=5000)
    close(km.ExtendedKalmanFilter(model).filter(np.zeros(5)).cov[-1], [[0.5]], 1e-5)


def test_a_threshold_that_has_become_a_state():
    model = km.ContinuousModel(
        lambda x, p, t: [pulse(t - p.delay)], lambda x: x, 0, 1, P0=1, params={"delay": 0.4}
    )
    close(integral(model.augment("delay", P0=1)), 0.01)


def test_ensembles_mixtures_and_saved_models(tmp_path):
    model = driven(pulse, P0=0, max_step=0.7)
    km.save(model, tmp_path / "model.npz")
    for copy in (km.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        close(integral(copy), 0.01)
        assert copy._settings["max_step"] == 0.7
    for kind in (km.ParticleFilter, km.EnsembleKalmanFilter):
        close(integral(model, kind=lambda m, kind=kind: kind(m, 10, seed=0)), 0.01)
    close(integral(model, kind=lambda m: km.FilterBank([m, m.replace(R=2)])), 0.01)


@adaptive_integrators
@pytest.mark.parametrize("cycles", [4, 8, 90])
def test_a_sine_is_not_aliased(cycles, integrator):
    model = driven(lambda t: np.cos(2 * np.pi * cycles * t), integrator=integrator)
    assert abs(integral(model, t=[0, 1])) < 1e-4


@pytest.mark.parametrize("cycles", [2, 4, 8, 16])
def test_the_stiff_method_sees_a_sine_or_a_late_step_that_is_called_back(cycles):
    settings = {"integrator": "stiff", "compile": False}
    assert (
        abs(integral(driven(lambda t: np.cos(2 * np.pi * cycles * t), **settings), [0, 1])) < 1e-4
    )
    late = 1 - 0.2 / cycles
    close(integral(driven(lambda t: float(t > late), **settings), [0, 1]), 1 - late, 1e-3)


@adaptive_integrators
def test_a_narrow_smooth_pulse(integrator):
    model = driven(lambda t: np.exp(-(((t - 2.45) / 1e-3) ** 2)) * 1e3, integrator=integrator)
    close(integral(model), np.sqrt(np.pi), 1e-4)


@adaptive_integrators
@pytest.mark.parametrize("width", [1e-4, 1e-3, 0.05])
@pytest.mark.parametrize("origin", [0, 1e6, 1.7e9, -1.7e9])
def test_a_smooth_pulse_on_a_known_state_at_a_late_time(origin, width, integrator):
    """Rounding moves each time by half a spacing, and the pulse rises and falls by its height."""

    def bump(t):
        return np.exp(-(((t - origin - 2.45) / width) ** 2)) / (width * np.sqrt(np.pi))

    t, allowed = origin + np.arange(5.0), 1e-5 + np.spacing(abs(origin)) / width
    model = driven(bump, P0=0, integrator=integrator)
    close(integral(model, t), 1, allowed)
    chain = km.ContinuousModel(
        lambda x, t: [x[1], bump(t)], lambda x: x[:1], 0, 1, P0=[0, 0], integrator=integrator
    )
    close(integral(chain, t), 4 - 2.45, allowed)
    burst = km.ExtendedKalmanFilter(driven(lambda t: 0, Q=bump, P0=0, integrator=integrator))
    close(burst.filter([np.nan] * 5, t=t).cov[-1], [[1]], allowed)


@adaptive_integrators
def test_a_late_time_costs_a_fast_plant_no_accuracy(integrator):
    """The forcing is constant between its break points, so the rounding of t is no excuse."""
    model = km.ContinuousModel(
        lambda x, t: [50 * x[1], 50 * ((t > 1.7e9) - x[0])],
        lambda x: x[:1],
        **{"Q": 0, "R": 1, "P0": [0, 0], "integrator": integrator},
    )
    close(integral(model, 1.7e9 + np.arange(1.0, 3)), 1 - np.cos(50), 2e-5)


@adaptive_integrators
def test_a_state_that_is_exactly_zero_until_a_forcing_wakes_it(integrator):
    """Rounding makes the tails of this pulse a staircase, whose first stair no threshold marks."""
    model = driven(lambda t: np.tanh(1e3 * (t - 2.4)) - np.tanh(1e3 * (t - 2.45)), P0=0)
    close(integral(model.replace(integrator=integrator)), 0.1, 1e-5)


@pytest.mark.parametrize("settings", [{}, {"compile": False, "max_step": 0.002}])
def test_a_controller_foresees_a_pulse(settings):
    """To stay at zero, it must cancel the pulse's area over the sample in which that falls."""
    plant = km.ContinuousModel(
        lambda x, u, t: [u[0] + 100 * pulse(t)], lambda x: x, 0, 1e-12, P0=0, dt=1, **settings
    )
    run = km.control.simulate(
        km.control.MPC(plant, 0.0, horizon=1, suppression=0), plant, 5, seed=0
    )
    close(run.u[:, 0], [0, 0, -1, 0, 0], 1e-3)


@every_integrator
def test_max_step_caps_what_tracing_cannot_see(integrator):
    times = []

    def bump(t):
        times.append(t)
        return np.exp(-(((t - 0.45) / 0.004) ** 2)) / 0.004

    model = driven(bump, compile=False, integrator=integrator, substeps=1)
    assert integral(model, [0, 1]) < 0.1
    times.clear()
    close(integral(model.replace(max_step=0.002), [0, 1]), np.sqrt(np.pi), 1e-4)
    assert np.diff(np.unique(times)).max() < 0.00101


def test_max_step_of_the_kalman_bucy_filter():
    """A constant is estimated as the integral of its signal over 1 + t."""
    model = km.LinearModel.continuous(F=0, H=1, Q=0, R_density=1, P0=1)
    kf = pickle.loads(pickle.dumps(km.KalmanBucyFilter(model, max_step=0.005)))
    close(kf.filter(pulse, t=[0, 4]).mean[-1], [0.01 / 5], 1e-3)


def test_max_step_is_an_interval():
    model = driven(pulse, time_unit="ms", max_step=np.timedelta64(2, "s"))
    assert model._settings["max_step"] == 2000
    for wrong in (0, -1.0, np.nan):
        with pytest.raises(ValueError, match="max_step"):
            model.replace(max_step=wrong)


@every_integrator
def test_too_many_steps_are_an_error(integrator):
    for model in (driven(pulse, max_step=1e-9), driven(lambda t: np.floor(1e9 * t))):
        with pytest.raises(km.NumericalError, match=r"f failed.*max_step.*break points.*100,000"):
            integral(model.replace(integrator=integrator))


@every_integrator
def test_the_advice_after_a_failure_holds_for_any_integrator(integrator):
    with pytest.raises(km.NumericalError, match="Check that the integrator suits") as failure:
        integral(driven(pulse, max_step=1e-9, integrator=integrator))
    assert "needs integrator" not in str(failure.value)


# A pulse in z, and its integral over z.
BUMPS = {
    "product": (lambda z: np.exp(-z * z), np.sqrt(np.pi)),
    "halved product": (lambda z: np.exp(-0.5 * z * z), np.sqrt(2 * np.pi)),
    "expanded": (lambda z: np.exp(-(z - 1) * (z + 1) - 1), np.sqrt(np.pi)),
    "power of two": (lambda z: 2 ** (-z * z), np.sqrt(np.pi / np.log(2))),
    "reciprocal": (lambda z: 1 / (1 + 2 * z * z) ** 4, 5 * np.pi / 16 / np.sqrt(2)),
}


@adaptive_integrators
@pytest.mark.parametrize(("bump", "area"), BUMPS.values(), ids=BUMPS)
def test_a_smooth_pulse_is_found_however_it_is_spelled(bump, area, integrator):
    model = driven(lambda t: 100 * bump((t - 5.3) / 0.01), integrator=integrator)
    close(integral(model, [0, 10]), area, 1e-4)


# A dose that is zero at z = 0 and soon dies away, and its integral over positive z.
DOSES = {
    "gamma": (lambda z: z * np.exp(-z), 1),
    "late peak": (lambda z: z**8 * np.exp(-z) / 40320, 1),
    "Bateman": (lambda z: np.exp(-z) - np.exp(-2 * z), 0.5),
    "expm1": (lambda z: np.expm1(-z) - np.expm1(-2 * z), 0.5),
    "Rayleigh": (lambda z: z * np.exp(-z * z), 0.5),
    "half-life": (lambda z: z * 0.5**z, np.log(2) ** -2),
    "shifted exponent": (lambda z: z * np.exp(-z - 20) * np.exp(20), 1),
    "logistic": (lambda z: z / (1 + np.exp(z)), np.pi**2 / 12),
    "cosh": (lambda z: z / np.cosh(z) ** 2, np.log(2)),
    "tanh": (lambda z: z * (1 - np.tanh(z)), np.pi**2 / 24),
}


@adaptive_integrators
@pytest.mark.parametrize(("dose", "area"), DOSES.values(), ids=DOSES)
def test_a_smooth_dose_that_starts_from_zero(dose, area, integrator):
    for since, count in (
        (lambda t: t, 1),
        (lambda t: np.maximum(t - 2, 0), 1),
        (lambda t: t % 24, 7),
    ):
        model = driven(lambda t, since=since: 10 * dose(10 * since(t)), integrator=integrator)
        close(integral(model, [0, 168]), count * area, 1e-4)


@adaptive_integrators
def test_each_run_absorbs_a_dose_at_its_own_rate(integrator, isa):
    def absorbed(x, p, t):
        s = np.maximum(t - 2, 0)
        return p.k**2 * s * np.exp(-p.k * s) - 0.01 * x

    k = np.geomspace(2, 1e4, 19)
    model = km.ContinuousModel(
        absorbed, lambda x: x, 0, 1, P0=1, params={"k": km.per_run(k)}, integrator=integrator
    )
    est = km.ExtendedKalmanFilter(model).filter(np.full((19, 2, 1), np.nan), t=[0, 24])
    close(est.mean[:, 1, 0], np.exp(-0.22) * (k / (k - 0.01)) ** 2, 1e-4)


@adaptive_integrators
def test_a_denominator_that_is_constant_but_for_rounding(integrator):
    def pull(t):
        places = [(r * np.cos(t / r), r * np.sin(t / r)) for r in np.arange(1.5, 9)]
        return sum(a / np.sqrt(a * a + b * b) for a, b in places)

    area = sum(r * np.sin(40 / r) for r in np.arange(1.5, 9))
    close(integral(driven(pull, integrator=integrator), [0, 40]), area, 1e-4)


# A wave that ends, and its integral.
BURSTS = {
    "where": (lambda t: np.where(t < 1, np.sin(314 * t), 0), (1 - np.cos(314)) / 314),
    "else": (lambda t: np.where(t > 1, 0, np.sin(314 * t)), (1 - np.cos(314)) / 314),
    "factor": (lambda t: 2 * (t < 1) * np.sin(314 * t), (1 - np.cos(314)) / 157),
    "decay": (lambda t: np.exp(-10 * t) * np.sin(314 * t), 314 / (100 + 314**2)),
    "late": (lambda t: (t > 50) * (t % 0.25 < 0.001) * (t < 51), 0.004),
    "two uses": (
        lambda t: np.where(t < 1, t % 0.25 < 0.01, 0) + (t % 0.25 < 0.01) * (abs(t - 70) < 1),
        0.12,
    ),
    "nested": (lambda t: np.where(t % 1e5 > 99_999, np.where(t % 0.25 < 0.01, 1, 0), 0), 0.4),
}


@adaptive_integrators
@pytest.mark.parametrize(("rate", "area"), BURSTS.values(), ids=BURSTS)
def test_a_wave_has_no_break_points_while_it_is_switched_off(rate, area, integrator):
    model = driven(rate, P0=0, integrator=integrator)
    assert integral(model, [0, 10, 1e6]) == pytest.approx(area, rel=1e-3)


@every_integrator
def test_break_points_do_not_use_up_the_steps(integrator):
    model = driven(np.floor, integrator=integrator)
    assert integral(model, [0, 2e5]) == pytest.approx(2e5 * (2e5 - 1) / 2, rel=1e-9)


def timed_dose(rate=lambda z: 100 * (z > 0) * (z < 0.01), **settings):
    return km.ContinuousModel(
        lambda x, p, t: [rate(t - p.d)], lambda x: x, 0, 1, P0=1e-4, params={"d": 5.3}, **settings
    ).augment("d", P0=0.25)


@pytest.mark.parametrize("kind", [km.UnscentedKalmanFilter, km.CentralDifferenceFilter])
def test_sigma_points_warn_of_a_dose_at_an_uncertain_time(kind):
    for model in (
        timed_dose(),
        timed_dose(max_step=0.002),
        timed_dose(lambda z: np.exp(-1e4 * z * z)),
    ):
        with pytest.warns(RuntimeWarning, match="depends on 'd'.*particle"):
            kind(model)
    smooth = timed_dose(lambda z: np.exp(-z * z) / np.sqrt(np.pi), max_step=0.5)
    close(integral(smooth, [0, 10], kind), 1, 1e-3)
    kind(timed_dose(lambda z: np.exp(-z) * np.sin(z)))


@pytest.mark.parametrize("kind", [km.ParticleFilter, km.EnsembleKalmanFilter])
def test_each_member_gets_its_dose_at_its_own_time(kind):
    close(integral(timed_dose(), [0, 10], lambda model: kind(model, 200, seed=0)), 1, 0.005)


def test_ctrl_c_stops_a_log_with_many_break_points(ctrl_c):
    kf = km.ExtendedKalmanFilter(driven(np.floor, dt=2e5))
    began = time.perf_counter()
    kf.filter([0, 0])
    interval = time.perf_counter() - began
    ctrl_c(0.2)
    with pytest.raises(KeyboardInterrupt):
        kf.filter(np.zeros(10**4))
    assert time.perf_counter() - began < 2 + 20 * interval
