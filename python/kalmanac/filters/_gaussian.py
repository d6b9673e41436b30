"""What the Gaussian filters add: forms and smoothing."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from .. import _core
from ..core._arrays import Floats
from ..drivers._setup import Setup
from ..noise._rules import Rule, as_rules
from ..results._estimate import Estimate
from ..results._gaussian import Gaussian, State
from ._base import Filter


class GaussianFilter(Filter):
    __slots__ = ()

    def __init__(
        self,
        setup: Setup,
        lag: int,
        options: dict[str, Any],
        process_noise: Rule | None,
        measurement_noise: Rule | None,
    ) -> None:
        rules = as_rules(process_noise=process_noise, measurement_noise=measurement_noise)
        super().__init__(replace(setup, rules=rules) if rules else setup, lag, options)

    @property
    def Q(self) -> Floats:
        """The stream's current row of `Estimate.Q`."""
        size = self._adapted("Q")
        return self._learned()[: size * size].reshape(size, size)

    @property
    def R(self) -> Floats:
        """The stream's current row of `Estimate.R`."""
        first = self._setup.field_sizes.get("q", 0) ** 2
        last = first + self._adapted("R")
        return self._learned()[first:last]

    def _adapted(self, name: str) -> int:
        if name.lower() not in self._setup.field_sizes:
            raise AttributeError(f"the filter has no rule for {name}; its model's is model.{name}")
        return self._setup.field_sizes[name.lower()]

    def _learned(self) -> Floats:
        return _core.save_stream(self)["learned"]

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
        return {"form": self.form} | super()._arguments() | {"lag": self.lag} | self._setup.rules
