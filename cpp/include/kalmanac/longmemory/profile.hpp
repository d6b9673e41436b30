// The sums behind a series' likelihood, with its mean by generalised least squares.
#pragma once

#include "kalmanac/filters/likelihood.hpp"

namespace kalmanac {

// For the covariance C and the mean's residual r: r' C^-1 r, log |C| and 1' C^-1 1.
struct SeriesProfile {
  double mean, squares, log_determinant, precision;
};

// From the results of the Schur recursion. It overwrites the reflections, and leaves the
// innovations as those of the residual over their deviations.
inline SeriesProfile profile_of(Index n, const double* variance, double* reflection,
                                double* innovation, bool estimates_mean) {
  Likelihood<double> determinant;
  long double precision = 0, shared = 0, squares = 0;  // a million terms must keep a fall of 1e-8
  double constant = 1;  // the innovation that a series of ones would have
  for (Index k = 0; k < n; ++k) {
    const double weight = 1 / std::sqrt(variance[k]), one = constant * weight;
    constant *= 1 - std::exchange(reflection[k], one);
    precision += one * one;
    shared += one * (innovation[k] *= weight);
    determinant.multiply(variance[k]);
  }
  const double mean = estimates_mean ? static_cast<double>(shared / precision) : 0;
  for (Index k = 0; k < n; ++k) squares += square(innovation[k] -= mean * reflection[k]);
  return {mean, static_cast<double>(squares), -2 * determinant.value(),
          static_cast<double>(precision)};
}

}  // namespace kalmanac
