"""Times several ways of doing one job, in turns, after checking that their answers agree.

Import this first: it limits the numerical libraries to one thread.
"""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass

os.environ.update(
    OPENBLAS_NUM_THREADS="1",
    OMP_NUM_THREADS="1",
    JAX_ENABLE_X64="1",
    XLA_FLAGS="--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
)

import numpy as np

FORMS = ("ud", "sqrt", "joseph")


@dataclass
class Side:
    """`run` gives a tuple of arrays. A slow peer may do fewer `steps`, and say what to `expect`."""

    run: Callable[[], tuple]
    steps: int
    expect: Callable[[], tuple] | None = None


def best_times(runs: dict[str, Callable], rounds: int = 5) -> dict[str, float]:
    best = dict.fromkeys(runs, np.inf)
    for _ in range(rounds):
        for name, run in runs.items():
            start = time.perf_counter()
            run()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def race(title: str, ours: dict[str, Side], peers: dict[str, Side], rtol: float = 1e-6) -> dict:
    """Prints and returns how many times faster than each peer the first of `ours` is."""
    sides = ours | peers
    first = next(iter(ours))
    expected = ours[first].run()
    for name, side in sides.items():
        for a, b in zip(side.run(), side.expect() if side.expect else expected, strict=True):
            np.testing.assert_allclose(np.ravel(a), np.ravel(b), rtol, rtol, err_msg=name)
    best = best_times({name: side.run for name, side in sides.items()})
    cost = {name: 1e9 * best[name] / side.steps for name, side in sides.items()}
    print(f"\n{title}: " + ", ".join(f"{name} {cost[name]:.0f} ns" for name in ours) + " a step")
    for peer in peers:
        ratios = "  ".join(f"{name} {cost[peer] / cost[name]:6.1f}x" for name in ours)
        print(f"  {peer:17}{cost[peer]:8.0f} ns   {ratios}", flush=True)
    return {peer: cost[peer] / cost[first] for peer in peers}


def verdict(targets: dict[str, tuple[float, float]]) -> int:
    """Prints each (figure, target), and returns an exit status."""
    print()
    for name, (figure, target) in targets.items():
        print(f"{name:44}{figure:7.2f}  target {target}  {'met' if figure >= target else 'SHORT'}")
    return int(any(figure < target for figure, target in targets.values()))
