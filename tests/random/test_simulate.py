import numpy as np
import pytest
from scipy import stats

import kalmanac as km
from support.dense import Joint
from support.problems import close, random_covariance, random_model, unit_model


def test_draws_have_the_joint_distribution_of_the_model(isa):
    rng, runs = np.random.default_rng(0), 100_000
    model = random_model(rng, 3, 2, steps=4, inputs=1, P0=random_covariance(rng, 3, rank=2))
    u = rng.standard_normal((4, 1))
    drawn, joint = model.simulate(u=u, runs=runs, seed=5), Joint(model, 4, u)
    samples = np.concatenate([drawn.x, drawn.y], axis=2).reshape(runs, -1)
    rows = np.concatenate([joint.x, joint.y], axis=1).reshape(20, -1)
    cov = rows[:, 1:] @ rows[:, 1:].T
    std = np.sqrt(np.diag(cov))
    assert np.abs((samples.mean(axis=0) - rows[:, 0]) / std).max() < 4.5 / runs**0.5
    assert np.abs((np.cov(samples.T) - cov) / np.outer(std, std)).max() < 6 / runs**0.5


def test_normals_have_the_right_shape_and_tails_and_no_correlation(isa):
    white = km.LinearModel(F=0, H=[[0], [0]], Q=1, R=1, P0=1)
    z = white.simulate(2000, runs=500, seed=1).y
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    assert abs(stats.kurtosis(z.ravel())) < 4 * (24 / z.size) ** 0.5
    assert stats.binomtest(int((abs(z) > 4).sum()), z.size, 2 * stats.norm.sf(4)).pvalue > 1e-3
    for a, b in ((z[1:], z[:-1]), (z[:, 1:], z[:, :-1]), (z[..., 0], z[..., 1])):
        for power in (1, 2):
            assert abs(np.corrcoef(a.ravel() ** power, b.ravel() ** power)[0, 1]) < 4 / a.size**0.5


def test_a_run_depends_only_on_the_seed_and_its_number(isa):
    model = random_model(np.random.default_rng(0), 3, 2)
    many = model.simulate(400, runs=101, seed=7, threads=4)
    np.testing.assert_array_equal(
        model.simulate(300, runs=13, seed=7, threads=1).y, many.y[:13, :300]
    )
    np.testing.assert_array_equal(model.simulate(400, seed=7).x, many.x[0])
    assert not np.isin(model.simulate(400, seed=8).y, many.y).any()


def test_the_first_draw_of_seed_zero_is_box_muller_of_the_published_philox_block(isa):
    level, turn = 0x6627E8D5E169C58D / 2**64, 0xBC57AC4C9B00DBD8 / 2**64
    expected = np.sqrt(-2 * np.log(level)) * np.cos(2 * np.pi * turn)
    close(unit_model().simulate(1, seed=0).x, [[expected]], 1e-13)


def test_a_fresh_seed_is_kept():
    first = unit_model().simulate(5)
    np.testing.assert_array_equal(unit_model().simulate(5, seed=first.seed).y, first.y)
    assert unit_model().simulate(5).seed != first.seed


def test_continuous_model_at_uneven_times():
    drawn = km.kinematic(0, Q=2, R=1, P0=0).simulate(t=[0, 0.5, 4.5], runs=40_000, seed=0)
    np.testing.assert_allclose(drawn.x.var(axis=0).ravel(), [0, 1, 9], rtol=0.03)


def test_what_cannot_be_simulated_is_named():
    with pytest.raises(ValueError, match="diffuse"):
        unit_model(P0="diffuse").simulate(5)
    with pytest.raises(ValueError, match="seed is -1"):
        unit_model().simulate(5, seed=-1)
    with pytest.raises(km.NumericalError, match="sample 4"):
        unit_model(F=1e100).simulate(9, seed=0)
