import os
import signal
import sys
import threading
from pathlib import Path

import matplotlib
import pytest

from kalmanac import _core
from kalmanac.core import _engine

matplotlib.use("Agg")


@pytest.fixture(params=["ud", "sqrt", "joseph"])
def form(request):
    return request.param


@pytest.fixture(params=_core.instruction_sets())
def isa(request, monkeypatch):
    """Runs the test on each instruction set that this machine has."""
    monkeypatch.setattr(_engine, "current", _engine.load(request.param))
    return request.param


@pytest.fixture
def data_folder():
    if not Path(folder := os.environ.get("KALMANAC_DATA", "")).is_dir() or not folder:
        pytest.skip("KALMANAC_DATA does not name the folder of public measurements")
    return Path(folder)


@pytest.fixture
def ctrl_c(monkeypatch):
    """Gives a function that presses Ctrl-C after some seconds."""
    # A shell starts a background job with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    presses, report = [], sys.unraisablehook

    def press_after(seconds):
        presses.append(threading.Timer(seconds, os.kill, (os.getpid(), signal.SIGINT)))
        presses[-1].start()

    # Python drops an exception raised in a finaliser, which may run at any time.
    def press_again_if_dropped(dropped):
        press_after(0.1) if dropped.exc_type is KeyboardInterrupt else report(dropped)

    monkeypatch.setattr(sys, "unraisablehook", press_again_if_dropped)
    yield press_after
    for press in presses:
        press.cancel()
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def unsanitized():
    """For a long statistical test, whose code shorter tests also run."""
    if "KALMANAC_SANITIZED" in os.environ:
        pytest.skip("it takes many minutes under a sanitizer")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    matplotlib.pyplot.close("all") if hasattr(matplotlib, "pyplot") else None
