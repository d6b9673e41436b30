"""Turns graphs into machine code with llvmlite, and keeps the most recent results."""

import contextlib
import functools
import threading
from collections.abc import Iterable
from typing import Any

import numpy as np

from ._assembly import Layout, Place, Program, Writer, program_for
from ._graph import Graph
from ._libm import address_of

_LARGEST_OPTIMISED = 6000  # beyond it, the optimiser takes many seconds
_lock = threading.Lock()


@functools.cache
def _llvm() -> Any:
    import llvmlite.binding as llvm  # type: ignore[import-untyped]

    with contextlib.suppress(RuntimeError):  # needed before llvmlite 0.45, and refused since
        llvm.initialize()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@functools.cache
def _link(name: str) -> None:
    """LLVM would jump to address zero for a function that it could not find."""
    _llvm().add_symbol(f"kalmanac_{name}", address_of(name))


@functools.lru_cache(maxsize=256)
def machine_code(program: Program) -> tuple[int, object]:
    """The function's address, and the object that owns its memory."""
    writer = Writer(program)
    with _lock:
        llvm = _llvm()
        for name in writer.library:
            _link(name)
        features = ""
        with contextlib.suppress(RuntimeError):  # not every system reports them
            features = llvm.get_host_cpu_features().flatten()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            cpu=llvm.get_host_cpu_name(),
            features=features,
            opt=2 * (max(len(program.nodes), 3 * len(program.outputs)) < _LARGEST_OPTIMISED),
            jit=True,
        )
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(writer.text()), machine)
        engine.finalize_object()
        return engine.get_function_address("function"), engine


def compiled(graph: Graph, places: Iterable[Place], layout: Layout) -> dict[str, Any]:
    """The description of a function that the bindings take."""
    if layout.as_source:
        return {"graph": graph, "places": tuple(places)}
    address, owner = machine_code(program_for(graph, places, layout))
    return {
        "address": address,
        "owner": owner,
        "constants": np.array(graph.constants),
        "points": layout.points,
    }
