// The iteration of Scheffer (2006), without safeguards, for comparison.
//
// The filter's state is x and a multiplier for each limit, and its measurement is that the
// Lagrangian's gradient and the active constraints are zero. An inequality is active while it is
// violated or its multiplier is positive. Bounds are inequalities too, so x may leave them.
#pragma once

#include "kalmanac/optimize/inertia.hpp"
#include "kalmanac/optimize/kalman_step.hpp"

namespace kalmanac::optimize {

class ThesisSearch {
 public:
  ThesisSearch(Program& program, const Settings& settings, Memory<double>& memory)
      : program_(program),
        settings_(settings),
        n_(program.variables),
        limits_(memory.take_as<Limit>(2 * (n_ + program.rows))),
        M_(n_ + list_limits()),
        filter_(M_, memory),
        values_(memory.take(1 + program.rows)),
        weights_(memory.take(1 + program.rows)),
        J_(memory.take((1 + program.rows) * n_)),
        H_(memory.take(n_ * n_)),
        C_(memory.take(M_ * M_)),
        work_(memory.take(n_ * (n_ + 2))) {
    for (double** vector : {&state_, &r_, &d_, &ones_, &precision_}) *vector = memory.take(M_);
    fill(ones_, M_, 1.0);
  }

  void run(Solution& solution, Observer* observer) {
    fill(state_, M_, 0.0);
    fill(precision_, M_, 1 / std::sqrt(settings_.r));
    copy(solution.x, n_, state_);
    filter_.reset(settings_.p0, ones_);
    solution.outcome = iterate(solution, observer);
  }

 private:
  // sign (entry - level) <= 0, or = 0. The entries are x, and then the rows.
  struct Limit {
    int entry;
    double sign, level;
    bool equality;
  };

  int list_limits() {
    int count = 0;
    for (int k = 0; k < n_ + program_.rows; ++k) {
      const double low = k < n_ ? program_.lower[k] : program_.row_lower[k - n_];
      const double high = k < n_ ? program_.upper[k] : program_.row_upper[k - n_];
      if (is_finite(low)) limits_[count++] = {k, -1, low, low == high};
      if (is_finite(high) && low < high) limits_[count++] = {k, 1, high, false};
    }
    return count;
  }

  Outcome iterate(Solution& solution, Observer* observer) {
    for (int iteration = 0;; ++iteration, ++solution.iterations) {
      const bool finite = measure(solution);
      if (!finite) return Outcome::not_finite;
      if (observer && !observer->iterate(solution)) return Outcome::stopped;
      if (solution.kkt_residual <= 100 * settings_.tolerance) return Outcome::converged;  // 7.54
      if (iteration >= settings_.most_iterations) return Outcome::out_of_iterations;
      program_.curvature(state_, values_, J_, weights_, H_);
      if (!all_finite(H_, n_ * n_)) return Outcome::not_finite;
      add_definite_curvature();
      filter_.observe(C_, precision_);
      filter_.update(r_, d_);
      add_multiple(1, d_, M_, state_);
      add_process_noise(filter_, settings_, iteration, M_, ones_, r_, d_);
    }
  }

  bool measure(Solution& solution) {
    program_.values(state_, values_);
    program_.slopes(state_, values_, J_);
    fill(C_, M_ * M_, 0.0);
    fill(weights_, 1 + program_.rows, 0.0);
    fill(solution.bound_multipliers, n_, 0.0);
    copy(J_, n_, r_);
    weights_[0] = 1;
    for (int k = n_; k < M_; ++k) {
      const Limit& limit = limits_[k - n_];
      const int row = limit.entry - n_ + 1;
      const double gap =
          limit.sign * ((row > 0 ? values_[row] : state_[limit.entry]) - limit.level);
      if (!limit.equality) state_[k] = max(state_[k], 0.0);
      const bool active = limit.equality || gap > 0 || state_[k] > 0;
      r_[k] = active ? gap : 0;
      for (int j = 0; active && j < n_; ++j) {
        C_[k * M_ + j] = C_[j * M_ + k] =
            limit.sign * (row > 0 ? J_[row * n_ + j] : j == limit.entry);
      }
      add_multiple(state_[k], C_ + k * M_, n_, r_);
      if (row > 0) weights_[row] += limit.sign * state_[k];
      if (row <= 0) solution.bound_multipliers[limit.entry] -= limit.sign * state_[k];
    }
    for (int i = 0; i < program_.rows; ++i) solution.multipliers[i] = -weights_[i + 1];
    copy(state_, n_, solution.x);
    copy(J_, n_, solution.gradient);
    solution.objective = values_[0];
    solution.violation = violation_of(program_, state_, values_);
    const bool finite = all_finite(values_, 1 + program_.rows) && all_finite(r_, M_);
    solution.kkt_residual = finite ? largest(r_, M_) : not_a_number<double>();
    return finite;
  }

  // Raises the diagonal of the x block until it is positive definite.
  void add_definite_curvature() {
    const double size = max(largest(H_, n_ * n_), 1e-3);
    for (double shift = 0;; shift = max(2 * shift, 1e-3)) {
      for (int k = 0; k < n_ * n_; ++k) work_[k] = H_[k] / size + (k % (n_ + 1) == 0) * shift;
      for (int k = 0; k < n_ * n_; ++k) C_[k / n_ * M_ + k % n_] = work_[k] * size;
      if (count_positive(n_, work_, work_ + n_ * n_) == n_) return;
    }
  }

  Program& program_;
  const Settings& settings_;
  int n_;
  Limit* limits_;
  int M_;
  KalmanStep filter_;
  double *values_, *weights_, *J_, *H_, *C_, *work_, *state_, *r_, *d_, *ones_, *precision_;
};

}  // namespace kalmanac::optimize
