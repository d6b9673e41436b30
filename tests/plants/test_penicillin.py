"""Check values from SciPy's LSODA and Radau."""

import numpy as np
import pytest

import kalmanac as km


def test_the_rates():
    rates = km.plants.penicillin().f([10, 0.01, 1, 55, 105], u=[0.042, 300, 8.6])
    np.testing.assert_allclose(rates, [6.386066e-4, 0.04102180, 3.399566e-3, 451.1215, 0.042], 3e-7)


def test_open_loop():
    x = km.plants.penicillin().simulate(u=km.plants.penicillin_inputs("A", 2001), seed=0).x
    expected = [
        [0.620380, 13.763372, 0.000153, 92.7436, 100],
        [5.020593, 3.209650, 0.003152, 55.0669, 100],
        [7.368134, 0.123512, 0.113959, 78.4431, 100.63],
        [9.203132, 0.085545, 0.450336, 76.3221, 102.31],
        [11.330872, 0.028207, 0.969524, 74.1565, 106.51],
    ]
    assert (
        np.abs(x[[200, 450, 600, 1000, 2000]] - expected) <= [1e-6, 1e-6, 1e-6, 1e-4, 1e-6]
    ).all()


@pytest.mark.parametrize(("scenario", "error"), [("A", 3100.9), ("B", 2883.2)])
def test_the_error_of_a_fixed_stirrer(scenario, error):
    x = km.plants.penicillin().simulate(u=km.plants.penicillin_inputs(scenario), seed=0).x
    assert 0.1 * np.abs(x[450:, 3] - 55).sum() == pytest.approx(error, abs=0.1)


@pytest.mark.parametrize("u", [[0, 300, 8.6], [0.042, 20, 0.01]], ids=["starved", "suffocated"])
def test_nothing_goes_negative(u):
    x = km.plants.penicillin(x0=[5, 1, 0, 50, 100]).simulate(u=np.tile(u, (100, 1)), seed=0).x
    assert x.min() >= 0
    assert min(x[-1, 1] / 1e-4, x[-1, 3]) < 1
