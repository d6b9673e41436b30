"""Finds the C library's mathematical functions."""

import ctypes
import functools
import platform
from typing import Any

_VECTOR_PREFIXES = {2: "_ZGVbN2", 4: "_ZGVdN4", 8: "_ZGVeN8"}  # of the x86-64 vector ABI, by width


@functools.cache
def _vector_library() -> Any:
    try:
        return ctypes.CDLL("libmvec.so.1") if platform.machine() == "x86_64" else None
    except OSError:  # only glibc has it
        return None


def vector_function(name: str, width: int, operands: int) -> str | None:
    """The symbol that takes whole registers, if this system has one."""
    symbol = f"{_VECTOR_PREFIXES.get(width)}{'v' * operands}_{name}"
    return symbol if hasattr(_vector_library(), symbol) else None


def address_of(name: str) -> int | None:
    library = _vector_library() if name.startswith("_ZGV") else ctypes.CDLL(None)
    if not hasattr(library, name):
        from ctypes.util import find_library

        library = ctypes.CDLL(find_library("m"))
    return ctypes.cast(getattr(library, name), ctypes.c_void_p).value
