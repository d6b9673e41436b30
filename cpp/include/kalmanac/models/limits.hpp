// Angles and bounds among the entries of a vector.
#pragma once

#include "kalmanac/models/spec.hpp"

namespace kalmanac {

// Into [-pi, pi]. An angle that is already there keeps its bits.
template <class T>
T wrap_angle(const T& angle) {
  constexpr Element<T> kTurn = Element<T>(6.283185307179586477), kRound = 3 / (2 * kEpsilon<T>);
  const T turns = (angle * (1 / kTurn) + kRound) - kRound;
  return angle - turns * kTurn;
}

struct Angles {
  const int* index = nullptr;
  int count = 0;

  explicit Angles(const IndexList& list) : index(list.index), count(list.count) {}

  template <class T>
  void wrap(T* values) const {
    for (int k = 0; k < count; ++k) values[index[k]] = wrap_angle(values[index[k]]);
  }

  // Moves each angle by whole turns to within half a turn of its reference, unless that is NaN.
  template <class T>
  void bring_near(const T* reference, T* values) const {
    for (int k = 0; k < count; ++k) {
      const int i = index[k];
      const T gap = values[i] - reference[i];
      values[i] = select(is_nan(reference[i]), values[i], values[i] - (gap - wrap_angle(gap)));
    }
  }
};

template <class T>
T clip(const T& x, double lower, double upper) {
  return select(x < splat<T>(lower), splat<T>(lower),
                select(x > splat<T>(upper), splat<T>(upper), x));
}

template <class T>
void clip_state(const ModelSpec& spec, T* x) {
  for (int i = 0; spec.lower && i < spec.states; ++i)
    x[i] = clip(x[i], spec.lower[i], spec.upper[i]);
}

template <class T>
void constrain_state(const ModelSpec& spec, T* x) {
  clip_state(spec, x);
  Angles(spec.state_angles).wrap(x);
}

}  // namespace kalmanac
