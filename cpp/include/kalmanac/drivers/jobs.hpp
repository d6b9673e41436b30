// What the drivers are asked to do, as plain data that does not depend on the instruction set.
#pragma once

#include <functional>
#include <map>
#include <string>
#include <vector>

#include "kalmanac/core/status.hpp"
#include "kalmanac/filters/spec.hpp"
#include "kalmanac/models/spec.hpp"

namespace kalmanac {

struct Execution {
  int threads = 1;
  // Called now and then on the calling thread with the share done. Returning false stops the job.
  std::function<bool(double)> poll;
};

// The rows of a log, one per run and step.
struct Log {
  Index runs = 1;
  Index steps = 0;
  Source y, u, t;                  // without t, samples are ModelSpec::dt apart
  const Index* lengths = nullptr;  // of each run, if they differ
  Source sensor_draws = {};  // for a simulation, standard normals to use in place of white ones
};

// Where each run of a filter stands. A snapshot is the columns of a Belief without their padding.
template <class Number, class Count>
struct Positions {
  Number* snapshot = nullptr;
  Number* u = nullptr;
  Number* t = nullptr;
  Count* step = nullptr;
  Number* learned = nullptr;  // the state of the noise rules; a start without it begins them afresh
  Number* diffuse = nullptr;  // the `diffuse::Unknowns`, if a run may have any
};

// Contiguous arrays with a row for each run and step; null ones are not stored.
struct Records {
  double* mean = nullptr;
  double* cov = nullptr;
  double* std = nullptr;
  double* innovation = nullptr;
  double* whitened = nullptr;
  double* nis = nullptr;
  double* y_mean = nullptr;  // the measurement's moments before it is used
  double* y_cov = nullptr;
  bool* rejected = nullptr;
  double* ess = nullptr;          // the effective number of particles
  double* log_weights = nullptr;  // of a mixture's members
  double* Q = nullptr;            // as the noise rules have them
  double* R = nullptr;
  double* gain = nullptr;  // the smoother's, transposed; not written at the last sample
};

// One entry for each run.
struct Verdicts {
  Status* status = nullptr;
  Index* sample = nullptr;  // of the failure
};

struct SeriesJob {
  Log log;
  bool smooth = false;
  Positions<const double, const Index> start;  // a null snapshot starts from the prior
  FormId start_form = FormId::ud;
  Records records;
  Positions<double, Index> final;
  double* final_mean = nullptr;
  double* final_cov = nullptr;
  double* loglik = nullptr;
  Verdicts verdicts;
  Execution execution;
};

struct SimulationJob {
  Log log;  // without y
  std::uint64_t seed = 0;
  double* x = nullptr;
  double* y = nullptr;
  Verdicts verdicts;
  Execution execution;
};

// A sensor other than the model's, for one update. The matrices are row-major.
struct SensorSpec {
  int size = 0;
  const double* H = nullptr;  // null keeps the model's
  const double* R = nullptr;
  const double* gate = nullptr;
};

struct StreamReport {
  Index sample;
  Index rejections;
  double t, loglik, nis;
  bool rejected;
  bool anchored;  // whether a `step` has fixed the origin of t
  std::vector<double> innovation;
};

using SavedStream = std::map<std::string, std::vector<double>>;

// A filter fed one sample at a time. A call that fails changes nothing. Null u and NaN t or dt
// mean that none was given.
class Stream {
 public:
  virtual ~Stream() = default;
  virtual Status step(const double* y, const double* u, double t) = 0;
  virtual Status predict(const double* u, double dt) = 0;
  virtual Status update(const double* y, const double* u, const SensorSpec* sensor) = 0;
  virtual void resume(const Positions<const double, const Index>& start, FormId form) = 0;

  // Writes the whole state to `saved`, or loads it. Returns false if that does not fit this stream,
  // which must then be discarded.
  virtual bool exchange(SavedStream& saved, bool loading) = 0;

  virtual void moments(double* mean, double* cov) = 0;  // either may be null
  virtual StreamReport report() const = 0;
  virtual bool rejected() const = 0;  // whether the gate refused the last measurement
  virtual Index failed_sample() const = 0;
  // The samples that the fixed-lag smoother holds, with the current one.
  virtual int window_size() const = 0;
  virtual Status smooth_window(double* means, double* covs) = 0;  // oldest first
};

// A model without a filter: where one state goes, and what it shows. Matrices are row-major, and
// may be null.
class Dynamics {
 public:
  struct Point {
    const double *x, *u;
    Index step;
    double t;
    const double* draws = nullptr;  // standard normals, to add the model's noise
  };

  virtual ~Dynamics() = default;
  virtual Status advance(const Point& at, double* next, double* F) = 0;
  // Angles come out on the side of `near`, if that is given.
  virtual Status measure(const Point& at, double* y, double* H, const double* near) = 0;
};

}  // namespace kalmanac
