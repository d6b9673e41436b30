"""Runs the C++ test programs, which `make test` builds."""

import os
import subprocess
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.mark.parametrize("name", sorted(source.stem for source in HERE.glob("*.cpp")))
def test_program(name):
    program = HERE.parents[1] / os.environ.get("KALMANAC_TEST_DIR", "build/tests") / name
    if not program.exists():
        pytest.skip("the C++ tests are built by `make test`")
    done = subprocess.run([program], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "")
