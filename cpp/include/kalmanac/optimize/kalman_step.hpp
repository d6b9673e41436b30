// The Kalman filter inside the optimiser. Its measurement is that the residual r + C d is zero.
//
// With P = S S' and B = R^(-1/2) C S, the update for a prior inflated by gamma is d = S z, where z
// minimises |R^(-1/2) r + B z|^2 + |z|^2 / gamma. B is factored once, as Q U with column pivoting;
// each gamma then needs only the triangle T'T = U'U + I / gamma. A singular C is no special case.
#pragma once

#include <algorithm>

#include "kalmanac/optimize/program.hpp"

namespace kalmanac::optimize {

// Matrices are stored by columns.
class KalmanStep {
 public:
  KalmanStep(int size, Memory<double>& memory) : n_(size), order_(memory.take_as<int>(size)) {
    for (double** matrix : {&S_, &B_, &U_, &T_, &uninflated_, &rows_})
      *matrix = memory.take(n_ * n_);
    for (double** vector : {&weights_, &pivots_, &heads_, &factor_scales_, &row_scales_,
                            &reciprocals_, &target_, &z_, &rest_}) {
      *vector = memory.take(n_);
    }
  }

  // P = p0 diag(i / n) scale^2. Unequal entries break the symmetry of a degenerate start (7.53).
  void reset(double p0, const double* scale) {
    fill(S_, n_ * n_, 0.0);
    for (int i = 0; i < n_; ++i) S_[i * n_ + i] = scale[i] * std::sqrt(p0 * (i + 1) / n_);
  }

  // C is symmetric, and `weights` is the diagonal of R^(-1/2).
  void observe(const double* C, const double* weights) {
    copy(weights, n_, weights_);
    for (int j = 0; j < n_; ++j) {
      double* column = B_ + j * n_;
      fill(column, n_, 0.0);
      for (int k = j; k < n_; ++k) add_multiple(S_[j * n_ + k], C + k * n_, n_, column);
      for (int i = 0; i < n_; ++i) column[i] *= weights[i];
      order_[j] = j;
    }
    factor();
    for (int j = 0; j < n_; ++j) {
      for (int i = 0; i <= j; ++i)
        U_[j * n_ + i] = i >= rank_ ? 0 : i == j ? pivots_[i] : B_[j * n_ + i];
    }
    inflation_ = 0;
    inflate(1);
    copy(T_, n_ * n_, uninflated_);
  }

  double inflation() const { return inflation_; }
  // At this the update is Newton's step.
  double most_inflation() const { return rank_ == 0 ? 1 : max(1.0, 1e24 / square(pivots_[0])); }

  void inflate(double gamma) {
    if (gamma == inflation_) return;
    inflation_ = gamma;
    fill(T_, n_ * n_, 0.0);
    const double prior = 1 / std::sqrt(gamma);
    for (int j = 0; j < n_; ++j) T_[j * n_ + j] = prior;
    copy(U_, n_ * n_, rows_);
    absorb_rows(true);
  }

  // Writes the update d, and returns the share of the residual's reachable part that it leaves.
  double update(const double* r, double* d) {
    for (int i = 0; i < n_; ++i) target_[i] = -weights_[i] * r[i];
    for (int k = 0; k < rank_; ++k) reflect(k, target_);
    for (int i = 0; i < n_; ++i) rest_[i] = i < rank_ ? target_[i] : 0;
    for (int k = 0; k < n_; ++k) {
      z_[k] = 0;
      reflect_rows(k, k + 1, z_[k], rest_);
    }
    fill(d, n_, 0.0);
    copy(target_, n_, rest_);
    for (int j = n_ - 1; j >= 0; --j) {
      const double z = z_[j] * reciprocals_[j];
      add_multiple(-z, T_ + j * n_, j, z_);
      add_multiple(z, S_ + order_[j] * n_, n_, d);
      add_multiple(-z, U_ + j * n_, j + 1, rest_);
    }
    int reach = 0;
    while (reach < rank_ && abs(pivots_[reach]) > 1e-12 * abs(pivots_[0])) ++reach;
    return length(rest_, reach) / (length(target_, reach) + kTiny<double>);
  }

  // The posterior, without inflation, plus the diagonal `deviations`^2 and any `direction`^2.
  void predict(const double* deviations, const double* direction) {
    double* posterior = B_;  // S T^-1
    for (int j = 0; j < n_; ++j) {
      double* column = posterior + j * n_;
      copy(S_ + order_[j] * n_, n_, column);
      for (int k = 0; k < j; ++k)
        add_multiple(-uninflated_[j * n_ + k], posterior + k * n_, n_, column);
      const double reciprocal = 1 / uninflated_[j * n_ + j];
      for (int i = 0; i < n_; ++i) rows_[i * n_ + j] = column[i] *= reciprocal;
    }
    fill(T_, n_ * n_, 0.0);
    for (int j = 0; j < n_; ++j) T_[j * n_ + j] = direction ? 0 : deviations[j];
    for (int j = 0; direction && j < n_; ++j) T_[j * n_] = direction[j];
    absorb_rows(false);
    for (int j = 0; j < n_; ++j) {
      for (int i = 0; i < n_; ++i) S_[j * n_ + i] = i < j ? 0 : T_[i * n_ + j];
    }
  }

 private:
  // Householder's reflections, each left in B from the diagonal down, until the rest is rounding.
  void factor() {
    for (rank_ = 0; rank_ < n_; ++rank_) {
      const int k = rank_;
      int best = k;
      double most = -1;
      for (int j = k; j < n_; ++j) {
        const double size = dot(B_ + j * n_ + k, B_ + j * n_ + k, n_ - k);
        if (size > most) best = j, most = size;
      }
      const double norm = std::sqrt(most);
      if (!(norm > (k == 0 ? 1e-140 : 1e-15 * abs(pivots_[0])))) return;
      double* column = B_ + k * n_;
      if (best != k) std::swap_ranges(column, column + n_, B_ + best * n_);
      std::swap(order_[k], order_[best]);
      pivots_[k] = column[k] > 0 ? -norm : norm;
      column[k] -= pivots_[k];
      factor_scales_[k] = 1 / (pivots_[k] * column[k]);
      for (int j = k + 1; j < n_; ++j) reflect(k, B_ + j * n_);
    }
  }

  KALMANAC_INLINE void reflect(int k, double* x) const {
    const double* v = B_ + k * n_ + k;
    add_multiple(dot(v, x + k, n_ - k) * factor_scales_[k], v, n_ - k, x + k);
  }

  // T'T += rows' rows, leaving each reflection in `rows` and `heads`.
  void absorb_rows(bool triangular) {
    for (int k = 0; k < n_; ++k) {
      const int count = triangular ? k + 1 : n_;
      double& diagonal = T_[k * n_ + k];
      const double norm = std::sqrt(square(diagonal) + dot(rows_ + k * n_, rows_ + k * n_, count));
      const double pivot = diagonal > 0 ? -norm : norm;
      heads_[k] = diagonal - pivot;
      diagonal = pivot;
      reciprocals_[k] = norm > 1e-150 ? 1 / pivot : 0;
      row_scales_[k] = norm > 1e-150 ? reciprocals_[k] / heads_[k] : 0;
      for (int j = k + 1; j < n_; ++j) reflect_rows(k, count, T_[j * n_ + k], rows_ + j * n_);
    }
  }

  KALMANAC_INLINE void reflect_rows(int k, int count, double& top, double* below) const {
    const double* v = rows_ + k * n_;
    const double share = (heads_[k] * top + dot(v, below, count)) * row_scales_[k];
    top += share * heads_[k];
    add_multiple(share, v, count, below);
  }

  int n_, rank_ = 0;
  int* order_;
  double inflation_ = 0;
  double *S_, *B_, *U_, *T_, *uninflated_, *rows_, *weights_, *pivots_, *heads_, *factor_scales_,
      *row_scales_, *reciprocals_, *target_, *z_, *rest_;
};

// Applies the rule for Q, in the units of `scale`, after the update d for the residual r.
// It overwrites d.
inline void add_process_noise(KalmanStep& filter, const Settings& settings, int iteration, int size,
                              const double* scale, const double* r, double* d) {
  const double root = std::sqrt(settings.q);
  const double steady =
      settings.rule == NoiseRule::decaying ? std::exp(-settings.decay * iteration / 2) : 1;
  for (int i = 0; i < size; ++i) {
    const double error = abs(scale[i] * r[i]);
    double deviation = steady;
    if (settings.rule == NoiseRule::squared_error) deviation = error;
    if (settings.rule == NoiseRule::piecewise) deviation = max(error, std::sqrt(std::sqrt(error)));
    d[i] = root * (settings.rule == NoiseRule::innovation ? d[i] : scale[i] * deviation);
  }
  filter.predict(d, settings.rule == NoiseRule::innovation ? d : nullptr);
}

}  // namespace kalmanac::optimize
