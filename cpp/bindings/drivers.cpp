// Whole-log calls.
#include "execution.hpp"

namespace kalmanac::bindings {
namespace {

void run_series(py::handle capsule, const Held<ModelSpec>& model, const Held<FilterSpec>& filter,
                const py::dict& log, const py::dict& start, const py::dict& records,
                const py::dict& final, bool smooth, bool in_lanes, int threads,
                py::handle progress) {
  const Engine& engine = engine_in(capsule);
  const auto record = [&](const char* name) { return data_of<double>(records, name); };
  SeriesJob job;
  job.log = log_of(log);
  job.smooth = smooth;
  job.start = positions_of<const double, const Index>(start);
  if (job.start.snapshot) job.start_form = static_cast<FormId>(start["form"].cast<int>());
  job.records = {record("mean"),       record("cov"),         record("std"),
                 record("innovation"), record("whitened"),    record("nis"),
                 record("y_mean"),     record("y_cov"),       data_of<bool>(records, "rejected"),
                 record("ess"),        record("log_weights"), record("Q"),
                 record("R"),          record("gain")};
  read_final(final, job);
  execute(job.execution, threads, progress,
          [&] { engine.run_series(model.spec, filter.spec, job, in_lanes); });
}

void simulate(py::handle capsule, const Held<ModelSpec>& model, const py::dict& log,
              std::uint64_t seed, const py::dict& out, int threads, py::handle progress) {
  const Engine& engine = engine_in(capsule);
  SimulationJob job{log_of(log),      seed, data_of<double>(out, "x"), data_of<double>(out, "y"),
                    verdicts_of(out), {}};
  execute(job.execution, threads, progress, [&] { engine.simulate(model.spec, job); });
}

}  // namespace

void bind_drivers(py::module_& module) {
  module.def("run_series", run_series);
  module.def("simulate", simulate);
}

}  // namespace kalmanac::bindings
