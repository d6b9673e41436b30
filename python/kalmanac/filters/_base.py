"""What every filter offers."""

from collections.abc import Iterable
from typing import Any, ClassVar

from ..core._tables import as_table
from ..drivers._log import count_inputs, read_log
from ..drivers._series import as_fields, run_series
from ..drivers._setup import Setup
from ..drivers._signal import require_signal_model, with_signal
from ..drivers._stream import StreamingFilter, StreamLabels
from ..models._base import StateSpaceModel
from ..results._estimate import Estimate
from ..results._gaussian import State


class Filter(StreamingFilter):
    __slots__ = ("_options",)
    _RESULT: ClassVar[type[Estimate]] = Estimate

    def __init__(self, setup: Setup, lag: int, options: dict[str, Any]) -> None:
        """`options` are the constructor's arguments that only this kind of filter has."""
        super().__init__(setup, lag)
        setup.require_discrete("a lag", self._lag > 0)
        self._options = options

    @property
    def model(self) -> StateSpaceModel:
        return self._setup.model

    @property
    def gate(self) -> float | None:
        return self._setup.gate

    def filter(
        self,
        y: Any,
        u: Any = None,
        t: Any = None,
        *,
        keep: Iterable[str] | None = None,
        start: Estimate | State | None = None,
        lengths: Any = None,
        threads: int | None = None,
        progress: bool = True,
    ) -> Estimate:
        """Estimate each sample's state from the measurements up to it. The stream is left alone.

        Args:
            y: Shape (T,), (T, m), or (runs, T, m) for a batch. NaN marks a missing entry. The
                columns of a pandas, polars or Arrow table are matched by name.
                If the model has `R_density`, row k is the signal's increment since sample k - 1,
                or y is a function that gives the signal's rate at a time.
            u: Inputs, shaped likewise. Row k acts from sample k to k + 1. If y and u both have
                dates, their rows are matched by them.
            t: Time stamps: numbers or datetimes that never fall, or the name of their column.
            keep: The per-sample fields of `Estimate` to store; `()` stores none.
            start: An earlier estimate to carry on from, in place of the model's prior.
            lengths: The number of samples in each run of a ragged batch.
            threads: How many share a batch; by default, one for each core.
            progress: Whether long work may show a progress bar.
        """
        return self._run(False, y, u, t, keep, start, lengths, threads, progress)

    def _run(
        self,
        smooth: bool,
        y: Any,
        u: Any,
        t: Any,
        keep: Any,
        start: Any,
        lengths: Any,
        threads: Any,
        progress: bool,
    ) -> Estimate:
        if y is None:
            raise TypeError("y is None; expected an array of measurements")
        state, fields = self._setup.as_start(start), as_fields(keep, self._setup)
        u = as_table(u) or u  # so that it is read only once
        setup = self._setup.for_inputs(count_inputs(u, state, t))
        setup.require_discrete("smoothing", smooth)
        setup = setup.for_smoothing() if smooth else setup
        if callable(y):
            require_signal_model(setup.model, t)
            log = read_log(setup.model, u=u, t=t, lengths=lengths, start=state, absolute_time=True)
            log = with_signal(log, y, setup.model)
        else:
            log = read_log(setup.model, y=y, u=u, t=t, lengths=lengths, start=state)
        outcome = run_series(
            setup, log, fields, state, smooth=smooth, threads=threads, progress=progress
        )
        return self._RESULT(outcome, setup, log, smooth)

    def _study_setup(self, seed: int) -> Setup:
        return self._setup

    def _arguments(self) -> dict[str, Any]:
        return self._options | {"gate": self.gate}

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuild_filter, (type(self), self.model, self._arguments(), *self._stream_state())

    def __repr__(self) -> str:
        shown = [
            f"{name}={value!r}"
            for name, value in self._arguments().items()
            if value is not None and (name, value) != ("lag", 0)
        ]
        return f"{type(self).__name__}({', '.join([repr(self.model), *shown])})"


def rebuild_filter(
    kind: Any,
    model: StateSpaceModel,
    arguments: dict[str, Any],
    stream: Any,
    labels: StreamLabels | None,
) -> Filter:
    rebuilt: Filter = kind(model, **arguments)
    if stream is not None:
        rebuilt._open(rebuilt._setup, {"saved": stream}, labels or StreamLabels())
    return rebuilt
