"""Exported filters are compiled with the host's compiler and run against Python."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import block_diag

import kalmanac as km
from kalmanac.export._source import identifiers
from kalmanac.tracing._graph import ARITY
from support.hard_starts import harmonics

FLAGS = ["-Wall", "-Wextra", "-Werror", "-Wdouble-promotion", "-fno-exceptions", "-fno-rtti"]
HOSTILE = ["int", "*/ abort(); /*", "a b", "a-b", "θ₁", "\n#error\\", "NAN", "", "__LINE__"]


def run(*command, folder=None):
    plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    done = subprocess.run(
        [*map(str, command)], cwd=folder, env=plain, capture_output=True, text=True
    )
    assert done.returncode == 0, f"{done.returncode}\n{done.stdout[-3000:]}{done.stderr[:3000]}"
    return done.stdout


def build(folder):
    """Linking with the C compiler shows that nothing of the C++ library is needed."""
    (source,), (test,) = folder.glob("*.cpp"), folder.glob("*.c")
    run("c++", "-std=c++17", *FLAGS, "-Iinclude", "-c", source, "-o", "filter.o", folder=folder)
    run(
        "cc",
        "-std=c99",
        "-pedantic",
        *FLAGS[:3],
        test,
        "filter.o",
        "-lm",
        "-o",
        "test",
        folder=folder,
    )
    return folder / "test"


def tracker(**changes):
    return km.kinematic(1, Q=0.1, R=1, P0=10, dt=0.5).replace(**changes)


def pendulum(kind=km.ContinuousModel, **changes):
    def rates(x, u, p, t):
        return [x[1], u[0] * np.cos(t) - p.g * np.sin(x[0]) - p.drag[1] * x[1]]

    return kind(
        **{
            "f": rates
            if kind is km.ContinuousModel
            else lambda x, u, p, t, dt: x + dt * np.array(rates(x, u, p, t)),
            "h": lambda x: [np.sin(x[0]), x[0] + x[1]],
            **{"Q": 0.01, "R": [[0.1, 0.02], [0.02, 0.2]], "P0": 0.1, "x0": [0.5, 0], "dt": 0.05},
            "params": {"g": 9.81, "drag": [0, 0.1]},
        }
        | changes
    )


def trend_season_and_anomaly():
    F = block_diag([[1, 1], [0, 1]], *harmonics(365, 2), 0.5)
    return km.LinearModel(F, [1, 0] * 3 + [1], 0.01, 1, P0=["diffuse"] * 6 + ["stationary"])


def pulsed(x, t):
    return [x[1], 200 * (abs(t % 0.25 - 0.07) < 1 / 256) - x[0]]


def unknown_heading():
    """The second entry of h counts turns too."""
    return km.Model(
        lambda x: [(x[0] + x[1]) % (2 * np.pi), 0.5 * x[1]],
        lambda x: [x[1], (x[0] + 1) % (2 * np.pi)],
        **{"Q": [4, 1], "R": [1, 100], "P0": [9, 1], "angles": [0], "measurement_angles": [1]},
    )


def every_operation(x):
    small = 0.3 + 0.2 * np.sin(x[0])
    terms = [
        getattr(np, name)(
            *[1 + small * (name == "arccosh") if name == "arccosh" else small, x[1] ** 2 + 1][
                :arity
            ]
        )
        for name, arity in ARITY.items()
        if arity < 3
    ]
    return [0.01 * sum(terms) + np.where(x[1] > 0, 0.5, -0.5) * x[0], 0.5 * x[1]]


def dense_polynomial(n=9):
    tensor = np.random.default_rng(0).normal(0, 0.01, (n, n, n))
    return km.Model.bilinear(
        F=0.5 * np.eye(n), quadratic=tensor, H=np.eye(3, n), Q=0.1, R=0.1, P0=1, states=HOSTILE
    )


CASES = {
    "linear": lambda form: km.KalmanFilter(tracker().discretise(), form=form),
    "linear_continuous": lambda form: km.KalmanFilter(
        tracker(dt=None, B=[0, 1], D=0.5, P0="diffuse"), form=form, gate=0.9
    ),
    "mixed_start": lambda form: km.KalmanFilter(trend_season_and_anomaly(), form=form),
    "extended": lambda form: km.ExtendedKalmanFilter(
        pendulum(km.Model, angles=[0], bounds={1: (-1, 9)}), form=form, iterations=2
    ),
    "extended_continuous": lambda form: km.ExtendedKalmanFilter(pendulum(h=lambda x: x), form=form),
    "unscented": lambda form: km.UnscentedKalmanFilter(
        pendulum(km.Model, R=lambda x: 0.1 + x**2), form=form
    ),
    "unscented_continuous": lambda form: km.UnscentedKalmanFilter(
        pendulum(integrator="rk4", substeps=2), form=form
    ),
    "polynomial": lambda form: km.PolynomialFilter(dense_polynomial(), form=form),
    "polynomial_continuous": lambda form: km.PolynomialFilter(
        km.plants.lorenz63(integrator="stiff", h=lambda x: x[0] * x[1], R=1, measurements=None),
        form=form,
    ),
    "pulsed": lambda form: km.ExtendedKalmanFilter(
        pendulum(f=pulsed, integrator="stiff", max_step=0.04), form=form
    ),
    "wide_angle": lambda form: km.UnscentedKalmanFilter(unknown_heading(), form=form),
    "operations": lambda form: km.ExtendedKalmanFilter(
        km.Model(every_operation, lambda x: x, 0.1, [0, 1], P0=[1, 1]), form=form
    ),
}
# Each kind in both precisions, and each form with each method.
EXPORTS = [
    (name, ["ud", "sqrt", "joseph"][(k + shift) % 3], precision)
    for k, name in enumerate(CASES)
    for shift, precision in ((0, "double"), (1 + k % 2, "float"))
]


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    with ThreadPoolExecutor(2) as pool:
        built = {}
        for name, form, precision in EXPORTS:
            folder = tmp_path_factory.mktemp(name)
            km.export_cpp(CASES[name](form), folder, name=name, precision=precision)
            built[name, form, precision] = pool.submit(build, folder)
    return built


@pytest.mark.parametrize("export", EXPORTS, ids="-".join)
def test_it_matches_python_with_no_allocator(export, programs):
    program = programs[export].result()
    run(program)
    needed = run("nm", "--undefined-only", "--demangle", program.with_name("filter.o"))
    assert "mem" in needed
    assert not re.search(r"alloc|free|operator|_Unwind|__cxa_(?!pure_virtual)|std::", needed)


@pytest.mark.parametrize("table", ["means", "covariances"])
def test_the_self_test_can_fail(programs, table, tmp_path):
    folder = programs[EXPORTS[0]].result().parent
    head, tail = (folder / "linear_kf_self_test.c").read_text().split(f"{table}[] = {{")
    (tmp_path / "wrong.c").write_text(f"{head}{table}[] = {{ 1e-8 + {tail}")
    run("cc", f"-I{folder}", "wrong.c", folder / "filter.o", "-lm", folder=tmp_path)
    assert subprocess.run([tmp_path / "a.out"]).returncode == 1


def test_the_c_interface(programs, tmp_path):
    export = next(e for e in EXPORTS if e[0] == "extended" and e[2] == "double")
    folder = programs[export].result().parent
    (tmp_path / "use.c").write_text("""
        #include <math.h>
        #include <stdio.h>
        #include "extended_kf.h"
        int main(void) {
          static double memory[2000];
          const double y[] = {0.4, NAN}, u[] = {2}, bad[] = {INFINITY, 0};
          if (extended_kf_create(memory, 8)) return 1;
          extended_kf* kf = extended_kf_create(memory, sizeof memory);
          extended_kf_parameters(kf)[extended_kf_parameter_drag_1] = 3;
          if (extended_kf_predict(kf, 0, NAN) != extended_kf_INPUT_NEEDED) return 2;
          if (extended_kf_update(kf, y, 0) || extended_kf_predict(kf, u, 0.2)) return 3;
          if (extended_kf_step(kf, y, u, NAN)) return 4;
          if (extended_kf_step(kf, y, u, -1) != extended_kf_TIME_REVERSED) return 5;
          if (extended_kf_step(kf, bad, u, NAN) == extended_kf_OK) return 6;
          if (extended_kf_step(kf, y, u, NAN)) return 7;
          printf("%.17g %.17g", extended_kf_mean(kf)[extended_kf_state_1], extended_kf_nis(kf));
        }""")
    run("cc", f"-I{folder}", "use.c", folder / "filter.o", "-lm", folder=tmp_path)
    model = CASES["extended"]("ud").model.replace(params={"drag": [0, 3]})
    kf = km.ExtendedKalmanFilter(model, iterations=2)
    kf.update([0.4, np.nan])
    kf.predict([2], 0.2)
    for _ in range(2):
        kf.step([0.4, np.nan], [2])
    np.testing.assert_allclose(
        [*map(float, run(tmp_path / "a.out").split())], [kf.mean[1], kf.nis], 1e-10
    )


@pytest.fixture
def cmake():
    if not (
        found := shutil.which("cmake", path=Path(sys.executable).parent) or shutil.which("cmake")
    ):
        pytest.skip("CMake is not installed")
    return found


def test_the_cmake_file_with_a_recorded_log(cmake, tmp_path):
    t = np.cumsum(np.random.default_rng(0).random(30))
    km.export_cpp(km.KalmanFilter(tracker()), tmp_path, name="2 * $(axes)", y=np.sin(t), t=t)
    run(cmake, "-S", tmp_path, "-B", tmp_path / "build")
    run(cmake, "--build", tmp_path / "build")
    run(tmp_path / "build" / "n2_axes_kf_self_test")


def test_an_optimised_build_drops_only_products_with_zero(cmake, tmp_path, form):
    """State 2 is white noise, and the last sensor sees nothing."""
    F = [[0.9, 0.5, 0, 0], [0, 0.8, 0, 1], [0, 0, 0, 0], [-0.2, 0, 0.3, 0]]
    H = [[0, 2, 0, 0], [1, 0, 0, -1], [0, 0, 0, 0]]
    model = km.LinearModel(F, H, Q=[0, 0.1, 1, 0.2], R=[1, 0.5, 2], P0=1)
    km.export_cpp(km.KalmanFilter(model, form=form), tmp_path, name="sparse")
    run(cmake, "-S", tmp_path, "-B", tmp_path / "build")
    run(cmake, "--build", tmp_path / "build")
    run(tmp_path / "build/sparse_kf_self_test")


def test_the_core_from_cpp_alone(cmake, tmp_path):
    """The program in the manual, which is Scheffer's scalar example."""
    page = (Path(__file__).parents[2] / "docs/embedded.md").read_text()
    for name, language in (("main.cpp", "cpp"), ("CMakeLists.txt", "cmake")):
        (tmp_path / name).write_text(re.findall(f"```{language}\n(.*?)```", page, re.S)[-1])
    run(cmake, "-S", tmp_path, "-B", tmp_path / "build", f"-Dkalmanac_DIR={km.get_cmake_dir()}")
    run(cmake, "--build", tmp_path / "build")
    assert run(tmp_path / "build" / "level") == "1129.41\n"
    assert Path(km.get_include(), "kalmanac/embedded/filter.hpp").is_file()


def test_the_cmake_package_has_the_version_of_the_python_one(cmake, tmp_path):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    major, minor, patch = map(int, (version := project["version"]).split(".")[:3])
    served = {
        "": True,
        f"{version} EXACT": True,
        f"{major}.{minor}": True,
        f"{major}.{minor}.{patch + 1}": False,
        f"{major + 1}": False,
        "0.0.1": False,
        f"0.0.1...{version}": True,
        f"0.0.1...<{version}": False,
    }
    lines = ["cmake_minimum_required(VERSION 3.19)", "project(versions NONE)"]
    for request in served:
        lines += [
            f'find_package(kalmanac {request} QUIET PATHS "{km.get_cmake_dir()}" NO_DEFAULT_PATH)',
            "if(kalmanac_FOUND)",
            f'message(STATUS "[{request}] gives ${{kalmanac_VERSION}}")',
            "endif()",
        ]
    (tmp_path / "CMakeLists.txt").write_text("\n".join(lines))
    found = re.findall(r"\[(.*)\] gives (.*)", run(cmake, "-S", tmp_path, "-B", tmp_path / "build"))
    assert found == [(request, version) for request in served if served[request]]


def test_names_become_distinct_identifiers():
    assert identifiers([*HOSTILE, "a_b_2", "é"]) == [
        "int",
        "abort",
        "a_b",
        "a_b_2",
        "theta_1",
        "error",
        "NAN",
        "unnamed",
        "LINE",
        "a_b_2_2",
        "e",
    ]


@pytest.mark.parametrize(
    ("make", "options", "reason"),
    [
        (tracker, {}, "expected a filter"),
        (lambda: km.ParticleFilter(tracker()), {}, "one mean and covariance"),
        (
            lambda: km.ExtendedKalmanFilter(pendulum(compile=False)),
            {},
            "calls back into Python for f and h",
        ),
        (lambda: km.KalmanFilter(tracker(R=np.ones((9, 1, 1)))), {}, "R has a value for each step"),
        (lambda: km.KalmanFilter(tracker(R=km.per_run([1, 2]))), {}, "per_run"),
        (lambda: km.KalmanBucyFilter(tracker(R_density=1)), {}, "R_density"),
        (lambda: km.KalmanFilter(tracker(), lag=2), {}, "has a lag"),
        (
            lambda: km.KalmanFilter(tracker(), process_noise=km.noise.Innovation()),
            {},
            "learns its noise",
        ),
        (lambda: km.KalmanFilter(tracker(R=1e-50)), {"precision": "float"}, "R holds 1e-50"),
        (lambda: km.KalmanFilter(tracker()), {"precision": "half"}, "precision is 'half'"),
        (lambda: km.KalmanFilter(tracker()), {"y": np.ones((2, 5, 1))}, "y is a batch"),
    ],
)
def test_a_refusal_gives_its_reason_and_writes_nothing(make, options, reason, tmp_path):
    with pytest.raises((ValueError, TypeError), match=reason):
        km.export_cpp(make(), tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_files_are_not_overwritten_unasked(tmp_path):
    (own := tmp_path / "CMakeLists.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        km.export_cpp(km.KalmanFilter(tracker()), tmp_path)
    assert ([*tmp_path.iterdir()], own.read_text()) == ([own], "mine")
    header = km.export_cpp(km.KalmanFilter(tracker()), tmp_path, overwrite=True)
    assert "model_kf" in own.read_text()
    assert km.export_cpp(km.KalmanFilter(tracker()), tmp_path) == header
