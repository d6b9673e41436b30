// Lets h, its slope and R be undefined for the entries that a measurement lacks.
//
// An update multiplies a missing entry's row of H and R by zero, which does not remove a NaN. So an
// entry that is both missing and undefined is set aside: its slope becomes zero, and its noise
// becomes one and independent of the rest. None of this runs unless a check has failed.
#pragma once

#include <initializer_list>

#include "kalmanac/models/noise.hpp"

namespace kalmanac {

template <class T>
class MissingEntries {
 public:
  MissingEntries(int size, int states, int stride, Memory<T>& memory)
      : m_(size), n_(states), stride_(stride), marks_(memory.take(size)) {}

  // y is NaN where an entry is missing, or is null if every entry is needed.
  void begin(const T* y) {
    y_ = y;
    marked_ = false;
  }

  // See Observation::undefined.
  const T* undefined() const { return marked_ ? marks_ : nullptr; }

  // Returns the lanes in which the mean and slope are finite for every entry that is needed.
  // `spread` is null, or the noise to which the lineariser has added.
  KALMANAC_INLINE Mask<T> check_function(Observation<T>& observation, T* spread) {
    T probe{};
    for (int j = 0; j < m_; ++j) probe += sum_of(observation, j);
    return all(is_finite(probe)) ? every_lane<T>() : excuse_function(observation, spread);
  }

  // Returns the lanes in which R is a covariance of the entries that are needed.
  Mask<T> check_noise(const Noise<T>& noise, T* R) {
    Mask<T> valid = noise.is_covariance(R);
    // The entries with no variance of their own go first, so that the others keep theirs.
    for (int pass = 0; y_ && pass < 2 && !all(valid); ++pass) {
      for (int j = 0; j < m_; ++j) {
        const T variance = R[j * (m_ + 1)];
        const Mask<T> spared = pass == 0 ? is_finite(variance) & (variance >= 0) : Mask<T>{};
        set_aside(j, is_nan(y_[j]) & !valid & !spared, R);
      }
      valid = noise.is_covariance(R);
    }
    return valid;
  }

  // Sets aside the noise of every missing entry, defined or not.
  void drop_noise(T* R) {
    for (int j = 0; j < m_; ++j) set_aside(j, is_nan(y_[j]), R);
  }

 private:
  KALMANAC_INLINE T sum_of(const Observation<T>& observation, int j) const {
    T sum = observation.mean[j];
    for (int i = 0; i < n_; ++i) sum += observation.Ht[j * stride_ + i];
    return sum;
  }

  [[gnu::noinline]] Mask<T> excuse_function(Observation<T>& observation, T* spread) {
    Mask<T> defined = every_lane<T>();
    for (int j = 0; j < m_; ++j) {
      const Mask<T> finite = is_finite(sum_of(observation, j));
      const Mask<T> excused = y_ ? is_nan(y_[j]) & !finite : Mask<T>{};
      defined = defined & (finite | excused);
      T& mean = observation.mean[j];  // an infinite one is undefined too, and is shown as NaN
      mean = select(excused & !is_finite(mean), not_a_number<T>(), mean);
      T* row = observation.Ht + j * stride_;
      for (int i = 0; i < n_; ++i) row[i] = only_where(!excused, row[i]);
      set_aside(j, excused, spread);
    }
    return defined;
  }

  void set_aside(int j, const Mask<T>& lanes, T* R) {
    if (!any(lanes)) return;
    if (!marked_) fill(marks_, m_, T{});
    marked_ = true;
    marks_[j] = select(lanes, not_a_number<T>(), marks_[j]);
    for (int i = 0; R && i < m_; ++i) {
      for (T* entry : {R + j * m_ + i, R + i * m_ + j})
        *entry = select(lanes, splat<T>(i == j), *entry);
    }
  }

  int m_, n_, stride_;
  T* marks_;
  const T* y_ = nullptr;
  bool marked_ = false;
};

}  // namespace kalmanac
