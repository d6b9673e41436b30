// Work on stationary series that gains from wide registers, as plain data.
#pragma once

#include "kalmanac/core/scalar.hpp"

namespace kalmanac {

// Some steps of the Schur recursion; see schur.hpp. Each step uses up the first entry of the three
// generators. Arrays of results have an entry for each step.
struct SchurJob {
  Index count = 0, steps = 0;
  double *column = nullptr, *excess = nullptr, *residual = nullptr;
  double *variance = nullptr, *reflection = nullptr, *innovation = nullptr;
  // If set, the series is made from these innovations, and `innovation` receives it.
  const double* normals = nullptr;
  // If set, it gains the variance that these steps' innovations give each of the `count` samples,
  // or their running sum.
  double* spread = nullptr;
  bool cumulative = false;
  // If set, a zeroed 2 by 3 by (steps + 1) array that receives the steps' effect as polynomials in
  // the lag: from (column, excess) to (column, excess, residual).
  double* transfer = nullptr;
};

// A row of `count` standard normals for each run, times `scales` unless that is null.
struct NormalsJob {
  std::uint64_t seed = 0;
  Index first_run = 0, runs = 0, channel = 0, count = 0;
  const double* scales = nullptr;
  double* out = nullptr;
};

}  // namespace kalmanac
