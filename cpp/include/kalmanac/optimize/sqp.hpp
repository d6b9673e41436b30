// Sequential quadratic programming, for a small program that is solved again and again.
//
// The program's curvature must be positive, as Gauss and Newton's is. Its rows may be broken at a
// price, so that there is always an answer. Hard rows must be linear and hold at the start; every
// iterate then keeps them, and can be used if time runs out.
#pragma once

#include "kalmanac/optimize/quadratic.hpp"

namespace kalmanac::optimize {

class ElasticProgram : public Program {
 public:
  // Writes what a unit of each row's violation costs, given the derivatives at the start.
  virtual void prices(const double* values, const double* J, const double* H, double* out) = 0;

  double negligible = 0;  // a change of the objective that is lost in rounding

 protected:
  ~ElasticProgram() = default;
};

class SequentialSolver {
 public:
  SequentialSolver(ElasticProgram& program, const Settings& settings, Memory<double>& memory)
      : program_(program),
        settings_(settings),
        n_(program.variables),
        m_(program.rows),
        step_(n_, m_, memory),
        solution_(program, memory),
        values_(memory.take(1 + m_)),
        J_(memory.take((1 + m_) * n_)),
        H_(memory.take(n_ * n_)),
        weights_(memory.take(1 + m_)),
        penalties_(memory.take(m_)),
        trial_(memory.take(n_)) {
    weights_[0] = 1;
    fill(step_.price, n_, infinity<double>());
  }

  // Those of the variables and then the rows, which carry over to the next solve.
  double* multipliers() { return step_.y; }

  // The program's last `values` are those of the solution, unless it is not finite.
  const Solution& solve(const double* x0) {
    copy(x0, n_, solution_.x);
    fill(penalties_, m_, 0.0);
    program_.values(solution_.x, values_);
    solution_.iterations = 0;
    solution_.outcome = all_finite(values_, 1 + m_) ? iterate() : Outcome::not_finite;
    solution_.objective = values_[0];
    solution_.violation = violation_of(program_, solution_.x, values_);
    return solution_;
  }

 private:
  Outcome iterate() {
    for (double* x = solution_.x; solution_.iterations < settings_.most_iterations;) {
      program_.slopes(x, values_, J_);
      program_.curvature(x, values_, J_, weights_, H_);
      if (solution_.iterations++ == 0) program_.prices(values_, J_, H_, step_.price + n_);
      for (int i = 0; i < n_ + m_; ++i) {
        const double now = i < n_ ? x[i] : values_[1 + i - n_];
        step_.lower[i] = (i < n_ ? program_.lower[i] : program_.row_lower[i - n_]) - now;
        step_.upper[i] = (i < n_ ? program_.upper[i] : program_.row_upper[i - n_]) - now;
      }
      if (!step_.solve(H_, J_, J_ + n_)) {
        fill(step_.y, n_ + m_, 0.0);
        if (!step_.solve(H_, J_, J_ + n_)) return Outcome::stalled;
      }
      const double gain = predicted_gain(), before = merit();
      if (gain <= settings_.tolerance * values_[0] + 1e-14 * before + program_.negligible) {
        return Outcome::converged;
      }
      if (!search(before, gain))
        return gain <= 1e-6 * before ? Outcome::converged : Outcome::stalled;
    }
    return Outcome::out_of_iterations;
  }

  double excess(int row, double value) const {
    return std::max({0.0, value - program_.row_upper[row], program_.row_lower[row] - value});
  }

  // The objective, plus each violation at a penalty that is above its multiplier or at its price.
  double merit() const {
    double sum = values_[0];
    for (int i = 0; i < m_; ++i) sum += penalties_[i] * excess(i, values_[1 + i]);
    return sum;
  }

  double predicted_gain() {
    double gain = -dot(J_, step_.d, n_);
    for (int i = 0; i < m_; ++i) {
      const double price = step_.price[n_ + i], now = values_[1 + i];
      if (!is_finite(price)) continue;
      const double needed = 2 * abs(step_.y[n_ + i]);
      penalties_[i] = std::min(price, max(needed, (penalties_[i] + needed) / 2));
      gain += penalties_[i] * (excess(i, now) - excess(i, now + step_.row_times(n_ + i, step_.d)));
    }
    return gain;
  }

  // Backtracks to the least of a parabola. Gauss and Newton's steps often overshoot, so a step
  // must gain a fair share of what was predicted.
  bool search(double before, double gain) {
    for (double share = 1; share > 1e-6;) {
      for (int i = 0; i < n_; ++i) {
        trial_[i] =
            std::clamp(solution_.x[i] + share * step_.d[i], program_.lower[i], program_.upper[i]);
      }
      program_.values(trial_, values_);
      const double rise = merit() - before;
      if (rise <= -0.2 * share * gain) {
        copy(trial_, n_, solution_.x);
        return true;
      }
      const double vertex = share * gain / (2 * (rise + share * gain));
      share *= vertex > 0.1 ? vertex : 0.1;
    }
    program_.values(solution_.x, values_);
    return false;
  }

  ElasticProgram& program_;
  const Settings settings_;
  int n_, m_;
  QuadraticSolver step_;
  Solution solution_;
  double *values_, *J_, *H_, *weights_, *penalties_, *trial_;
};

}  // namespace kalmanac::optimize
