// The unbounded coordinate in which a parameter is searched.
#pragma once

#include <algorithm>

#include "kalmanac/core/scalar.hpp"

namespace kalmanac {

// z is the value itself, the logarithm of its distance from its one bound, or the logit of its
// place between two.
struct Interval {
  double lower, upper;

  bool bounded() const { return is_finite(lower) || is_finite(upper); }

  double value(double z) const {
    if (!bounded()) return z;
    const double odds = std::exp(std::clamp(z, -600.0, 600.0));
    if (!is_finite(upper)) return lower + odds;
    if (!is_finite(lower)) return upper - odds;
    const double gap = (upper - lower) / (1 + odds);
    return odds < 1 ? lower + gap * odds : upper - gap;
  }

  double coordinate(double value) const {
    if (!bounded()) return value;
    if (!is_finite(lower)) return std::log(upper - value);
    return std::log(value - lower) - (is_finite(upper) ? std::log(upper - value) : 0);
  }

  // The derivative of the value by z.
  double slope(double z) const {
    if (!bounded()) return 1;
    const double odds = std::exp(std::clamp(z, -600.0, 600.0));
    if (is_finite(lower) && is_finite(upper)) return (upper - lower) / (2 + odds + 1 / odds);
    return is_finite(lower) ? odds : -odds;
  }

  // What the value tends to as z falls (-1) or rises (1).
  double limit(int direction) const {
    return (direction > 0) == (is_finite(lower) || !is_finite(upper)) ? upper : lower;
  }
};

}  // namespace kalmanac
