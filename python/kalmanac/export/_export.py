"""Checks that a filter can be exported, and writes its files."""

import operator
import os
import string
from pathlib import Path
from typing import Any

import numpy as np

from ..core._arrays import as_number
from ..core._atomic import Writer, replace_files, require_replaceable
from ..core._errors import Status
from ..core._options import as_choice, as_flag, as_path
from ..drivers._log import count_inputs
from ..filters._base import Filter
from ..models._nonlinear import Model
from ._headers import headers_needed_by
from ._model_header import ModelHeader
from ._self_test import self_test_fields
from ._source import identifiers, number

# The self-test's tolerance as a share of the deviations, and its allowance for rounding.
_PRECISIONS = {"double": (1e-10, 1e-13), "float": (1e-2, 1e-5)}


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
    fields = {
        **{"name": prefix, "precision": precision},
        **self_test_fields(filter, setup, y, u, t, precision, tol),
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
