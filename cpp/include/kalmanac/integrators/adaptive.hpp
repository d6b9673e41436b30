// Step-size control. Each lane takes its own steps, so no run depends on its neighbours.
#pragma once

#include <algorithm>

#include "kalmanac/core/scalar.hpp"

namespace kalmanac {

inline constexpr int kMostIntegratorSteps = 100000;

// Crosses `interval` in the lanes given, and returns those in which it could not.
//
// attempt(elapsed, h) tries a step and returns its error as a multiple of the tolerance; that
// shrinks as h^order. accept(lanes) keeps the last attempt in those lanes.
template <class T, class Attempt, class Accept>
Mask<T> integrate_adaptively(const T& interval, Mask<T> running, int order, Attempt attempt,
                             Accept accept) {
  using E = Element<T>;
  T elapsed{}, h = interval;
  Mask<T> stuck{};
  running = running & (interval > 0);
  for (int count = 0; count < kMostIntegratorSteps && any(running); ++count) {
    const Mask<T> last = h * E(1.01) >= interval - elapsed;
    h = only_where(running, select(last, interval - elapsed, h));
    const T error = attempt(elapsed, h);
    // A quantity that starts from zero as a high power of t has the same relative error at any h.
    const Mask<T> opening = (elapsed == 0) & (h <= E(1e-12) * interval) & is_finite(error);
    const Mask<T> good = running & ((error <= 1) | opening);
    accept(good);
    elapsed += only_where(good, h);
    stuck = stuck | (running & !good & (h <= 4 * kEpsilon<T> * max(elapsed, E(1e-12) * interval)));
    running = running & !(good & last) & !stuck;
    h *= from_lanes<T>([&](int i) {
      const E e = lane(error, i);
      return e >= 0 ? std::clamp(E(0.9) * std::pow(e + E(1e-30), E(-1) / order), E(0.1), E(5))
                    : E(0.1);
    });
  }
  return running | stuck;
}

}  // namespace kalmanac
