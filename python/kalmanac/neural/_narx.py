"""The neural model of a plant, with scikit-learn's conventions."""

import inspect
import threading
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..core import _tables
from ..core._aligned import read_columns
from ..core._arrays import Floats, as_count, as_floats, as_seed, as_threads, read_only
from ..core._columns import entries_of, read_row
from ..core._errors import NumericalError, warn_of_data
from ..core._progress import Progress
from ..models._nonlinear import Model
from ..results import _plots
from ._conversion import as_model
from ._fitting import fit_networks
from ._history import History
from ._recordings import Columns, Recording, as_pairs, as_recording, as_table, lined_up
from ._schedules import BATCH_TRAINERS, Annealing, Schedule
from ._settings import checked, structure_of
from ._trained import Trained

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BEGINNING = threading.RLock()  # so that threads which share a new network begin it only once


class NotFittedError(ValueError, AttributeError):
    """The network has seen no data yet."""


class NARX:
    """Networks that predict y[k] from y[k-1], ..., y[k-lags] and u[k], ..., u[k-lags].

    `fit` chooses whichever of `lags`, `hidden` and `integrating` is None, by cross-validation on
    the training record. An untrained network that is stepped takes 2, 5 and False.

    Args:
        lags: A count, or a pair for (outputs, inputs). With 0 it is a feed-forward regressor.
        hidden: The units of one hidden layer, or of each. With 0 it is linear.
        trainer: The global filter "ekf", or "factored" for its UD form; "decoupled", "meka" or
            "unscented"; or for comparison "backprop", "batch" (backpropagation), "cg" or "lm".
        ensemble: How many networks to train. They predict by their median.
        seed: For the first weights.
        activation: "tanh" or "logistic".
        direct: Whether the taps also reach the outputs linearly.
        feedthrough: Whether u[k] can act on y[k]. Use False for a plant in a feedback loop.
        integrating: Whether to predict the outputs' increments.
        epochs: A total, or a pair for (teacher-forced, free-run).
        P0: The variance of each first weight.
        Q: The variance by which each weight drifts in a sample, or a schedule from `km.neural`.
            By default it is zero in `fit` (a regressor forgets slowly), and `Tracking()` in `step`.
        R: The variance of the standardised outputs' noise, or `km.neural.Annealing`. By default it
            follows the errors.
        learning_rate, momentum: For the two kinds of backpropagation.
    """

    _trained: Trained | None = None

    def __init__(
        self,
        lags: int | tuple[int, int] | None = None,
        hidden: int | Iterable[int] | None = None,
        trainer: str = "ekf",
        ensemble: int | None = None,
        seed: int | None = None,
        *,
        activation: str = "tanh",
        direct: bool = True,
        feedthrough: bool = True,
        integrating: bool | None = None,
        epochs: int | tuple[int, int] | None = None,
        P0: float = 0.1,
        Q: float | Schedule | None = None,
        R: float | Annealing | None = None,
        learning_rate: float | None = None,
        momentum: float = 0.9,
    ) -> None:
        self.lags, self.hidden, self.trainer = lags, hidden, trainer
        self.ensemble, self.seed, self.activation = ensemble, seed, activation
        self.direct, self.feedthrough, self.integrating = direct, feedthrough, integrating
        self.epochs, self.P0, self.Q, self.R = epochs, P0, Q, R
        self.learning_rate, self.momentum = learning_rate, momentum
        checked(self.get_params())

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, as scikit-learn expects. `deep` has no effect."""
        return {name: getattr(self, name) for name in _DEFAULTS}

    def set_params(self, **params: Any) -> Self:
        """The next `fit` uses them. Those of the filter and of backpropagation, which are Q, R,
        `learning_rate` and `momentum`, also hold from the next `step`."""
        if unknown := sorted(params.keys() - _DEFAULTS.keys()):
            raise ValueError(
                f"there is no parameter {unknown[0]!r}; expected any of {(*_DEFAULTS,)}"
            )
        settings = checked(self.get_params() | params)
        if self._trained is not None and settings["trainer"] == self._trained.settings["trainer"]:
            self._trained.retune({k: settings[k] for k in ("Q", "R", "learning_rate", "momentum")})
        vars(self).update(params)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return self._trained is not None

    def __sklearn_tags__(self) -> Any:
        from importlib import import_module

        utils = import_module("sklearn.utils")
        targets = utils.TargetTags(required=True, multi_output=True)
        return utils.Tags("regressor", targets, regressor_tags=utils.RegressorTags())

    def fit(
        self,
        u: Any = None,
        y: Any = None,
        *,
        recordings: Iterable[tuple[Any, Any]] | None = None,
        threads: int | None = None,
        progress: bool = True,
    ) -> Self:
        """Learn from a log, or from several pairs (u, y), forgetting anything learned before.

        A missing output is bridged by the network's own prediction, and a missing input starts a
        new recording. u is None for a series with no inputs.
        """
        settings, pairs = checked(self.get_params()), as_pairs(u, y, recordings)
        threads = as_threads(threads)
        inputs, outputs = Columns.of("u", pairs[0][0]), Columns.of("y", pairs[0][1])
        logs: list[Recording] = []
        for k, (u, y) in enumerate(pairs):
            where = f" of recordings[{k}]" * (recordings is not None)
            widths = (logs[0].u.shape[1], logs[0].y.shape[1]) if logs else (None, None)
            logs.append(as_recording(*lined_up(u, y, (inputs, outputs), where), widths, where))
        with Progress("training", progress) as report:
            self._trained = fit_networks(settings, logs, (inputs, outputs), threads, report)
        return self

    def predict(
        self, u: Any, y: Any = None, *, return_std: bool = False, progress: bool = True
    ) -> Any:
        """Each row of y from the rows before it, which are taken to be steady before the first.

        A network that feeds nothing back needs no y. `return_std` adds the members' spread.
        """
        trained = self._fitted()
        if y is None and (trained.structure.output_lags or trained.structure.integrating):
            raise TypeError("y is missing; expected the measured outputs, or use simulate(u, y0)")
        if y is None:
            return self.simulate(u, return_std=return_std, progress=progress)
        return trained.summarise(trained.run(self._log(u, y), progress), return_std)

    def simulate(
        self, u: Any, y0: Any = None, *, return_std: bool = False, progress: bool = True
    ) -> Any:
        """A free run, with a row for each row of u. It starts with the rows of `y0`.

        With no inputs, u is the number of rows. `return_std` adds the members' spread.
        """
        trained = self._fitted()
        s = trained.structure
        u = lined_up(u, None, (trained.inputs, trained.outputs))[0]
        names = trained.outputs.expected_in("y0", y0)
        entries = entries_of(y0)
        if entries is not None and set(entries[0]) & set(names or ()):
            y0 = read_row("y0", y0, names)[0]
        y0 = read_columns("y0", y0, names, warn_of_data)[0]
        is_count = s.inputs == 0 and np.ndim(u) == 0
        inputs = np.empty((as_count("u", u), 0)) if is_count else as_table("u", u, s.inputs)
        start = as_floats("y0", np.empty((0, s.outputs)) if y0 is None else y0)
        one_row = start.ndim == 0 or (start.shape == (s.outputs,) and s.outputs > 1)
        start = as_table("y0", start.reshape(1, -1) if one_row else start, s.outputs)
        if not len(start) and (s.output_lags or s.integrating):
            raise ValueError("y0 is empty; expected the first outputs, to start from")
        if len(start) > len(inputs) or not len(inputs):
            raise ValueError(
                f"u has {len(inputs)} rows; expected one for each row of the run, and y0 alone "
                f"has {len(start)}"
            )
        votes = trained.run(Recording(inputs, start), progress)
        np.copyto(votes[:, : len(start)], start, where=~np.isnan(start))
        return trained.summarise(votes, return_std)

    def score(self, u: Any, y: Any) -> float:
        """R^2 of a free run from the first rows of y, averaged over the outputs."""
        log, seen = self._log(u, y), self._fitted().structure.memory
        if len(log.y) < seen + 2:
            raise ValueError(f"y has {len(log.y)} rows; expected at least {seen + 2}")
        run = self.simulate(log.u, log.y[:seen]).reshape(log.y.shape)
        # In units of each output's largest value, so that no square overflows.
        unit = np.nanmax(np.abs(log.y[seen:]), 0, initial=np.finfo(float).tiny)
        run, measured = run[seen:] / unit, log.y[seen:] / unit
        errors, spread = np.nanmean((run - measured) ** 2, 0), np.nanvar(measured, 0)
        if not (spread > 0).all():
            raise ValueError("y has an output that does not vary, so it has no R^2")
        return float(np.mean(1 - errors / spread))

    def step(self, u: Any, y: Any) -> Any:
        """Learn from the next row, and return the prediction of y that was made before seeing it.

        It may follow `fit`, or start untrained. A missing output is bridged, after the first row.
        """
        trained = self._trained
        if trained is not None and trained.settings["trainer"] not in BATCH_TRAINERS:
            return self._step(trained, u, y)
        with _BEGINNING:
            if self._trained is not trained:  # another thread took the first step meanwhile
                return self.step(u, y)
            return self._step(self._begun(u, y), u, y)

    def _step(self, trained: Trained, u: Any, y: Any) -> Any:
        if (prediction := trained.networks.step(u, y)) is None:
            prediction = trained.networks.step(*trained.as_rows(u, y))
        if prediction is False:
            raise NumericalError(
                "the network's prediction overflowed: the row is beyond 1e150, or the weights "
                "have diverged under too large a learning_rate or Q"
            )
        self._trained = trained
        return prediction[0] if trained.outputs.flat else prediction

    def reset(self) -> None:
        """Make the next `step` the first row of a new recording. The weights are kept."""
        if self._trained is not None:
            self._trained.networks.rewind()

    def _begun(self, u: Any, y: Any) -> Trained:
        settings = checked(self.get_params()) if self._trained is None else self._trained.settings
        if settings["trainer"] in BATCH_TRAINERS:
            raise ValueError(
                f"the trainer {settings['trainer']!r} needs a whole record; expected a filter or "
                '"backprop" for step'
            )
        inputs, input_names = read_row("u", () if u is None else u, None)
        outputs, output_names = read_row("y", y, None)
        if not outputs.size:
            raise ValueError("y is empty; expected one row of outputs")
        structure = structure_of(settings, inputs.size, outputs.size)
        unknown = np.full((2, inputs.size + outputs.size), np.nan)
        columns = Columns(input_names, inputs.ndim == 0), Columns(output_names, outputs.ndim == 0)
        return Trained.blank(
            settings,
            structure,
            settings["ensemble"] or 1,
            as_seed(settings["seed"]),
            unknown,
            *columns,
        )

    def to_model(self, member: int = 0, **changes: Any) -> Model:
        """One member, by default the best, as a `km.Model` with the same inputs and outputs.

        The state is past outputs and past inputs, newest first. By default it starts vaguely at the
        training means, and Q and R share the one-step error. `changes` are arguments of `km.Model`.
        """
        trained = self._fitted()
        return as_model(trained, as_count("member", member, 0, trained.members - 1), changes)

    def plot(self, u: Any, y: Any, *, seen: int | None = None, ax: Any = None) -> "Figure":
        """Draw y and a free run from its first `seen` rows, with twice the members' spread."""
        log, trained = self._log(u, y), self._fitted()
        seen = trained.structure.memory if seen is None else as_count("seen", seen, 0)
        banded = trained.members > 1
        found = self.simulate(log.u, log.y[:seen], return_std=banded)
        run, std = (np.reshape(part, log.y.shape) for part in (found if banded else (found, found)))
        table = _tables.as_table(y)
        index = table and table.row_labels
        x = _plots.index_of(index, len(log.y))
        axes = _plots.panels(trained.structure.outputs, ax)
        for j, (panel, name) in enumerate(zip(axes, trained.output_names, strict=True)):
            panel.plot(x, log.y[:, j], color="0.5", lw=0.8, label="measured")
            panel.plot(x, run[:, j], color="C0", lw=1.2, label="free run")
            if banded:
                bounds = run[:, j] - 2 * std[:, j], run[:, j] + 2 * std[:, j]
                panel.fill_between(x, *bounds, alpha=0.3, lw=0, label="ensemble's spread")
            panel.set(ylabel=_plots.as_text(name))
        axes[-1].set(xlabel=_plots.as_text(getattr(index, "name", None) or "sample"))
        figure: Figure = _plots.finish(axes)
        return figure

    @property
    def lags_(self) -> tuple[int, int]:
        """Of the outputs and of the inputs."""
        return self._fitted().structure.output_lags, self._fitted().structure.input_lags

    @property
    def hidden_(self) -> tuple[int, ...]:
        return self._fitted().structure.hidden

    @property
    def integrating_(self) -> bool:
        return self._fitted().structure.integrating

    @property
    def weights_(self) -> Floats:
        """A row for each member, best first. They act on standardised data."""
        return read_only(self._fitted().read()[0])

    @property
    def history_(self) -> History:
        if (history := self._fitted().history) is None:
            raise NotFittedError("this network has only been stepped; a history comes from fit")
        return history

    @property
    def candidates_(self) -> list[dict[str, Any]]:
        """The structures that `fit` tried, with their held-out error as a share of y's
        deviation."""
        return [
            {
                "lags": (s.output_lags, s.input_lags),
                "hidden": s.hidden,
                "integrating": s.integrating,
                "error": error,
            }
            for s, error in self._fitted().candidates.items()
        ]

    def _contents(self) -> dict[str, Any]:
        return {
            "params": checked(self.get_params()),
            "trained": self._trained and self._trained.contents(),
        }

    @classmethod
    def _rebuilt(cls, params: dict[str, Any], trained: dict[str, Any] | None) -> Self:
        network = cls(**checked(params))
        network._trained = None if trained is None else Trained.rebuilt(trained)
        return network

    def _fitted(self) -> Trained:
        if self._trained is None:
            raise NotFittedError("this network has seen no data; call fit or step first")
        return self._trained

    def _log(self, u: Any, y: Any) -> Recording:
        trained = self._fitted()
        u, y = lined_up(u, y, (trained.inputs, trained.outputs))
        return as_recording(u, y, (trained.structure.inputs, trained.structure.outputs))

    def __repr__(self) -> str:
        given = (
            f"{k}={v!r}" for k, v in self.get_params().items() if repr(v) != repr(_DEFAULTS[k])
        )
        return f"NARX({', '.join(given)})" + ("" if self._trained is None else f"\n{self._trained}")


_DEFAULTS = {name: p.default for name, p in inspect.signature(NARX).parameters.items()}
