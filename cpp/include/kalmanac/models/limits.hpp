// Angles and bounds among the entries of a vector.
#pragma once

#include <algorithm>

#include "kalmanac/models/spec.hpp"

namespace kalmanac {

inline constexpr double kTurn = 6.283185307179586477;

// Into [-pi, pi]. An angle that is already there keeps its bits.
template <class T>
T wrap_angle(const T& angle) {
  constexpr Element<T> turn = Element<T>(kTurn), rounder = 3 / (2 * kEpsilon<T>);
  const T turns = (angle * (1 / turn) + rounder) - rounder;
  return angle - turns * turn;
}

// Moves an angle by whole turns to within half a turn of its reference, unless that is NaN.
template <class T>
T nearest_turn(const T& reference, const T& angle) {
  const T gap = angle - reference;
  return select(is_nan(reference), angle, angle - (gap - wrap_angle(gap)));
}

struct Angles {
  const int* index = nullptr;
  int count = 0;

  explicit Angles(const IndexList& list) : index(list.index), count(list.count) {}

  template <class T>
  void wrap(T* values) const {
    for (int k = 0; k < count; ++k) values[index[k]] = wrap_angle(values[index[k]]);
  }

  template <class T>
  void bring_near(const T* reference, T* values) const {
    for (int k = 0; k < count; ++k)
      values[index[k]] = nearest_turn(reference[index[k]], values[index[k]]);
  }
};

// If `row` times the state is an angle, returns how many of its units make a radian; otherwise 0.
//
// Its weights on the angles must be whole multiples of the least of them, which is that number. If
// it is not 1, any other state must have that weight too. So a heading in degrees is an angle, and
// so is a heading plus a bias, but a position plus a lever arm times a tilt is not.
inline double units_per_radian(const ModelSpec& model, const double* row) {
  const Angles angles(model.state_angles);
  double least = 0;
  for (int k = 0; k < angles.count; ++k) {
    const double weight = abs(row[angles.index[k]]);
    if (weight > 0 && (least == 0 || weight < least)) least = weight;
  }
  for (int i = 0; least > 0 && i < model.states; ++i) {
    const double ratio = abs(row[i]) / least;
    const bool angle = std::count(angles.index, angles.index + angles.count, i) > 0;
    const double wanted = angle ? std::rint(ratio) : least == 1 || ratio == 0 ? ratio : 1;
    if (abs(ratio - wanted) > 8 * kEpsilon<double> * ratio) return 0;
  }
  return least;
}

// The whole turns in a difference of such a row, in its own units.
template <class T>
T whole_turns(const T& difference, double units_per_radian) {
  if (units_per_radian == 0) return T{};
  const T radians = difference * (1 / units_per_radian);
  return only_where(is_finite(radians), (radians - wrap_angle(radians)) * units_per_radian);
}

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
