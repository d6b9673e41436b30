"""Checks that a filter can be exported, and writes its files."""

import operator
import os
import string
from pathlib import Path
from typing import Any

import numpy as np

from ..core._arrays import Floats, as_number
from ..core._atomic import Writer, replace_files, require_replaceable
from ..core._errors import NumericalError, Status
from ..core._options import as_choice, as_flag, as_path
from ..drivers._log import count_inputs, read_log
from ..drivers._setup import Setup
from ..filters._base import Filter, rebuild_filter
from ..models._nonlinear import Model
from ._headers import headers_needed_by
from ._model_header import ModelHeader
from ._source import identifiers, number, table

# The self-test's tolerance as a share of the deviations, and its allowance for rounding.
_PRECISIONS = {"double": (1e-10, 1e-13), "float": (1e-2, 1e-5)}
_ROWS = 40


def _require_exportable(kf: Any) -> None:
    if not isinstance(kf, Filter):
        raise TypeError(
            f"filter is a {type(kf).__name__}; expected a filter, such as km.KalmanFilter(model)"
        )
    setup, model = kf._setup, kf.model
    if setup.members:
        raise ValueError(
            f"cannot export a {type(kf).__name__}: only filters with one mean and covariance are "
            "covered"
        )
    varying = [part.name for part in model._parts.values() if part.by_step]
    called = (
        [name for name, f in model._functions.items() if f._graph is None]
        if isinstance(model, Model)
        else []
    )
    for fault, reason in (
        (
            called,
            f"it calls back into Python for {' and '.join(called)}. Write that with NumPy, so "
            "that it compiles",
        ),
        (
            varying,
            f"{' and '.join(varying)} has a value for each step. Make it a function of t or u",
        ),
        (model._runs, "its model has per_run values"),
        (model._observed_continuously, "its model has R_density. Give it R = R_density / dt"),
        (setup.rules, "it learns its noise. Put what it has learned into the model's Q and R"),
        (kf._lag, "it has a lag, and the exported filter does not smooth"),
    ):
        if fault:
            raise ValueError(f"cannot export this filter: {reason}")
    model._require_unchanged()


def _require_range(header: ModelHeader) -> None:
    limits = np.finfo(np.float32)
    for name, values in header.numbers.items():
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        if len(beyond := sizes[(sizes > float(limits.max)) | (sizes < float(limits.tiny))]):
            raise ValueError(
                f'cannot export this filter in "float": {name} holds {beyond[0]:g}, which is out '
                "of its range. Change the units"
            )


def _made_up_log(setup: Setup, u: Any, t: Any) -> tuple[Floats, Any, Any]:
    """A simulated one with gaps. Any inputs that are not given are between 0.5 and 1."""
    model = setup.model
    rows = next((len(given) for given in (u, t) if given is not None), _ROWS)
    if u is None and model._inputs:
        u = np.random.default_rng(0).uniform(0.5, 1, (rows, model._inputs))
    if t is None and model._needs_interval and model.dt is None:
        t = np.cumsum(np.random.default_rng(1).uniform(0.01, 0.02, rows))
        t -= t[0]
    truth = model.replace(P0=1) if model._diffuse else model
    y = truth.simulate(rows, u=u, t=t, seed=0, progress=False).y.copy()
    y[7::20] = y[13::20, 0] = np.nan
    return y, u, t


def _test_tables(
    kf: Filter, setup: Setup, y: Any, u: Any, t: Any, precision: str
) -> tuple[int, str]:
    model, real = setup.model, np.float32 if precision == "float" else np.float64
    try:
        if y is None:
            y, u, t = _made_up_log(setup, u, t)
        log = read_log(model, y=y, u=u, t=t)
        if log.batch is not None:
            raise ValueError("y is a batch; expected one log for the self-test")
        arrays, rows = log.parts(), log.steps
        # Python runs on the very numbers that the target will see.
        y, u = (
            None
            if arrays.get(name) is None
            else np.broadcast_to(arrays[name][0], (rows, width)).astype(real)
            for name, width in (("y", model.n_measurements), ("u", model._inputs))
        )
        stamps = (
            None if arrays.get("t") is None or not model._takes_interval else arrays["t"].ravel()
        )
        dt = (
            np.full(rows, np.nan)
            if stamps is None
            else np.diff(stamps, prepend=stamps[0]).astype(real)
        )
        t = None if stamps is None else np.cumsum(dt, dtype=float)
        est = rebuild_filter(type(kf), model, kf._arguments(), None, None).filter(
            y, u, t, progress=False
        )
    except NumericalError as error:
        error.add_note(
            "This was on the self-test's log; pass y=, u= and t= on which the filter works"
        )
        raise
    given = {
        "y": (y, model.n_measurements),
        "u": ([0.0] if u is None else u, model._inputs),
        "dt": (dt, 0),
    }
    found = {
        "means": (est.mean, model.n_states),
        "covariances": (est.cov, model.n_states),
        "sizes": (np.abs(est.mean).max(0), 0),
    }
    tables = [table(f"static const {precision} {name}", *entry) for name, entry in given.items()]
    return rows, "\n".join(
        tables + [table(f"static const double {name}", *entry) for name, entry in found.items()]
    )


def _write(folder: Path, files: dict[str, str], overwrite: bool) -> None:
    """Nothing is written unless all of it can be."""
    changed: dict[Path, Writer] = {}
    for name, text in files.items():
        path, content = folder / name, text.encode()
        if path.is_dir() or any(above.is_file() for above in path.parents):
            raise FileExistsError(f"cannot write {path}: a file or folder is in its way")
        require_replaceable(path)
        if path.is_file() and path.read_bytes() == content:
            continue
        if os.path.lexists(path) and not overwrite:
            raise FileExistsError(f"{path} exists; pass overwrite=True to replace it")
        changed[path] = operator.methodcaller("write", content)
    replace_files(changed)


def export_cpp(
    filter: Filter,
    folder: str | os.PathLike[str],
    *,
    name: str = "model",
    precision: str = "double",
    y: Any = None,
    u: Any = None,
    t: Any = None,
    tol: float | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a filter as C++17 with a C interface, a CMake file and a self-test.

    The folder also gets the headers of the core that it needs, so it builds on its own. The
    exported filter starts from the model's prior. Returns the path of its C++ header.

    Args:
        name: Files and symbols start with it and "_kf".
        precision: "double" or "float", for the C interface. The C++ class takes either.
        y, u, t: The log for the self-test; by default 40 simulated rows with gaps.
        tol: The self-test's tolerance, as a share of the deviations: 1e-10, or 1e-2 in "float".
        overwrite: Whether files that differ may be replaced. If the export fails, none is.
    """
    _require_exportable(filter)
    if not isinstance(name, str):
        raise TypeError(f"name is a {type(name).__name__}; expected a string")
    as_choice("precision", precision, _PRECISIONS)
    folder, overwrite = as_path("folder", folder), as_flag("overwrite", overwrite)
    usual, rounding = _PRECISIONS[precision]
    if not (tol := usual if tol is None else as_number("tol", tol)) > 0:
        raise ValueError(f"tol is {tol}; expected a positive share")
    (word,) = identifiers([name])
    prefix = f"{'n' * word[0].isdigit()}{word}_kf"
    setup = filter._setup.for_inputs(count_inputs(u, t=t))
    model, header = setup.model, ModelHeader(setup)
    if precision == "float":
        _require_range(header)
    rows, tables = _test_tables(filter, setup, y, u, t, precision)
    fields = {
        **{"name": prefix, "precision": precision, "rows": rows, "tables": tables},
        **{"states": model.n_states, "measurements": model.n_measurements, "inputs": model._inputs},
        **{"tolerance": number(tol), "rounding": number(rounding)},
        "enumerations": header.enumerations(f"{prefix}_"),
        "statuses": ",\n".join(f"  {prefix}_{status.name}" for status in Status),
    }

    def filled(template: str) -> str:
        text = (Path(__file__).parent / "templates" / f"{template}.in").read_text("utf-8")
        return string.Template(text).substitute(fields)

    files = {
        f"{prefix}.hpp": header.text(f"{prefix}_model", precision),
        f"{prefix}.h": filled("interface.h"),
        f"{prefix}.cpp": filled("interface.cpp"),
        f"{prefix}_self_test.c": filled("self_test.c"),
        "CMakeLists.txt": filled("CMakeLists.txt"),
        **{
            f"include/{path}": text
            for path, text in headers_needed_by("kalmanac/embedded/filter.hpp").items()
        },
    }
    _write(folder, files, overwrite)
    return folder / f"{prefix}.hpp"
