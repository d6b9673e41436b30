"""What the result of a mixture adds to an estimate."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..core._arrays import Floats, read_only
from ..core._options import as_choice
from ..models._parameters import Parameters
from ..results import _plots
from ..results._estimate import Estimate
from ..results._gaussian import Gaussian, short
from ._model import MixtureModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def weighted_moments(weights: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The mean and deviation of each entry of `values`, whose first axis counts the members."""
    offsets = values - values.mean(axis=0)
    shift = np.tensordot(weights, offsets, 1)
    flat, centres = offsets.reshape(len(values), -1).T, shift.reshape(*weights.shape[:-1], -1)
    variances = [
        (weights * (row - centres[..., i, None]) ** 2).sum(-1) for i, row in enumerate(flat)
    ]
    std = np.sqrt(np.stack(variances, axis=-1)).reshape(shift.shape)
    return (values.mean(axis=0) + shift)[()], std[()]


class Posterior:
    """What a mixture's last snapshot says: it ends with every mean, covariance and log weight."""

    __slots__ = ()

    def _snapshot(self) -> tuple[MixtureModel, Floats]:
        raise NotImplementedError

    def _last_log_weights(self) -> Floats:
        model, snapshot = self._snapshot()
        return snapshot[..., -len(model.prior) :]

    def _parameter_moments(self, which: int) -> Parameters:
        weights, values = np.exp(self._last_log_weights()), self._snapshot()[0].values
        return Parameters({name: weighted_moments(weights, v)[which] for name, v in values.items()})

    @property
    def params(self) -> Parameters:
        """The latest posterior mean of each parameter."""
        return self._parameter_moments(0)

    @property
    def params_std(self) -> Parameters:
        """The latest posterior deviation of each parameter."""
        return self._parameter_moments(1)

    @property
    def values(self) -> Parameters:
        """Each parameter's value in each of the K members."""
        return Parameters(self._snapshot()[0].values)

    @property
    def members(self) -> Gaussian:
        """The latest state given each member, with K rows. One with no weight may be stale."""
        model, snapshot = self._snapshot()
        lead, n = (*snapshot.shape[:-1], len(model.prior)), model.n_states
        mean, cov, _ = np.split(
            snapshot[..., -lead[-1] * (n + n * n + 1) :], [lead[-1] * n, -lead[-1]], -1
        )
        return Gaussian(mean.reshape(*lead, n), cov.reshape(*lead, n, n))


class MixtureEstimate(Estimate, Posterior):
    """An `Estimate` whose moments are over K members, with their weights and parameters."""

    def _snapshot(self) -> tuple[MixtureModel, Floats]:
        rows = self.final._position["snapshot"]
        return cast(MixtureModel, self._setup.model), rows if self.final._runs else rows[0]

    @property
    def log_weights(self) -> Floats:
        """Shape (T, K): the logarithm of each member's posterior probability."""
        return self._field("log_weights")

    @property
    def weights(self) -> Floats:
        """Shape (T, K)."""
        return read_only(np.exp(self.log_weights))

    @property
    def final_weights(self) -> Floats:
        """Shape (K,): the weights at the last row, which are kept whatever `keep=` says."""
        return read_only(np.exp(self._last_log_weights()))

    def history(self, name: str) -> tuple[Floats, Floats]:
        """The posterior mean and deviation of a parameter at each row."""
        as_choice("name", name, self.values)
        return weighted_moments(self.weights, self.values[name])

    def plot_weights(self, *, run: int = 0, ax: Any = None) -> "Figure":
        """Draw each scalar parameter with two deviations, or else the weight of each member."""
        names = [name for name, values in self.values.items() if values.ndim == 1]
        weights = _plots.one_run(self.weights, self.final._runs, run)
        x, x_name = self._labels.axis()
        axes = _plots.panels(len(names) or 1, ax)
        for panel, name in zip(axes, names, strict=False):
            mean, std = weighted_moments(weights, self.values[name])
            panel.plot(x, mean, label="posterior mean")
            panel.fill_between(
                x, mean - 2 * std, mean + 2 * std, alpha=0.25, lw=0, label="2 deviations"
            )
            panel.set_ylabel(_plots.as_text(name))
        if not names:
            for k in np.sort(np.argsort(-np.nansum(weights, axis=0))[:10]):
                axes[0].plot(x, weights[:, k], label=f"member {k}")
            axes[0].set_ylabel("probability")
        axes[-1].set_xlabel(_plots.as_text(x_name))
        figure: Figure = _plots.finish(axes)
        return figure

    def __repr__(self) -> str:
        title, *rows = super().__repr__().splitlines()
        rows += [
            f"  {name:<16}{short(mean)} ± {short(self.params_std[name])}"
            for name, mean in self.params.items()
        ]
        if not self.params:
            rows.append(f"  {'final weights':<16}{short(self.final_weights)}")
        return "\n".join([title.partition(", a mixture")[0], *rows])
