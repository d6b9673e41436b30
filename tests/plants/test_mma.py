import functools

import numpy as np
import pytest

import kalmanac as km
from kalmanac import noise

# drift, t, and then X, I, L0, L2, T, Tw, Tj4, Mn and Mw, from LSODA at rtol 1e-10.
TABLE = """
-0.002 30 0.193438 0.037213 0.003413 790.670 345.7766 344.4773 344.0901 34047 68207
-0.002 60 0.365344 0.034642 0.006639 1450.327 345.6090 344.3804 344.0148 33058 66243
-0.002 90 0.620708 0.031906 0.011515 2413.707 347.9652 345.5389 344.8177 32383 64889
-0.002 105 0.857738 0.030001 0.016878 3172.687 350.4547 346.8257 345.7426 30529 61723
-0.002 120 0.986975 0.028505 0.021452 3452.763 344.7650 344.0346 343.8159 27638 58376
0 60 0.399227 0.034489 0.006878 1669.258 346.2722 344.7052 344.2392 34867 69771
0 90 0.848426 0.030642 0.015242 3427.747 353.6840 348.3606 346.7744 33439 67417
0 120 0.999820 0.027945 0.022512 3763.971 343.1888 343.1719 343.1669 26680 62820
"""


@functools.cache
def path(drift, **settings):
    return km.plants.mma_reactor(drift=drift, P0=0, **settings).simulate(121, seed=0).x


def test_the_rates_at_the_start():
    model = km.plants.mma_reactor()
    expected = [5.412535e-3, -6.704641e-5, 8.170454e-5, 0.03247521, 25.81593, 0.9975278, *[0] * 6]
    np.testing.assert_allclose(model.f(model.x0), expected, 3e-7)


@pytest.mark.parametrize("row", TABLE.strip().splitlines())
def test_the_path(row):
    drift, t, *printed = row.split()
    x = path(float(drift), integrator="adaptive", rtol=1e-10)[int(t)]
    for value, text in zip(
        [*x[[0, 1, 2, 4, 5, 6, 10]], *km.plants.mma_molar_masses(x)], printed, strict=True
    ):
        assert value == pytest.approx(float(text), abs=10.0 ** -len(text.partition(".")[2]))


@pytest.mark.parametrize(("drift", "peak", "when"), [(-0.002, 3.3, 103), (0.0, 5.0, 90)])
def test_the_invariant_the_gel_effect_and_the_fixed_steps(drift, peak, when):
    x, f = path(drift), km.plants.mma_reactor().f
    np.testing.assert_allclose(x[:, 3], 6 * x[:, 0], atol=1e-13)
    rates = np.array([f(state)[0] for state in x])
    assert (round(rates.max() / rates[0], 1), rates.argmax()) == (peak, when)
    assert abs(x - path(drift, integrator="adaptive", rtol=1e-10))[:, 0].max() < 1e-7


def scores(rule=None, q=0, drift=-0.002):
    """The RMSE of g and its coverage, over 50 runs."""
    runs = km.plants.mma_reactor(drift=drift, P0=0).simulate(121, runs=50, seed=1)
    model = km.plants.mma_reactor(Q=[0] * 11 + [q])
    found = km.ExtendedKalmanFilter(model, process_noise=rule).filter(runs.y)
    error = (found.mean - runs.x)[:, 1:, 11]
    return np.sqrt((error**2).mean(axis=1)).mean(), (
        abs(error) < 1.96 * found.std[:, 1:, 11]
    ).mean()


G = {"states": "g"}


# An independent program's figures, whose standard errors are at most 0.0007.
@pytest.mark.parametrize(
    ("rule", "q", "rmse", "coverage"),
    [
        (None, 0, 0.0766, 0.12),
        (None, 1e-5, 0.0186, 0.65),
        (None, 1e-4, 0.0146, 1.00),
        (None, 1e-3, 0.0252, 1.00),
        (noise.MonteCarlo(None, printed=True), 0, 0.0731, 0.14),
        (noise.MonteCarlo(None, printed=True, **G), 0, 0.0533, 0.19),
        (noise.MonteCarlo(None, weight=1), 0, 0.0390, 0.33),
        (noise.MonteCarlo(None), 0, 0.0169, 0.94),
        (noise.MonteCarlo(None, **G), 0, 0.0201, 1.00),
        (noise.Innovation(1), 0, 0.0458, 0.23),
        (noise.Innovation(), 0, 0.0180, 0.74),
        (noise.Innovation(**G), 0, 0.0148, 0.99),
        (noise.Scheffer(), 0, 0.0490, 0.19),
        (noise.Scheffer(weight=0.1), 0, 0.0520, 0.14),
        (noise.Scheffer(**G), 0, 0.0191, 0.61),
        (noise.MyersTapley(), 0, 0.0208, 0.54),
        (noise.MyersTapley(centred=False), 0, 0.0177, 0.79),
    ],
    ids=repr,
)
def test_the_rules_on_a_drifting_factor(rule, q, rmse, coverage):
    found = scores(rule, q)
    assert found[0] == pytest.approx(rmse, abs=0.003)
    assert found[1] == pytest.approx(coverage, abs=0.07)


def test_valappil_georgakis():
    runs = km.plants.mma_reactor(drift=-0.002, P0=0).simulate(121, runs=50, seed=1)
    model = km.plants.mma_reactor()
    held = model.replace(P0=np.append(np.diag(model.P0)[:11], 0))
    rule = noise.ValappilGeorgakis({"g": 0.14})
    mean = km.ExtendedKalmanFilter(held, process_noise=rule).filter(runs.y).mean
    assert np.sqrt(np.mean((mean - runs.x)[..., 0] ** 2)) == pytest.approx(0.0013, abs=1e-4)
    Mw = km.plants.mma_molar_masses(mean[:, -1])[1]
    assert abs(Mw / 58376 - 1).mean() == pytest.approx(0.0227, abs=0.001)
    # The reference adds g's own noise after each step, and a continuous Q acts during it. With this
    # rule that changes the coverage, so only the RMSE is compared.
    assert scores(noise.ValappilGeorgakis({"g": 0.02}), 1e-5)[0] == pytest.approx(0.0215, abs=0.003)


def test_the_rules_on_a_constant_factor():
    rules = [noise.MonteCarlo(None, printed=True), noise.MonteCarlo(None), noise.Innovation()]
    found = [scores(rule, drift=0)[0] for rule in rules] + [scores(q=1e-4, drift=0)[0]]
    assert found == pytest.approx([0.0058, 0.0132, 0.0093, 0.0121], abs=0.002)
