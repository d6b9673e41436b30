// Long calls run without the GIL, taking it now and then for Ctrl-C and progress.
#pragma once

#include <optional>

#include "callbacks.hpp"

namespace kalmanac::bindings {

inline Log log_of(const py::dict& log) {
  return {log["runs"].cast<Index>(),     log["steps"].cast<Index>(),
          source_of(log, "y"),           source_of(log, "u"),
          source_of(log, "t"),           data_of<const Index>(log, "lengths"),
          source_of(log, "sensor_draws")};
}

inline Verdicts verdicts_of(const py::dict& out) {
  return {reinterpret_cast<Status*>(data_of<std::int32_t>(out, "status")),
          data_of<Index>(out, "sample")};
}

inline void read_final(const py::dict& final, SeriesJob& job) {
  job.final = positions_of<double, Index>(final);
  job.final_mean = data_of<double>(final, "mean");
  job.final_cov = data_of<double>(final, "cov");
  job.loglik = data_of<double>(final, "loglik");
  job.verdicts = verdicts_of(final);
}

template <class Work>
void execute(Execution& execution, int threads, py::handle progress, Work work) {
  std::optional<py::error_already_set> interruption;
  execution.threads = threads;
  execution.poll = [&](double share) {
    const py::gil_scoped_acquire gil;
    try {
      if (PyErr_CheckSignals() != 0) throw py::error_already_set();
      if (!progress.is_none()) progress(share);
    } catch (py::error_already_set& error) {
      interruption = std::move(error);
    }
    return !interruption && !callback_failed();
  };
  {
    const py::gil_scoped_release no_gil;
    work();
  }
  rethrow_from_callback();
  if (interruption) throw *interruption;
}

}  // namespace kalmanac::bindings
