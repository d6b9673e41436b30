"""The file: a zip of NumPy arrays, one of which is a JSON header. It holds no code."""

import json
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..core._atomic import replace_files
from ..core._options import as_path
from ..core._resources import require_memory
from ._records import decode, encode

FORMAT = 2


def save(obj: Any, path: str | os.PathLike[str]) -> None:
    """Write a model, or a filter, monitor, network or controller with its state, to `path`.

    A traced model is stored as its graph; one that calls back into Python is refused. The file is
    replaced all at once, so a save that fails leaves the old one whole. It keeps its mode. A pipe
    or a device is refused.
    """
    arrays: dict[str, Any] = {}
    write_file(path, encode(obj, arrays), arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote. A filter carries on its stream with the same numbers."""
    return read_file(path, decode)


def write_file(path: str | os.PathLike[str], record: Any, arrays: dict[str, Any]) -> None:
    header = {"kalmanac": FORMAT, "object": record}
    arrays = arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    target = Path(os.path.realpath(as_path("path", path)))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: there is no folder {target.parent}")
    replace_files({target: lambda file: np.savez(file, **arrays)})


def read_file(path: str | os.PathLike[str], interpret: Callable[[Any, Any, int], Any]) -> Any:
    with open(as_path("path", path), "rb") as file:
        try:
            arrays = _read_arrays(file)
            header = json.loads(arrays["header"].tobytes())
            version = header["kalmanac"]
            if version in range(1, FORMAT + 1):
                return interpret(header["object"], arrays, version)
            newer = version > FORMAT
        except Exception as error:
            raise ValueError(f"{path} is damaged, or is not a Kalmanac file ({error!r})") from error
    advice = "upgrade Kalmanac to open it" if newer else "the file is damaged"
    raise ValueError(
        f"{path} has format {version}, and this version reads up to {FORMAT}; {advice}"
    )


def _read_arrays(file: Any) -> dict[str, Any]:
    with zipfile.ZipFile(file) as archive:
        require_memory(
            sum(item.file_size for item in archive.infolist()), "the file", "it cannot be read"
        )
        if (name := archive.testzip()) is not None:
            raise zipfile.BadZipFile(f"{name} fails its checksum")
    file.seek(0)
    with np.load(file, allow_pickle=False) as stored:
        return dict(stored)
