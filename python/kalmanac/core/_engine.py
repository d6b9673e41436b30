"""Chooses the compiled engine for this processor."""

import importlib
import os
from dataclasses import dataclass

from .. import _core


@dataclass(frozen=True)
class Engine:
    name: str
    capsule: object
    lanes: int  # runs in a batch's group
    pack: int  # rows in a single run's register


def load(name: str | None) -> Engine:
    supported = _core.instruction_sets()
    name = name or supported[0]
    if name not in supported:
        raise ImportError(f"KALMANAC_ISA is {name!r}, but this processor runs only {supported}")
    capsule = importlib.import_module(f"kalmanac._engine_{name}").engine
    return Engine(name, capsule, *_core.widths(capsule))


current = load(os.environ.get("KALMANAC_ISA", "").lower())


def instruction_set() -> str:
    """The instruction set in use: "avx512", "avx2" or "baseline".

    It is the best that the processor has, unless `KALMANAC_ISA` names another at import.
    """
    return current.name
