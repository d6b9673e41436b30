// The search for a maximum of the likelihood. Its objective is a Python function of many points, or
// else a surrogate that writes models for the engine.
#include <optional>

#include "execution.hpp"
#include "kalmanac/fitting/ascent.hpp"
#include "kalmanac/fitting/surrogate.hpp"

namespace kalmanac::bindings {
namespace {

using fitting::Ascent;
using fitting::Numbers;

py::array_t<double> copied(const Numbers& values) {
  return py::array_t<double>(static_cast<py::ssize_t>(values.size()), values.data());
}

// Row k of `rows` holds the numbers that run k of the model reads.
class SurrogateRuns {
 public:
  SurrogateRuns(const py::dict& parts, int parameters, const double* start)
      : engine_(engine_in(parts["engine"])),
        model_(parts["model"].cast<const Held<ModelSpec>&>().spec),
        filter_(parts["filter"].cast<const Held<FilterSpec>&>().spec),
        parameters_(parameters),
        runs_(static_cast<Index>(py::len(parts["rows"]))),
        size_(parts["rows"].cast<py::array>().shape(1)),
        rows_(data_of<double>(parts, "rows")),
        in_lanes_(parts["in_lanes"].cast<bool>()),
        threads_(parts["threads"].cast<int>()),
        surrogate(parameters, start, data_of<const double>(parts, "moved"),
                  data_of<const double>(parts, "models"), size_, blocks_of(parts)) {
    for (const py::handle log : parts["logs"]) logs_.push_back(log_of(log.cast<py::dict>()));
    read_final(parts["final"], job_);
  }

  Numbers operator()(const Numbers& values) {
    Numbers totals(values.size() / parameters_);
    for (Index first = 0, count = static_cast<Index>(totals.size()); first < count;
         first += runs_) {
      const Index runs = std::min(runs_, count - first);
      for (Index k = 0; k < runs; ++k) {
        if (!surrogate.write(&values[(first + k) * parameters_], rows_ + k * size_))
          totals[first + k] = fitting::kImpossible;
      }
      for (const Log& log : logs_) {
        job_.log = log;
        job_.log.runs = runs;
        std::fill_n(job_.verdicts.status, runs, Status::ok);
        execute(job_.execution, threads_, py::none(),
                [&] { engine_.run_series(model_, filter_, job_, in_lanes_); });
        for (Index k = 0; k < runs; ++k) totals[first + k] += job_.loglik[k];  // NaN if it failed
        if (PyErr_CheckSignals() != 0) throw py::error_already_set();
      }
    }
    return totals;
  }

  void leave_in_first_row(const Numbers& values) { surrogate.write(values.data(), rows_); }

 private:
  static std::vector<CovarianceBlock> blocks_of(const py::dict& parts) {
    std::vector<CovarianceBlock> blocks;
    for (const py::handle entry : parts["covariances"]) {
      const auto block = entry.cast<py::tuple>();
      blocks.push_back({block[0].cast<Index>(), block[1].cast<Index>(), block[2].cast<Index>()});
    }
    return blocks;
  }

  const Engine& engine_;
  const ModelSpec& model_;
  const FilterSpec& filter_;
  Index parameters_, runs_, size_;
  double* rows_;
  bool in_lanes_;
  int threads_;
  std::vector<Log> logs_;
  SeriesJob job_;

 public:
  Surrogate surrogate;
};

std::vector<Interval> intervals_of(const py::dict& parts) {
  const double* box = data_of<const double>(parts, "box");
  const auto n = static_cast<Index>(py::len(parts["start"]));
  std::vector<Interval> intervals;
  for (Index i = 0; i < n; ++i) intervals.push_back({box[i], box[n + i]});
  return intervals;
}

Numbers values_at(const std::vector<Interval>& intervals, Numbers points) {
  for (std::size_t k = 0; k < points.size(); ++k)
    points[k] = intervals[k % intervals.size()].value(points[k]);
  return points;
}

// Sorts the parameters into the free, the bound and the loose, and finds the covariance of the
// free.
py::dict conclude(const Ascent& ascent, const fitting::Survey& top,
                  const std::vector<Interval>& intervals) {
  using namespace py::literals;
  const int n = top.size();
  std::vector<bool> free(n), loose(n);
  py::dict bounds;
  py::list adrift;
  for (int i = 0; i < n; ++i) {
    const Ascent::Leaning leaning = ascent.leanings[i];
    const double limit = intervals[i].limit(leaning == Ascent::Leaning::up ? 1 : -1);
    free[i] = leaning == Ascent::Leaning::none && !top.blocked[i];
    loose[i] = leaning == Ascent::Leaning::either ||
               (leaning != Ascent::Leaning::none && !is_finite(limit));
    if (!free[i] && !loose[i])
      bounds[py::int_(i)] = top.blocked[i] ? intervals[i].value(top.z[i]) : limit;
  }
  Numbers cov = fitting::covariance(top, free, loose), z_std(n);
  for (int i = 0; i < n; ++i) {
    if (loose[i]) adrift.append(i);
    z_std[i] = loose[i]  ? infinity<double>()
               : free[i] ? std::sqrt(cov[i * (n + 1)])
                         : not_a_number<double>();
  }
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j < n; ++j) {
      const double scaled =
          cov[i * n + j] * intervals[i].slope(top.z[i]) * intervals[j].slope(top.z[j]);
      cov[i * n + j] = is_finite(z_std[i] + z_std[j]) ? scaled
                       : i == j                       ? z_std[i]
                                                      : not_a_number<double>();
    }
  }
  return py::dict("values"_a = copied(values_at(intervals, top.z)), "z"_a = copied(top.z),
                  "z_std"_a = copied(z_std), "cov"_a = copied(cov), "loglik"_a = top.loglik,
                  "bounds"_a = bounds, "loose"_a = adrift, "iterations"_a = ascent.iterations,
                  "converged"_a = ascent.converged);
}

// Gives None if there is no likelihood near the start. It may raise the lower bounds in `box`.
py::object maximise(const py::dict& parts, py::handle objective, py::handle progress) {
  std::vector<Interval> intervals = intervals_of(parts);
  const int n = static_cast<int>(intervals.size());
  const double* start = data_of<const double>(parts, "start");
  std::optional<SurrogateRuns> runs;
  Numbers z(n), direction(n);
  if (has(parts, "rows")) direction = runs.emplace(parts, n, start).surrogate.noise_powers();
  for (int i = 0; i < n; ++i) {
    if (direction[i] > 0) {  // so that every variance moves by the same factor
      direction[i] = 1 / direction[i];
      data_of<double>(parts, "box")[i] = intervals[i].lower = std::max(intervals[i].lower, 0.0);
    }
    z[i] = intervals[i].coordinate(start[i]);
  }
  Index evaluations = 0;
  const auto loglik = [&](const Numbers& points) {
    const Numbers values = values_at(intervals, points);
    Numbers totals;
    if (runs) {
      totals = (*runs)(values);
    } else {
      for (const py::handle total : objective(copied(values)))
        totals.push_back(total.cast<double>());
    }
    for (double& total : totals) total = is_finite(total) ? total : fitting::kImpossible;
    evaluations += static_cast<Index>(totals.size());
    return totals;
  };
  Ascent ascent(loglik, intervals, parts["roughness"].cast<double>(),
                parts["iterations"].cast<int>(), [&](int done) { progress(done / (done + 20.0)); });
  const fitting::Survey top = ascent.maximise(z, direction);
  if (top.loglik == fitting::kImpossible) return py::none();
  if (runs) runs->leave_in_first_row(values_at(intervals, top.z));
  py::dict result = conclude(ascent, top, intervals);
  result["evaluations"] = evaluations;
  return std::move(result);
}

}  // namespace

void bind_fitting(py::module_& module) {
  module.def("maximise", maximise);
  module.def("values_at", [](const py::dict& parts) {
    const double* z = data_of<const double>(parts, "z");
    return copied(values_at(intervals_of(parts), Numbers(z, z + py::len(parts["z"]))));
  });
}

}  // namespace kalmanac::bindings
