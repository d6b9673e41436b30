// The statistics of Krishnaprasad and Marcus for dx = (u - alpha x) dt and dy = x dt + dv.
// Each function crosses one interval, in which u and the rate z = dy/dt are constant.
#pragma once

#include <algorithm>

#include "kalmanac/integrators/runge_kutta.hpp"

namespace kalmanac {

// The six that describe the path by its last state, the four that do so by its first, and the time.
// The first kind cancel badly for positive alpha, and the second for negative.
class DensityStatistics {
 public:
  enum { B, Om, a, b, c, g, r, I, j, k, time, kCount };

  // Steps are so short that the error of the fifth-order rule stays near 1e-12.
  static double steps_for(double alpha, double interval) {
    return std::max(1.0, std::ceil(50 * abs(alpha) * interval));
  }

  // z is NaN where the signal is missing.
  void advance(double alpha, double u, double z, double interval, double* s) {
    const double heard = !is_nan(z), dy = heard ? z : 0, steps = steps_for(alpha, interval);
    const auto rate = [&](double, const double* at, double* out) {
      const double decay = std::exp(-alpha * at[time]);
      out[B] = alpha * at[B] + dy;
      out[Om] = u * at[B];
      out[a] = heard + 2 * alpha * at[a];
      out[b] = alpha * at[b] + u * at[a];
      out[c] = 2 * u * at[b];
      out[g] = u / decay;
      out[r] = u - alpha * at[r];
      out[I] = heard * decay * decay;
      out[j] = decay * (dy - heard * at[r]);
      out[k] = at[r] * (dy - heard * at[r] / 2);
      out[time] = 1;
    };
    for (double step = 0, next[kCount]; step < steps; ++step) {
      stepper_.step(rate, 0, interval / steps, s, next, nullptr);
      copy(next, kCount, s);
    }
  }

 private:
  FixedMemory<double, 7 * kCount> memory_;
  RungeKutta<double> stepper_{kDormandPrince<double>, kCount, memory_};
};

// d beta_0 = dy, d beta_k = beta_(k-1) dt and d omega_k = (-1)^k u beta_k dt, solved exactly. There
// are `terms` of each, and `powers` is room for terms + 2 numbers.
inline void advance_series(int terms, double u, double z, double interval, double* beta,
                           double* omega, double* powers) {
  powers[0] = 1;
  for (int i = 1; i <= terms + 1; ++i) powers[i] = powers[i - 1] * interval / i;
  for (int k = terms - 1; k >= 0; --k) {
    double value = z * powers[k + 1], integral = z * powers[k + 2];
    for (int i = k; i >= 0; --i) {
      value += beta[k - i] * powers[i];
      integral += beta[k - i] * powers[i + 1];
    }
    beta[k] = value;
    omega[k] += k % 2 ? -u * integral : u * integral;
  }
}

}  // namespace kalmanac
