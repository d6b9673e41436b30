"""Checks the arguments that are not numbers: switches, choices, lists of names, and paths."""

import numbers
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np


def as_flag(name: str, value: Any) -> bool:
    """Truth alone would take the text "False" for true."""
    if not isinstance(value, numbers.Integral | np.bool_) or value not in (0, 1):
        raise TypeError(f"{name} is {value!r}; expected True or False")
    return bool(value)


def as_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; expected one of {tuple(choices)}")
    return value


def listed(value: Any) -> list[Any]:
    """The entries of a collection, or else the one value."""
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def as_choices(name: str, value: Any, choices: Iterable[str]) -> list[str]:
    """One of `choices`, or any number of them."""
    given = listed(value)
    if not all(isinstance(entry, str) and entry in choices for entry in given):
        raise ValueError(f"{name} is {given}; expected any of {tuple(choices)}")
    return given


def as_path(name: str, value: Any) -> Path:
    """`open` would take an integer for a file descriptor, and then close it."""
    if not isinstance(value, str | bytes | os.PathLike):
        raise TypeError(f"{name} is {value!r}; expected a path")
    return Path(os.fsdecode(value))
