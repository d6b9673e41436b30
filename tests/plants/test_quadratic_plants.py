import numpy as np
import pytest

import kalmanac as km
from support.problems import close


def test_terpolymerisation_rates():
    names = "KL1 KL2 K11 K12 K13 K21 K22 K31 Kd Kt1 Kt2 Kt3"
    params = dict(zip(names.split(), np.arange(1, 13) / 10, strict=True))
    plant = km.plants.terpolymerisation(params=params | {"dilution": 0.5, "feed": [1, 2, 3, 4]})
    expected = [0.839, 1.76, 2.775, 3.42, -0.769, -0.94, -1.171, -0.273, -0.306, -0.405]
    close(plant.f(np.arange(1, 11) / 10), expected)


def test_terpolymerisation_path():
    x = km.plants.terpolymerisation(Q=0, R=1, x0=0, P0=0).simulate(t=[0, 1, 2, 10]).x
    expected = [
        [545724, 546316, 624197, 323000, 49096, 54207, 6030, 157331, 156710, 149763],
        [646890, 652049, 828868, 306834, 74958, 89099, 19951, 367052, 361287, 333746],
        [666667, 678948, 927620, 298899, 78005, 95962, 27134, 536203, 520257, 474500],
    ]
    np.testing.assert_allclose(x[1:] * 1e6, expected, rtol=0, atol=1)


def test_lorenz_and_lotka_volterra():
    close(km.plants.lorenz63().f([1, 2, 20]), [10, 6, 2 - 160 / 3])
    close(km.plants.lorenz63(params={"rho": 20}).f([1, 2, 20])[1], -2)
    close(km.plants.lotka_volterra().f([30, 10]), [-9, 5])
    stepped = km.plants.lotka_volterra(euler_step=0.02)
    close(stepped.f([30, 10]), [29.82, 10.1])
    close(stepped.Q, 0.001 * np.eye(2))
    with pytest.raises(ValueError, match="sigmo"):
        km.plants.lorenz63(params={"sigmo": 1})
    with pytest.raises(ValueError, match="euler_step"):
        km.plants.lorenz63(euler_step=0)
