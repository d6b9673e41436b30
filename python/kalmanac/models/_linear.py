"""Linear Gaussian models, in discrete and continuous time."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from .. import _core
from ..core import _engine
from ..core._arrays import Floats
from ..core._errors import NumericalError, warn
from ..core._times import as_interval
from ._base import Needs, StateSpaceModel, as_input_names, as_names
from ._bilinear import ContinuousBilinearModel
from ._coefficients import Coefficient, aligned, as_matrix, as_vector, derived
from ._labelled import by_name
from ._start import is_driven


class LinearModel(StateSpaceModel):
    """x[k+1] = F x[k] + B u[k] + G w[k] and y[k] = H x[k] + D u[k] + v[k].

    w has covariance `Q` and v has `R`. `x0` and `P0` describe the state at the first sample,
    before its measurement; `P0="diffuse"` says that nothing is known of it, and
    `P0="stationary"` that the process has been running for ever. A list chooses for each state, as
    in `P0=["diffuse", "stationary", 4.0]`.

    A covariance may be a number (times the identity) or a vector (a diagonal), and may be
    singular. A vector is a row for `H` and a column for `B`, `D` and `G`. A matrix that varies
    with time has three dimensions, and one that differs by run is wrapped in `km.per_run`.
    `states`, `measurements` and `inputs` are names for tables and plots.
    """

    def __init__(
        self,
        F: Any,
        H: Any,
        Q: Any,
        R: Any,
        *,
        P0: Any,
        x0: Any = None,
        B: Any = None,
        D: Any = None,
        G: Any = None,
        states: Iterable[str] | None = None,
        measurements: Iterable[str] | None = None,
        inputs: int | Iterable[str] | None = None,
    ) -> None:
        if states is not None or measurements is not None or inputs is not None:
            F, H, Q, R, P0, x0, B, D, G, states, measurements, inputs = by_name(
                F=F, H=H, Q=Q, R=R, P0=P0, x0=x0, B=B, D=D, G=G,
                states=states, measurements=measurements, inputs=inputs,
            ).values()  # fmt: skip
        parts = {"F": as_matrix("F", F, "row"), "H": as_matrix("H", H, "row")}
        (n, columns), m = parts["F"].shape, parts["H"].shape[0]
        if n != columns:
            raise ValueError(f"F has shape {(n, columns)}; expected a square matrix")
        state_reason, sensor_reason = f"F is {n} by {n}", f"H has shape {parts['H'].shape}"
        parts["H"].require_shape(m, n, state_reason)
        parts["R"], exact = self._as_sensor_noise(R, m, sensor_reason)
        parts["x0"] = as_vector("x0", 0.0 if x0 is None else x0, n, state_reason)

        width = 0
        if B is not None:
            parts["B"] = as_matrix("B", B, "column")
            width = parts["B"].shape[1]
            parts["B"].require_shape(n, width, state_reason)
            sensor_reason += f" and B has shape {(n, width)}"
        if D is not None:
            parts["D"] = as_matrix("D", D, "column")
            width = width or parts["D"].shape[1]
            parts["D"].require_shape(m, width, sensor_reason)

        self._set(
            n_states=n,
            n_measurements=m,
            states=as_names("states", states, n),
            measurements=as_names("measurements", measurements, m),
            inputs=as_input_names(inputs, width),
            _exact=exact,
            _inputs=width,
            _measurement_reason=f"H has {m} row" + "s" * (m != 1),
            _transition_uses_input=B is not None,
            _observation_uses_input=D is not None and bool(parts["D"].values.any()),
        )
        if "is_continuous" not in vars(self):  # `continuous` has set its own clock
            self._set_clock(False, None, "s")
        self._set_parts(parts, Q, G, P0, state_reason)

    @classmethod
    def continuous(
        cls,
        F: Any,
        H: Any,
        Q: Any,
        R: Any = None,
        *,
        R_density: Any = None,
        dt: Any = None,
        time_unit: str = "s",
        **rest: Any,
    ) -> Self:
        """dx/dt = F x + B u + G w, measured at discrete times, with u held between them.

        `Q` is the spectral density of w. Each interval is discretised exactly. `dt` separates
        samples that have no time stamps. Datetimes and timedeltas are measured in `time_unit`, a
        NumPy unit from "ns" to "W". The other arguments are those of `LinearModel`.

        With `R_density` in place of `R`, the signal dy = (H x + D u) dt + dv is observed
        continuously, and v has that spectral density; see `KalmanBucyFilter`.
        """
        model = cls.__new__(cls)
        model._set_clock(True, dt, time_unit)
        cls.__init__(model, F, H, Q, model._choose_sensor(R, R_density), **rest)
        if model._observed_continuously:
            model._refuse_diffuse("cannot be used with R_density")
            model._set(_transition_uses_input=bool(model._inputs), _observation_uses_input=False)
        return model

    @property
    def F(self) -> Floats:
        return self._parts["F"].shown()

    @property
    def H(self) -> Floats:
        return self._parts["H"].shown()

    @property
    def B(self) -> Floats | None:
        return self._optional("B")

    @property
    def D(self) -> Floats | None:
        return self._optional("D")

    def discretise(self, dt: Any = None) -> "LinearModel":
        """The discrete model that equals this continuous one sampled every `dt`."""
        if not self.is_continuous:
            raise ValueError("the model is already discrete")
        if self._observed_continuously:
            raise ValueError("the model has R_density, which has no discrete form; expected R")
        interval = self.dt if dt is None else as_interval("dt", dt, self.time_unit)
        if interval is None or interval < 0:
            raise ValueError(f"dt is {interval}; expected an interval that is not negative")
        used = [self._parts["F"], self._noise] + ([self._parts["B"]] if "B" in self._parts else [])
        lead = np.broadcast_shapes(*(values.shape[:2] for values in aligned(*used)))
        out = {part.name: np.empty(lead + part.shape) for part in used}
        _core.discretise(_engine.current.capsule, self._spec(Needs()), interval, out)
        if not all(np.isfinite(values).all() for values in out.values()):
            raise NumericalError(f"exp(F dt) overflowed for dt = {interval:g}")
        stepped: dict[str, Any] = {
            name: derived(name, values, *used).given() for name, values in out.items()
        }
        model = LinearModel(**(super()._arguments() | stepped | dict.fromkeys(["G"])))
        if self._stationary and is_driven(self._parts["F"], self._stationary):
            warn(
                'other states drive the "stationary" ones, so their covariance is not the same in '
                "the discrete model; give P0 as numbers to keep it"
            )
        return model

    def _arguments(self) -> dict[str, Any]:
        clock = {"dt": self.dt, "time_unit": self.time_unit} if self.is_continuous else {}
        return {"B": None, "D": None} | super()._arguments() | clock

    def _rebuilt(self, arguments: dict[str, Any]) -> Self:
        return (type(self).continuous if self.is_continuous else type(self))(**arguments)

    def _spec_parts(self, needs: Needs) -> dict[str, Any]:
        """With a signal there is no exact discretisation, so the moments are integrated."""
        if not self._observed_continuously:
            return super()._spec_parts(needs)
        arguments = self._arguments() | {"P0": self._parts["P0"].given()}
        return ContinuousBilinearModel(**arguments)._spec_parts(needs)

    def _directly_measured(self) -> dict[int, int]:
        H: Coefficient = self._parts["H"]
        if H.by_run or H.by_step or self._observation_uses_input or self._observed_continuously:
            return {}
        return self._picked_states(self.H)
