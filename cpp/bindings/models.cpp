// Models and filter settings.
#include "bindings.hpp"

namespace kalmanac::bindings {
namespace {

Held<ModelSpec> make_model(const py::dict& parts) {
  ModelSpec spec;
  spec.states = parts["states"].cast<int>();
  spec.measurements = parts["measurements"].cast<int>();
  spec.inputs = parts["inputs"].cast<int>();
  spec.F = source_of(parts, "F");
  spec.B = source_of(parts, "B");
  spec.Q = source_of(parts, "Q");
  spec.H = source_of(parts, "H");
  spec.D = source_of(parts, "D");
  spec.R = source_of(parts, "R");
  spec.x0 = source_of(parts, "x0");
  spec.P0 = source_of(parts, "P0");
  spec.continuous = parts["continuous"].cast<bool>();
  spec.exact = parts["exact"].cast<bool>();
  spec.transition_uses_input = parts["transition_uses_input"].cast<bool>();
  spec.observation_uses_input = parts["observation_uses_input"].cast<bool>();
  spec.reach = parts["reach"].cast<Index>();
  spec.samples = parts["samples"].cast<Index>();
  spec.dt = parts["dt"].cast<double>();
  return {spec, parts};
}

Held<FilterSpec> make_filter(const py::dict& parts) {
  FilterSpec spec;
  spec.form = static_cast<FormId>(parts["form"].cast<int>());
  spec.gate = data_of<const double>(parts, "gate");
  return {spec, parts};
}

// Fills F, B and Q, each of shape (runs, steps, rows, columns).
void discretise(py::handle engine, const Held<ModelSpec>& model, double dt, const py::dict& out) {
  const ModelSpec& spec = model.spec;
  const auto shaped = out["F"].cast<py::array>();
  double *F = data_of<double>(out, "F"), *B = data_of<double>(out, "B");
  double* Q = data_of<double>(out, "Q");
  const Index n = spec.states;
  for (Index run = 0, i = 0; run < shaped.shape(0); ++run) {
    for (Index step = 0; step < shaped.shape(1); ++step, ++i) {
      engine_in(engine).discretise(spec, run, step, dt, F + i * n * n, B + i * n * spec.inputs,
                                   Q + i * n * n);
    }
  }
}

}  // namespace

void bind_models(py::module_& module) {
  py::class_<Held<ModelSpec>>(module, "ModelSpec").def(py::init(&make_model));
  py::class_<Held<FilterSpec>>(module, "FilterSpec").def(py::init(&make_filter));
  module.def("discretise", discretise);
}

}  // namespace kalmanac::bindings
