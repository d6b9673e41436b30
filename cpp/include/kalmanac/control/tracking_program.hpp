// The program of one step of predictive control (Scheffer's equations 1 to 4):
//
//   sum weight (set point - y)^2 + sum suppression (change of u)^2 + sum effort (u - target)^2
//
// Its variables are the inputs, step by step. Its hard rows are their changes, and its elastic rows
// are the outputs that have limits.
#pragma once

#include "kalmanac/control/model_based.hpp"
#include "kalmanac/optimize/sqp.hpp"

namespace kalmanac::control {

struct InputCosts {
  Vector suppression, effort, target;
};

class TrackingProgram final : public optimize::ElasticProgram {
 public:
  TrackingProgram(ModelBased& controller, const InputCosts& costs)
      : plant_(controller), costs_(costs), m_(controller.inputs), p_(controller.outputs) {
    const Limits& limits = plant_.limits;
    variables = plant_.horizon.variables();
    for (int v = 0; v < variables; ++v) {
      least_.push_back(limits.lower[v % m_]);
      most_.push_back(limits.upper[v % m_]);
      if (v >= m_ && is_finite(limits.rate[v % m_]))
        add_row(v, -limits.rate[v % m_], limits.rate[v % m_]);
    }
    changes_ = static_cast<int>(subjects_.size());
    for (int at = 0; at < plant_.horizon.steps * p_; ++at) {
      const double below = limits.output_lower[at % p_], above = limits.output_upper[at % p_];
      if (is_finite(below) || is_finite(above)) add_row(at, below, above);
    }
    rows = static_cast<int>(subjects_.size());
    lower = least_.data(), upper = most_.data();
    row_lower = row_least_.data(), row_upper = row_most_.data();
  }

  // The first change is from a known input, so it is a bound.
  void prepare() override {
    for (int i = 0; i < m_; ++i) {
      least_[i] = plant_.limits.nearest(i, -infinity<double>(), plant_.base[i]);
      most_[i] = plant_.limits.nearest(i, infinity<double>(), plant_.base[i]);
    }
  }

  double error(int at) const { return plant_.Y[at] - plant_.setpoints.row(at / p_ + 1)[at % p_]; }

  void values(const double* x, double* values) override {
    double cost = plant_.look_ahead(x) ? 0 : not_a_number<double>();
    negligible = 0;
    each_tracked([&](int at, double weight) {
      cost += weight * square(error(at));
      negligible += weight * square(1e-12 * plant_.Y[at]);
    });
    for (int v = 0; v < variables; ++v) {
      cost += costs_.suppression[v % m_] * square(change(x, v)) +
              effort(v) * square(x[v] - costs_.target[v % m_]);
    }
    values[0] = cost;
    for (int i = 0; i < rows; ++i)
      values[1 + i] = i < changes_ ? change(x, subjects_[i]) : plant_.Y[subjects_[i]];
  }

  void slopes(const double* x, const double*, double* J) override {
    fill(J, (1 + changes_) * variables, 0.0);
    each_tracked([&](int at, double weight) {
      optimize::add_multiple(2 * weight * error(at), slope(at), variables, J);
    });
    for (int v = 0; v < variables; ++v) {
      const double pull = 2 * costs_.suppression[v % m_] * change(x, v);
      J[v] += pull + 2 * effort(v) * (x[v] - costs_.target[v % m_]);
      if (v >= m_) J[v - m_] -= pull;
    }
    for (int i = 0; i < rows; ++i) {
      double* row = J + (1 + i) * variables;
      if (i < changes_) row[subjects_[i]] = 1, row[subjects_[i] - m_] = -1;
      if (i >= changes_) copy(slope(subjects_[i]), variables, row);
    }
  }

  // Gauss and Newton's, in the lower triangle.
  void curvature(const double*, const double*, const double*, const double*, double* H) override {
    fill(H, variables * variables, 0.0);
    each_tracked([&](int at, double weight) {
      const double* s = slope(at);
      for (int v = 0; v < plant_.horizon.reach(at / p_); ++v) {
        optimize::add_multiple(2 * weight * s[v], s, v + 1, H + v * variables);
      }
    });
    for (int v = 0; v < variables; ++v) {
      const double stiffness = 2 * costs_.suppression[v % m_];
      H[v * variables + v] += stiffness * (v + m_ < variables ? 2 : 1) + 2 * effort(v);
      if (v >= m_) H[v * variables + v - m_] -= stiffness;
    }
  }

  // Far above what the cost could gain from a unit of each output. `ease` is how far the output can
  // be moved for a unit of the cost's root.
  void prices(const double* values, const double*, const double* H, double* out) override {
    fill(out, changes_, infinity<double>());
    const int limited = (rows - changes_) / plant_.horizon.steps;
    for (int first = changes_; first < changes_ + limited; ++first) {
      double ease = 0, excess = 0;
      for (int i = first; i < rows; i += limited) {
        excess = std::max({excess, values[1 + i] - row_upper[i], row_lower[i] - values[1 + i]});
        for (int v = 0; v < variables; ++v) {
          const double stiffness = H[v * variables + v];
          if (stiffness > 0) ease = max(ease, abs(slope(subjects_[i])[v]) / std::sqrt(stiffness));
        }
      }
      const double price = ease > 0 ? 1e3 * (std::sqrt(values[0]) + excess / ease) / ease : 0;
      for (int i = first; i < rows; i += limited) out[i] = price;
    }
  }

  // Moves multipliers one step earlier, as the horizon recedes.
  void shift(double* y) const {
    const auto earlier = [&](int first, int last, int by) {
      if (first + by < last) std::copy(y + first + by, y + last, y + first);
    };
    earlier(0, variables, m_);
    earlier(variables, variables + changes_, changes_ / max(plant_.horizon.moves - 1, 1));
    earlier(variables + changes_, variables + rows, (rows - changes_) / plant_.horizon.steps);
  }

  const double* slope(int at) const { return &plant_.S[at * variables]; }

 private:
  void add_row(int subject, double below, double above) {
    subjects_.push_back(subject);
    row_least_.push_back(below);
    row_most_.push_back(above);
  }

  template <class Visit>
  void each_tracked(Visit visit) const {
    for (int at = 0; at < plant_.horizon.steps * p_; ++at) {
      if (plant_.weights[at % p_] > 0) visit(at, plant_.weights[at % p_]);
    }
  }

  double change(const double* x, int v) const {
    return x[v] - (v < m_ ? plant_.base[v] : x[v - m_]);
  }

  // The last move is paid for as long as it is held.
  double effort(int v) const {
    const Horizon& horizon = plant_.horizon;
    return costs_.effort[v % m_] * (v + m_ < variables ? 1 : horizon.steps - horizon.moves + 1);
  }

  ModelBased& plant_;
  const InputCosts& costs_;
  int m_, p_, changes_;
  std::vector<int> subjects_;  // of each row: a variable, or a position in Y
  Vector least_, most_, row_least_, row_most_;
};

}  // namespace kalmanac::control
