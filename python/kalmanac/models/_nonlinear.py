"""Models given by Python functions, in discrete and continuous time."""

import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..core._arrays import Floats, as_count
from ..core._errors import TracingWarning, warn
from ..core._options import as_flag, listed
from ..tracing._assembly import Layout
from ..tracing._compiler import compiled
from ..tracing._winding import winding_of
from ._base import Needs, StateSpaceModel, as_inputs, as_names
from ._closures import Closure
from ._coefficients import Coefficient, as_covariance, as_vector
from ._domain import Domain, Function, side_of
from ._function import ModelFunction
from ._integration import (
    as_integration,
    break_points,
    integration_parts,
    states_that_time_a_forcing,
)
from ._labelled import by_name
from ._limits import as_bounds, as_positions
from ._parameters import Parameters, ParameterTable, changed_params
from ._signature import KEYWORDS, GraphFunction, Signature, read_signature
from ._start import is_in_words

if TYPE_CHECKING:
    from ._bilinear import BilinearModel


class Model(StateSpaceModel):
    """x[k+1] = f(x[k]) + G w[k] and y[k] = h(x[k]) + v[k], with w ~ N(0, Q) and v ~ N(0, R).

    Each function takes x and then, by name, any of the inputs `u`, the parameters `p`, the time `t`
    and the step `dt`. Functions written with NumPy are traced and compiled, with exact derivatives.
    Any other is called back, with a warning, and `compiled` is then false.

    Args:
        f, h: The transition and the measurement; `h` cannot take `dt`.
        Q, R: Covariances as for `LinearModel`, or functions that give them, which may leave x out.
        P0, x0, G, states, measurements: As for `LinearModel`, but `P0` must be numbers.
        params: Named numbers or arrays, read as `p.name`. Each may be `km.per_run`.
        inputs: The names of the entries of u, or their number. By default u may have any length.
        angles, measurement_angles: Names or positions of the entries that are angles, in radians.
        bounds: `{state: (lower, upper)}` or a pair for each state, with None for no bound.
        f_jacobian, h_jacobian: Derivatives to use in place of exact ones or finite differences.
        dt: The interval between samples that have no time stamps.
        time_unit: What datetimes are measured in.
        compile: False to call the functions back, without tracing or a warning.
    """

    _is_continuous = False
    _functions: dict[str, ModelFunction]
    _table: ParameterTable
    _settings: dict[str, Any]  # the constructor's arguments that are not matrices or functions
    _variants: dict[int, Self]  # by number of inputs, shared among them, if that was left open
    _angles: dict[str, Any]
    _bounds: Floats | None

    def __init__(
        self,
        f: Function,
        h: Function,
        Q: Any,
        R: Any,
        *,
        P0: Any,
        x0: Any = None,
        G: Any = None,
        params: Mapping[str, Any] | None = None,
        inputs: int | Iterable[str] | None = None,
        states: Iterable[str] | None = None,
        measurements: Iterable[str] | None = None,
        angles: Iterable[int | str] = (),
        measurement_angles: Iterable[int | str] = (),
        bounds: Any = None,
        f_jacobian: Function | None = None,
        h_jacobian: Function | None = None,
        dt: Any = None,
        time_unit: str = "s",
        compile: bool = True,
    ) -> None:
        if states is not None or measurements is not None:
            Q, R, P0, x0, G, states, measurements = by_name(
                Q=Q, R=R, P0=P0, x0=x0, G=G, states=states, measurements=measurements
            ).values()
        if is_in_words(P0):
            raise ValueError(f"P0 is {P0!r}; expected a covariance: f is not linear")
        if callable(Q) and G is not None:
            raise ValueError("G was given with a function for Q; expected it to give G Q G'")
        compile = as_flag("compile", compile)
        self._set_clock(self._is_continuous, dt, time_unit)
        names = None if states is None else listed(states)
        sizes = side_of(x0), side_of(P0), side_of(Q) if G is None else None, len(names or ())
        size = vars(self).get("n_states") or next(filter(None, sizes), None)
        parts = self._set_states(size or 1, x0, names, bounds)
        table = ParameterTable(params)
        parts["params"] = table.coefficient

        given = {"f": f, "h": h, "f_jacobian": f_jacobian, "h_jacobian": h_jacobian, "Q": Q, "R": R}
        functions = {
            name: value._function if isinstance(value, ModelFunction) else value
            for name, value in given.items()
            if name in ("f", "h") or (callable(value) if name in ("Q", "R") else value is not None)
        }
        signatures = {name: self._signature_of(name, value) for name, value in functions.items()}
        prior = as_covariance("P0", P0, self.n_states, f"there are {self.n_states} states")[0]
        mean, cov = parts["x0"].values[0, 0, :, 0], prior.values[0, 0]
        width, input_names = as_inputs(inputs)
        takes_u = [(functions[k], s) for k, s in signatures.items() if "u" in s.keywords]
        domain = Domain.around(mean, cov, self._bounds, table, self.dt or 1.0)
        domain = domain.with_inputs(width, takes_u)
        if size is None:
            domain.require_one_state({k: (functions[k], signatures[k]) for k in "fh"}, width)
        m = domain.count_measurements(functions["h"], signatures["h"], R)
        n, reason = self.n_states, f"h gives {m} value" + "s" * (m != 1)
        exact = False
        if not callable(R):
            parts["R"], exact = self._as_sensor_noise(R, m, reason)
        shapes = {
            "f": (n,),
            "h": (m,),
            "f_jacobian": (n, n),
            "h_jacobian": (m, n),
            "Q": (n, n),
            "R": (m, m),
        }
        takers = {
            name[0].upper() for name, signature in signatures.items() if "u" in signature.keywords
        }
        if self._observed_continuously and takers:  # the signal is used between the samples
            takers = {"F"}
        self._set(
            n_measurements=m,
            measurements=as_names("measurements", measurements, m),
            inputs=input_names,
            _functions={
                name: ModelFunction(
                    name,
                    function,
                    signatures[name],
                    shapes[name],
                    domain,
                    compile,
                    self.states,
                    input_names,
                )
                for name, function in functions.items()
            },
            _table=table,
            _exact=exact,
            _inputs=domain.inputs,
            _measurement_reason=reason,
            _transition_uses_input=bool(takers & {"F", "Q"}),
            _observation_uses_input=bool(takers & {"H", "R"}),
            _variants={domain.inputs: self} if inputs is None and takers else {},
        )
        self._set_parts(parts, 0.0 if callable(Q) else Q, G, P0, f"there are {n} states")
        self._set_angles(angles, measurement_angles)
        self._set(_settings={"inputs": input_names or width, "compile": compile})
        self._warn_of_callbacks()

    @classmethod
    def bilinear(
        cls,
        *,
        F: Any,
        H: Any,
        quadratic: Any = None,
        offset: Any = None,
        measurement_offset: Any = None,
        B: Any = None,
        D: Any = None,
        **rest: Any,
    ) -> "BilinearModel":
        """f = offset + F x + quadratic(x, x) + B u, and h = measurement_offset + H x + D u.

        `quadratic` is a tensor whose entry [k, i, j] weighs x_i x_j in f_k, or a matrix whose row k
        weighs the n (n + 1) / 2 products with i <= j, listed as x_0 x_0, x_0 x_1 and so on. Each
        coefficient may have an axis of steps in front, be `km.per_run`, or be a function of t. The
        other arguments, from `Q`, `R` and `P0` on, are those of the class.
        """
        from ._bilinear import BilinearModel, ContinuousBilinearModel

        if "R_density" in rest and not cls._is_continuous:
            raise TypeError("R_density was given; expected R, or ContinuousModel.bilinear")
        kind = ContinuousBilinearModel if cls._is_continuous else BilinearModel
        offsets = {"offset": offset, "measurement_offset": measurement_offset}
        return kind(F=F, H=H, quadratic=quadratic, B=B, D=D, **offsets, **rest)

    def _warn_of_callbacks(self) -> None:
        obstacles = [f"{n}: {f._obstacle}" for n, f in self._functions.items() if f._obstacle]
        if obstacles:
            warn(
                f"the model will call back into Python, which is slow. {'. '.join(obstacles)}. "
                "Pass compile=False to accept this quietly",
                TracingWarning,
            )

    @property
    def f(self) -> ModelFunction:
        return self._functions["f"]

    @property
    def h(self) -> ModelFunction:
        return self._functions["h"]

    @property
    def Q(self) -> Any:
        return self._functions.get("Q") or super().Q

    def _sensor_noise(self) -> Any:
        return self._functions.get("R") or super()._sensor_noise()

    @property
    def params(self) -> Parameters:
        return Parameters(self._table.given)

    @property
    def compiled(self) -> bool:
        """Whether every function runs as machine code, with no call back into Python."""
        return not self._calls_back

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed. `params` need name only those that change."""
        if "params" in changes:
            changes["params"] = changed_params(self._table.given, changes)
        return super().replace(**changes)

    def _set_states(self, n: int, x0: Any, names: Any, bounds: Any) -> dict[str, Coefficient]:
        start = as_vector("x0", 0.0 if x0 is None else x0, n, f"there are {n} states")
        self._set(n_states=n, states=as_names("states", names, n))
        self._set(_bounds=as_bounds(bounds, self.states, start.values[:, 0, :, 0]))
        return {"x0": start}

    def _set_angles(self, angles: Any, measurement_angles: Any) -> None:
        positions = {
            "angles": as_positions("angles", angles, self.states, self.n_states),
            "measurement_angles": as_positions(
                "measurement_angles", measurement_angles, self.measurements, self.n_measurements
            ),
        }
        if self._bounds is not None and np.isfinite(self._bounds[:, positions["angles"]]).any():
            raise ValueError(
                "a state is in both angles and bounds; expected an angle to be unbounded"
            )
        self._set(_angles=positions)

    def _angle_states(self) -> list[int]:
        return list(self._angles["angles"])

    def _signature_of(self, name: str, function: Any) -> Signature:
        has_step = name[0] in "fQ" and not self.is_continuous
        return read_signature(
            name, function, KEYWORDS if has_step else KEYWORDS[:3], name[0] in "fh"
        )

    def _for_inputs(self, count: int) -> Self:
        if not self._variants or count < 1:
            return self
        if count not in self._variants:
            self._require_unchanged()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", TracingWarning)
                variant = self.replace(inputs=count)
            try:
                for function in variant._functions.values():
                    function._evaluate(function._domain.probes[0])
            except (IndexError, ValueError) as error:
                raise ValueError(
                    f"u has {count} columns, on which the model fails: {error}"
                ) from error
            if self.compiled and not variant.compiled:
                variant._warn_of_callbacks()
            variant._set(_variants=self._variants, _settings=self._settings)
            self._variants[count] = variant
        return self._variants[count]

    @property
    def _calls_back(self) -> bool:
        return any(function._graph is None for function in self._functions.values())

    def _reads(self, keyword: str) -> bool:
        return any(keyword in function._signature.keywords for function in self._functions.values())

    @property
    def _takes_interval(self) -> bool:
        return self._needs_interval or self._reads("t")

    @property
    def _needs_interval(self) -> bool:
        return self.is_continuous or self._reads("dt")

    def _closure(self, name: str, rule: str) -> Closure:
        """In continuous time, the spread of f is of second order in dt."""
        return self._functions[name]._closure(rule, name == "h" or not self.is_continuous)

    def _degrees(self, closure: str) -> tuple[int, int]:
        return self._closure("f", closure).degree, self._closure("h", closure).degree

    def _require_unchanged(self) -> None:
        for function in self._functions.values():
            function._require_unchanged()

    def _directly_measured(self) -> dict[int, int]:
        H = None if self._observed_continuously else self.h._matrix()
        return {} if H is None else self._picked_states(H)

    def _arguments(self) -> dict[str, Any]:
        arguments = super()._arguments() | self._settings | {"f_jacobian": None, "h_jacobian": None}
        arguments |= {
            **{name: function._function for name, function in self._functions.items()},
            **{name: positions.tolist() for name, positions in self._angles.items()},
            "params": self._table.given,
            "bounds": None if self._bounds is None else self._bounds.T,
            "dt": self.dt,
            "time_unit": self.time_unit,
        }
        return self._with_noise_named(arguments)

    def _portable_arguments(self) -> dict[str, Any]:
        """The constructor's arguments, with each traced function replaced by its graphs."""
        self._require_unchanged()
        arguments = self._arguments()
        variants: Mapping[int, Model] = self._variants or dict.fromkeys([self._inputs], self)
        for name, function in self._functions.items():
            found = {count: model._functions[name]._graph for count, model in variants.items()}
            graphs = {count: graph for count, graph in found.items() if graph is not None}
            if isinstance(function._function, GraphFunction):
                continue
            if len(graphs) == len(found):
                arguments[name] = GraphFunction(
                    function._signature, graphs, function._shape, self.n_states, self._table.shapes
                )
        return self._with_noise_named(arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuild_model, (type(self), self._portable_arguments(), self._inputs)

    def _spec_parts(self, needs: Needs) -> dict[str, Any]:
        parts = super()._spec_parts(needs)
        described: dict[str, Any] = {}
        lanes, slopes = needs.lanes, needs.slopes
        matrix = None if "h_jacobian" in self._functions else self.h._matrix()
        for name, function in self._functions.items():
            if (name == "h" and matrix is not None) or (len(name) > 1 and name[0] not in slopes):
                continue
            points = needs.points if name in ("f", "h") else 1
            pack = needs.pack if name == "f" and points == 1 else 1
            layout = Layout(lanes, points, pack, as_source=needs.as_source)
            fuses = name in slopes and f"{name}_jacobian" not in self._functions
            if needs.closure and name in ("f", "h"):
                described |= function._describe_closure(self._closure(name, needs.closure), layout)
            elif fuses and (fused := function._describe_with_jacobian(layout)):
                described[f"{name}_jacobian"] = fused
            else:
                described[name] = function._describe(layout)
        settings = self._settings | dict(needs.integration)
        switches = None
        if self.is_continuous:
            switches = break_points(self._functions, self._observed_continuously, settings)
        if switches is not None:
            places = [(k, None) for k in range(len(switches.outputs))]
            layout = Layout(lanes, as_source=needs.as_source)
            described["switches"] = compiled(switches, places, layout)
        lower, upper = (None, None) if self._bounds is None else self._bounds
        angles, measurement_angles = self._angles["angles"], self._angles["measurement_angles"]
        return parts | {
            "H": None if matrix is None else matrix.reshape(1, 1, -1),
            "functions": described,
            "lanes": lanes,
            "parameters": self._table.size,
            "state_angles": angles,
            "measurement_angles": measurement_angles,
            "lower": lower,
            "upper": upper,
            "f_winding": winding_of(self.f._graph, angles, angles),
            "h_winding": winding_of(self.h._graph, measurement_angles, angles),
            "switch_count": 0 if switches is None else len(switches.outputs),
            "autonomous": not self._reads("t"),
            **integration_parts(settings),
        }

    def _traits(self) -> list[str]:
        return [*super()._traits(), "compiled" if self.compiled else "called back"]


def warn_of_unseen_breaks(model: StateSpaceModel) -> None:
    """For a sigma-point filter, each of whose points may have break points of its own."""
    if not isinstance(model, ContinuousModel):
        return
    has_signal = model._observed_continuously
    if timing := states_that_time_a_forcing(model._functions, has_signal, model._settings):
        names = [repr(model.states[i]) if model.states else f"x[{i}]" for i in sorted(timing)]
        warn(
            f"the time of a jump or a pulse in the model depends on {', '.join(names)}, but break "
            "points are found only at the mean, so a sigma-point filter can get its effect wrong. "
            "Use a particle or ensemble filter; or write the forcing as a smooth function that is "
            "no sharper than the doubt about its time, and give the model a max_step"
        )


def rebuild_model(kind: type[Model], arguments: dict[str, Any], inputs: int) -> Model:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TracingWarning)  # it was given when the model was made
        return kind(**arguments)._for_inputs(inputs)


class ContinuousModel(Model):
    """dx = f(x) dt + G dw, measured as y = h(x) + v at discrete times, with u held between them.

    `Q` is the spectral density of w, and no function takes `dt`. The other arguments are those of
    `Model`, and:

    Args:
        R_density: In place of `R`, the spectral density of v in dy = h(x) dt + dv, a signal that is
            observed continuously. y is then its increments, or dy/dt as a function of time.
        integrator: "adaptive" (Dormand-Prince), "rk4" with fixed steps, or "stiff".
        substeps: The steps of "rk4" in each interval. With any integrator, it is also the number of
            pieces into which `simulate` and the ensemble filters cut an interval to add noise.
        rtol: The relative tolerance of a step: by default 1e-8, or 1e-6 for "stiff".
        max_step: The longest step of any integrator. It keeps steps from passing over a brief
            forcing that tracing cannot see. A traced threshold on `t` needs none.
    """

    _is_continuous = True

    def __init__(
        self,
        f: Function,
        h: Function,
        Q: Any,
        R: Any = None,
        *,
        R_density: Any = None,
        integrator: str = "adaptive",
        substeps: int = 10,
        rtol: float | None = None,
        max_step: Any = None,
        **rest: Any,
    ) -> None:
        super().__init__(f, h, Q, self._choose_sensor(R, R_density), **rest)
        self._settings.update(as_integration(integrator, rtol, max_step, self.time_unit))
        self._settings["substeps"] = as_count("substeps", substeps, most=100_000)
