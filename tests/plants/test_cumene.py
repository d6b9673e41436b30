import numpy as np
import pytest

import kalmanac as km


def solve(**limits):
    plant = km.plants.cumene_cascade(**limits)
    result = km.minimize(
        plant.impurities, plant.x0, bounds=plant.bounds, constraints=plant.constraints
    )
    assert result.success
    return plant, result


def test_start_point():
    plant = km.plants.cumene_cascade()
    tanks = plant.tanks(plant.x0)
    outlet = [5.164547, 1.369245, 0.053976, 0.010302, 0.000965]
    np.testing.assert_allclose(tanks[-1, :5], outlet, rtol=0, atol=1e-6)
    np.testing.assert_allclose(
        tanks[:, 5], [0.088393, 0.056509, 0.041179, 0.034422], rtol=0, atol=1e-6
    )


def test_optimum():
    plant, result = solve()
    assert result.fun == pytest.approx(0.07145164, abs=2e-8)
    np.testing.assert_allclose(result.x[:4], [383.5628, 378.9072, 376.0638, 374.0642], atol=2e-3)
    np.testing.assert_allclose(plant.tanks(result.x)[:, 5], [0.057217, 0.06, 0.06, 0.06], atol=1e-5)


@pytest.mark.parametrize(
    ("limits", "best"), [({"oxygen_limit": 0.055}, 0.07282658), ({"air_limit": 880}, 0.07273779)]
)
def test_other_active_sets(limits, best):
    assert solve(**limits)[1].fun == pytest.approx(best, abs=2e-8)
