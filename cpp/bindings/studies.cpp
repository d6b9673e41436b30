// Monte Carlo studies.
#include "execution.hpp"
#include "kalmanac/random/normal.hpp"
#include "python_function.hpp"

namespace kalmanac::bindings {
namespace {

Entrant entrant_of(const py::dict& parts) {
  const ModelSpec& model = parts["model"].cast<const Held<ModelSpec>&>().spec;
  return {&model,
          &parts["filter"].cast<const Held<FilterSpec>&>().spec,
          log_of(parts["log"]),
          indices_of(parts, "own"),
          indices_of(parts, "truth"),
          indices_of(parts, "angles"),
          compiled_function(parts["diverged"]),
          data_of<double>(parts, "worst"),
          data_of<double>(parts, "earliest"),
          data_of<double>(parts, "run_rmse"),
          data_of<double>(parts, "diverged_at"),
          parts["shares_gains"].cast<bool>()};
}

void run_study(py::handle capsule, const Held<ModelSpec>& model, const py::dict& parts, int threads,
               py::handle progress) {
  const Engine& engine = engine_in(capsule);
  StudyJob job;
  job.log = log_of(parts["log"]);
  job.first = parts["first"].cast<Index>();
  job.log.sensor_draws.first_run = job.first;
  job.last = parts["last"].cast<Index>();
  job.seed = parts["seed"].cast<std::uint64_t>();
  job.pattern = source_of(parts, "pattern");
  job.dropout = data_of<const double>(parts, "dropout");
  job.interval_width = parts["interval_width"].cast<double>();
  for (const py::handle entrant : parts["entrants"]) {
    job.entrants.push_back(entrant_of(entrant.cast<py::dict>()));
  }
  for (const py::handle entry : parts["pairings"]) {
    const auto pair = entry.cast<py::dict>();
    job.pairings.push_back({pair["first"].cast<int>(), pair["second"].cast<int>(),
                            indices_of(pair, "first_states"), indices_of(pair, "second_states")});
  }
  job.sums = data_of<double>(parts, "sums");
  job.x = data_of<double>(parts, "x");
  job.y = data_of<double>(parts, "y");
  ModelSpec truth = model.spec;
  if (has(parts, "params")) {
    truth.params = source_of(parts, "params");
    truth.params.first_run = job.first;
  }
  execute(job.execution, threads, progress, [&] { engine.run_study(truth, job); });
}

// A row of uniform draws for each run from `first` on.
py::array_t<double> parameter_draws(std::uint64_t seed, Index first, Index runs, Index columns) {
  py::array_t<double> draws({runs, columns});
  double *out = draws.mutable_data(), unused;
  for (Index run = first; run < first + runs; ++run) {
    const RandomSource<double> random{seed, static_cast<std::uint64_t>(run)};
    for (std::uint64_t k = 0; k < static_cast<std::uint64_t>(columns); ++k) {
      random.uniform_pair(RandomStream::parameters, 0, k, *out++, unused);
    }
  }
  return draws;
}

}  // namespace

void bind_studies(py::module_& module) {
  module.def("run_study", run_study);
  module.def("parameter_draws", parameter_draws);
}

}  // namespace kalmanac::bindings
