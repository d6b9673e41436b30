// The form in which the interior-point method works: minimise f(v) with c(v) = 0 and bounds on v.
#pragma once

#include <algorithm>

#include "kalmanac/optimize/program.hpp"

namespace kalmanac::optimize {

// Each returns whether its answer is finite. Derivatives are at the point last evaluated.
class StandardForm {
 public:
  // With `may_adjust` it can move v to a point that is better in every way.
  virtual bool evaluate(double* v, double& f, double* c, bool may_adjust) = 0;
  virtual bool differentiate(double* gradient, double* A) = 0;
  // The Hessian of weight f + y'c. A null y is zero.
  virtual bool curvature(double weight, const double* y, double* W) = 0;

  int size = 0, rows = 0;
  int nonlinear = 0;  // the variables after these enter linearly
  double *lower = nullptr, *upper = nullptr;

 protected:
  ~StandardForm() = default;
};

// Moves a value inside its bounds, by that share of their size or of the room between them.
inline double pushed_inside(double value, double lower, double upper, double share) {
  const auto margin = [&](double bound) {
    return share * std::min(max(1.0, abs(bound)), upper - lower);
  };
  if (is_finite(lower)) value = std::max(value, lower + margin(lower));
  return is_finite(upper) ? std::min(value, upper - margin(upper)) : value;
}

// A Program, scaled by its gradients at the start. v is its free variables, then a slack s for each
// row that is not an equality: c = scale (row - limit) - s.
class ScaledProgram final : public StandardForm {
 public:
  ScaledProgram(Program& program, Memory<double>& memory)
      : program_(program),
        n_(program.variables),
        free_(memory.take_as<int>(n_)),
        slack_(memory.take_as<int>(program.rows)),
        x_(memory.take(n_)),
        values_(memory.take(1 + program.rows)),
        J_(memory.take((1 + program.rows) * n_)),
        H_(memory.take(n_ * n_)),
        scale_(memory.take(1 + program.rows)),
        weights_(memory.take(1 + program.rows)) {
    rows = program.rows;
    for (int i = 0; i < n_; ++i) {
      if (program.lower[i] < program.upper[i]) free_[size++] = i;
    }
    nonlinear = size;
    for (int i = 0; i < rows; ++i)
      slack_[i] = program.row_lower[i] < program.row_upper[i] ? size++ : -1;
    lower = memory.take(size);
    upper = memory.take(size);
  }

  double objective_scale() const { return scale_[0]; }
  double objective() const { return values_[0]; }

  // Chooses the scales, and writes the first v.
  bool start(const double* x0, double push, double* v) {
    for (int i = 0; i < n_; ++i)
      x_[i] = pushed_inside(x0[i], program_.lower[i], program_.upper[i], push);
    for (int k = 0; k < nonlinear; ++k) {
      v[k] = x_[free_[k]];
      lower[k] = program_.lower[free_[k]];
      upper[k] = program_.upper[free_[k]];
    }
    fill(scale_, 1 + rows, 1.0);
    fill(J_, (1 + rows) * n_, not_a_number<double>());
    program_.values(x_, values_);
    if (!all_finite(values_, 1 + rows)) return false;
    program_.prepare();
    program_.slopes(x_, values_, J_);
    fresh_ = true;
    for (int i = 0; i <= rows; ++i) scale_[i] = choose_scale(i);
    for (int i = 0; i < rows; ++i) {
      if (const int s = slack_[i]; s >= 0) {
        lower[s] = scale_[i + 1] * (program_.row_lower[i] - limit(i));
        upper[s] = scale_[i + 1] * (program_.row_upper[i] - limit(i));
        v[s] = pushed_inside(scaled_row(i), lower[s], upper[s], push);
      }
    }
    return true;
  }

  // A slack moves to its row's value if that is further from the bounds, or differs by rounding.
  bool evaluate(double* v, double& f, double* c, bool may_adjust) override {
    for (int k = 0; k < nonlinear; ++k) {
      fresh_ = fresh_ && x_[free_[k]] == v[k];
      x_[free_[k]] = v[k];
    }
    if (!fresh_) program_.values(x_, values_);
    f = scale_[0] * values_[0];
    for (int i = 0; i < rows; ++i) {
      c[i] = scaled_row(i);
      const int s = slack_[i];
      if (s < 0) continue;
      const auto room = [&](double at) { return std::min(at - lower[s], upper[s] - at); };
      const double rounding = 4 * kEpsilon<double> * scale_[i + 1] * abs(limit(i));
      const bool same = abs(c[i] - v[s]) <= rounding && room(c[i]) > room(v[s]) / 2;
      if (may_adjust && (same || room(c[i]) >= room(v[s]))) v[s] = c[i];
      c[i] -= v[s];
    }
    return all_finite(values_, 1 + rows);
  }

  bool differentiate(double* gradient, double* A) override {
    if (!std::exchange(fresh_, false)) program_.slopes(x_, values_, J_);
    for (int i = 0; i <= rows; ++i) {
      double* row = i == 0 ? gradient : A + (i - 1) * size;
      for (int k = 0; k < size; ++k) row[k] = k < nonlinear ? scale_[i] * J_[i * n_ + free_[k]] : 0;
      if (i > 0 && slack_[i - 1] >= 0) row[slack_[i - 1]] = -1;
    }
    return all_finite(gradient, size) && all_finite(A, rows * size);
  }

  bool curvature(double weight, const double* y, double* W) override {
    weights_[0] = weight * scale_[0];
    for (int i = 0; i < rows; ++i) weights_[i + 1] = y ? y[i] * scale_[i + 1] : 0;
    program_.curvature(x_, values_, J_, weights_, H_);
    fill(W, size * size, 0.0);
    for (int a = 0; a < nonlinear; ++a) {
      for (int b = 0; b < nonlinear; ++b) W[a * size + b] = H_[free_[a] * n_ + free_[b]];
    }
    return all_finite(W, size * size);
  }

  // The largest |c| in the program's units, less what rounding can explain.
  double infeasibility(const double* c) const {
    double most = 0;
    for (int i = 0; i < rows; ++i) {
      double terms = abs(limit(i));
      for (int k = 0; k < nonlinear; ++k) terms += abs(J_[(i + 1) * n_ + free_[k]] * x_[free_[k]]);
      most = max(most, abs(c[i]) / std::min(scale_[i + 1], 1.0) - 8 * kEpsilon<double> * terms);
    }
    return most;
  }

  // `z` is the lower bounds' multipliers less the upper ones'.
  void to_solution(const double* y, const double* z, Solution& solution) const {
    copy(x_, n_, solution.x);
    copy(J_, n_, solution.gradient);
    copy(J_, n_, solution.bound_multipliers);  // a fixed variable takes what is left
    for (int i = 0; i < rows; ++i) {
      solution.multipliers[i] = -y[i] * scale_[i + 1] / scale_[0];
      add_multiple(-solution.multipliers[i], J_ + (i + 1) * n_, n_, solution.bound_multipliers);
    }
    for (int k = 0; k < nonlinear; ++k) solution.bound_multipliers[free_[k]] = z[k] / scale_[0];
    solution.objective = values_[0];
    solution.violation = violation_of(program_, x_, values_);
  }

  void from_solution(const Solution& solution, double* y, double* z) const {
    for (int k = 0; k < nonlinear; ++k) z[k] = solution.bound_multipliers[free_[k]] * scale_[0];
    for (int i = 0; i < rows; ++i) {
      y[i] = -solution.multipliers[i] * scale_[0] / scale_[i + 1];
      if (slack_[i] >= 0) z[slack_[i]] = -y[i];
    }
  }

 private:
  double limit(int i) const {
    const double low = program_.row_lower[i], high = program_.row_upper[i];
    return is_finite(low) ? low : is_finite(high) ? high : 0;
  }

  double scaled_row(int i) const { return scale_[i + 1] * (values_[i + 1] - limit(i)); }

  // A steep output is scaled down to a gradient of 100. One whose value, gradient and curvature are
  // all tiny is in small units, and is scaled up; else any point would pass for a solution.
  double choose_scale(int i) {
    double steepest = 0;
    for (int k = 0; k < nonlinear; ++k) steepest = max(steepest, abs(J_[i * n_ + free_[k]]));
    double extent = max(steepest, abs(values_[i] - (i > 0 ? limit(i - 1) : 0)));
    const bool tiny = extent < 1e-3;
    if (tiny) {
      for (int k = 0; k <= rows; ++k) weights_[k] = k == i;
      program_.curvature(x_, values_, J_, weights_, H_);
      extent = max(extent, largest(H_, n_ * n_));
    }
    if (tiny && extent < 1 && extent > 1e-100) return 100 / extent;
    return steepest > 100 ? max(100 / steepest, 1e-8) : 1;
  }

  Program& program_;
  int n_;
  int *free_, *slack_;
  double *x_, *values_, *J_, *H_, *scale_, *weights_;
  bool fresh_ = false;  // the values and slopes from `start` are still to be used
};

// Minimises |c|^2 of another problem within its bounds, to get it back towards feasibility.
class Restoration final : public StandardForm {
 public:
  Restoration(StandardForm& parent, Memory<double>& memory)
      : parent_(parent),
        c_(memory.take(parent.rows)),
        gradient_(memory.take(parent.size)),
        A_(memory.take(parent.rows * parent.size)) {
    size = nonlinear = parent.size;
    lower = parent.lower;
    upper = parent.upper;
  }

  double factor = 1;         // f = factor |c|^2 / 2
  bool first_order = false;  // to leave out the curvature of c

  double residual() const { return length(c_, parent_.rows); }

  bool evaluate(double* v, double& f, double*, bool) override {
    const bool finite = parent_.evaluate(v, f, c_, false);
    f = factor * square(residual()) / 2;
    return finite && is_finite(f);
  }

  bool differentiate(double* gradient, double*) override {
    const bool finite = parent_.differentiate(gradient_, A_);
    fill(gradient, size, 0.0);
    for (int i = 0; i < parent_.rows; ++i)
      add_multiple(factor * c_[i], A_ + i * size, size, gradient);
    return finite;
  }

  bool curvature(double weight, const double*, double* W) override {
    fill(W, size * size, 0.0);
    const bool finite = first_order || parent_.curvature(0, c_, W);
    for (const double* row = A_; row < A_ + parent_.rows * size; row += size) {
      for (int k = 0; k < size; ++k) add_multiple(row[k], row, size, W + k * size);
    }
    for (int k = 0; k < size * size; ++k) W[k] *= weight * factor;
    return finite;
  }

 private:
  StandardForm& parent_;
  double *c_, *gradient_, *A_;
};

}  // namespace kalmanac::optimize
