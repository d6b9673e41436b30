"""The latency of one step from Python and from C++, and 10^8 steps of a hard problem in float."""

from race import verdict  # isort: skip

import runpy
import subprocess
import sys
import tempfile
import time
from importlib.metadata import distribution
from pathlib import Path

import numpy as np

import kalmanac as km

HERE = Path(__file__).resolve().parent
EIGEN = distribution("cmeel-eigen").locate_file("cmeel.prefix/include/eigen3")
FLAGS = ["-std=c++17", "-O3", "-DNDEBUG", "-fno-math-errno"]
UNROLLING = [  # as in the exported CMake file
    *("--param=max-completely-peeled-insns=8000", "--param=max-peel-branches=1000"),
    *("-fno-tree-vectorize", "-fno-tree-loop-distribute-patterns"),
]
ATTITUDE = runpy.run_path(str(HERE.parent / "examples/embedded/attitude.py"))["MODEL"]
AXIS = km.kinematic(1, Q=0.1, R=1, P0=1, dt=0.1).discretise()
TRACKER = km.LinearModel(
    *(np.kron(np.eye(2), part) for part in (AXIS.F, AXIS.H, AXIS.Q, AXIS.R)), P0=1
)
# Two precise sensors that almost repeat each other, on a stable plant with unit variances.
HARD = km.LinearModel(0.99 * np.eye(3), [[1, 1, 1], [1, 1, 1.001]], Q=1 - 0.99**2, R=1e-8, P0=1)


def compiled(program, filters, *arguments):
    """The rows that a C++ program prints, by name."""
    with tempfile.TemporaryDirectory() as folder:
        for name, kf in filters.items():
            km.export_cpp(kf, folder, name=name, overwrite=True)
        command = ["c++", *FLAGS, f"-I{folder}", f"-I{folder}/include", "-isystem", EIGEN]
        peers = [HERE / "embedded/by_hand.cpp"] * (program == "latency")
        for peer in peers:
            subprocess.run([*command, "-c", peer], cwd=folder, check=True)
        sources = [HERE / f"embedded/{program}.cpp", *(f"{peer.stem}.o" for peer in peers)]
        subprocess.run([*command, *UNROLLING, *sources, "-o", "run"], cwd=folder, check=True)
        lines = subprocess.check_output([f"{folder}/run", *arguments], text=True).splitlines()
    rows = {}
    for name, *figures in (line.split(",") for line in lines):
        rows.setdefault(name, []).append([float(figure) for figure in figures])
    return rows


def from_python(kf, row, u=None, steps=200_000):
    mean, cov, clock, taken = kf.mean, kf.cov, time.perf_counter_ns, []
    rows = list(row + np.random.default_rng(0).normal(0, 0.2, (steps, len(row))))
    began = clock()
    for y in rows:
        kf.step(y, u)
        kf.copy_to(mean, cov)
    usual = (clock() - began) / steps
    for y in rows:
        began = clock()
        kf.step(y, u)
        kf.copy_to(mean, cov)
        taken.append(clock() - began)
    return [usual, *np.percentile(taken, [50, 99, 99.9])]


def latency():
    filters = {form: km.KalmanFilter(TRACKER, form=form) for form in ("ud", "joseph")}
    attitude = km.ExtendedKalmanFilter(ATTITUDE)
    rows = compiled("latency", filters | {"attitude": attitude})
    rows["Python ud"] = [from_python(filters["ud"], [0, 0]) for _ in range(5)]
    rows["Python attitude EKF"] = [
        from_python(attitude, [0, 0, 9.81], np.zeros(3)) for _ in range(5)
    ]
    print(f"{'ns, medians of rounds':24}{'in a loop':>10}{'median':>10}{'99 %':>10}{'99.9 %':>10}")
    typical = {name: np.median(rounds, 0) for name, rounds in rows.items()}
    for name, figures in typical.items():
        print(f"{name:24}" + "".join(f"{figure:10.0f}" for figure in figures))
    return {
        f"exported {form} over Eigen by hand": (
            typical["Eigen by hand"][0] / typical[f"exported {form}"][0],
            1,
        )
        for form in filters
    }


def endurance(steps, R):
    rows = compiled("endurance", {"hard": km.KalmanFilter(HARD.replace(R=R))}, str(steps))
    title = f"{steps:.0e} steps, R = {R:g}"
    print(f"\n{title:24}{'failed':>12}{'least pivot':>12}{'NEES / n':>12}{'NIS / m':>12}")
    for name, (figures,) in rows.items():
        print(f"{name:24}" + "".join(f"{figure:12.4g}" for figure in figures))
    failed, pivot, *ratios = rows["UD in float"][0]
    sound = failed == 0 and pivot > 0 and np.allclose(ratios, 1, atol=0.02)
    return {f"UD in float is sound at R = {R:g}": (float(sound), 1)}


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 10**8
    sys.exit(verdict(latency() | endurance(count, 1e-8) | endurance(count // 100, 1e-5)))
