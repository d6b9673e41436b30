// Stationary series: their covariances, factors, draws and monitor.
#include "execution.hpp"
#include "kalmanac/longmemory/covariance.hpp"
#include "kalmanac/longmemory/monitor.hpp"
#include "kalmanac/longmemory/profile.hpp"

namespace kalmanac::bindings {
namespace {

// `generators` has rows for the column, the excess and the residual, of which `done` steps have
// been taken. `results` has rows for the variance, the reflection and the innovation.
bool schur(py::handle engine, Doubles generators, Doubles results, Index done, Index steps,
           const py::dict& extras) {
  SchurJob job{generators.shape(1) - done,       steps,
               generators.mutable_data(0, done), generators.mutable_data(1, done),
               generators.mutable_data(2, done), results.mutable_data(0, done),
               results.mutable_data(1, done),    results.mutable_data(2, done)};
  if (has(extras, "normals")) job.normals = data_of<const double>(extras, "normals") + done;
  if (has(extras, "spread")) job.spread = data_of<double>(extras, "spread") + done;
  job.cumulative = has(extras, "cumulative") && extras["cumulative"].cast<bool>();
  job.transfer = data_of<double>(extras, "transfer");
  const auto run = engine_in(engine).run_schur;
  const py::gil_scoped_release no_gil;
  return run(job);
}

void normal_rows(py::handle engine, Doubles out, std::uint64_t seed, Index first_run, Index channel,
                 const Doubles& scales) {
  const NormalsJob job{seed,
                       first_run,
                       out.shape(0),
                       channel,
                       out.shape(1),
                       scales.size() ? scales.data() : nullptr,
                       out.mutable_data()};
  const auto draw = engine_in(engine).draw_rows;
  const py::gil_scoped_release no_gil;
  draw(job);
}

std::unique_ptr<Monitor> make_monitor(const py::dict& parts) {
  const auto number = [&](const char* name) { return parts[name].cast<double>(); };
  const auto signatures = parts["signatures"].cast<Doubles>();
  return std::make_unique<Monitor>(MonitorSpec{
      number("mean"), number("variance"), vector_of(parts["reflections"].cast<Doubles>()),
      static_cast<int>(signatures.shape(1)), vector_of(signatures), number("spike_limit"),
      number("bias_limit"), number("least_squares"), number("most_squares"),
      number("stuck_repeats")});
}

// The monitor's calls keep the GIL, so no two threads are ever inside one.
void check_log(Monitor& monitor, const Doubles& readings, Doubles numbers,
               py::array_t<std::int8_t, py::array::c_style> alarms, Index first, Index last) {
  auto out = numbers.mutable_unchecked<2>();
  for (Index k = first; k < last; ++k) {
    const Verdict verdict = monitor.step(readings.data()[k]);
    out(0, k) = verdict.forecast;
    out(1, k) = verdict.deviation;
    out(2, k) = verdict.residual;
    out(3, k) = verdict.value;
    alarms.mutable_data()[k] = static_cast<std::int8_t>(verdict.alarm);
  }
}

void bind_monitor(py::module_& module) {
  py::class_<Monitor> monitor(module, "Monitor");
  monitor.def(py::init(&make_monitor))
      .def("check", check_log)
      .def("expected",
           [](const Monitor& self) { return py::make_tuple(self.forecast(), self.deviation()); })
      .def("step", [](Monitor& self, double reading) {
        const Verdict v = self.step(reading);
        return py::make_tuple(v.forecast, v.deviation, v.residual, v.value,
                              static_cast<int>(v.alarm));
      });
  bind_state(monitor);
}

}  // namespace

void bind_longmemory(py::module_& module) {
  module.def("schur", schur);
  module.def("profile", [](Doubles results, bool estimates_mean) {
    const SeriesProfile found =
        profile_of(results.shape(1), results.data(0, 0), results.mutable_data(1, 0),
                   results.mutable_data(2, 0), estimates_mean);
    return py::make_tuple(found.mean, found.squares, found.log_determinant, found.precision);
  });
  module.def("normal_rows", normal_rows);
  module.def("fgn_correlations", [](double hurst, Doubles out) {
    fgn_correlations(hurst, out.size(), out.mutable_data());
  });
  module.def("arfima_covariances", [](double d, const Doubles& ar, const Doubles& ma, Doubles out) {
    return arfima_covariances(d, vector_of(ar), vector_of(ma), out.size(), out.mutable_data());
  });
  bind_monitor(module);
}

}  // namespace kalmanac::bindings
