"""A network as a state-space model."""

from typing import Any

import numpy as np

from ..core._arrays import Floats
from ..models._nonlinear import Model
from ._structure import Structure
from ._trained import Trained


class StateSpace:
    """The state holds past outputs and then past inputs, newest first, in the data's units.

    Without feedthrough the outputs run up to y[k], which is measured directly. With it they end at
    y[k-1], and y[k] is a function of the state and of u[k].
    """

    def __init__(self, structure: Structure, weights: Floats, scaling: Floats) -> None:
        self._structure, self._weights, self._scaling = structure, weights, scaling
        self.immediate = structure.feedthrough and structure.inputs > 0
        self.past_outputs = max(structure.output_lags + structure.integrating, 1)
        self.past_inputs = max(structure.input_lags - (not self.immediate), 0)

    def output(self, x: Any, u: Any) -> Any:
        s, split = self._structure, self.past_outputs * self._structure.outputs
        centre, scale = self._scaling[:, s.inputs :]
        outputs = x[:split].reshape(-1, s.outputs)
        fed_back = outputs[:-1] - outputs[1:] if s.integrating else outputs[: s.output_lags]
        parts = [((fed_back - centre) / scale).ravel()]
        if s.inputs:
            inputs = np.concatenate([u, x[split:]]).reshape(-1, s.inputs)
            parts.append(
                ((inputs - self._scaling[0, : s.inputs]) / self._scaling[1, : s.inputs]).ravel()
            )
        change = centre + scale * s.evaluate(self._weights, np.concatenate(parts)[: s.regressors])
        return outputs[0] + change if s.integrating else change

    def f(self, x: Any, u: Any) -> Any:
        p, split = self._structure.outputs, self.past_outputs * self._structure.outputs
        return np.concatenate([self.output(x, u), x[: split - p], u, x[split:]])[: len(x)]


def as_model(trained: Trained, member: int, changes: dict[str, Any]) -> Model:
    weights, scaling, noise = trained.read()
    s, space = trained.structure, StateSpace(trained.structure, weights[member], scaling)
    inputs = trained.inputs.names or tuple(f"u{i}" for i in range(s.inputs))
    lags = range(space.immediate, space.immediate + space.past_outputs)
    states = [name + f"[-{k}]" * (k > 0) for k in lags for name in trained.output_names]
    states += [f"{name}[-{k + 1}]" for k in range(space.past_inputs) for name in inputs]
    of_inputs, of_outputs = np.split(scaling, [s.inputs], 1)
    one_step = noise[member] * of_outputs[1] ** 2
    if s.integrating:  # its scale is that of the increments, and says nothing of the level
        of_outputs = of_outputs * [[0], [1e3]]
    mean, std = np.hstack(
        [np.tile(of_outputs, space.past_outputs), np.tile(of_inputs, space.past_inputs)]
    )
    cov = np.diag(std**2)
    if s.integrating:  # the level is unknown, but it is shared by the lags
        split = space.past_outputs * s.outputs
        shared = np.kron(np.ones((space.past_outputs,) * 2), np.diag(of_outputs[1] ** 2))
        cov[:split, :split] = shared + 1e-6 * cov[:split, :split]
    defaults: dict[str, Any] = {
        "f": space.f if s.inputs else lambda x: space.f(x, x[:0]),
        "h": space.output if space.immediate else lambda x: x[: s.outputs],
        **{"Q": np.pad(one_step / 2, (0, len(states) - s.outputs)), "R": one_step / 2},
        **{"x0": mean, "P0": cov, "inputs": s.inputs or None},
        **{"states": states, "measurements": trained.output_names},
    }
    return Model(**defaults | changes)
