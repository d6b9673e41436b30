"""Hands a study's chunks to this process or to an executor, and adds up what comes back."""

import itertools
import secrets
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from typing import Any

from ._plan import MOST_RUNS_AT_ONCE, Plan
from ._tally import LEAST_CHUNK, Share, Tally, power_of_two_above

_CHUNK_SECONDS = 0.25  # about as much as an interruption loses
_CHUNKS = 64  # into which a study is cut for an executor, at the least
_MOST_PENDING = 4096
_abandoned: set[str] = set()  # studies whose tasks on this process's threads should stop

Report = Callable[[float], None]  # takes the number of runs done


def as_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):  # a Dask client, which need not hash each task
        return executor.get_executor(pure=False)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"executor is a {type(executor).__name__}; "
            "expected a concurrent.futures.Executor or a Dask client"
        )
    return executor


def run_here(plan: Plan, tally: Tally, chunk: int | None, threads: Any, report: Report) -> None:
    """Unless `chunk` is given, chunks grow until one takes a fair time."""
    size = chunk or LEAST_CHUNK * power_of_two_above(threads)
    while (gap := next(tally.gaps(size), None)) is not None:
        began, done = time.monotonic(), tally.done
        tally.add(plan.run(*gap, threads, lambda runs: report(done + runs)))  # noqa: B023
        report(tally.done)
        while (
            not chunk
            and size < MOST_RUNS_AT_ONCE
            and (time.monotonic() - began) * size < _CHUNK_SECONDS * gap[1]
        ):
            size *= 2


def run_chunk(plan: Plan, first: int, size: int, threads: int, token: str) -> Share:
    def stop_if_abandoned(_: float) -> None:
        if token in _abandoned:
            raise CancelledError

    return plan.run(first, size, threads, stop_if_abandoned)


def run_on(
    executor: Any, plan: Plan, tally: Tally, chunk: int | None, threads: int, report: Report
) -> None:
    size = chunk or min(power_of_two_above(plan.log.runs // (2 * _CHUNKS)), MOST_RUNS_AT_ONCE)
    gaps, token = tally.gaps(size), secrets.token_hex(8)
    pending: set[Future[Share]] = set()
    try:
        while True:
            for gap in itertools.islice(gaps, _MOST_PENDING - len(pending)):
                pending.add(executor.submit(run_chunk, plan, *gap, threads, token))
            if not pending:
                return
            wait(pending, 0.1, FIRST_COMPLETED)
            # `wait` never returns a future that was cancelled while no worker was left to see it.
            finished = {future for future in pending if future.done()}
            pending -= finished
            for future in sorted(finished, key=lambda f: f.cancelled() or bool(f.exception())):
                if future.cancelled():
                    raise CancelledError(
                        f"the study stopped after {tally.done} of {plan.log.runs} runs, because "
                        "its executor was shut down or its tasks were cancelled"
                    )
                tally.add(future.result())
            report(tally.done)
    except BaseException:
        _abandoned.add(token)
        running = {future for future in pending if not future.cancel()}

        def forget(future: "Future[Share] | None") -> None:
            running.discard(future)
            if not running:
                _abandoned.discard(token)

        for future in list(running):
            future.add_done_callback(forget)
        forget(None)
        raise
