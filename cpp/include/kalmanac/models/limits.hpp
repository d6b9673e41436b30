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

// If a reading of `row` times the state, with the variance `noise`, is an angle, returns how many
// of its units make a radian; otherwise 0.
//
// Its weights on the angles must be whole multiples of the least of them, which is that number. If
// it weighs other states too, they and the noise must be unable to explain a turn: three of their
// deviations must be less than half of one. So a heading plus a small bias is an angle, but an
// unknown position plus a tilt is not. Only such a row calls covariance(), for that of the state.
template <class Covariance>
double units_per_radian(const ModelSpec& model, const double* row, double noise,
                        Covariance covariance) {
  const Angles angles(model.state_angles);
  const int n = model.states;
  double least = 0;
  for (int k = 0; k < angles.count; ++k) {
    const double weight = abs(row[angles.index[k]]);
    if (weight > 0 && (least == 0 || weight < least)) least = weight;
  }
  if (least == 0) return 0;
  for (int k = 0; k < angles.count; ++k) {
    const double ratio = abs(row[angles.index[k]]) / least;
    if (abs(ratio - std::rint(ratio)) > 8 * kEpsilon<double> * ratio) return 0;
  }
  const auto is_other = [&](int i) {
    return row[i] != 0 && std::count(angles.index, angles.index + angles.count, i) == 0;
  };
  const double* P = nullptr;
  double variance = noise;
  for (int i = 0; i < n; ++i) {
    if (!is_other(i)) continue;
    if (!P) P = covariance();
    for (int j = 0; j < n; ++j) variance += is_other(j) ? row[i] * P[i * n + j] * row[j] : 0;
  }
  return !P || variance < square(least * kTurn / 6) ? least : 0;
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
