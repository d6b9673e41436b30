// A model's transition and measurement at a point, from the moments that its extended filter uses.
#pragma once

#include "kalmanac/core/ldl.hpp"
#include "kalmanac/drivers/assembly.hpp"

namespace kalmanac {

// The filter spec must be a tangent one, in a factored form. Both specs must outlive this.
template <class S>
class PointDynamics final : public Dynamics {
 public:
  PointDynamics(const ModelSpec& model, const FilterSpec& spec)
      : model_(model),
        kernels_(select_kernels<S>(spec.form, model.states)),
        moments_(select_moments<S>(model, spec, kernels_, memory_)),
        n_(model.states),
        stride_(kernels_.stride),
        point_(Belief<double>::take(memory_, n_, stride_)),
        root_(memory_.take(max((n_ + 1) * stride_, square(model.measurements + 1)))),
        work_(memory_.take(max(work_size(n_, stride_), square(model.measurements + 1)))) {
    moments_->begin({}, point_);
  }

  Status advance(const Point& at, double* next, double* F) override {
    health_.reset();
    copy(at.x, n_, point_.mean());
    Sample<double> from = sample(at);
    from.noiseless = !at.draws;
    const Transition<double>& step = moments_->transition(point_, from, health_);
    copy(step.mean, n_, next);
    for (int j = 0; F && j < n_; ++j) {
      for (int i = 0; i < n_; ++i) F[i * n_ + j] = step.F[j * stride_ + i];
    }
    if (at.draws) {
      kernels_.root(n_, step.noise, root_, work_);
      for (int j = 0; j < n_; ++j) {
        for (int i = j; i < n_; ++i) next[i] += root_[j * stride_ + i] * at.draws[j];
      }
    }
    if (moments_->constrained) moments_->constrain(next, nullptr);
    health_.fail(!std::all_of(next, next + n_, is_finite<double>), Status::prediction_overflow);
    return health_.status();
  }

  Status measure(const Point& at, double* y, double* H, const double* near) override {
    health_.reset();
    copy(at.x, n_, point_.mean());
    const Observation<double>& seen = moments_->observation(point_, sample(at), health_);
    const int m = seen.size;
    copy(seen.mean, m, y);
    if (near) moments_->align(near, y);
    for (int j = 0; H && j < m; ++j) copy(seen.Ht + j * stride_, n_, H + j * n_);
    if (at.draws) {
      double* variances = root_ + m * m;
      factor_ldl(m, m, seen.R, root_, variances, work_);
      for (int j = 0; j < m; ++j) {
        for (int i = j; i < m; ++i)
          y[i] += root_[j * m + i] * std::sqrt(variances[j]) * at.draws[j];
      }
    }
    return health_.status();
  }

 private:
  Sample<double> sample(const Point& at) const { return {at.step, at.u, at.t, model_.dt}; }

  HeapMemory<double> memory_;
  const ModelSpec& model_;
  Kernels<double> kernels_;
  std::shared_ptr<Moments<double>> moments_;
  int n_, stride_;
  Belief<double> point_;  // its covariance, the model's P0, sets the scale of the numerics
  Health<double> health_;
  double *root_, *work_;
};

}  // namespace kalmanac
