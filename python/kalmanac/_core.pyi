from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Parts = Mapping[str, Any]
_Floats = NDArray[np.float64]

class ModelSpec:
    def __init__(self, parts: _Parts, /) -> None: ...

class FilterSpec:
    def __init__(self, parts: _Parts, /) -> None: ...

class Stream:
    def step(self, y: Any, u: Any = None, t: Any = None) -> None: ...
    def predict(self, u: Any = None, dt: Any = None) -> None: ...
    def update(self, y: Any, H: Any = None, R: Any = None, u: Any = None) -> None: ...
    @property
    def mean(self) -> _Floats: ...
    @property
    def cov(self) -> _Floats: ...

class Optimiser:
    def __init__(self, parts: list[dict[str, Any]], limits: _Parts, options: _Parts, /) -> None: ...
    def solve(self, x0: _Floats | None, callback: Any, /) -> tuple[Any, ...]: ...

def differentiate(parts: _Parts, order: int, stencil: int, /) -> bool: ...
def instruction_sets() -> list[str]: ...
def widths(engine: object, /) -> tuple[int, int]: ...
def discretise(engine: object, model: ModelSpec, dt: float, out: _Parts, /) -> None: ...
def run_series(
    engine: object,
    model: ModelSpec,
    filter: FilterSpec,
    log: _Parts,
    start: _Parts,
    records: _Parts,
    final: _Parts,
    smooth: bool,
    in_lanes: bool,
    threads: int,
    progress: Callable[[float], None],
    /,
) -> None: ...
def simulate(
    engine: object,
    model: ModelSpec,
    log: _Parts,
    seed: int,
    out: _Parts,
    threads: int,
    progress: Callable[[float], None],
    /,
) -> None: ...
def run_study(
    engine: object,
    truth: ModelSpec,
    parts: _Parts,
    threads: int,
    progress: Callable[[float], None],
    /,
) -> None: ...
def parameter_draws(seed: int, first: int, runs: int, columns: int, /) -> _Floats: ...
def open_stream(
    stream: Stream,
    engine: object,
    model: ModelSpec,
    filter: FilterSpec,
    lag: int,
    takes_interval: bool,
    start: _Parts,
    /,
) -> None: ...
def stream_report(stream: Stream, /) -> dict[str, Any]: ...
def save_stream(stream: Stream, /) -> dict[str, _Floats]: ...
def smooth_window(stream: Stream, /) -> tuple[_Floats, _Floats]: ...
def set_dated(stream: Stream, dated: bool, /) -> None: ...
