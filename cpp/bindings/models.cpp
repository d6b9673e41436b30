// Models and filter settings.
#include "callbacks.hpp"

namespace kalmanac::bindings {
namespace {

// The parts of a model that is given by functions, compiled for one lane or for many.
void add_functions(const py::dict& parts, ModelSpec& spec) {
  spec.parameters = parts["parameters"].cast<int>();
  spec.params = source_of(parts, "params");
  spec.lower = data_of<const double>(parts, "lower");
  spec.upper = data_of<const double>(parts, "upper");
  spec.integrator = static_cast<Integrator>(parts["integrator"].cast<int>());
  spec.substeps = parts["substeps"].cast<int>();
  spec.rtol = parts["rtol"].cast<double>();
  spec.max_step = parts["max_step"].cast<double>();
  spec.switch_count = parts["switch_count"].cast<int>();
  spec.autonomous = parts["autonomous"].cast<bool>();
  const auto functions = parts["functions"].cast<py::dict>();
  py::list owner;
  const auto function = [&](const char* name) {
    return make_function(functions.attr("get")(name), parts["lanes"].cast<int>(), spec, owner);
  };
  spec.f = {function("f"), function("f_jacobian")};
  spec.h = {function("h"), function("h_jacobian")};
  for (const auto& [name, g] : {std::pair{"f_spread", &spec.f}, std::pair{"h_spread", &spec.h}}) {
    if (has(functions, name)) g->spread = spread_of(functions[name], function(name), owner);
  }
  spec.f.winding = static_cast<Winding>(parts["f_winding"].cast<int>());
  spec.h.winding = static_cast<Winding>(parts["h_winding"].cast<int>());
  spec.switches = function("switches");
  spec.signal = function("signal");
  spec.Q_function = function("Q");
  spec.R_function = function("R");
  parts["callbacks"] = owner;
}

MixtureSpec mixture_of(const py::dict& parts) {
  auto* sets = new std::vector<MemberSet>;
  parts["owner"] = py::capsule(sets, [](void* held) { delete static_cast<decltype(sets)>(held); });
  for (const py::handle entry : parts["sets"]) {
    const auto set = entry.cast<py::dict>();
    sets->push_back({&set["model"].cast<const Held<ModelSpec>&>().spec,
                     &set["filter"].cast<const Held<FilterSpec>&>().spec,
                     set["count"].cast<Index>(), data_of<const int>(set, "position")});
  }
  return {sets->data(), static_cast<int>(sets->size()), data_of<const double>(parts, "log_prior"),
          data_of<const double>(parts, "switching")};
}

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
  if (has(parts, "diffuse_states")) spec.diffuse_states = indices_of(parts, "diffuse_states");
  spec.continuous = parts["continuous"].cast<bool>();
  spec.observed_continuously = parts["observed_continuously"].cast<bool>();
  spec.exact = parts["exact"].cast<bool>();
  spec.transition_uses_input = parts["transition_uses_input"].cast<bool>();
  spec.observation_uses_input = parts["observation_uses_input"].cast<bool>();
  spec.reach = parts["reach"].cast<Index>();
  spec.samples = parts["samples"].cast<Index>();
  spec.dt = parts["dt"].cast<double>();
  spec.uses_time = parts["uses_time"].cast<bool>();
  if (has(parts, "state_angles")) {
    spec.state_angles = indices_of(parts, "state_angles");
    spec.measurement_angles = indices_of(parts, "measurement_angles");
  }
  if (has(parts, "functions")) add_functions(parts, spec);
  if (has(parts, "sets")) spec.mixture = mixture_of(parts);
  return {spec, parts};
}

template <class Setting>
void read_setting(const py::dict& parts, const char* name, Setting& setting) {
  if (has(parts, name)) setting = parts[name].cast<Setting>();
}

NoiseRule rule_of(const py::dict& parts) {
  NoiseRule rule;
  rule.kind = static_cast<RuleKind>(parts["kind"].cast<int>());
  rule.chosen = indices_of(parts, "chosen");
  if (has(parts, "uncertain")) rule.uncertain = indices_of(parts, "uncertain");
  rule.scales = data_of<const double>(parts, "scales");
  read_setting(parts, "weight", rule.weight);
  read_setting(parts, "window", rule.window);
  read_setting(parts, "samples", rule.samples);
  read_setting(parts, "centred", rule.centred);
  read_setting(parts, "bound", rule.bound);
  read_setting(parts, "seed", rule.seed);
  return rule;
}

Held<FilterSpec> make_filter(const py::dict& parts) {
  FilterSpec spec;
  spec.form = static_cast<FormId>(parts["form"].cast<int>());
  spec.gate = data_of<const double>(parts, "gate");
  const auto read = [&](const char* name, auto& setting) { read_setting(parts, name, setting); };
  spec.method = static_cast<Method>(parts["method"].cast<int>());
  read("iterations", spec.iterations);
  read("distance", spec.sigma.distance);
  read("bend_weight", spec.sigma.bend_weight);
  read("shift_weight", spec.sigma.shift_weight);
  read("uses_centre", spec.sigma.uses_centre);
  read("may_be_indefinite", spec.sigma.may_be_indefinite);
  read("members", spec.members);
  read("seed", spec.seed);
  read("first_run", spec.first_run);
  read("resample_below", spec.resample_below);
  if (has(parts, "process_rule")) spec.process_rule = rule_of(parts["process_rule"]);
  if (has(parts, "measurement_rule")) spec.measurement_rule = rule_of(parts["measurement_rule"]);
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
  module.def("start_size", diffuse::Unknowns<double>::size);
  module.def("learned_size", [](const Held<FilterSpec>& filter, int n, int m, int inputs) {
    return LearnedLayout(filter.spec.process_rule, filter.spec.measurement_rule, n, m, inputs).size;
  });
}

}  // namespace kalmanac::bindings
