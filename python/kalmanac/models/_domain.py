"""What a model's functions are called with, and the sizes that calling them reveals."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..core._arrays import Floats, as_count
from ..core._size_limits import LARGEST_SIZE
from ._coefficients import PerRun
from ._parameters import ParameterTable
from ._signature import Signature, as_entries

Function = Callable[..., Any]
Leaves = Mapping[str, Any]  # x, u, p and clock
_MOST_INFERRED_INPUTS = 64
_MOST_SUGGESTED_STATES = 64
# Python and NumPy have no class for an error of shape, so it is known by its words.
_SHAPE_ERROR = re.compile(
    r"\b(shapes?|dimensions?|broadcast|unpack|equal division|zero-size|(of|same) (size|length))\b"
    r"|zip\(\) argument",
    re.IGNORECASE,
)


def side_of(value: Any) -> int | None:
    """The size that a vector or a square matrix implies."""
    if value is None or isinstance(value, str) or callable(value):
        return None
    by_run = isinstance(value, PerRun)
    try:
        shape = np.shape(value.values if by_run else value)[by_run:]
    except ValueError:  # it is ragged, which is reported when it is read
        return None
    return max(shape[-2:]) if shape else None


@dataclass(frozen=True, eq=False)
class Domain:
    """`probes` are points at which to try a function: the prior mean, then some near it."""

    states: int
    inputs: int
    parameters: ParameterTable
    probes: list[Leaves]

    @classmethod
    def around(
        cls, mean: Floats, cov: Floats, bounds: Floats | None, parameters: ParameterTable, dt: float
    ) -> Self:
        spread = np.sqrt(np.diag(cov))
        spread = np.where(spread > 0, spread, np.where(mean != 0, 0.1 * np.abs(mean), 1.0))
        offsets = np.random.default_rng(0).standard_normal((4, len(mean)))
        points = mean + np.array([0, 0.1, 1, 1])[:, None] * spread * offsets
        points[1] = np.copysign(points[1], mean)  # so that it may stay where sqrt or log is defined
        points = points if bounds is None else np.clip(points, *bounds)
        shared = {"u": np.empty(0), "p": parameters.first_row}
        probes: list[Leaves] = [
            shared | {"x": x, "clock": np.array([k * dt, dt])} for k, x in enumerate(points)
        ]
        return cls(len(mean), 0, parameters, probes)

    @property
    def sizes(self) -> dict[str, int]:
        return {"x": self.states, "u": self.inputs, "p": self.parameters.size}

    @property
    def dt(self) -> float:
        return float(self.probes[0]["clock"][1])

    def call(self, function: Function, signature: Signature, at: Leaves) -> Any:
        """The function gets copies, which it may change."""
        available = {
            "u": at["u"].copy(),
            "p": self.parameters.unpack(at["p"].copy()) if "p" in signature.keywords else None,
            "t": at["clock"][0],
            "dt": at["clock"][1],
        }
        named = {keyword: available[keyword] for keyword in signature.keywords}
        with np.errstate(all="ignore"):
            return function(*[at["x"].copy()] * signature.takes_x, **named)

    def with_inputs(self, inputs: int | None, takers: list[tuple[Function, Signature]]) -> Self:
        """With that many inputs, or else the fewest that the functions which take u accept."""
        if inputs is not None:
            return self._sized(as_count("inputs", inputs, int(bool(takers)), LARGEST_SIZE))
        for count in range(1, _MOST_INFERRED_INPUTS + 1) if takers else ():
            domain = self._sized(count)
            try:
                for function, signature in takers:
                    domain.call(function, signature, domain.probes[0])
            except (IndexError, ValueError):
                continue
            except Exception:  # not a matter of size
                return domain
            return domain
        return self._sized(int(bool(takers)))

    def require_one_state(
        self, functions: Mapping[str, tuple[Function, Signature]], inputs: int | None
    ) -> None:
        """For a model whose arguments leave its size open. Raises if f or h needs a longer x."""
        for name, (function, signature) in functions.items():
            if (fault := self._misfit(name, function, signature)) is None:
                continue

            takers = [(function, signature)] * ("u" in signature.keywords)
            longer = (self._with_states(n) for n in range(2, _MOST_SUGGESTED_STATES + 1))
            trials = (domain.with_inputs(inputs, takers) for domain in longer)
            widest = self._with_states(_MOST_SUGGESTED_STATES).with_inputs(inputs, takers)
            if widest._misfit(name, function, signature) == fault:
                continue  # not a matter of size
            fits = (d.states for d in trials if d._misfit(name, function, signature) is None)
            if (count := next(fits, None)) is None and not fault.startswith("it raised"):
                continue  # its result is too long for any x
            raise ValueError(
                "x0, P0 and Q leave the number of states open, so it was taken to be 1, but "
                f"{name} needs {f'at least {count}' if count else 'more'}: with 1, {fault}. "
                "Give x0 an entry for each state, or name them in states="
            )

    def _misfit(self, name: str, function: Function, signature: Signature) -> str | None:
        """What is wrong with a call, if the length of x could be to blame."""
        try:
            size = as_entries(name, self.call(function, signature, self.probes[0])).size
        except (IndexError, ValueError) as error:
            of_size = isinstance(error, IndexError) or _SHAPE_ERROR.search(str(error))
            return f"it raised {type(error).__name__}: {error}" if of_size else None
        except Exception:
            return None
        if name != "f" or size <= self.states:
            return None
        return f"it returned {size} values for {self.states}"

    def _with_states(self, states: int) -> Self:
        probes: list[Leaves] = [{**at, "x": np.resize(at["x"], states)} for at in self.probes]
        return replace(self, states=states, probes=probes)

    def count_measurements(self, h: Function, signature: Signature, R: Any) -> int:
        try:
            return max(int(as_entries("h", self.call(h, signature, self.probes[0])).size), 1)
        except Exception as error:
            if (side := side_of(R)) is not None:
                return side
            error.add_note("h was called at x0 to count the measurements")
            raise

    def _sized(self, inputs: int) -> Self:
        rng = np.random.default_rng(1)
        probes: list[Leaves] = [{**at, "u": rng.uniform(0.5, 1, inputs)} for at in self.probes]
        return replace(self, inputs=inputs, probes=probes)
