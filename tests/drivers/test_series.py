import os
import subprocess
import sys

import numpy as np
import pytest

import kalmanac as km
from support.problems import close, random_covariance, random_model, unit_model, with_gaps


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("changes", [{}, {"P0": "diffuse"}])
@pytest.mark.parametrize("runs", [(), (5,)])
def test_carrying_on_equals_one_pass(runs, changes, rng, form):
    model = random_model(rng, 4, 1, steps=20, inputs=1, **changes)
    y, u = with_gaps(rng, rng.standard_normal((*runs, 20, 1))), rng.standard_normal(20)
    kf = km.KalmanFilter(model, form=form)
    whole, head = kf.smooth(y, u), kf.filter(y[..., :2, :], u[:2], keep=())
    for other in (kf, km.KalmanFilter(model, form="ud"), km.KalmanFilter(model, form="joseph")):
        tail = other.smooth(y[..., 2:, :], u[2:], start=head)
        close(tail.mean, whole.mean[..., 2:, :])
        close(head.loglik + tail.loglik, whole.loglik)
    close(head.final.u, np.broadcast_to(u[1:2], (*runs, 1)))


def test_every_matrix_may_differ_by_run(rng, isa):
    models = [random_model(rng, 3, 2, inputs=1) for _ in range(11)]
    names = ("F", "H", "Q", "R", "B", "D", "x0", "P0")
    stacked = {name: km.per_run([getattr(model, name) for model in models]) for name in names}
    y, u = rng.standard_normal((15, 2)), rng.standard_normal(15)
    batch = km.KalmanFilter(km.LinearModel(**stacked)).smooth(y, u)
    for run, model in enumerate(models):
        close(batch.mean[run], km.KalmanFilter(model).smooth(y, u).mean)


def test_ragged_runs_with_stamps_inputs_and_varying_noise(rng, isa):
    R = random_covariance(rng, 1, lead=(12,))
    kf = km.KalmanFilter(km.kinematic(Q=1, R=R, P0="diffuse", B=[0, 1], dt=0.5))
    lengths = [9, 3, 1, 6, 9]
    y, u, t = rng.random((3, 5, 9, 1))
    t = t[..., 0].cumsum(axis=1)
    for run, length in enumerate(lengths):
        y[run, length:], u[run, length:], t[run, length:] = np.inf, np.nan, np.nan
    batch = kf.smooth(y, u, km.per_run(t), lengths=lengths)
    for run, length in enumerate(lengths):
        alone = kf.smooth(y[run, :length], u[run, :length], t[run, :length])
        close(batch.mean[run, :length], alone.mean)
        close(batch.cov[run, :length], alone.cov)
        close(batch.forecast(u=[1, 2]).y_cov[run], alone.forecast(u=[1, 2]).y_cov)


def test_threads_change_no_bit(rng, isa):
    kf = km.KalmanFilter(random_model(rng, 3, 2))
    y = with_gaps(rng, rng.standard_normal((203, 300, 2)))
    one, many = kf.smooth(y, threads=1), kf.smooth(y, threads=5)
    for name in ("mean", "cov", "nis", "loglik"):
        np.testing.assert_array_equal(getattr(many, name), getattr(one, name))


def test_a_failed_run_is_flagged_and_harms_no_other(rng, form, isa):
    kf = km.KalmanFilter(random_model(rng, 3, 2), form=form)
    good = with_gaps(rng, rng.standard_normal((10, 12, 2)))
    y = good.copy()
    y[4, 3] = y[9, 0] = 1e308
    for method in (kf.filter, kf.smooth):
        with pytest.warns(RuntimeWarning, match="2 of 10 runs failed.*sample 3 of run 4") as caught:
            est = method(y)
        assert [warning.filename for warning in caught] == [__file__]
        assert np.flatnonzero(est.failed).tolist() == list(est.errors) == [4, 9]
        np.testing.assert_array_equal(est.mean[~est.failed], method(good).mean[~est.failed])
        assert np.isnan([*est.mean[4, 3:].flat, est.loglik[4], *est.final.mean[4]]).all()


def test_overflow_in_a_gap_is_an_error(form):
    with pytest.raises(
        km.NumericalError, match="predicted mean or covariance overflowed at sample 2"
    ):
        km.KalmanFilter(unit_model(F=1e100), form=form).filter([np.nan] * 9)


def test_keep():
    kf = km.KalmanFilter(unit_model())
    full, bare = kf.filter([1, 2]), kf.filter([1, 2], keep=())
    assert (bare.loglik, bare.final.mean) == (full.loglik, full.mean[-1])
    close(kf.smooth([1, 2], keep="std").std, kf.smooth([1, 2]).std)
    with pytest.raises(AttributeError, match='add "mean" to keep='):
        _ = bare.mean


def test_an_output_too_large_for_memory_is_refused():
    y = np.broadcast_to(0.0, (10**6, 10**6, 1))
    with pytest.raises(MemoryError, match=r"GB.*keep="):
        km.KalmanFilter(unit_model()).filter(y)
    with pytest.raises(MemoryError, match="fewer runs"):
        unit_model().simulate(10**6, runs=10**6)


def test_a_large_result_keeps_its_memory_while_any_view_of_it_lives():
    kf, y = km.KalmanFilter(unit_model()), np.ones((32, 70_000, 1))
    view = kf.filter(y, keep="mean").mean[5, -3:]
    for scale in (2, 3):  # the second of these reuses the memory of the first
        close(kf.filter(scale * y, keep="mean").mean[:, -1], np.full((32, 1), scale))
    close(view, np.ones((3, 1)))


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


def test_memory_does_not_grow_with_length_when_nothing_is_kept():
    done = python(
        "import resource, numpy as np, kalmanac as km\n"
        "kf = km.KalmanFilter(km.LinearModel(F=1, H=1, Q=1, R=1, P0=1))\n"
        "y = np.ones((8, 2_000_000, 1))\n"
        "peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss\n"
        "kf.filter(y[:, :100], keep=())\n"
        "before = peak()\n"
        "kf.filter(y, keep=()); kf.filter(y[0], keep=())\n"
        "print((peak() - before) / before)"
    )
    assert float(done.stdout) < 0.01


def test_the_instruction_set_can_be_chosen():
    code = "import kalmanac; print(kalmanac.instruction_set())"
    assert python(code, KALMANAC_ISA="baseline").stdout.strip() == "baseline"
    assert "KALMANAC_ISA is 'mmx'" in python(code, KALMANAC_ISA="mmx").stderr


def test_import_loads_nothing_heavy():
    heavy = "{'scipy', 'pandas', 'matplotlib', 'tqdm', 'llvmlite'}"
    assert python(f"import sys, kalmanac; print({heavy} & set(sys.modules))").stdout == "set()\n"
