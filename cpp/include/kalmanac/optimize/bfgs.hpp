// Powell's damped BFGS estimate of the Lagrangian's Hessian.
#pragma once

#include "kalmanac/optimize/iterate.hpp"

namespace kalmanac::optimize {

class DampedBfgs {
 public:
  DampedBfgs(const Iterate& point, Memory<double>& memory)
      : at_(point),
        n_(point.form.nonlinear),
        step_(memory.take(point.N)),
        change_(memory.take(point.N)),
        product_(memory.take(point.N)) {}

  void forget() { updates_ = -1; }

  // Call it after each step, while the iterate has its new v and y but its old derivatives.
  void remember_gradient() { at_.lagrangian_gradient(change_); }

  void update(double* W) {
    if (++updates_ == 0) {
      set_identity(W, 1);
    } else {
      at_.lagrangian_gradient(product_);
      for (int k = 0; k < n_; ++k) {
        step_[k] = at_.v[k] - step_[k];
        change_[k] = product_[k] - change_[k];
      }
      learn(W);
    }
    copy(at_.v, n_, step_);
  }

 private:
  void set_identity(double* W, double size) const {
    fill(W, at_.N * at_.N, 0.0);
    for (int k = 0; k < n_; ++k) W[k * at_.N + k] = size;
  }

  void learn(double* W) {
    double measured = dot(step_, change_, n_);
    if (updates_ == 1 && measured > 0) set_identity(W, measured / dot(step_, step_, n_));
    for (int k = 0; k < n_; ++k) product_[k] = dot(W + k * at_.N, step_, n_);
    const double believed = dot(step_, product_, n_);
    if (!(believed > 1e-200)) return;
    if (measured < 0.2 * believed) {
      const double share = 0.8 * believed / (believed - measured);
      for (int k = 0; k < n_; ++k) change_[k] = share * change_[k] + (1 - share) * product_[k];
      measured = 0.2 * believed;
    }
    for (int i = 0; i < n_; ++i) {
      for (int j = 0; j < n_; ++j) {
        W[i * at_.N + j] +=
            change_[i] * change_[j] / measured - product_[i] * product_[j] / believed;
      }
    }
  }

  const Iterate& at_;
  int n_, updates_ = -1;
  double *step_, *change_, *product_;
};

}  // namespace kalmanac::optimize
