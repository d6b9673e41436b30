// The trainers that take one step for a whole pass over the data, to lower its squared error.
#pragma once

#include <Eigen/Cholesky>

#include "kalmanac/neural/passes.hpp"
#include "kalmanac/neural/trainee.hpp"

namespace kalmanac {

class BatchTrainer {
  using Vector = Eigen::VectorXd;

 public:
  BatchTrainer(Trainee& trainee, const Dataset& data, bool free_run)
      : trainee_(trainee),
        data_(data),
        free_run_(free_run),
        n_(trainee.count()),
        w_(trainee.weights, n_),
        direction_(Vector::Zero(n_)),
        last_descent_(Vector::Zero(n_)),
        curvature_(trainee.kernels, trainee.tuning.trainer == Trainer::lm ? n_ : 0, memory_) {}

  // Returns the misfit before the step.
  Misfit epoch() {
    const Misfit misfit = measure();
    if (!descent_.allFinite()) return misfit;
    switch (trainee_.tuning.trainer) {
      case Trainer::cg:
        conjugate_step(misfit.total());
        break;
      case Trainer::lm:
        marquardt_step(misfit.total());
        break;
      default:
        direction_ =
            trainee_.tuning.momentum * direction_ + trainee_.tuning.rate / terms_ * descent_;
        w_ += direction_;
    }
    return misfit;
  }

 private:
  // Finds J'e and, for Levenberg-Marquardt, -J'J.
  Misfit measure() {
    Recurrence& network = trainee_.network;
    descent_.setZero(network.size());
    curvature_.reset(0);
    terms_ = 0;
    const Misfit misfit = run_pass(network, w_.data(), data_, free_run_, [&](const double* y) {
      network.differentiate(w_.data());
      for (int j = 0; j < network.shape().outputs; ++j) {
        if (is_nan(y[j])) continue;
        const double error = network.error(j, y[j]);
        trainee_.kernels.add(network.size(), network.derivative(j), 1, &error, descent_.data());
        if (curvature_.n() > 0) curvature_.subtract(network.derivative(j), 1);
        ++terms_;
      }
    });
    descent_.conservativeResize(n_);
    return misfit;
  }

  double cost_at(const Vector& w) {
    return misfit_of(trainee_.network, w.data(), data_, free_run_).total();
  }

  // Polak and Ribiere's direction, and the least of a parabola along it.
  void conjugate_step(double cost) {
    const double before = last_descent_.squaredNorm();
    const double carried = before > 0 ? descent_.dot(descent_ - last_descent_) / before : 0;
    direction_ = descent_ + max(carried, 0.0) * direction_;
    if (!(direction_.dot(descent_) > 0)) direction_ = descent_;
    last_descent_ = descent_;
    const double slope = -2 * direction_.dot(descent_);
    if (slope == 0) return;
    double length = length_ > 0 ? length_ : 1 / terms_;
    for (int attempt = 0; attempt < 30; ++attempt) {
      const double tried = cost_at(w_ + length * direction_);
      const double bend = (tried - cost - slope * length) / square(length);
      const double vertex =
          std::clamp(bend > 0 ? -slope / (2 * bend) : 4 * length, length / 10, 4 * length);
      const double least = cost_at(w_ + vertex * direction_);
      if (std::min(tried, least) < cost) {
        length_ = least < tried ? vertex : length;
        w_ += length_ * direction_;
        return;
      }
      length = vertex / 4;
    }
    last_descent_.setZero();
  }

  void marquardt_step(double cost) {
    curvature_.settle();
    Eigen::MatrixXd normal = Eigen::MatrixXd::Zero(n_, n_);
    for (int attempt = 0; attempt < 12; ++attempt, damping_ *= 5) {
      for (int j = 0; j < n_; ++j) {
        for (int i = j; i < n_; ++i) normal(i, j) = -curvature_.stored(i, j);
        normal(j, j) += damping_ * terms_;
      }
      const Vector trial = w_ + normal.llt().solve(descent_);
      if (cost_at(trial) < cost) {
        w_ = trial;
        damping_ = max(damping_ / 5, 1e-14);
        return;
      }
    }
  }

  HeapMemory<double> memory_;
  Trainee& trainee_;
  const Dataset& data_;
  bool free_run_;
  int n_;
  Eigen::Map<Vector> w_;
  Vector descent_, direction_, last_descent_;
  SymmetricMatrix curvature_;
  double terms_ = 0, length_ = 0, damping_ = 1e-2;
};

}  // namespace kalmanac
