"""Whatever a public entry point is given, it answers rightly or names the cause."""

import inspect
import re
import signal
import traceback
import warnings
from collections.abc import Mapping
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import kalmanac as km
from support.entry_points import ENTRIES
from support.hostile import NONSENSE, NOT_COVARIANCES, hostile_values, respellings

PACKAGE = str(Path(km.__file__).parent)
REFUSALS = (ValueError, TypeError, LookupError, AttributeError, OSError, MemoryError)
COVARIANCES = ("Q", "R", "P0", "R_density")
TAKE_ANY_TEXT = ("path", "folder", "checkpoint", "name", "states", "measurements", "inputs")
NOT_READ = ("args", "deep")  # the first is handed to the caller's own function
# NaN here marks a missing reading.
MAY_BE_MISSING = {"innovation", "whitened", "nis", "residual", "y", "value"}
RESULTS = [
    "Algebra",
    "Average",
    "Check",
    "Checks",
    "ClosedLoop",
    "DataWarning",
    "Density",
    "Diagnostics",
    "Difference",
    "Estimate",
    "Forecast",
    "Gaussian",
    "History",
    "MixtureEstimate",
    "NumericalError",
    "Operator",
    "Replay",
    "Scores",
    "SeriesForecast",
    "Simulation",
    "State",
    "Statistics",
    "Status",
    "SteadyState",
    "Study",
    "TracingWarning",
    "Whiteness",
]


class Hang(BaseException):
    pass


def give_up(*_):
    raise Hang


@pytest.fixture(autouse=True)
def _watchdog(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = signal.signal(signal.SIGALRM, give_up)
    yield
    signal.alarm(0)
    signal.signal(signal.SIGALRM, before)


def numbers_in(result, path="result", depth=3):
    """Each array of floats that can be read from `result`, by name."""
    if isinstance(result, np.ndarray | float | np.floating):
        return {path: np.asarray(result)} if np.asarray(result).dtype.kind == "f" else {}
    if isinstance(result, Mapping):
        parts = dict(result)
    elif isinstance(result, list | tuple):
        parts = dict(zip(getattr(result, "_fields", range(len(result))), result, strict=True))
    elif type(result).__module__.startswith("kalmanac"):
        parts = {name: readable(result, name) for name in dir(result) if name[0] != "_"}
    else:
        return {}
    found = {}
    for name, part in parts.items() if depth else ():
        found |= numbers_in(part, f"{path}.{name}", depth - 1)
    return found


def readable(result, name):
    try:
        return getattr(result, name)
    except (AttributeError, ValueError):  # a field that was not kept
        return None


def attempt(entry, **changes):
    """(the numbers of the result or the error, whether Kalmanac warned)."""
    signal.alarm(120)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            outcome = numbers_in(entry.call(**changes))
        except (Exception, Hang) as error:
            outcome = error
    plt.close("all")
    return outcome, any(Path(w.filename).name == "entry_points.py" for w in caught)


def names_its_cause(error, arguments):
    """It comes from one of our own checks, and not from a step that tripped over the value."""
    if isinstance(error, km.NumericalError | FileNotFoundError):
        return True
    origin = traceback.extract_tb(error.__traceback__)[-1]
    is_ours = origin.filename.startswith(PACKAGE) and origin.line.startswith("raise")
    names_one = any(re.match(rf"{name}\b", str(error)) for name in arguments)
    return isinstance(error, REFUSALS) and (is_ours or names_one)


def must_be_refused(argument, label):
    if label in NOT_COVARIANCES:
        return argument in COVARIANCES
    return label in NONSENSE and not (label == "text" and argument in TAKE_ANY_TEXT)


def with_nan(numbers):
    lacking = {name for name, array in numbers.items() if np.isnan(array).any()}
    return {name for name in lacking if name.split(".")[-1] not in MAY_BE_MISSING}


def mistakes(arguments, rng):
    """Each hostile value of each argument, and then some pairs, as {argument: (label, value)}."""
    singles = [{k: pair} for k, valid in arguments.items() for pair in hostile_values(valid, rng)]
    pairs = rng.integers(len(singles), size=(len(singles) // 8, 2)) if singles else []
    return singles + [singles[i] | singles[j] for i, j in pairs]


def fault_of(entry, mistake, arguments, expected):
    found, warned = attempt(entry, **{k: value for k, (_, value) in mistake.items()})
    if isinstance(found, BaseException):
        return None if names_its_cause(found, arguments) else f"raises {found!r:.200}"
    if any(must_be_refused(argument, label) for argument, (label, _) in mistake.items()):
        return "is accepted"
    if not warned and (silent := with_nan(found) - with_nan(expected)):
        return f"gives NaN in {sorted(silent)}"
    return None


@pytest.mark.parametrize("name", ENTRIES)
def test_every_call_answers_or_names_the_cause(name):
    entry = ENTRIES[name]
    arguments = {k: valid for k, valid in entry.arguments().items() if k not in NOT_READ}
    expected, _ = attempt(entry)
    assert not isinstance(expected, BaseException)

    for argument, valid in arguments.items():
        for label, value in respellings(valid):
            found = numbers_in(entry.call(**{argument: value}))
            for field, array in expected.items():
                np.testing.assert_allclose(found[field], array, 1e-9, 1e-12, err_msg=label)

    faults = [
        ", ".join(f"{k} = {label}" for k, (label, _) in mistake.items()) + f" {fault}"
        for mistake in mistakes(arguments, np.random.default_rng(0))
        if (fault := fault_of(entry, mistake, arguments, expected))
    ]
    assert not faults


def public_callables():
    """By name. The classes that only calls make are left out, but not their methods."""
    modules = {"": km} | {f"{name}.": getattr(km, name) for name in km._SUBJECTS}
    for prefix, module in modules.items():
        for name in module.__all__:
            if not callable(found := getattr(module, name)):
                continue
            if name not in RESULTS:
                yield prefix + name, found
            for attribute in dir(found) if inspect.isclass(found) else ():
                method = getattr(found, attribute)
                if attribute[0] != "_" and "kalmanac" in getattr(method, "__module__", ""):
                    yield f"{prefix}{name}.{attribute}", method


def test_no_entry_point_is_left_out():
    def code_of(function):
        function = inspect.unwrap(function)
        return getattr(function, "__func__", function)

    def takes_arguments(function):
        return set(inspect.signature(function).parameters) - {"self"}

    driven = {code_of(entry.find()) for entry in ENTRIES.values()} | {km.Model.augment}
    assert not [
        name
        for name, found in public_callables()
        if takes_arguments(found) and code_of(found) not in driven
    ]
