"""The shape of a network, its first weights, and its formula in NumPy."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from ..core._arrays import Floats, as_count
from ..core._options import as_flag


@dataclasses.dataclass(frozen=True)
class Structure:
    """The fields of `kalmanac::Architecture`."""

    inputs: int
    outputs: int
    output_lags: int
    input_lags: int
    hidden: tuple[int, ...]
    feedthrough: bool = True
    direct: bool = True
    logistic: bool = False
    integrating: bool = False

    @classmethod
    def checked(cls, fields: dict[str, Any]) -> Self:
        """From the fields in a file."""
        for name in ("inputs", "outputs", "output_lags", "input_lags"):
            as_count(name, fields[name], int(name == "outputs"), 10**6)
        for name in ("feedthrough", "direct", "logistic", "integrating"):
            as_flag(name, fields[name])
        fields = dict(fields, hidden=tuple(as_count("hidden", n) for n in fields["hidden"]))
        return cls(**fields)

    @property
    def regressors(self) -> int:
        return self.output_lags * self.outputs + (self.input_lags + self.feedthrough) * self.inputs

    @property
    def memory(self) -> int:
        """The rows that it takes to fill the taps."""
        return max(self.input_lags, self.output_lags + self.integrating)

    @property
    def layers(self) -> list[tuple[int, int, int]]:
        """For each: its neurons, the values before it, and its direct connections."""
        before = [self.regressors, *self.hidden]
        direct = self.regressors if self.direct and self.hidden else 0
        hidden = [(units, n, 0) for units, n in zip(self.hidden, before, strict=False)]
        return [*hidden, (self.outputs, before[-1], direct)]

    @property
    def weights(self) -> int:
        return sum(units * (before + 1 + direct) for units, before, direct in self.layers)

    def matrices(self, weights: Floats) -> Iterator[Floats]:
        """Views of each layer: a row for each neuron, as `neural/perceptron.hpp` lays them out."""
        first = 0
        for units, before, direct in self.layers:
            last = first + units * (before + 1 + direct)
            yield weights[first:last].reshape(units, -1)
            first = last

    def first_weights(self, seed: int, members: int) -> Floats:
        """Small enough that every unit starts in its linear range."""
        rows = np.zeros((members, self.weights))
        for member, row in enumerate(rows):
            rng = np.random.Generator(np.random.Philox([seed, member]))
            *hidden, output = self.matrices(row)
            for layer in hidden:
                spread = (1.0 if self.logistic else 0.5) / math.sqrt(max(layer.shape[1] - 1, 1))
                layer[:] = rng.normal(0, spread, layer.shape)
            if hidden:
                output[:, : self.hidden[-1]] = rng.normal(0, 0.1, (self.outputs, self.hidden[-1]))
        return rows

    def slowest_mode(self, weights: Floats) -> float:
        """The size of the largest pole of a network with no hidden units."""
        if not (size := self.output_lags * self.outputs):
            return 0.0
        companion = np.eye(size, k=-self.outputs)
        companion[: self.outputs] = next(self.matrices(weights))[:, :size]
        return float(np.abs(np.linalg.eigvals(companion)).max())

    def evaluate(self, weights: Floats, regressors: Any) -> Any:
        """The standardised outputs, in operations that can be traced."""
        *hidden, output = self.matrices(weights)
        values = regressors
        for layer in hidden:
            sums = layer[:, :-1] @ values + layer[:, -1]
            values = (1 + np.tanh(sums / 2)) / 2 if self.logistic else np.tanh(sums)
        count = len(values)
        sums = output[:, :count] @ values + output[:, count]
        return sums + output[:, count + 1 :] @ regressors if output.shape[1] > count + 1 else sums
