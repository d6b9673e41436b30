"""What the Gaussian filters add: forms and smoothing."""

from collections.abc import Iterable
from typing import Any

from .. import _core
from ..results._estimate import Estimate
from ..results._gaussian import Gaussian, State
from ._base import Filter


class GaussianFilter(Filter):
    __slots__ = ()

    @property
    def form(self) -> str:
        return self._setup.form

    @property
    def lag(self) -> int:
        return self._lag

    @property
    def window(self) -> Gaussian:
        """The stream's last `lag` + 1 samples given everything so far, oldest first."""
        return Gaussian(*_core.smooth_window(self))

    @property
    def lagged(self) -> Gaussian:
        """The sample `lag` back, or the first until there is one, given everything so far."""
        means, covs = _core.smooth_window(self)
        return Gaussian(means[0].copy(), covs[0].copy())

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

    def _arguments(self) -> dict[str, Any]:
        return {"form": self.form} | super()._arguments() | {"lag": self.lag}
