// One iteration: a Kalman update of (v, y) towards the barrier problem's KKT conditions, with the
// safeguards of an interior-point method. Most constants are those of Wächter and Biegler's IPOPT.
#pragma once

#include "kalmanac/optimize/inertia.hpp"
#include "kalmanac/optimize/iterate.hpp"
#include "kalmanac/optimize/kalman_step.hpp"

namespace kalmanac::optimize {

class Stepper {
 public:
  Stepper(Iterate& point, const Settings& settings, Memory<double>& memory)
      : W(memory.take(point.N * point.N)),
        at_(point),
        settings_(settings),
        N_(point.N),
        m_(point.m),
        M_(N_ + m_),
        filter_(M_, memory),
        C_(memory.take(M_ * M_)),
        scaled_(memory.take(M_ * M_)),
        work_(memory.take(2 * M_)) {
    for (double** vector : {&e_, &r_, &d_, &corrected_, &sigma_, &slope_, &trial_, &trial_c_}) {
      *vector = memory.take(M_);
    }
  }

  double* W;               // the Hessian of the Lagrangian, which the caller keeps up to date
  double value_noise = 0;  // deviations, in the scaled problem
  double gradient_noise = 0;
  bool averaging = false;
  double alpha = 1;    // the share of the last update that was taken
  int small = 0;       // successive steps below a millionth of the variables
  int negligible = 0;  // successive steps that were lost in rounding

  void begin() {
    averaging = false;
    small = negligible = iteration_ = 0;
    shift_ = last_shift_ = 0;
    nu_ = 1e-3;
    forget();
  }

  // Whether the last step found no minimum in some direction.
  bool shifted() const { return shift_ > 0; }

  void forget() { stale_ = true; }

  // Lowers mu while its barrier problem counts as solved, or once if `forced`.
  void lower_barrier(double least, bool forced) {
    forced = forced || negligible >= 2;
    while (at_.mu > least && (forced || at_.error(at_.mu, 4 * gradient_noise) <= 10 * at_.mu)) {
      at_.mu = max(least, std::min(0.2 * at_.mu, at_.mu * std::sqrt(at_.mu)));
      nu_ = 1e-3;
      negligible = 0;
      forced = false;
    }
  }

  // Least squares on the stationarity, or zero if that gives huge multipliers.
  void estimate_multipliers() {
    fill(at_.y, m_, 0.0);
    if (m_ == 0) return;
    at_.measure();
    fill(sigma_, N_, 1.0);
    assemble(0, false);
    equilibrate();
    filter_.reset(1, e_);
    filter_.observe(C_, e_);
    filter_.inflate(filter_.most_inflation());
    for (int k = 0; k < M_; ++k) r_[k] = k < N_ ? at_.stationarity[k] : 0;
    filter_.update(r_, d_);
    if (largest(d_ + N_, m_) < 1000 && all_finite(d_, M_)) copy(d_ + N_, m_, at_.y);
    forget();
  }

  // Returns false if it found no better point; the form must then be evaluated again.
  bool step() {
    if (!observe()) return false;
    double left = filter_.update(r_, d_);
    const double most = filter_.most_inflation();
    while (!averaging && left > 0.1 && filter_.inflation() < most) {
      filter_.inflate(std::min(most, filter_.inflation() * (left > 0.9 ? 100 : 10)));
      left = filter_.update(r_, d_);
    }
    if (!(averaging ? step_without_search() : promising() && search(4))) {
      if (averaging) return false;
      filter_.inflate(most);
      filter_.update(r_, d_);
      if (!search(30)) return false;
    }
    move();
    return true;
  }

  // At a saddle or a maximum, moves along a feasible direction in which the curvature is negative.
  // Inverse iteration with the shifted KKT matrix finds it.
  bool leave_saddle() {
    forget();
    if (!observe() || shift_ == 0) return false;
    filter_.inflate(filter_.most_inflation());
    for (int k = 0; k < N_; ++k) d_[k] = std::sin(1.0 + k);
    for (int round = 0; round < 40; ++round) {
      for (int k = 0; k < M_; ++k) r_[k] = k < N_ ? -d_[k] : 0;
      filter_.update(r_, d_);
      const double size = length(d_, N_);
      for (int k = 0; k < N_; ++k) d_[k] /= size;
    }
    if (!(bending() - shift_ < -1e-6 * max(1.0, largest(W, N_ * N_)))) return false;
    const double reach = 0.1 * max(1.0, largest(at_.v, at_.form.nonlinear));
    for (int k = 0; k < N_; ++k) corrected_[k] = -(d_[k] *= reach);
    const double ahead = at_.longest_step(d_), behind = at_.longest_step(corrected_);
    add_multiple(0.9 * (ahead >= behind ? ahead : -behind), d_, N_, at_.v);
    at_.mu = max(at_.mu, 1e-4);
    forget();
    return true;
  }

 private:
  // C = [W + Sigma + shift I, A'; A, 0]
  void assemble(double shift, bool with_curvature) {
    fill(C_, M_ * M_, 0.0);
    for (int k = 0; k < N_; ++k) {
      if (with_curvature) copy(W + k * N_, N_, C_ + k * M_);
      C_[k * M_ + k] += sigma_[k] + shift;
      for (int i = 0; i < m_; ++i) C_[k * M_ + N_ + i] = C_[(N_ + i) * M_ + k] = at_.A[i * N_ + k];
    }
  }

  // Ruiz's scaling: the largest entry in each row of E C E tends to 1.
  void equilibrate() {
    fill(e_, M_, 1.0);
    for (int round = 0; round < 4; ++round) {
      for (int i = 0; i < M_; ++i) {
        double most = 0;
        for (int j = 0; j < M_; ++j) most = max(most, abs(C_[i * M_ + j]) * e_[j]);
        work_[i] = most * e_[i];
      }
      for (int i = 0; i < M_; ++i) e_[i] /= work_[i] > 1e-20 ? std::sqrt(work_[i]) : 1;
    }
  }

  // With N positive eigenvalues the update heads for a minimum, not for a saddle or a maximum.
  bool correct_inertia() {
    for (shift_ = 0; shift_ < 1e40;) {
      assemble(shift_, true);
      equilibrate();
      for (int i = 0; i < M_; ++i) {
        for (int j = 0; j <= i; ++j) scaled_[i * M_ + j] = e_[i] * C_[i * M_ + j] * e_[j];
        if (i >= N_) scaled_[i * M_ + i] = -1e-12;
      }
      if (count_positive(M_, scaled_, work_) >= N_) {
        if (shift_ > 0) last_shift_ = shift_;
        return true;
      }
      const bool first = last_shift_ == 0;
      shift_ = shift_ > 0 ? shift_ * (first ? 100 : 8) : first ? 1e-4 : max(last_shift_ / 3, 1e-30);
    }
    return false;
  }

  // The measurement r = (grad phi + A'y, c), with R = rho E^-2 plus the gradient's noise.
  bool observe() {
    fill(sigma_, N_, 0.0);
    copy(at_.gradient, N_, slope_);
    at_.lagrangian_gradient(r_);
    copy(at_.c, m_, r_ + N_);
    at_.each_bound(at_.v, [&](int b, int k, double sign, double gap) {
      sigma_[k] += at_.z[b] / gap;
      slope_[k] -= sign * at_.mu / gap;
      r_[k] -= sign * at_.mu / gap;
    });
    if (!correct_inertia()) return false;
    if (std::exchange(stale_, false)) filter_.reset(settings_.p0, e_);
    double size = 0;
    for (int k = 0; k < M_; ++k) size += square(e_[k] * r_[k]);
    const double rho = averaging ? 1e-16 : 1e-4 * std::min(1.0, size) + 1e-30;
    for (int k = 0; k < M_; ++k) {
      const double noise = averaging && k < at_.form.nonlinear ? gradient_noise : 0;
      work_[k] = e_[k] / std::sqrt(rho + square(noise * e_[k]));
    }
    filter_.observe(C_, work_);
    return true;
  }

  // Writes c + A dv to work_.
  const double* linearised_constraints() {
    for (int i = 0; i < m_; ++i) work_[i] = at_.c[i] + dot(at_.A + i * N_, d_, N_);
    return work_;
  }

  // dv' (W + Sigma + shift I) dv
  double bending() const {
    double sum = 0;
    for (int k = 0; k < N_; ++k) sum += d_[k] * dot(C_ + k * M_, d_, N_);
    return sum;
  }

  bool promising() {
    const double descent = dot(slope_, d_, N_), now = absolute_sum(at_.c, m_);
    const double then = absolute_sum(linearised_constraints(), m_);
    return then <= 0.5 * now || (descent < 0 && then <= max(now, -0.01 * descent));
  }

  // The merit phi + nu |c| at v + share d; NaN if the functions are not finite there.
  double try_point(const double* d, double share) {
    for (int k = 0; k < N_; ++k) trial_[k] = at_.v[k] + share * d[k];
    if (!at_.is_inside(trial_) || !at_.form.evaluate(trial_, trial_f_, trial_c_, true)) {
      return not_a_number<double>();
    }
    return at_.barrier(trial_, trial_f_) + nu_ * length(trial_c_, m_);
  }

  bool step_without_search() {
    alpha = at_.longest_step(d_);
    for (int trial = 0; trial < 30; ++trial, alpha /= 2) {
      if (is_finite(try_point(d_, alpha))) return true;
    }
    return false;
  }

  bool is_negligible(double share) const {
    for (int k = 0; k < N_; ++k) {
      const double v = at_.v[k],
                   room = std::min({1.0, v - at_.form.lower[k], at_.form.upper[k] - v});
      if (!(share * abs(d_[k]) < 1e-14 * (room + abs(v)))) return false;
    }
    return true;
  }

  // Armijo's backtracking on the merit, after raising nu until the update descends.
  bool search(int trials) {
    const double descent = dot(slope_, d_, N_), violation = length(at_.c, m_);
    const double gain = violation - length(linearised_constraints(), m_);
    if (gain > 0) {
      const double need = (descent + 0.5 * max(0.0, bending())) / (0.9 * gain);
      nu_ = std::max({1.1 * need, (nu_ + need) / 2, 1e-6});
    }
    const double phi = at_.barrier(at_.v, at_.f), slope = descent - nu_ * gain;
    const double ceiling = phi + nu_ * violation + 1e-14 * (abs(phi) + nu_) + 4 * value_noise;
    const double infeasibility = absolute_sum(at_.c, m_);
    const bool tiny = is_negligible(1);
    if (!(slope < 0) && !tiny) return false;
    alpha = at_.longest_step(d_);
    for (int trial = 0; trial < trials; ++trial, alpha /= 2) {
      if (trial > 0 && alpha < 1e-6 && infeasibility > 1e-6) break;
      const double merit = try_point(d_, alpha), enough = ceiling + 1e-4 * alpha * slope;
      if (merit <= enough || (tiny && is_finite(merit))) return true;
      const bool curved = m_ > 0 && is_finite(merit) && absolute_sum(trial_c_, m_) >= infeasibility;
      if (trial == 0 && curved && correct_to_second_order(enough)) return true;
    }
    return false;
  }

  // Applies the same gain to what the constraints really did, against the Maratos effect.
  bool correct_to_second_order(double enough) {
    double *residual = work_, share = alpha, before = infinity<double>();
    copy(r_, M_, residual);
    for (int round = 0; round < 4 && absolute_sum(trial_c_, m_) <= 0.99 * before; ++round) {
      before = absolute_sum(trial_c_, m_);
      for (int i = 0; i < m_; ++i) residual[N_ + i] = share * residual[N_ + i] + trial_c_[i];
      filter_.update(residual, corrected_);
      share = at_.longest_step(corrected_);
      const double merit = try_point(corrected_, share);
      if (!is_finite(merit)) break;
      if (merit > enough) continue;
      alpha = share;
      std::swap(d_, corrected_);
      return true;
    }
    return false;
  }

  void move() {
    negligible = is_negligible(alpha) ? negligible + 1 : 0;
    small = is_negligible(1e-8 * alpha) ? small + 1 : 0;
    at_.move_bound_multipliers(d_);
    copy(trial_, N_, at_.v);
    copy(trial_c_, m_, at_.c);
    at_.f = trial_f_;
    add_multiple(alpha, d_ + N_, m_, at_.y);
    at_.limit_bound_multipliers();
    if (value_noise == 0)
      return add_process_noise(filter_, settings_, iteration_++, M_, e_, r_, d_);
    // The model's error grows with the distance moved, so the gain falls as the steps do.
    for (int k = 0; k < M_; ++k) d_[k] *= alpha / e_[k];
    const double moved = length(d_, M_) * std::sqrt(settings_.q * (averaging ? 0.1 / M_ : 1));
    for (int k = 0; k < M_; ++k) d_[k] = moved * e_[k];
    filter_.predict(d_, nullptr);
  }

  Iterate& at_;
  const Settings& settings_;
  int N_, m_, M_, iteration_ = 0;
  KalmanStep filter_;
  bool stale_ = true;
  double nu_ = 0, shift_ = 0, last_shift_ = 0, trial_f_ = 0;
  double *C_, *scaled_, *work_, *e_, *r_, *d_, *corrected_, *sigma_, *slope_, *trial_, *trial_c_;
};

}  // namespace kalmanac::optimize
