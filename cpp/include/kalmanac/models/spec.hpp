// A model as plain data. The caller owns the arrays and has checked them.
#pragma once

#include "kalmanac/core/scalar.hpp"

namespace kalmanac {

// A vector or row-major matrix for each run and step. A stride of zero shares one value.
struct Source {
  const double* data = nullptr;
  Index run_stride = 0;
  Index step_stride = 0;
  Index entry_stride = 1;
  Index steps = 1;

  explicit operator bool() const { return data != nullptr; }
  bool varies() const { return step_stride != 0; }

  // A step past the end gives the last one; only lanes that have finished ask for it.
  const double* at(Index run, Index step) const {
    return data + run * run_stride + (step < steps ? step : steps - 1) * step_stride;
  }
};

// x' = F x + B u + w and y = H x + D u + v. In continuous time x' is the rate of x, and Q is a
// spectral density.
struct ModelSpec {
  int states = 0;
  int measurements = 0;
  int inputs = 0;
  Source F, B, Q, H, D, R, x0, P0;  // no P0 means a diffuse start
  bool continuous = false;
  bool exact = false;  // R may be singular
  bool transition_uses_input = false;
  bool observation_uses_input = false;
  // How many samples the time-varying matrices let a stream predict to, and measure.
  Index reach = std::numeric_limits<Index>::max();
  Index samples = std::numeric_limits<Index>::max();
  double dt = 1;  // between samples that have no time stamps; NaN if there is no such default
};

}  // namespace kalmanac
