// A filter's settings as plain data.
#pragma once

#include "kalmanac/forms/form.hpp"
#include "kalmanac/noise/spec.hpp"

namespace kalmanac {

// How a model's functions are turned into moments. Sampling asks only about single points.
enum class Method : std::int32_t {
  tangent,
  sigma_points,
  sampling,
  particles,
  ensemble,
  polynomial,
  mixture
};

// See SigmaLineariser.
struct SigmaRule {
  double distance = 1;
  double bend_weight = 0;
  double shift_weight = 0;
  bool uses_centre = true;
  bool may_be_indefinite = false;
};

struct FilterSpec {
  FormId form = FormId::ud;
  const double* gate = nullptr;  // see Channel
  Method method = Method::tangent;
  int iterations = 1;  // linearisations of h in each update
  SigmaRule sigma = {};
  Index members = 0;  // of an ensemble or a mixture
  std::uint64_t seed = 0;
  Index first_run = 0;          // run 0 gets the draws of this one
  double resample_below = 0.5;  // an effective share of the particles
  NoiseRule process_rule = {}, measurement_rule = {};

  bool adapts() const { return process_rule || measurement_rule; }
};

}  // namespace kalmanac
