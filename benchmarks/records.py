"""The public identification benchmarks, with their official splits."""

import os
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Benchmark(NamedTuple):
    """`train` is a pair (u, y), and `tests` gives one for each name."""

    train: tuple
    tests: dict
    seen: int  # the test samples that a simulation may start from
    unit: float = 1


def load():
    folder = Path(os.environ.get("KALMANAC_DATA", Path(__file__).parents[2] / "shared/data"))
    if not folder.is_dir():
        sys.exit(f"there is no folder {folder}; set KALMANAC_DATA to that of the measurements")

    def table(name):
        return np.genfromtxt(folder / f"{name}.csv", delimiter=",", names=True)

    def cut(data, first=0, last=None, u="u", y="y"):
        return data[u][first:last].copy(), data[y][first:last].copy()

    tanks, box, drives = table("cascaded_tanks"), table("silverbox"), table("ced_uniform")
    box_tests = {
        "multisine": cut(box, 105712, 127400),
        "arrow": cut(box, 100, 40575),
        "no extrapolation": cut(box, 100, 32100),
    }
    drive_records = {
        f"Drive {k}": Benchmark(
            cut(drives, 0, 400, f"u1{k}", f"z1{k}"),
            {"": cut(drives, 400, 500, f"u1{k}", f"z1{k}")},
            10,
        )
        for k in "12"
    }
    return {
        "Tanks": Benchmark(
            cut(tanks, u="uEst", y="yEst"), {"": cut(tanks, u="uVal", y="yVal")}, 50
        ),
        "Silverbox": Benchmark(cut(box, 40650, 105712), box_tests, 50, 1e3),
        **drive_records,
        "EMPS": Benchmark(cut(table("emps_train")), {"": cut(table("emps_test"))}, 20, 1e3),
    }
