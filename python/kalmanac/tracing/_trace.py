"""Calls a function once on symbols, to learn what it computes."""

import contextlib
import os
import threading
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ._graph import Builder, Graph, GraphTooLargeError
from ._symbols import Symbol, SymbolArray, UntraceableError, node_of, wrapped

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_NUMPY = os.path.dirname(np.__file__) + os.sep
_retry_lock = threading.RLock()


def _holds_symbols(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(_holds_symbols, value.flat))
    return isinstance(value, Symbol) or (
        type(value) in (list, tuple) and any(map(_holds_symbols, value))
    )


@contextlib.contextmanager
def _arrays_that_trace() -> Iterator[None]:
    """NumPy offers no hook in np.array and np.asarray. Their result on symbols is a plain array of
    objects, on which np.where or np.clip would branch, and dtype=float fails. So for a second
    attempt they are wrapped; for any argument without symbols they behave as they always do."""

    def wrap(original: Callable[..., Any]) -> Callable[..., Any]:
        def build(*args: Any, **options: Any) -> Any:
            kind = args[1] if len(args) > 1 else options.get("dtype")
            if not args or kind not in (None, float, np.float64) or not _holds_symbols(args[0]):
                return original(*args, **options)
            return wrapped(original(args[0], **(options | {"dtype": object})))

        return build

    with _retry_lock:
        originals = {name: getattr(np, name) for name in ("array", "asarray")}
        vars(np).update({name: wrap(original) for name, original in originals.items()})
        try:
            yield
        finally:
            vars(np).update(originals)


def _record(call: Callable[..., Any], sizes: dict[str, int]) -> Graph:
    builder = Builder()
    leaves = {}
    for name, size in (sizes | {"clock": 2}).items():
        leaves[name] = np.empty(size, dtype=object).view(SymbolArray)
        for i in range(size):
            leaves[name][i] = Symbol(builder, builder.leaf(name, i))
    with np.errstate(all="ignore"):
        outputs = [node_of(builder, entry) for entry in call(leaves)]
    if builder.objection is not None:
        raise builder.objection
    return builder.finish(outputs)


def trace(call: Callable[..., Any], sizes: dict[str, int]) -> Graph:
    """`call` takes a dict of the leaves and gives a flat sequence. It may raise anything."""
    try:
        return _record(call, sizes)
    except GraphTooLargeError:
        raise
    except Exception:
        with _arrays_that_trace():
            return _record(call, sizes)


def explain(error: BaseException) -> str:
    """Where a trace stopped in the user's code, and why."""
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if not frame.filename.startswith((_PACKAGE, _NUMPY))]
    own_file = [frame for frame in theirs if frame.filename == theirs[0].filename]
    cause = error.__cause__ if isinstance(error.__cause__, UntraceableError) else error
    known = isinstance(cause, UntraceableError | GraphTooLargeError)
    reason = str(cause) if known else f"it raised {type(error).__name__}: {error}"
    if not own_file:
        return reason
    frame = own_file[-1]
    line = f" ({frame.line})" if frame.line else ""
    return f"at {os.path.basename(frame.filename)} line {frame.lineno}{line}, {reason}"
