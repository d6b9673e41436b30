// A point of the interior-point method, with its multipliers and derivatives.
#pragma once

#include "kalmanac/optimize/standard_form.hpp"

namespace kalmanac::optimize {

// Bound k is the lower bound of variable k, and bound N + k its upper one.
struct Iterate {
  Iterate(StandardForm& its_form, Memory<double>& memory)
      : form(its_form),
        N(form.size),
        m(form.rows),
        v(memory.take(N + m)),
        y(v + N),
        z(memory.take(2 * N)),
        c(memory.take(m)),
        gradient(memory.take(N)),
        A(memory.take(m * N)),
        stationarity(memory.take(N)) {}

  // Calls visit(bound, variable, sign, distance) for each finite bound. The distance grows as sign
  // times the variable.
  template <class Visit>
  void each_bound(const double* at, Visit visit) const {
    for (int k = 0; k < N; ++k) {
      if (is_finite(form.lower[k])) visit(k, k, 1.0, at[k] - form.lower[k]);
      if (is_finite(form.upper[k])) visit(N + k, k, -1.0, form.upper[k] - at[k]);
    }
  }

  bool evaluate() { return form.evaluate(v, f, c, false); }

  // out = grad f + A'y
  void lagrangian_gradient(double* out) const {
    copy(gradient, N, out);
    for (int i = 0; i < m; ++i) add_multiple(y[i], A + i * N, N, out);
  }

  // Brings `stationarity` and `multiplier_scale` up to date.
  void measure() {
    lagrangian_gradient(stationarity);
    double sum = absolute_sum(y, m), count = m;
    each_bound(v, [&](int b, int k, double sign, double) {
      stationarity[k] -= sign * z[b];
      sum += z[b];
      ++count;
    });
    multiplier_scale = max(1.0, sum / (100 * max(count, 1.0)));
  }

  double complementarity(double target) const {
    double most = 0;
    each_bound(v,
               [&](int b, int, double, double gap) { most = max(most, abs(gap * z[b] - target)); });
    return most;
  }

  // The KKT error for the barrier weight `target`, forgiving `allowance` in the stationarity.
  double error(double target, double allowance = 0) const {
    const double dual = max(largest(stationarity, N) - allowance, complementarity(target));
    return max(dual / multiplier_scale, largest(c, m));
  }

  bool is_inside(const double* at) const {
    bool inside = all_finite(at, N);
    each_bound(at, [&](int, int, double, double gap) { inside = inside && gap > 0; });
    return inside;
  }

  // phi = f - mu sum(log(distance)), with one logarithm for as many as a product can hold.
  double barrier(const double* at, double objective) const {
    double product = 1;
    each_bound(at, [&](int, int, double, double gap) {
      if (product < 1e-8 || product > 1e8) objective -= mu * std::log(std::exchange(product, 1.0));
      product *= gap;
    });
    return objective - mu * std::log(product);
  }

  // The longest share of the move d, up to 1, that keeps a fraction of every distance.
  double longest_step(const double* d) const {
    double alpha = 1;
    each_bound(v, [&](int, int k, double sign, double gap) {
      if (-sign * d[k] * alpha > fraction() * gap) alpha = fraction() * gap / (-sign * d[k]);
    });
    return alpha;
  }

  double fraction() const { return max(0.99, 1 - mu); }

  void centre_bound_multipliers(double most) {
    each_bound(v, [&](int b, int, double, double gap) { z[b] = std::min(mu / gap, most); });
  }

  // Newton's step for distance * z = mu, for the move d; call it before v moves.
  void move_bound_multipliers(const double* d) {
    const auto change = [&](int b, int k, double sign, double gap) {
      return (mu - z[b] * sign * d[k]) / gap - z[b];
    };
    double alpha = 1;
    each_bound(v, [&](int b, int k, double sign, double gap) {
      const double fall = -change(b, k, sign, gap);
      if (fall * alpha > fraction() * z[b]) alpha = fraction() * z[b] / fall;
    });
    each_bound(
        v, [&](int b, int k, double sign, double gap) { z[b] += alpha * change(b, k, sign, gap); });
  }

  void limit_bound_multipliers() {
    each_bound(v, [&](int b, int, double, double gap) {
      z[b] = std::clamp(z[b], 1e-10 * mu / gap, 1e10 * mu / gap);
    });
  }

  StandardForm& form;
  const int N, m;
  double *v, *y;  // together, the filter's state
  double *z, *c, *gradient, *A, *stationarity;
  double f = 0, mu = 0, multiplier_scale = 1;
};

}  // namespace kalmanac::optimize
