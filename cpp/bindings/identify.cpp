// The statistics of the identification density. A path has u, z and the length of each interval.
#include "execution.hpp"
#include "kalmanac/drivers/parallel.hpp"
#include "kalmanac/identify/statistics.hpp"

namespace kalmanac::bindings {
namespace {

// Calls advance(task, u, z, interval) along the path, for each task.
template <class Advance>
void along_path(const py::dict& path, Index tasks, double cost, int threads, Advance advance) {
  const double *u = data_of<const double>(path, "u"), *z = data_of<const double>(path, "z");
  const double* intervals = data_of<const double>(path, "intervals");
  const auto steps = static_cast<Index>(py::len(path["u"]));
  Execution execution;
  execute(execution, threads, path["progress"], [&] {
    Crew(execution, tasks, steps, cost).run([&](Crew::Shift& shift) {
      for (Index task; shift.next(task);) {
        for (Index k = 0; k < steps && shift.tick(); ++k) advance(task, u[k], z[k], intervals[k]);
      }
    });
  });
}

void density_statistics(const py::dict& path, const py::dict& out, int threads) {
  const double* alpha = data_of<const double>(out, "alpha");
  double* statistics = data_of<double>(out, "statistics");
  along_path(path, static_cast<Index>(py::len(out["alpha"])), 1e4, threads,
             [&](Index i, double u, double z, double interval) {
               DensityStatistics().advance(alpha[i], u, z, interval,
                                           statistics + i * DensityStatistics::kCount);
             });
}

void series_statistics(const py::dict& path, const py::dict& out) {
  const auto terms = static_cast<int>(py::len(out["beta"]));
  double *beta = data_of<double>(out, "beta"), *omega = data_of<double>(out, "omega");
  std::vector<double> powers(static_cast<std::size_t>(terms) + 2);
  along_path(path, 1, terms * terms, 1, [&](Index, double u, double z, double interval) {
    advance_series(terms, u, z, interval, beta, omega, powers.data());
  });
}

}  // namespace

void bind_identify(py::module_& module) {
  module.def("density_statistics", density_statistics);
  module.def("series_statistics", series_statistics);
}

}  // namespace kalmanac::bindings
