"""The self-tuning controller of chapter 3 of Scheffer's thesis."""

from typing import Any

import numpy as np

from ..neural._narx import NARX
from ._arguments import as_sizes
from ._model_based import ModelBased


class SelfTuningController(ModelBased):
    """A network learns the plant on-line, while an extended filter estimates the inputs that bring
    its prediction to the set point.

    Args:
        model: A `NARX`, trained or not.
        horizon: How many steps ahead it aims, with the move held. It must pass any dead time.
        Q: The variance of each input's random walk; more gives quicker moves. The default is a
            deviation of 1 % of the range.
        R: The variance with which each output counts as measured at its set point; by default that
            of the network's errors.

    The other arguments are those of `MPC`.
    """

    __slots__ = ()

    def __init__(
        self,
        model: NARX,
        setpoint: Any,
        *,
        horizon: int = 2,
        Q: Any = None,
        R: Any = None,
        input_limits: Any = None,
        rate_limits: Any = None,
        u0: Any = None,
        disturbances: Any = (),
        offset_gain: float = 0.1,
        learn: bool = True,
        warmup: int | None = None,
        probe: Any = None,
        seed: int | None = None,
    ) -> None:
        arguments = {k: v for k, v in locals().items() if k not in ("self", "model")}
        if not isinstance(model, NARX):
            raise TypeError(f"model is a {type(model).__name__}; expected a NARX")
        parts, names = self._prepare(model, arguments)
        reach = parts["upper"] - parts["lower"]
        if Q is None and not np.isfinite(reach).all():
            raise ValueError(
                "Q is None; expected a variance, or finite input_limits to set it from"
            )
        parts["Q"] = as_sizes("Q", (reach / 100) ** 2 if Q is None else Q, len(reach), "inputs")
        parts["R"] = as_sizes("R", R, len(parts["weights"]), "outputs", np.nan)
        self._open(arguments, parts, names)
