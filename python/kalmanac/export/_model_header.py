"""The header that describes one model and its filter to `kalmanac/embedded/filter.hpp`."""

import textwrap
from typing import Any

import numpy as np

from ..core._arrays import Floats
from ..drivers._setup import Setup
from ..models._augmented import state_names
from ..models._integration import INTEGRATORS
from ._source import function, identifiers, number, table

_FORMS = {"ud": "UdForm", "sqrt": "SqrtForm", "joseph": "JosephForm"}
_FLAGS = ("exact", "uses_time", "transition_uses_input", "observation_uses_input", "dt")
_INTEGRATION = ("substeps", "rtol", "max_step", "switch_count", "autonomous")
_FUNCTIONS = {  # the field of `kalmanac::ModelSpec`, and a comment
    "f": ("f.value", "The transition, or in continuous time the rate."),
    "f_jacobian": ("f.jacobian", "The slope of f by columns, and its value unless f is apart."),
    "f_spread": ("f.spread.{}", "What the slope of f leaves of its covariance."),
    "h": ("h.value", "The measurement."),
    "h_jacobian": ("h.jacobian", "The slope of h by rows, and its value unless h is apart."),
    "h_spread": ("h.spread.{}", "What the slope of h leaves of its covariance."),
    "Q": ("Q_function", "The process noise."),
    "R": ("R_function", "The measurement noise."),
    "switches": ("switches", "Values that change only where the rates jump or turn in time."),
}


def _padded(size: int) -> int:
    return -(-size // 4) * 4


class ModelHeader:
    def __init__(self, setup: Setup) -> None:
        model = setup.model
        self._setup, self._parts = (
            setup,
            model._spec_parts(setup.lane_needs(1)._replace(as_source=True)),
        )
        shapes = model._table.shapes if hasattr(model, "_table") else {}
        self.names = {
            "state": identifiers(model.states or map(str, range(model.n_states))),
            "measurement": identifiers(model.measurements or map(str, range(model.n_measurements))),
            "parameter": identifiers(
                entry for item in shapes.items() for entry in state_names(*item)
            ),
        }
        self.numbers: dict[str, Floats] = {}  # all that must fit the precision, by their source
        self._tables: list[str] = []
        self._functions: list[str] = []
        self._settings: list[str] = []
        self._polynomial_entries = 0
        self._add_matrices()
        self._add_settings()
        for name, described in self._parts.get("functions", {}).items():
            self._add_function(name, described)

    def _add_table(self, kind: str, name: str, values: Any, columns: int = 0) -> str:
        self._tables.append(table(f"inline constexpr {kind} k_{name}", values, columns))
        return f"k_{name}"

    def _add_matrices(self) -> None:
        n, m, inputs = (self._parts[size] for size in ("states", "measurements", "inputs"))
        widths = {
            "F": n,
            "B": inputs,
            "Q": n,
            "H": n,
            "D": inputs,
            "R": m,
            "x0": 0,
            "P0": n,
            "params": 0,
        }
        for name in ("F", "B", "D") if "functions" in self._parts else ():  # they are in the graphs
            del widths[name]
        for name, columns in widths.items():
            if (values := self._parts.get(name)) is not None and values.size:
                self.numbers[name] = values
                self._settings.append(
                    f"model.{name}.data = {self._add_table('double', name, values, columns)};"
                )
        for name in ("lower", "upper"):
            if (values := self._parts.get(name)) is not None:
                self._settings.append(f"model.{name} = {self._add_table('double', name, values)};")
        for name in ("state_angles", "measurement_angles", "diffuse_states"):
            if len(values := self._parts.get(name, ())):
                self._settings.append(
                    f"model.{name} = {{{self._add_table('int', name, values)}, {len(values)}}};"
                )

    def _add_settings(self) -> None:
        parts, setup = self._parts, self._setup
        self._settings += [f"model.{name} = {number(parts[name])};" for name in _FLAGS]
        if parts["continuous"] and "functions" in parts:
            self._settings.append(
                f"model.integrator = kalmanac::Integrator::{INTEGRATORS[parts['integrator']]};"
            )
            self._settings += [f"model.{name} = {number(parts[name])};" for name in _INTEGRATION]
        for name in "fh" if setup.method == "sigma_points" else ():
            if winding := parts.get(f"{name}_winding"):
                value = f"kalmanac::Winding::{winding.name.lower()}"
                self._settings.append(f"model.{name}.winding = {value};")
        if (gate := setup.gate_limits(parts["measurements"])) is not None:
            self._settings.append(f"filter.gate = {self._add_table('double', 'gate', gate)};")
        for name, value in setup.settings.items():
            if name == "iterations" or setup.method == "sigma_points":
                self._settings.append(
                    f"filter.{'sigma.' * (name != 'iterations')}{name} = {number(value)};"
                )

    def _add_function(self, name: str, described: dict[str, Any]) -> None:
        field, comment = _FUNCTIONS[name]
        leaves = {
            "x": [f"x_{word}" for word in self.names["state"]],
            "u": [f"u_{i}" for i in range(self._parts["inputs"])],
            "p": [f"p_{word}" for word in self.names["parameter"]],
            "clock": ["t", "dt"],
        }
        self.numbers[name] = np.array(described["graph"].constants)
        self._functions.append(
            f"// {comment}\n" + function(name, described["graph"], described["places"], leaves)
        )
        field = field.format("coefficients" if "degrees" in described else "whole")
        self._settings.append(f"model.{field}.code = kalmanac::embedded::untyped<T, {name}<T>>;")
        if "degrees" in described:
            self._add_spread_tables(name[0], described["monomial"], described["degrees"])

    def _add_spread_tables(self, name: str, monomial: Any, degrees: list[dict[str, Any]]) -> None:
        rows = []
        for k, degree in enumerate(degrees):
            for kind, key in (("Factor", "factors"), ("TermRange", "ranges")):
                values = degree[key] if degree[key].size else [0]
                self._add_table(f"kalmanac::{kind}", f"{name}_{key}{k}", values)
            pairs = (f"{len(degree[key])}, k_{name}_{key}{k}" for key in ("factors", "ranges"))
            rows.append(f"{{{', '.join(pairs)}}}")
        declaration = f"inline constexpr kalmanac::HermiteDegree k_{name}_degrees[]"
        self._tables.append(f"{declaration} = {{{', '.join(rows)}}};")
        fields = {"count": len(monomial), "degrees": len(degrees), "degree": f"k_{name}_degrees"}
        fields["monomial"] = self._add_table("int", f"{name}_monomial", monomial)
        self._settings += [f"model.{name}.spread.{key} = {value};" for key, value in fields.items()]
        widest = [
            max((_padded(len(d["factors"])) for d in degrees[k::2]), default=0) for k in (0, 1)
        ]
        outputs = _padded(self._parts["states" if name == "f" else "measurements"])
        self._polynomial_entries += (
            len(monomial) + widest[0] ** 2 + widest[1] ** 2 + max(widest) * outputs
        )

    def enumerations(self, prefix: str) -> str:
        lists = (
            ", ".join(f"{prefix}{kind}_{word}" for word in words)
            for kind, words in self.names.items()
        )
        return "\n".join(
            textwrap.fill(f"enum {{ {entries} }};", 100, subsequent_indent="       ")
            for entries in lists
            if entries
        )

    def text(self, namespace: str, precision: str) -> str:
        parts, setup = self._parts, self._setup
        constants = {
            "int kStates": parts["states"],
            "int kMeasurements": parts["measurements"],
            "int kInputs": parts["inputs"],
            "int kParameters": parts.get("parameters", 0),
            "bool kLinear": "functions" not in parts,
            "bool kContinuous": parts["continuous"],
            "int kPolynomialEntries": self._polynomial_entries,
        }
        members = [
            f"using Form = kalmanac::{_FORMS[setup.working_form]};",
            f"static constexpr kalmanac::Method kMethod = kalmanac::Method::{setup.method};",
            *(f"static constexpr {name} = {number(value)};" for name, value in constants.items()),
            "",
            "template <class T>",
            "static constexpr void describe(kalmanac::ModelSpec& model,",
            "                               [[maybe_unused]] kalmanac::FilterSpec& filter) {",
            *(f"  {line}" for line in self._settings),
            "}",
        ]
        sections = [
            "// Written by kalmanac.export_cpp. Matrices are row-major.\n#pragma once",
            '#include "kalmanac/embedded/filter.hpp"',
            f"namespace {namespace} {{",
            "// Positions in the mean, in y, and among the parameters.\n" + self.enumerations(""),
            "\n".join(self._tables),
            *self._functions,
            "struct Model : kalmanac::embedded::ModelDefaults {\n"
            + textwrap.indent("\n".join(members), "  ")
            + "\n};",
            f"template <class T = {precision}>\nusing Filter = kalmanac::embedded::Filter<Model, "
            "T>;",
            f"}}  // namespace {namespace}",
        ]
        return "\n\n".join(sections) + "\n"
