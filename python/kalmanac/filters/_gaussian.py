"""What every Gaussian filter offers."""

from collections.abc import Iterable
from typing import Any

from ..drivers._log import read_log
from ..drivers._series import as_fields, run_series
from ..drivers._stream import StreamingFilter
from ..models._base import StateSpaceModel
from ..results._estimate import Estimate
from ..results._gaussian import State


class GaussianFilter(StreamingFilter):
    __slots__ = ()

    @property
    def model(self) -> StateSpaceModel:
        return self._setup.model

    @property
    def form(self) -> str:
        return self._setup.form

    @property
    def gate(self) -> float | None:
        return self._setup.gate

    @property
    def lag(self) -> int:
        return self._lag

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
            y: Shape (T,), (T, m), or (runs, T, m) for a batch. NaN marks a missing entry.
            u: Inputs, shaped likewise. Row k acts from sample k to k + 1.
            t: Time stamps: numbers or datetimes that never fall.
            keep: The per-sample fields of `Estimate` to store; `()` stores none.
            start: An earlier estimate to carry on from, in place of the model's prior.
            lengths: The number of samples in each run of a ragged batch.
            threads: How many share a batch; by default, one for each core.
            progress: Whether long work may show a progress bar.
        """
        return self._run(False, y, u, t, keep, start, lengths, threads, progress)

    def smooth(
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
        """Estimate each sample's state from all the measurements. Takes what `filter` takes.

        The innovations, the likelihood and `final` are those of the forward pass.
        """
        return self._run(True, y, u, t, keep, start, lengths, threads, progress)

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
        setup, fields = self._setup, as_fields(keep)
        state = setup.as_start(start)
        log = read_log(setup.model, y=y, u=u, t=t, lengths=lengths, start=state)
        outcome = run_series(
            setup, log, fields, state, smooth=smooth, threads=threads, progress=progress
        )
        return Estimate(outcome, setup, log, smooth)

    def __repr__(self) -> str:
        options = f", gate={self.gate}" * bool(self.gate) + f", lag={self.lag}" * bool(self.lag)
        return f"{type(self).__name__}({self.model!r}, form={self.form!r}{options})"
