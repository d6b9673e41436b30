"""The settings of each rule. `kalmanac/noise` holds their equations."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..core._arrays import as_count, as_finite, as_number
from ..core._options import as_flag
from ..models._base import StateSpaceModel
from ..models._limits import as_position, as_positions
from ..models._nonlinear import Model

# In the order of `kalmanac::RuleKind`.
_KINDS = (
    "",
    "innovation",
    "7.42",
    "7.43",
    "7.44",
    "myers_tapley",
    "monte_carlo",
    "constants",
    "fading",
)
_MOST_DRAWS = 10**6
_MOST_REMEMBERED = 1 << 24  # numbers, in one rule's draws or windows


def _as_choice(name: str, value: Any) -> tuple[int | str, ...] | None:
    if value is None:
        return None
    entries = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not entries or any(
        isinstance(e, bool) or not isinstance(e, str | numbers.Integral) for e in entries
    ):
        raise ValueError(f"{name} is {value!r}; expected at least one name or position")
    return tuple(str(entry) if isinstance(entry, str) else int(entry) for entry in entries)


def _as_share(name: str, value: Any) -> float:
    if not 0 < (share := as_number(name, value)) <= 1:
        raise ValueError(f"{name} is {share}; expected a share above 0 and at most 1")
    return share


def _as_samples(name: str, value: Any) -> int | None:
    return None if value is None else as_count(name, value, 2, _MOST_DRAWS)


def _as_seed(name: str, value: Any) -> int:
    return as_count(name, value, 0, 2**64 - 1)


@dataclass(frozen=True, kw_only=True)
class Rule:
    states: Any = None

    def _check(self, **checks: Callable[[str, Any], Any]) -> None:
        for name, check in ({"states": _as_choice} | checks).items():
            object.__setattr__(self, name, check(name, getattr(self, name)))

    def _settings(self, model: StateSpaceModel, chosen: Any) -> dict[str, Any]:
        raise NotImplementedError

    def _chosen(self, role: str, model: StateSpaceModel) -> Any:
        if role != "process_noise":
            raise ValueError(f"{role} is a {type(self).__name__} rule; expected MyersTapley")
        every = range(model.n_states)
        return as_positions("states", self.states or every, model.states, model.n_states)

    def _parts(self, role: str, model: StateSpaceModel) -> dict[str, Any]:
        chosen = self._chosen(role, model)
        settings = self._settings(model, chosen)
        kept = len(chosen) * max(settings.get("samples") or 0, settings.get("window", 0))
        if kept > _MOST_REMEMBERED:
            raise ValueError(
                f"{self} would keep {kept:,} numbers; the limit is {_MOST_REMEMBERED:,}"
            )
        return {"chosen": chosen} | settings | {"kind": _KINDS.index(settings["kind"])}


def as_rules(**given: Any) -> dict[str, Rule]:
    for name, rule in given.items():
        if not isinstance(rule, Rule | None):
            raise TypeError(f"{name} is {rule!r}; expected a rule such as km.noise.MyersTapley()")
    return {name: rule for name, rule in given.items() if rule is not None}


@dataclass(frozen=True)
class Innovation(Rule):
    """Q = d d', where d is how far the update moved the state, smoothed with this `weight`.

    The variance that it learns comes from the state's own, so P0 or Q must give it some to start.
    """

    weight: float = 0.1

    def __post_init__(self) -> None:
        self._check(weight=_as_share)

    def _settings(self, model: StateSpaceModel, chosen: Any) -> dict[str, Any]:
        return {"kind": "innovation", "weight": self.weight}


@dataclass(frozen=True)
class Scheffer(Rule):
    """The rules of Scheffer's thesis, in terms of the innovation e and its excess E = e e' - R.

    Args:
        equation: "7.42" is Q_i = q0 e'e. "7.43" is Q_i = sum_j H_ji^2 E_jj, and "7.44" is
            Q = K E K'; both leave out the negative part of E. The first two depend on the units.
        q0: For "7.42", one number, or one for each chosen state in the model's order.
        weight: Of the newest e e' in a smoothed one.
    """

    equation: Any = "7.44"
    _: KW_ONLY
    q0: Any = None
    weight: float = 1.0

    def __post_init__(self) -> None:
        if str(self.equation) not in _KINDS[2:5]:
            raise ValueError(f"equation is {self.equation!r}; expected one of {_KINDS[2:5]}")
        if (self.q0 is None) == (str(self.equation) == "7.42"):
            raise ValueError(f'q0 is {self.q0!r}; expected it for equation "7.42" and no other')
        self._check(weight=_as_share, equation=lambda _, value: str(value), q0=self._as_scales)

    @staticmethod
    def _as_scales(name: str, value: Any) -> Any:
        if value is None:
            return None
        scales = as_finite(name, value)
        if scales.ndim > 1 or (scales < 0).any():
            raise ValueError(f"q0 is {value}; expected numbers that are not negative")
        return tuple(scales.tolist()) if scales.ndim else float(scales)

    def _settings(self, model: StateSpaceModel, chosen: Any) -> dict[str, Any]:
        if isinstance(self.q0, tuple) and len(self.q0) != len(chosen):
            raise ValueError(f"q0 has {len(self.q0)} entries; expected {len(chosen)}, one a state")
        scales = None if self.q0 is None else np.ones(len(chosen)) * self.q0
        return {"kind": self.equation, "weight": self.weight, "scales": scales}


@dataclass(frozen=True)
class MyersTapley(Rule):
    """A diagonal noise that explains the scatter of the last `window` corrections or innovations.

    It serves as `measurement_noise=` too, for the `measurements` given. The model's noise stands
    until the window is full.

    Args:
        centred: False takes the mean square for the variance, so that a bias counts as noise.
    """

    window: int = 20
    _: KW_ONLY
    centred: bool = True
    measurements: Any = None

    def __post_init__(self) -> None:
        self._check(
            window=lambda name, value: as_count(name, value, 2),
            centred=as_flag,
            measurements=_as_choice,
        )

    def _chosen(self, role: str, model: StateSpaceModel) -> Any:
        if role == "process_noise":
            return super()._chosen(role, model)
        m = model.n_measurements
        return as_positions("measurements", self.measurements or range(m), model.measurements, m)

    def _settings(self, model: StateSpaceModel, chosen: Any) -> dict[str, Any]:
        return {"kind": "myers_tapley", "window": self.window, "centred": self.centred}


@dataclass(frozen=True)
class MonteCarlo(Rule):
    """The estimate of Lu, Martin and Morris: Q from the corrections that draws of the state get.

    As printed, Q is their covariance. That does not depend on the data, and so cannot follow a
    drift. By default Q is therefore their mean square, smoothed.

    Args:
        samples: How many draws. None takes their limit for a linear model, which is much faster.
        printed: True for the paper's form.
        weight: Of the newest value in the smoothed one: by default 0.1, or 1 if `printed`.
        bound: Draws outside the ellipsoid of this probability are taken again; 1 keeps all.
    """

    samples: int | None = 500
    _: KW_ONLY
    printed: bool = False
    weight: float | None = None
    bound: float = 0.999
    seed: int = 0

    def __post_init__(self) -> None:
        if self.weight is None:
            object.__setattr__(self, "weight", 1.0 if as_flag("printed", self.printed) else 0.1)
        self._check(
            samples=_as_samples, printed=as_flag, weight=_as_share, bound=_as_share, seed=_as_seed
        )
        if self.bound < 0.1:
            raise ValueError(f"bound is {self.bound}; expected the share kept, from 0.1 to 1")

    def _settings(self, model: StateSpaceModel, chosen: Any) -> dict[str, Any]:
        from scipy.special import chdtri

        return {
            "kind": "monte_carlo",
            "samples": self.samples,
            "centred": self.printed,
            "weight": self.weight,
            "bound": float(chdtri(model.n_states, 1 - self.bound)),
            "seed": self.seed,
        }


@dataclass(frozen=True)
class ValappilGeorgakis(Rule):
    """Adds to the model's Q what the doubt about its constants does to one step.

    Args:
        std: The deviation of each doubtful constant, by name: a parameter, or a state that stands
            for one. Such a state gets no noise unless `states` names it.
        samples: How many draws of the constants; None linearises instead.
    """

    std: Mapping[str, Any]
    samples: int | None = None
    _: KW_ONLY
    seed: int = 0

    def __post_init__(self) -> None:
        self._check(std=self._as_deviations, samples=_as_samples, seed=_as_seed)

    @staticmethod
    def _as_deviations(name: str, value: Any) -> dict[str, Any]:
        if (
            not isinstance(value, Mapping)
            or not value
            or not all(isinstance(k, str) for k in value)
        ):
            raise TypeError(f"std is {value!r}; expected a dict of deviations by name")
        arrays = {key: as_finite(f"std[{key!r}]", entry) for key, entry in value.items()}
        if negative := [key for key, array in arrays.items() if (array < 0).any()]:
            raise ValueError(f"std[{negative[0]!r}] is negative; expected a deviation")
        return {key: array.tolist() for key, array in arrays.items()}

    def _settings(self, model: StateSpaceModel, chosen: Any) -> dict[str, Any]:
        n = model.n_states
        places: list[int] = []
        scales: list[float] = []
        for name, std in self.std.items():
            shape: tuple[int, ...] = ()
            if name in getattr(model, "params", ()) and isinstance(model, Model):
                shape, first = model._table.shapes[name], n + model._table.columns(name).start
            elif name in (model.states or ()):
                first = as_position("std", name, model.states, n)
            else:
                known = [*getattr(model, "params", ()), *(model.states or ())]
                raise ValueError(f"std has {name!r}; expected a parameter or state among {known}")
            if np.shape(std) not in ((), shape):
                raise ValueError(f"std[{name!r}] has shape {np.shape(std)}; expected {shape}")
            places += range(first, first + math.prod(shape))
            scales += np.broadcast_to(std, shape).ravel().tolist()
        if self.states is None:
            chosen = chosen[~np.isin(chosen, places)]
        if not len(chosen):
            raise ValueError("std names every state; expected states= to say which get the noise")
        return {
            "kind": "constants",
            "chosen": chosen,
            "uncertain": np.array(places, np.intc),
            "scales": np.array(scales),
            "samples": self.samples,
            "bound": math.inf,
            "seed": self.seed,
        }


@dataclass(frozen=True)
class FadingMemory(Rule):
    """Each prediction is F P F' / `factor` + Q, which remembers 1 / (1 - factor) steps."""

    factor: float = 0.98

    def __post_init__(self) -> None:
        self._check(factor=_as_share)

    def _settings(self, model: StateSpaceModel, chosen: Any) -> dict[str, Any]:
        return {"kind": "fading", "weight": self.factor}


RULES: dict[str, Any] = {kind.__name__: kind for kind in Rule.__subclasses__()}
