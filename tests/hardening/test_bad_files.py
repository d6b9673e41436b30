"""A file that was cut short or altered is refused, or else gives an object that is safe to use.

The checksums catch accidents. These edits are made behind them, as another program might make them.
"""

import contextlib
import copy
import json
import os
import warnings
from pathlib import Path

import numpy as np
import pytest

import kalmanac as km

FOLDER = Path(__file__).parents[1] / "storage"
FILES = sorted(path for path in FOLDER.glob("format_*/*.npz") if path.stem != "checkpoint")
IN_A_HEADER = [None, "text", [], {}, True, -1, 0, 1, 3, 0.5, 1e300, 2**40, float("nan"), [[1, 2]]]
IN_AN_ARRAY = [np.nan, np.inf, -1, 0, 0.5, 3, 1e9, -1e9, 1e300]
EDITS = int(os.environ.get("KALMANAC_EDITS", 60))  # of each kind, to each file


def places_in(record):
    """(container, key) for everything in some JSON."""
    for key in record if isinstance(record, dict) else range(len(record)):
        yield record, key
        if isinstance(record[key], dict | list):
            yield from places_in(record[key])


def pick(rng, options):
    return options[rng.integers(len(options))]


def with_header_edited(arrays, rng):
    header = json.loads(arrays["header"].tobytes())
    container, key = pick(rng, list(places_in(header)))
    if rng.random() < 0.1:
        del container[key]
    else:
        container[key] = pick(rng, IN_A_HEADER)
    return arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}


def with_array_edited(arrays, rng):
    name = pick(rng, [name for name, array in arrays.items() if name != "header" and array.size])
    array, kind = arrays[name].astype(float), rng.integers(8)
    if kind < 5:  # counters and positions come first or last
        at = pick(rng, [rng.integers(array.size), *np.arange(-3, 4) % array.size])
        array.flat[at] = pick(rng, IN_AN_ARRAY)
    else:
        array = [array.ravel()[1:], np.append(array, 0.0), array.astype(str)][kind - 5]
    return arrays | {name: array}


def put_to_work(loaded):
    """What it gives for a few more samples."""
    repr(copy.deepcopy(loaded))
    if isinstance(loaded, km.longmemory.SensorMonitor):
        return [loaded.step(0.1 * k).forecast for k in range(4)]
    if isinstance(loaded, km.NARX):
        return [loaded.step(0.1 * k, 0.2) for k in range(4)]
    if isinstance(loaded, km.control.Controller):
        return [loaded.step(np.full(loaded.setpoint.shape[-1], 0.1 * k)) for k in range(4)]
    found = []
    for k in range(4):
        when = np.datetime64("2024-01-01T00:00:01") + np.timedelta64(100 * k, "ms")
        loaded.step(0.1, *[0.5, when] * bool(loaded.model._inputs))
        found += [loaded.mean, loaded.lagged.mean if getattr(loaded, "lag", 0) else loaded.mean]
    return found


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_truncated_file_is_refused(path, tmp_path):
    whole = path.read_bytes()
    for length in np.random.default_rng(0).integers(len(whole), size=20):
        (tmp_path / "cut").write_bytes(whole[:length])
        with pytest.raises(ValueError, match="is damaged"):
            km.load(tmp_path / "cut")


@pytest.mark.parametrize("edited", [with_header_edited, with_array_edited])
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_an_altered_file_is_refused_or_safe_to_use(path, edited, tmp_path):
    assert np.isfinite(put_to_work(km.load(path))).all()
    arrays, rng, refusals = dict(np.load(path)), np.random.default_rng(0), []
    for _ in range(EDITS):
        np.savez(tmp_path / "altered.npz", **edited(arrays, rng))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                loaded = km.load(tmp_path / "altered.npz")
            except ValueError as error:
                refusals.append(str(error))
                continue
            with contextlib.suppress(ValueError, km.NumericalError):
                assert not np.isnan(put_to_work(loaded)).any()
    assert refusals
    assert all("damaged" in message or "upgrade" in message for message in refusals)
