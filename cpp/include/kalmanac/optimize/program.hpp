// What the optimiser is asked, and what it answers.
#pragma once

#include "kalmanac/core/memory.hpp"

namespace kalmanac::optimize {

// Minimise output 0 of a function of x, keeping x and the other `rows` outputs within limits. A
// limit may be infinite, and equal limits make an equality. Matrices are row-major.
class Program {
 public:
  virtual void values(const double* x, double* values) = 0;
  // These two are called only at the point of the last `values`.
  virtual void slopes(const double* x, const double* values, double* J) = 0;
  // The Hessian of the outputs' weighted sum.
  virtual void curvature(const double* x, const double* values, const double* J,
                         const double* weights, double* H) = 0;

  // Called before each search.
  virtual void prepare() {}
  // Asks for the moments over sigma points, this share of max(1, |x|) away, in place of the values
  // and derivatives at x. Zero ends that.
  virtual void blur(double /* spread */) {}
  // The deviation of each entry of the objective's gradient, if that of its value is `noise`.
  virtual double gradient_noise(double noise, double /* objective */) const { return noise; }

  int variables = 0, rows = 0;
  const double *lower = nullptr, *upper = nullptr, *row_lower = nullptr, *row_upper = nullptr;
  Index gradient_calls = 0;  // of the objective; the budget under noise is counted in these

 protected:
  ~Program() = default;
};

enum class Method : std::int32_t { ekf, unscented, thesis };

// Scheffer's rules for Q. Each is multiplied by Settings::q.
enum class NoiseRule : std::int32_t {
  constant,
  squared_error,
  decaying,    // exp(-decay iteration), his 7.50
  piecewise,   // the error's square above 1 and its root below, his 7.60
  innovation,  // K e e' K'
};

struct Settings {
  Method method = Method::ekf;
  double tolerance = 1e-8;  // on the scaled KKT error
  int most_iterations = 1000;
  bool bfgs = false;  // in place of the program's curvature
  int restarts = 0;
  std::uint64_t seed = 0;
  double noise = 0;    // the deviation of the objective and of its gradient's entries
  Index budget = 400;  // gradients, under noise
  NoiseRule rule = NoiseRule::constant;
  double q = 1, decay = 0.1, p0 = 100;
  double r = 1e-3;      // of the thesis's iteration
  double spread = 0.5;  // with which the unscented method starts
};

enum class Outcome : std::int32_t {
  converged,
  out_of_iterations,
  infeasible,
  unbounded,
  not_finite,
  stalled,
  stopped,  // by the observer
};

// At a KKT point, grad f = J' multipliers + bound_multipliers.
struct Solution {
  Solution(const Program& program, Memory<double>& memory)
      : x(memory.take(program.variables)),
        gradient(memory.take(program.variables)),
        bound_multipliers(memory.take(program.variables)),
        multipliers(memory.take(program.rows)) {}

  double *x, *gradient, *bound_multipliers, *multipliers;
  double objective = 0;
  double violation = 0;
  double kkt_residual = 0;  // the largest error in stationarity, feasibility or complementarity
  int iterations = 0;
  Outcome outcome = Outcome::stalled;
};

class Observer {
 public:
  // Sees the start and each iterate. Returning false stops the search.
  virtual bool iterate(const Solution& current) = 0;

 protected:
  ~Observer() = default;
};

// The vectors are mostly short, so these two take two entries at a time and have no preamble.
using Pair = Simd<double, 2>;

KALMANAC_INLINE double dot(const double* a, const double* b, int count) {
  Pair sum{};
  int i = 0;
  for (; i + 1 < count; i += 2) sum += Pair::load(a + i) * Pair::load(b + i);
  return horizontal_sum(sum) + (i < count ? a[i] * b[i] : 0);
}

// to += factor * from
KALMANAC_INLINE void add_multiple(double factor, const double* from, int count, double* to) {
  int i = 0;
  for (; i + 1 < count; i += 2) (Pair::load(to + i) + Pair::load(from + i) * factor).store(to + i);
  if (i < count) to[i] += factor * from[i];
}

inline double length(const double* a, int count) { return std::sqrt(dot(a, a, count)); }

inline double absolute_sum(const double* a, int count) {
  double sum = 0;
  for (int i = 0; i < count; ++i) sum += abs(a[i]);
  return sum;
}

inline double largest(const double* a, int count) {
  double most = 0;
  for (int i = 0; i < count; ++i) most = max(most, abs(a[i]));
  return most;
}

inline bool all_finite(const double* a, int count) { return is_finite(absolute_sum(a, count)); }

inline double violation_of(const Program& program, const double* x, const double* values) {
  double most = 0;
  for (int i = 0; i < program.variables; ++i) {
    most = max(most, max(program.lower[i] - x[i], x[i] - program.upper[i]));
  }
  for (int i = 0; i < program.rows; ++i) {
    const double value = values[i + 1];
    if (is_nan(value)) return value;
    most = max(most, max(program.row_lower[i] - value, value - program.row_upper[i]));
  }
  return most;
}

}  // namespace kalmanac::optimize
