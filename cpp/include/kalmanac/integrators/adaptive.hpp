// Step-size control. Each lane takes its own steps, so no run depends on its neighbours.
#pragma once

#include <algorithm>

#include "kalmanac/core/scalar.hpp"

namespace kalmanac {

inline constexpr int kMostIntegratorSteps = 100000;

// Crosses `interval` in the lanes given, by steps of at most `longest`, and returns the lanes in
// which it could not. `attempts` counts towards the limit.
//
// attempt(elapsed, h) tries a step and returns its error as a multiple of the tolerance; that
// shrinks as h^order. accept(lanes) keeps the last attempt in those lanes.
template <class T, class Attempt, class Accept>
Mask<T> integrate_adaptively(const T& interval, Element<T> longest, Mask<T> running, int order,
                             T& attempts, Attempt attempt, Accept accept) {
  using E = Element<T>;
  T elapsed{}, h = interval;
  Mask<T> stuck{};
  running = running & (interval > 0);
  while (any(running)) {
    h = min(h, splat<T>(longest));
    const Mask<T> last = min(h * E(1.01), splat<T>(longest)) >= interval - elapsed;
    h = only_where(running, select(last, interval - elapsed, h));
    const T error = attempt(elapsed, h);
    // A quantity that starts from zero as a high power of t has the same relative error at any h.
    const Mask<T> opening = (elapsed == 0) & (h <= E(1e-12) * interval) & is_finite(error);
    const Mask<T> good = running & ((error <= 1) | opening);
    accept(good);
    elapsed += only_where(good, h);
    stuck = stuck | (running & !good & (h <= 4 * kEpsilon<T> * max(elapsed, E(1e-12) * interval)));
    attempts += only_where(running, splat<T>(1));
    running = running & !(good & last);
    stuck = stuck | (running & (attempts >= E(kMostIntegratorSteps)));
    running = running & !stuck;
    h *= from_lanes<T>([&](int i) {
      const E e = lane(error, i);
      return e >= 0 ? std::clamp(E(0.9) * std::pow(e + E(1e-30), E(-1) / order), E(0.1), E(5))
                    : E(0.1);
    });
  }
  return stuck;
}

}  // namespace kalmanac
